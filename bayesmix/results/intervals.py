"""Tables of estimates with their limits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmix.arrays import Floats
from bayesmix.bayes.correlation import correlation_root
from bayesmix.estimators.likelihood import MaximumLikelihood
from bayesmix.messages import NotAvailable
from bayesmix.optimize.minimizer import Trial
from bayesmix.optimize.profile import Chart
from bayesmix.problem.parameters import Bounds, FreeParameters
from bayesmix.problem.problem import State
from bayesmix.solutions import estimates
from bayesmix.solutions.mixed import MixedSolution

FAR = 25.0  # long steps, which stand in for infinity
NO_PROFILE = "A profile needs a maximised likelihood. Use method='wald', or bootstrap."


def tails(level: float) -> list[float]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def t_table(estimate: pd.Series, se: Floats, df: Floats, level: float) -> pd.DataFrame:
    """Infinite df give the normal's test and limits."""
    statistic, reach = estimate / se, stats.t.ppf(tails(level)[1], df) * se
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
    tests = {"p_value": 2 * stats.t.sf(np.abs(statistic), df), "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame(columns | tests, dtype=float)


def wald_limits(estimate: Floats, se: Floats, ranges: Sequence[tuple[float, float]], level: float) -> Floats:
    """The lower and upper limits, on the log or log-odds scale where the range is bounded."""
    bounds = Bounds(*np.reshape(ranges, (-1, 2)).T)
    free = bounds.free(estimate)
    with np.errstate(all="ignore"):
        steps = special.ndtri(tails(level))[:, None] * se / bounds.constrain(free)[1]
        return np.where(np.isfinite(free), np.sort(bounds.constrain(free + steps)[0], axis=0), np.nan)


def likelihood_chart(solution: MixedSolution, pairs: estimates.Layout) -> Chart:
    """The unrestricted likelihood in beta, the SDs, the partial correlations and the components' parameters.

    The SDs are those that the user sees, so each one's zero is a bound.
    """
    if not isinstance(estimator := solution.estimator, MaximumLikelihood) or solution.smoothed_by:
        raise NotAvailable(NO_PROFILE)
    problem, groups = solution.problem, len(solution.problem.groups)
    state = solution.state if estimator.method == "ml" else MaximumLikelihood("ml").solve(problem).state
    integral, free = (
        problem.lead.integral(problem, state, estimator.n_nodes),
        FreeParameters(problem.parameters.values()),
    )
    spans, to_effects = problem.structure.blocks, np.linalg.inv(problem.effect_transform)
    scales = [problem.spread * np.linalg.norm(problem.effect_transform[span], axis=1) for span in spans]
    parts, is_sd = [], []
    for factor, (covariance, own, scale) in enumerate(
        zip(estimates.covariances(problem, state), pairs, scales, strict=True)
    ):
        sds = (np.sqrt(covariance.diagonal()) / scale)[: None if factor < groups else 1]
        parts.append(np.append(sds, _partials(covariance, own)))
        is_sd += [True] * len(sds) + [False] * len(own)
    cuts = np.cumsum([problem.n_fixed, *map(len, parts)])
    best = np.concatenate([state.fixed / problem.spread, *parts, free.free(state.parameters).clip(-FAR, 2 * FAR)])
    middle, is_open = slice(cuts[0], cuts[-1]), np.ones(len(best))
    lower, upper, inside = (
        best - FAR,
        best + FAR * (1 + np.abs(best) * np.isin(range(len(best)), range(cuts[0], cuts[-1]))),
        best.copy(),
    )
    lower[middle], upper[middle] = np.where(is_sd, 0, -1), np.where(is_sd, upper[middle], 1)
    inside[middle], is_open[middle] = np.where(is_sd, best[middle].clip(0.05), best[middle].clip(-0.9, 0.9)), 0

    def covariance_at(point: Floats) -> Floats:
        root = np.zeros(to_effects.shape)
        for span, values, own, scale in zip(spans, np.split(point, cuts)[1:-1], pairs, scales, strict=True):
            sds, partials = np.split(values, [len(values) - len(own)])
            root[span, span] = (sds * scale)[:, None] * correlation_root(partials.clip(-1, 1), own, len(scale))
        return to_effects @ root @ root.T @ to_effects.T

    def state_at(point: Floats) -> State:
        fixed, parameters = point[: cuts[0]] * problem.spread, free.constrain(point[cuts[-1] :])[0]
        return state._replace(fixed=fixed, covariance=covariance_at(point), parameters=parameters)

    def objective(point: Floats) -> Trial:
        here = state_at(point)
        found = integral.at(here.covariance, here.fixed, here.parameters)
        steps = np.diag(np.where(point > 0.5, -1e-7, 1e-7))[middle]
        in_middle = [
            np.vdot(found.covariance_gradient, covariance_at(point + s) - here.covariance) / s.sum() for s in steps
        ]
        in_fixed, in_parameters = np.split(found.gradient, [cuts[0]])
        gradient = in_fixed * problem.spread, in_middle, in_parameters @ free.constrain(point[cuts[-1] :])[1]
        return Trial(found.value, np.concatenate(gradient), None)

    def values(point: Floats) -> Floats:
        return estimates.parameter_values(pairs, problem, state_at(point))

    return Chart(objective, values, best, inside, lower, upper, is_open)


def _partials(covariance: Floats, pairs: list[tuple[int, int]]) -> Floats:
    """The inverse of `correlation_root`."""
    identity = np.eye(len(covariance))
    correlation = np.where(identity, 1 + 1e-12, np.nan_to_num(estimates.correlations(covariance)))
    root = np.linalg.cholesky(correlation + 1e-9 * identity)
    return np.array([root[later, earlier] / np.linalg.norm(root[later, earlier:]) for earlier, later in pairs])
