"""K-fold cross-validation, which puts every estimator on one scale."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers, Seed
from bayesmix.criteria.criterion import NEW_GROUPS, SAME_GROUPS, Criterion
from bayesmix.criteria.row_noise import noise_variances, noisy_logp, row_factors, row_noise_notes
from bayesmix.design.groups import column_levels
from bayesmix.messages import FitError, check_count, suggests_keywords
from bayesmix.problem.problem import robust_scale
from bayesmix.resampling.parallel import Run, map_refits
from bayesmix.resampling.refit import carry
from bayesmix.results.fit import Fit, parts_of
from bayesmix.solutions.mixed import MixedSolution
from bayesmix.solutions.solution import DEVIANCE

_CAP = 3.0
_UNSEEN = "A level of a fixed factor that occurs in only one fold cannot be predicted: merge or drop it."


@suggests_keywords
def cv(
    fit: Any,
    folds: int = 10,
    *,
    group: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Criterion:
    """K-fold cross-validation of the point predictions.

    For a continuous response the value is ``n * log(2 * pi * e * tau**2)``, where ``tau**2`` is the mean
    squared prediction error with every error capped at three robust SDs (Yohai and Zamar, 1988). That is the
    deviance if the errors are normal, and outliers cannot dominate it unless they are half the data. For a
    discrete response it is the deviance of the held-out rows. There, an effect that only held-out rows have, such as
    one for each row, is integrated out.

    Parameters
    ----------
    fit
        A `Fit`, or a `Model` to fit. A gamma that was chosen from the data keeps its value in the folds.
    folds
        The number of folds. With fewer groups than that, each group is a fold.
    group
        A column whose groups are held out whole, to judge predictions for new groups. By default rows are.
    """
    fit = fit.fit() if hasattr(fit, "fit") and not isinstance(fit, Fit) else fit
    design, solution = parts_of(fit, "cv")
    check_count("folds", folds, least=2)
    solution.problem.family.check_predicts_response(solution)
    if group is None:
        # Folds follow the index, so that shuffling the rows changes nothing.
        is_sortable = design.index.is_unique and design.index.inferred_type in ("integer", "string")
        units = np.argsort(design.index.argsort()) if is_sortable else np.arange(fit.n_obs)
    else:
        units, _ = column_levels(fit.model.data, design.used, group)
    fold_of = (np.random.default_rng(random_seed).permutation(units.max() + 1) % folds)[units]
    held_out = [np.flatnonzero(fold_of == fold) for fold in range(fold_of.max() + 1)]
    run = Run(None, n_jobs, progressbar)
    outcomes = map_refits(partial(_held_out, solution, group is None), held_out, run, "Folds", most=0)
    losses = np.empty(fit.n_obs)
    losses[np.concatenate(held_out)] = np.concatenate(outcomes.results)
    is_discrete = solution.problem.family.is_discrete
    pointwise = losses if is_discrete else _robust_deviance(losses)
    return Criterion(
        name="cv",
        method=f"{len(held_out)} folds of {'rows' if group is None else group}",
        value=float(pointwise.sum()),
        df=np.nan,
        loglik=np.nan,
        n_obs=fit.n_obs,
        predicts=SAME_GROUPS if group is None else NEW_GROUPS,
        scale=DEVIANCE if is_discrete else "robust deviance of the prediction errors",
        pointwise=pd.Series(pointwise, design.index, name="cv"),
        flags=fit.flags,
        notes=row_noise_notes(solution.problem) if is_discrete else (),
    )


def _held_out(solution: MixedSolution, is_by_row: bool, rows: Integers) -> Floats:
    """The rows' prediction errors, or their deviances if they are discrete."""
    problem = solution.problem
    kept = np.setdiff1d(np.arange(problem.n_rows), rows)
    training = problem.take(kept)
    try:
        checked = training.with_counts(np.ones(len(kept)))
    except FitError:
        raise FitError(_UNSEEN) from None
    # A cold start: with several optima, a warm one would leak the held-out rows into the fit.
    found = solution.estimator.solve(checked)
    if not found.record.converged:
        raise FitError("It did not converge.")
    effects = carry(found.state.effects, training, np.arange(len(kept)), problem, kept)
    predictor = problem.predictor(found.state.fixed, effects)
    if problem.family.is_discrete:
        variances = np.zeros(problem.n_rows)
        for position, factor in enumerate(problem.groups):
            # A level that was held out whole is the question if groups are, and is otherwise noise.
            if is_by_row or position in row_factors(problem):
                is_unseen = ~np.isin(factor.codes, factor.codes[kept])
                variances += is_unseen * noise_variances(problem, found.state.covariance, [position])
        logp, noisy = problem.kernel.logp(predictor, problem.rows, found.state.parameters), np.flatnonzero(variances)
        if len(noisy):
            logp[noisy] = noisy_logp(problem.take(noisy), predictor[noisy], variances[noisy], found.state.parameters)
        return -2 * logp[rows]
    return (problem.rows.response - problem.kernel.mean(predictor))[rows]


def _robust_deviance(errors: Floats) -> Floats:
    squares = np.minimum(errors**2, (_CAP * robust_scale(errors)) ** 2)
    if not squares.any():
        raise FitError("Half the rows are predicted exactly, so the prediction errors have no scale.")
    return np.log(2 * np.pi * squares.mean()) + squares / squares.mean()
