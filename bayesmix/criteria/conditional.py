"""The conditional AIC: choose a penalty, and label the result."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from bayesmix.core.solution import APPROXIMATE, Solution
from bayesmix.core.units import Units
from bayesmix.criteria.analytic import analytic, derivative
from bayesmix.criteria.calibrated import calibrated, default_penalty
from bayesmix.criteria.cluster_bootstrap import cluster_bootstrap
from bayesmix.criteria.conventional import conventional, small_sample
from bayesmix.criteria.covariance import covariance
from bayesmix.criteria.criterion import SAME_GROUPS, Criterion
from bayesmix.criteria.few_rows import few_rows_flags
from bayesmix.criteria.numeric import numeric
from bayesmix.criteria.penalty import Penalty
from bayesmix.criteria.stein import stein
from bayesmix.criteria.yu_yau import yu_yau
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import Broken, check_choice, check_keywords, explained, warn, wherever
from bayesmix.support.parallel import Run
from bayesmix.support.progress import when_slow

WITHOUT_REFITS: dict[str, Callable[[Solution], Penalty]] = {
    method.__name__: method for method in (conventional, small_sample, analytic, yu_yau, derivative)
}
WITH_REFITS: dict[str, Callable[..., Penalty]] = {
    "numeric": numeric,
    "stein": stein,
    "covariance": covariance,
    "cluster_bootstrap": cluster_bootstrap,
    "calibrated": calibrated,
}
METHODS = (*WITHOUT_REFITS, *WITH_REFITS)

_IMPOSSIBLE = Broken("The df are negative, or more than the rows, so this cAIC is meaningless. Use LOO.")
_BY_ROW = "This method conditions on an effect for each row, which no new row shares. Leave method out, or use LOO."


def caic(
    fit: Fit,
    method: str | None = None,
    *,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Criterion:
    """The conditional AIC, which judges predictions for new data from the same groups.

    Parameters
    ----------
    method
        By default ``"analytic"`` for a linear model, robust or not, and ``"yu_yau"`` for any other. If the
        smoothing was not chosen by the likelihood, it is ``"conventional"``, and near Yu-Yau's pole it is
        ``"derivative"``. The default alone integrates out an effect for each row.

        - ``"conventional"``: the trace of the hat matrix (Vaida and Blanchard, 2005).
        - ``"small_sample"``: the same, with Hurvich and Tsai's (1989) correction.
        - ``"analytic"``: the derivative of the fitted values (Greven and Kneib, 2010).
        - ``"yu_yau"``: its counterpart for any family (Yu and Yau, 2012).
        - ``"derivative"``: ``"analytic"`` for any family, from the estimator's own equations.
        - ``"calibrated"``: the default, less its bias in a parametric bootstrap. It suits few rows for each effect.
        - ``"numeric"``: the derivative by two refits a row (Liang, Wu and Zou, 2008).
        - ``"stein"``: a refit a row, for Poisson and Bernoulli (Säfken et al., 2014).
        - ``"covariance"``: Efron's (2004) parametric bootstrap.
        - ``"cluster_bootstrap"``: Overholser's resampling of clusters and rows.
    n_jobs
        The number of workers for refits. It never changes the result.
    **options
        - ``n=500``: the number of refits, for the bootstraps; 400 for ``"calibrated"``.
        - ``dispersion="fixed"``: for ``"numeric"`` and ``"covariance"``. It takes the dispersion as known
          and counts it as one parameter; ``"estimated"`` uses each refit's own.
        - ``draws="conditional"``: for ``"covariance"``. It keeps the predicted effects; ``"joint"`` draws
          new ones for each refit, and ``"nested"`` for every ``n_inner=10`` refits.
        - ``variance_term=True``: for ``"covariance"`` with an estimated dispersion, Cederbaum's term (8.5).
        - ``resample_clusters=True``, ``group=None``: for ``"cluster_bootstrap"``.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> result = bmx.caic(fit)
    >>> round(result.value, 1), round(result.df, 1)
    (1767.0, 19.0)
    """
    assessed = checked_fit(fit, "caic")._solution.assessed
    whole = assessed.solution
    chosen = whole.default_penalty if method is None else method
    check_choice("method", chosen, METHODS)
    check_keywords(options, [*_options_of(chosen), "method", *Run._fields])
    solution = whole.for_new_rows() if method is None else whole
    score = solution.score
    with explained("penalty"), when_slow("Conditional AIC", progressbar and method not in WITH_REFITS):
        if method is None:
            method, penalty = default_penalty(solution)
        elif method in WITH_REFITS:
            penalty = WITH_REFITS[method](solution, Run(random_seed, n_jobs, progressbar), **options)
        else:
            penalty = WITHOUT_REFITS[method](solution)
        caveats = _caveats(solution, method)
    flags = score.flags + penalty.flags + wherever({_IMPOSSIBLE: _is_impossible(solution, method, penalty)})
    errors = [error for error in (penalty.mc_se, solution.noise and solution.noise.df) if error is not None]
    for flag in flags:
        warn(flag)
    pointwise = None if penalty.by_row is None or not score.is_by_row else 2 * (penalty.by_row - score.pointwise)
    return Criterion(
        name="caic",
        method=method,
        value=2 * (penalty.df - float(score.pointwise.sum())),
        df=penalty.df,
        loglik=float(score.pointwise.sum()),
        scale=score.scale,
        n_obs=fit.n_obs,
        predicts=SAME_GROUPS,
        pointwise=None if pointwise is None else pd.Series(pointwise, fit._naming.index, name="caic"),
        mc_se=2 * math.hypot(*errors) if errors else None,
        df_by_term=_by_term(fit._naming.df_by_term(solution), penalty.df),
        flags=fit.flags + assessed.flags + flags + caveats,
        notes=assessed.notes
        + (() if solution is whole else whole.noise_notes)
        + penalty.notes
        + wherever({APPROXIMATE: solution.noise}),
        _units=Units(copies=whole.problem.rows.copies),
    )


def _caveats(solution: Solution, method: str) -> tuple[str, ...]:
    """Flags that concern the design. It is a common one, so they come with no warning."""
    if solution.noise_notes:
        return (_BY_ROW,)
    return few_rows_flags(solution) if method in ("analytic", "yu_yau", "derivative") else ()


def _is_impossible(solution: Solution, method: str, penalty: Penalty) -> bool:
    most = solution.problem.rows.counts.sum() + solution.score.dispersion_df + 1
    return method != "small_sample" and not penalty.mc_se and not -1e-6 <= penalty.df <= most


def _options_of(method: str) -> list[str]:
    """The keywords that a method takes."""
    return list(inspect.signature(WITH_REFITS[method]).parameters)[2:] if method in WITH_REFITS else []


def _by_term(parts: dict[str, float], df: float) -> pd.Series:
    """The conventional df of each term. What a method adds to their sum is its correction."""
    if abs(rest := df - sum(parts.values())) > 1e-6:
        parts["correction"] = rest
    return pd.Series(parts, name="df")
