"""K-fold cross-validation, which puts every estimator on one scale."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.comparison.folds import plan_of
from bayesmix.core.solution import DEVIANCE, HeldOut, Solution
from bayesmix.core.units import Units
from bayesmix.criteria.criterion import NEW_GROUPS, SAME_GROUPS, Criterion
from bayesmix.model import Model, as_model
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.support.arrays import Booleans, Floats, Integers, Seed
from bayesmix.support.messages import FitError, NotAvailable, suggests_keywords, wherever
from bayesmix.support.parallel import Run, map_refits

_CAP = 3.0  # robust SDs
_WHOLE_ROWS = "A row with a frequency weight is held out whole, which makes it harder to predict than one observation."
_AT_ZERO = (
    "CV scores a new group's point prediction, with its effects at zero, so it cannot show whether groups differ. "
    "LOGO and the mAIC can."
)


@suggests_keywords
def cv(
    fit: Any,
    folds: Any = 10,
    *,
    group: Any = None,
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
    such as a new group's, is integrated out.

    Random folds are drawn twice. The first give the value, and the second its ``mc_se``.

    Parameters
    ----------
    fit
        A `Fit`, or a model to fit. A gamma that was chosen from the data keeps its value in the folds.
    folds
        The number of folds. With fewer groups than that, each group is a fold. Or your own folds, as a
        column or an array of labels.
    group
        Groups to hold out whole, as in `logo`, to judge predictions for new groups. By default rows are.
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
    family = solution.problem.family
    family.check_predicts_response(solution.row_fit)
    plan = plan_of(fit, folds, group)
    is_capped = not solution.problem.fitted_as.is_likelihood if robust is None else bool(robust)
    task = partial(_deviances, plan.solution, is_capped) if family.is_discrete else partial(_errors, plan.solution)
    is_outlying = None if family.is_discrete else fit._naming.leverage().is_outlying[plan.origins]
    copies = plan.solution.problem.rows.copies
    rng = np.random.default_rng(random_seed)

    def attempt() -> tuple[Floats, int]:
        """Each row's term, and the number of bad leverage points."""
        held_out = plan.draw(rng)
        outcomes = map_refits(task, held_out, Run(None, n_jobs, progressbar), "Folds", most=0)
        losses = np.empty(len(plan.origins))
        losses[np.concatenate(held_out)] = np.concatenate(outcomes.results)
        return (losses, 0) if is_outlying is None else _robust_deviance(losses, is_outlying)

    terms, n_passed = attempt()
    mc_se = None
    if plan.is_random:
        with suppress(FitError):
            changes = terms - attempt()[0]
            # Two units in one fold each move the other's term, which doubles the variance that the terms alone show.
            mc_se = float(np.linalg.norm(np.bincount(plan.units, changes)))
    has_new_effects = plan.clusters is not None and fit.model._source.factors
    notes = wherever({f"{n_passed} bad leverage points count as average rows.": n_passed, _AT_ZERO: has_new_effects})
    scale = "capped deviance" if is_capped else DEVIANCE
    return Criterion(
        name="cv",
        method=plan.description,
        value=float(terms.sum()),
        df=np.nan,
        loglik=np.nan,
        n_obs=fit.n_obs,
        predicts=SAME_GROUPS if plan.clusters is None else NEW_GROUPS,
        scale=scale if family.is_discrete else "robust deviance of the prediction errors",
        pointwise=pd.Series(np.bincount(plan.origins, terms, fit.n_obs), fit._naming.index, name="cv"),
        mc_se=mc_se,
        flags=fit.flags + wherever({_WHOLE_ROWS: plan.is_by_row and (copies > 1).any()}),
        notes=solution.noise_notes if family.is_discrete else notes,
        _units=Units(copies=solution.problem.rows.copies, clusters=plan.clusters),
    )


def error_of(fit: Fit, responses: Floats, *, has_effects: bool, robust: bool) -> Floats:
    """What `cv` estimates: its score for each of some fresh responses, in the same groups or else in new ones."""
    solution = fit._solution
    own = solution.row_fit if has_effects else solution.row_fit._replace(predictor=solution.fixed_predictor)
    if not solution.problem.family.is_discrete:
        errors = responses - solution.problem.kernel.expectation(*own)
        is_outlying = fit._naming.leverage().is_outlying
        return np.array([_robust_deviance(one, is_outlying)[0].sum() for one in errors])
    if not has_effects and fit.model._source.factors:
        raise NotAvailable("CV of whole groups has no true error for a discrete response.")
    shared = solution.for_new_rows()
    held_out = HeldOut(shared.row_fit, lambda response: shared.logp_at(shared.row_fit.with_response(response)))
    return _scored(solution, held_out, responses, robust).sum(axis=1)


def _errors(solution: Solution, rows: Integers) -> Floats:
    fit = solution.without_rows(rows).fit
    return (fit.rows.response - solution.problem.kernel.expectation(*fit))[rows]


def _deviances(solution: Solution, is_capped: bool, rows: Integers) -> Floats:
    return _scored(solution, solution.without_rows(rows), solution.problem.rows.response, is_capped)[rows]


def _scored(solution: Solution, held_out: HeldOut, response: Floats, is_capped: bool) -> Floats:
    """Each row's deviance, for a discrete response."""
    fit, logp = held_out
    if not is_capped:
        return -2 * logp(response)
    typical = np.round(solution.problem.kernel.expectation(*fit) * fit.rows.trials)
    return np.minimum(-2 * logp(response), -2 * logp(typical) + _CAP**2 * fit.rows.counts)


def _robust_deviance(errors: Floats, is_outlying: Booleans) -> tuple[Floats, int]:
    """Each row's term, and the number of bad leverage points: those with outlying covariates and errors."""
    is_counted = ~(is_outlying & (np.abs(errors) > _CAP * robust_scale(errors)))
    squares = np.minimum(errors**2, (_CAP * robust_scale(errors[is_counted])) ** 2)
    if not (mean := squares[is_counted].mean()):
        raise FitError("Half the rows are predicted exactly, so the prediction errors have no scale.")
    return np.log(2 * np.pi * mean) + np.where(is_counted, squares / mean, 1), int(np.sum(~is_counted))
