"""K-fold cross-validation, which puts every estimator on one scale."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.solution import DEVIANCE
from bayesmix.criteria.criterion import NEW_GROUPS, SAME_GROUPS, Criterion
from bayesmix.formula.groups import column_levels
from bayesmix.inference.refits import carry, if_converged
from bayesmix.results.fit import Fit, parts_of
from bayesmix.structured.leverage import leverage
from bayesmix.structured.problem import Problem, robust_scale
from bayesmix.structured.row_noise import noise_variances, noisy_logp, row_factors, row_noise_notes
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Booleans, Floats, Integers, Seed
from bayesmix.support.messages import FitError, check_count, suggests_keywords, wherever
from bayesmix.support.parallel import Run, map_refits

_CAP = 3.0
_UNSEEN = "A level of a fixed factor that occurs in only one fold cannot be predicted: merge or drop it."


@suggests_keywords
def cv(
    fit: Any,
    folds: int = 10,
    *,
    group: str | None = None,
    robust: bool | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Criterion:
    """K-fold cross-validation of the point predictions.

    For a continuous response the value is ``n * log(2 * pi * e * tau**2)``, where ``tau**2`` is the mean
    squared prediction error with every error capped at three robust SDs (Yohai and Zamar, 1988). That is the
    deviance if the errors are normal, and outliers cannot dominate it unless they are half the data. A row beyond
    the cap whose covariates are outliers too counts as an average row, so that leverage points cannot decide.

    For a discrete response it is the deviance of the held-out rows. There, an effect that only held-out rows have,
    such as one for each row, is integrated out.

    Parameters
    ----------
    fit
        A `Fit`, or a `Model` to fit. A gamma that was chosen from the data keeps its value in the folds.
    folds
        The number of folds. With fewer groups than that, each group is a fold.
    group
        A column whose groups are held out whole, to judge predictions for new groups. By default rows are.
    robust
        For a discrete response, whether a row costs at most what one three SDs out would. By default it does if the
        fit is robust, and in `compare` if any fit is.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> round(bmx.cv(fit, folds=5, random_seed=1).value, 1)
    1752.0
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
    problem = solution.problem
    is_capped = bool(problem.refusal("likelihood") if robust is None else robust)
    held_out = [np.flatnonzero(fold_of == fold) for fold in range(fold_of.max() + 1)]
    run = Run(None, n_jobs, progressbar)
    outcomes = map_refits(partial(_held_out, solution, group is None, is_capped), held_out, run, "Folds", most=0)
    losses = np.empty(fit.n_obs)
    losses[np.concatenate(held_out)] = np.concatenate(outcomes.results)
    if problem.family.is_discrete:
        pointwise, notes = losses, row_noise_notes(problem)
        scale = "capped deviance" if is_capped else DEVIANCE
    else:
        pointwise, n_passed = _robust_deviance(losses, leverage(problem).is_outlying)
        notes = wherever({f"{n_passed} bad leverage points count as average rows.": n_passed})
        scale = "robust deviance of the prediction errors"
    return Criterion(
        name="cv",
        method=f"{len(held_out)} folds of {'rows' if group is None else group}",
        value=float(pointwise.sum()),
        df=np.nan,
        loglik=np.nan,
        n_obs=fit.n_obs,
        predicts=SAME_GROUPS if group is None else NEW_GROUPS,
        scale=scale,
        pointwise=pd.Series(pointwise, design.index, name="cv"),
        flags=fit.flags,
        notes=notes,
    )


def _held_out(solution: MixedSolution, is_by_row: bool, is_capped: bool, rows: Integers) -> Floats:
    """The rows' prediction errors, or their deviances if they are discrete."""
    problem = solution.problem
    kept = np.setdiff1d(np.arange(problem.n_rows), rows)
    training = problem.take(kept)
    try:
        checked = training.with_counts(np.ones(len(kept)))
    except FitError:
        raise FitError(_UNSEEN) from None
    # A cold start: with several optima, a warm one would leak the held-out rows into the fit.
    found = if_converged(solution.estimator.solve(checked))
    effects = carry(found.state.effects, training, np.arange(len(kept)), problem, kept)
    predictor = problem.predictor(found.state.fixed, effects)
    means = problem.kernel.expectation(predictor, problem.rows, found.state.parameters)
    if problem.family.is_discrete:
        variances = np.zeros(problem.n_rows)
        for position, factor in enumerate(problem.groups):
            # A level that was held out whole is the question if groups are, and is otherwise noise.
            if is_by_row or position in row_factors(problem):
                is_unseen = ~np.isin(factor.codes, factor.codes[kept])
                variances += is_unseen * noise_variances(problem, found.state.covariance, [position])
        noisy, parameters = np.flatnonzero(variances), found.state.parameters

        def deviances(scored: Problem) -> Floats:
            logp = problem.kernel.logp(predictor, scored.rows, parameters)
            if len(noisy):
                logp[noisy] = noisy_logp(scored.take(noisy), predictor[noisy], variances[noisy], parameters)
            return -2 * logp[rows]

        if not is_capped:
            return deviances(problem)
        typical = problem.with_response(np.round(means * problem.rows.trials))
        return np.minimum(deviances(problem), deviances(typical) + _CAP**2 * problem.rows.counts[rows])
    return (problem.rows.response - means)[rows]


def _robust_deviance(errors: Floats, is_outlying: Booleans) -> tuple[Floats, int]:
    """Each row's term, and the number of bad leverage points: those with outlying covariates and errors."""
    is_counted = ~(is_outlying & (np.abs(errors) > _CAP * robust_scale(errors)))
    squares = np.minimum(errors**2, (_CAP * robust_scale(errors[is_counted])) ** 2)
    if not (mean := squares[is_counted].mean()):
        raise FitError("Half the rows are predicted exactly, so the prediction errors have no scale.")
    return np.log(2 * np.pi * mean) + np.where(is_counted, squares / mean, 1), int(np.sum(~is_counted))
