"""The conditional AIC: choose a penalty, and label the result."""

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from bayesmix.arrays import Seed
from bayesmix.criteria.analytic import analytic
from bayesmix.criteria.cluster_bootstrap import cluster_bootstrap
from bayesmix.criteria.conventional import conventional, small_sample
from bayesmix.criteria.covariance import covariance
from bayesmix.criteria.criterion import SAME_GROUPS, Criterion
from bayesmix.criteria.numeric import numeric
from bayesmix.criteria.penalty import Penalty
from bayesmix.criteria.stein import stein
from bayesmix.criteria.yu_yau import yu_yau
from bayesmix.messages import check_choice, check_keywords, explained, warn
from bayesmix.resampling.parallel import Run
from bayesmix.results.fit import Fit, tables_in
from bayesmix.results.tables import Tables
from bayesmix.solutions.solution import Solution

WITHOUT_REFITS: dict[str, Callable[[Solution], Penalty]] = {
    method.__name__: method for method in (conventional, small_sample, analytic, yu_yau)
}
WITH_REFITS: dict[str, Callable[..., Penalty]] = {
    "numeric": numeric,
    "stein": stein,
    "covariance": covariance,
    "cluster_bootstrap": cluster_bootstrap,
}
METHODS = (*WITHOUT_REFITS, *WITH_REFITS)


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
        smoothing was not chosen by the likelihood, it is ``"conventional"``.

        - ``"conventional"``: the trace of the hat matrix (Vaida and Blanchard, 2005).
        - ``"small_sample"``: the same, with Hurvich and Tsai's (1989) correction.
        - ``"analytic"``: the derivative of the fitted values (Greven and Kneib, 2010).
        - ``"yu_yau"``: its counterpart for any family (Yu and Yau, 2012).
        - ``"numeric"``: the derivative by two refits a row (Liang, Wu and Zou, 2008).
        - ``"stein"``: a refit a row, for Poisson and Bernoulli (Säfken et al., 2014).
        - ``"covariance"``: Efron's (2004) parametric bootstrap.
        - ``"cluster_bootstrap"``: Overholser's resampling of clusters and rows.
    n_jobs
        The number of workers for refits. It never changes the result.
    **options
        - ``n=500``: the number of refits, for both bootstraps.
        - ``dispersion="fixed"``: for ``"numeric"`` and ``"covariance"``. It takes the dispersion as known
          and counts it as one parameter; ``"estimated"`` uses each refit's own.
        - ``draws="conditional"``: for ``"covariance"``. It keeps the predicted effects; ``"joint"`` draws
          new ones for each refit, and ``"nested"`` for every ``n_inner=10`` refits.
        - ``variance_term=True``: for ``"covariance"`` with an estimated dispersion, Cederbaum's term (8.5).
        - ``resample_clusters=True``, ``group=None``: for ``"cluster_bootstrap"``.
    """
    tables = tables_in(fit, "caic")
    solution = tables.solution
    method = solution.default_penalty if method is None else method
    check_choice("method", method, METHODS)
    check_keywords(options, [*options_of(method), "method", *Run._fields])
    score = solution.score
    with explained("penalty"):
        if method in WITH_REFITS:
            penalty = WITH_REFITS[method](solution, Run(random_seed, n_jobs, progressbar), **options)
        else:
            penalty = WITHOUT_REFITS[method](solution)
    flags = score.flags + penalty.flags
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
        pointwise=None if pointwise is None else pd.Series(pointwise, tables.index, name="caic"),
        mc_se=None if penalty.mc_se is None else 2 * penalty.mc_se,
        df_by_term=_by_term(tables, penalty.df),
        flags=fit.flags + flags,
        notes=penalty.notes,
    )


def options_of(method: str) -> list[str]:
    """The keywords that a method takes."""
    return list(inspect.signature(WITH_REFITS[method]).parameters)[2:] if method in WITH_REFITS else []


def _by_term(tables: Tables, df: float) -> pd.Series:
    """The conventional df of each term. What a method adds to their sum is its correction."""
    parts = tables.df_by_term()
    if abs(rest := df - sum(parts.values())) > 1e-6:
        parts["correction"] = rest
    return pd.Series(parts, name="df")
