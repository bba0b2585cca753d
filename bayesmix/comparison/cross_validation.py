"""K-fold cross-validation, which puts every estimator on one scale."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.kernel import RowFit
from bayesmix.core.solution import DEVIANCE, Solution
from bayesmix.criteria.criterion import NEW_GROUPS, SAME_GROUPS, Criterion
from bayesmix.inference.groups import named_groups
from bayesmix.model import Model, as_model
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.results.fit import checked_fit
from bayesmix.support.arrays import Booleans, Floats, Integers, Seed
from bayesmix.support.messages import FitError, check_count, suggests_keywords, wherever
from bayesmix.support.parallel import Run, map_refits

_CAP = 3.0  # robust SDs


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
        A `Fit`, or a model to fit. A gamma that was chosen from the data keeps its value in the folds.
    folds
        The number of folds. With fewer groups than that, each group is a fold.
    group
        A factor or column whose groups are held out whole, to judge predictions for new groups. By default rows are.
    robust
        For a discrete response, whether a row costs at most what one three SDs out would. By default it does if the
        fit is robust, and in `compare` if any fit is.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> round(bmx.cv(fit, folds=5, random_seed=1).value, 1)
    1752.0
    """
    fit = as_model(fit)
    fit = fit.fit() if isinstance(fit, Model) else fit
    solution = checked_fit(fit, "cv")._solution
    index = fit._naming.index
    check_count("folds", folds, least=2)
    solution.problem.family.check_predicts_response(solution.row_fit)
    if group is None:
        # Folds follow the index, so that shuffling the rows changes nothing.
        is_sortable = index.is_unique and index.inferred_type in ("integer", "string")
        units = np.argsort(index.argsort()) if is_sortable else np.arange(fit.n_obs)
    else:
        units = named_groups(fit.model._source, group, solution.problem.row_groups).codes
    fold_of = (np.random.default_rng(random_seed).permutation(units.max() + 1) % folds)[units]
    problem = solution.problem
    is_capped = not problem.family.is_likelihood if robust is None else bool(robust)
    held_out = [np.flatnonzero(fold_of == fold) for fold in range(fold_of.max() + 1)]
    run = Run(None, n_jobs, progressbar)
    is_discrete = problem.family.is_discrete
    task = partial(_deviances, solution, group is None, is_capped) if is_discrete else partial(_errors, solution)
    outcomes = map_refits(task, held_out, run, "Folds", most=0)
    losses = np.empty(fit.n_obs)
    losses[np.concatenate(held_out)] = np.concatenate(outcomes.results)
    if is_discrete:
        pointwise = losses
        notes = solution.noise_notes
        scale = "capped deviance" if is_capped else DEVIANCE
    else:
        pointwise, n_passed = _robust_deviance(losses, fit._naming.leverage().is_outlying)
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
        pointwise=pd.Series(pointwise, index, name="cv"),
        flags=fit.flags,
        notes=notes,
    )


def _errors(solution: Solution, rows: Integers) -> Floats:
    fit = solution.without_rows(rows).fit
    return (fit.rows.response - solution.problem.kernel.expectation(*fit))[rows]


def _deviances(solution: Solution, is_by_row: bool, is_capped: bool, rows: Integers) -> Floats:
    family = solution.problem.family
    fit, unseen_variances = solution.without_rows(rows)
    # A level that was held out whole is the question if groups are, and is otherwise noise.
    variances = unseen_variances(not is_by_row)
    noisy = np.flatnonzero(variances)

    def deviances(response: Floats) -> Floats:
        scored = fit.rows._replace(response=response)
        logp = family.kernel.logp(fit.predictor, scored, fit.parameters)
        if len(noisy):
            logp[noisy] = family.noisy_logp(
                RowFit(fit.predictor[noisy], scored.at(noisy), fit.parameters), variances[noisy]
            )
        return -2 * logp[rows]

    if not is_capped:
        return deviances(fit.rows.response)
    typical = np.round(family.kernel.expectation(*fit) * fit.rows.trials)
    return np.minimum(deviances(fit.rows.response), deviances(typical) + _CAP**2 * fit.rows.counts[rows])


def _robust_deviance(errors: Floats, is_outlying: Booleans) -> tuple[Floats, int]:
    """Each row's term, and the number of bad leverage points: those with outlying covariates and errors."""
    is_counted = ~(is_outlying & (np.abs(errors) > _CAP * robust_scale(errors)))
    squares = np.minimum(errors**2, (_CAP * robust_scale(errors[is_counted])) ** 2)
    if not (mean := squares[is_counted].mean()):
        raise FitError("Half the rows are predicted exactly, so the prediction errors have no scale.")
    return np.log(2 * np.pi * mean) + np.where(is_counted, squares / mean, 1), int(np.sum(~is_counted))
