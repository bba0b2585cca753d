"""Bootstrap intervals for a fit's parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.groups import Clusters, choose_clusters
from bayesmix.core.solution import Found, Solution
from bayesmix.formula.groups import column_levels
from bayesmix.inference.refits import as_copies, for_simulation, if_converged, refit, refit_on_rows, with_design
from bayesmix.numerics.linalg.structure import Factor
from bayesmix.results.fit import Fit, parts_of, tables_in
from bayesmix.results.wald import tails
from bayesmix.structured import estimates
from bayesmix.structured.robust.gamma import GammaEstimator, GammaSolution
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.messages import check_choice, check_count, silenced, suggests_keywords, warn
from bayesmix.support.parallel import Run, map_refits
from bayesmix.support.reports import Report, Reported, number

_FEW_LEVELS = 30
_TOO_LOW = "With so few groups, the percentile interval of an SD lies too low. fit.interval() covers better."
KINDS = ("parametric", "cluster", "dirichlet")


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Reported):
    """Estimates from refits to simulated or resampled data.

    Attributes
    ----------
    estimate
        The original fit's values.
    draws
        A row for each refit that succeeded. A correlation is NaN where one of its effects does not vary.
    n_failed
        The number of refits that failed.
    """

    kind: str
    estimate: pd.Series
    draws: pd.DataFrame
    n_failed: int
    flags: tuple[str, ...]
    _random: dict[str, tuple[pd.DataFrame, Floats]] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()

    @property
    def se(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std().rename("se")

    def interval(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals: a row a quantity, with columns ``estimate``, ``lower`` and ``upper``.

        With few groups, that of an SD lies too low. `Fit.interval` covers better.
        """
        lower, upper = self.draws.quantile(tails(level)).to_numpy()
        return pd.DataFrame({"estimate": self.estimate, "lower": lower, "upper": upper})

    @property
    def random_draws(self) -> dict[str, Floats]:
        """The predicted effects in each refit, as refits by levels by terms. Only ``kind="dirichlet"`` has them."""
        if self.kind != "dirichlet":
            raise ValueError(f"A {self.kind} bootstrap makes new clusters, so it has no draws of the fitted effects.")
        return {name: drawn.copy() for name, (_, drawn) in self._random.items()}

    def random_interval(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Percentile intervals for each predicted effect, by grouping factor.

        They show how a prediction moves with the parameters. The effect itself is less certain: see `Fit.random_se`.
        """
        intervals = {}
        for name, drawn in self.random_draws.items():
            lower, upper = np.quantile(drawn.reshape(len(drawn), -1), tails(level), axis=0)
            intervals[name] = self._random[name][0].stack().to_frame("estimate").assign(lower=lower, upper=upper)
        return intervals

    def _report(self) -> Report:
        table = self.interval().assign(se=self.se.to_numpy()).map(number)
        title = f"{self.kind.capitalize()} bootstrap: {len(self.draws)} refits, with 95% percentile intervals"
        return Report(title, sections=[("", table)], notes=self.flags + self._notes)


@suggests_keywords
def bootstrap(
    fit: Fit,
    n: int = 500,
    *,
    kind: str | None = None,
    group: str | None = None,
    statistic: Callable[[Fit], Any] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Bootstrap the fixed effects, the effects' SDs and correlations, and the family's parameters.

    Parameters
    ----------
    n
        The number of refits. If more than a tenth fail, that is an error.
    kind
        ``"parametric"`` simulates new effects and responses from the fit. ``"cluster"`` resamples whole
        clusters of the data, or rows if there are none. ``"dirichlet"`` gives each cluster a random weight, for a
        `GammaDivergence`, whose default it is. Other robust estimators default to ``"cluster"``, and
        likelihoods to ``"parametric"``. So does a model with crossed factors, which has no clusters.
    group
        The factor or column whose levels are the clusters; by default the factor that all others are nested in.
    statistic
        A function from a `Fit` to a number, a Series or a dict of numbers, to bootstrap in place of the parameters.
    n_jobs
        The number of workers. By default one, or what `joblib.parallel_config` says. It never changes the result.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> bmx.bootstrap(fit, 100, random_seed=1).interval().loc["Days"].round(1).to_dict()
    {'estimate': 10.5, 'lower': 8.7, 'upper': 12.0}
    """
    tables = tables_in(fit, "bootstrap")
    flags, solution = fit.flags, for_simulation(tables.solution)
    replicate: Callable[[int], Solution]
    kind = solution.problem.family.default_bootstrap(solution.problem) if kind is None else kind
    check_options(n, kind, group)
    if kind == "dirichlet":
        if not isinstance(solution, GammaSolution):
            raise ValueError("kind='dirichlet' is for GammaDivergence, whose gamma may be 0. Use kind='cluster'.")
        replicate = partial(_refit_reweighted, solution)
    elif kind == "cluster":
        mixed = with_design(solution)
        replicate = partial(refit_clusters, mixed, clusters_of(fit, mixed.problem.groups, group))
    else:
        copies = as_copies(solution)
        replicate = partial(refit_simulated, copies[0] if copies else solution)
        if not copies:
            flags += ("The weights are not counts, so each row was simulated once and only the refits are weighted.",)
    run, (names, values_of) = Run(random_seed, n_jobs, progressbar), tables.all_estimates()
    if statistic is not None:
        names, values_of = _named_values(statistic(fit)).index, partial(_statistic_of, fit, statistic)
    keeps_effects = kind == "dirichlet"  # the other kinds make new clusters
    outcomes = map_refits(partial(_estimates, replicate, values_of, keeps_effects), run.seeds(n), run, "Bootstrap")
    estimate = pd.Series(values_of(solution), names)
    result = collect(kind, estimate, [values for values, _ in outcomes.results], n, flags + outcomes.flags)
    if statistic is None and any(len(effects) < _FEW_LEVELS for effects in fit.random.values()):
        result = replace(result, _notes=(_TOO_LOW,))
    if not keeps_effects:
        return result
    drawn = map(np.array, zip(*(effects for _, effects in outcomes.results), strict=True))
    random = {name: (effects, draws) for (name, effects), draws in zip(fit.random.items(), drawn, strict=False)}
    return replace(result, _random=random)


def _statistic_of(fit: Fit, statistic: Callable[[Fit], Any], solution: Solution) -> Floats:
    with silenced():
        return _named_values(statistic(replace(fit, flags=(), _tables=fit._tables.of_refit(solution)))).to_numpy()


def _named_values(values: Any) -> pd.Series:
    try:
        return pd.Series({"statistic": values} if np.isscalar(values) else values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"statistic must return numbers in one dimension, not {type(values).__name__}.") from None


def clusters_of(fit: Fit, factors: list[Factor], group: str | None) -> Clusters:
    """The levels of one of the factors or of a column; with neither, the fit's series or rows."""
    design, solution = parts_of(fit, "bootstrap")
    if group is None or group in [factor.name for factor in factors]:
        clusters = choose_clusters(factors or [solution.problem.clusters()], group)
    else:
        codes, _ = column_levels(fit.model.data, design.used, group)
        clusters = Clusters(Factor(group, codes, solution.problem.fixed[:, :0], int(codes.max()) + 1))
    if solution.problem.splits_series(clusters.factor):
        raise ValueError(
            f"Resampling {group!r} would cut the series of {solution.problem.lead!r}. Resample whole ones."
        )
    return clusters


def check_options(n: int, kind: str, group: str | None) -> None:
    check_count("n", n, least=2)
    check_choice("kind", kind, KINDS)
    if group is not None and kind != "cluster":
        raise ValueError("group chooses the clusters to resample, so it needs kind='cluster'.")


def collect(kind: str, estimate: pd.Series, results: list[Floats], n: int, flags: tuple[str, ...]) -> Bootstrap:
    """Label the results, and warn of anything flagged."""
    for flag in flags:
        warn(flag)
    return Bootstrap(kind, estimate, pd.DataFrame(np.array(results), columns=estimate.index), n - len(results), flags)


def refit_clusters(solution: MixedSolution, clusters: Clusters, seed: int) -> MixedSolution:
    resample = clusters.draw(np.random.default_rng(seed))
    return refit_on_rows(solution, clusters.apply(solution.problem, resample), resample.rows)


def refit_simulated(solution: Found, seed: int) -> Found:
    response = solution.simulate(np.random.default_rng(seed), new_effects=True)
    return refit(solution, solution.problem.with_response(response))


def _refit_reweighted(solution: GammaSolution, seed: int) -> MixedSolution:
    n_clusters = solution.problem.clusters().n_levels
    weights = n_clusters * np.random.default_rng(seed).dirichlet(np.ones(n_clusters))
    return if_converged(GammaEstimator(solution.powers).reweighted(solution, weights))


def _estimates(
    replicate: Callable[[int], Any], values_of: Callable[[Any], Floats], keeps_effects: bool, seed: int
) -> tuple[Floats, list[Floats]]:
    found = replicate(seed)
    effects = estimates.effects(found.problem, found.state.effects) if keeps_effects else []
    return values_of(found), effects
