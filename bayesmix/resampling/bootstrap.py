"""Bootstrap intervals for a fit's parameters."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Seed
from bayesmix.fitting import estimates
from bayesmix.fitting.fit import Fit, parts_of
from bayesmix.fitting.solution import Solution
from bayesmix.messages import check_choice, check_count, suggests_keywords, warn
from bayesmix.reports import Report, Reported, number
from bayesmix.resampling.clusters import Clusters, choose_clusters
from bayesmix.resampling.parallel import Run, map_refits
from bayesmix.resampling.refit import as_copies, refit

KINDS = ("parametric", "cluster")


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

    @property
    def se(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std().rename("se")

    def interval(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals: a row a quantity, with columns ``estimate``, ``lower`` and ``upper``."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
        lower, upper = self.draws.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        return pd.DataFrame({"estimate": self.estimate, "lower": lower, "upper": upper})

    def _report(self) -> Report:
        table = self.interval().assign(se=self.se.to_numpy()).map(number)
        title = f"{self.kind.capitalize()} bootstrap: {len(self.draws)} refits, with 95% percentile intervals"
        return Report(title, sections=[("", table)], notes=self.flags)


@suggests_keywords
def bootstrap(
    fit: Fit,
    n: int = 500,
    *,
    kind: str = "parametric",
    group: str | None = None,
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
        clusters of the data.
    group
        The factor whose levels are the clusters; by default the one that all others are nested in.
    n_jobs
        The number of workers. By default one, or what `joblib.parallel_config` says. It never changes the result.
    """
    design, solution = parts_of(fit, "bootstrap")
    check_options(n, kind, group)
    flags = fit.flags
    if kind == "cluster":
        replicate = partial(refit_clusters, solution, choose_clusters(solution.problem.structure.factors, group))
    else:
        copies = as_copies(solution)
        replicate = partial(_refit_simulated, copies[0] if copies else solution)
        if not copies:
            flags += ("The weights are not counts, so each row was simulated once and only the refits are weighted.",)
    run, layout = Run(random_seed, n_jobs, progressbar), estimates.layout(design)
    outcomes = map_refits(partial(_parameters, replicate, layout), run.seeds(n), run, "Bootstrap")
    names = estimates.parameter_names(design, solution.problem)
    estimate = pd.Series(estimates.parameter_values(layout, solution.problem, solution.state), names)
    return collect(kind, estimate, outcomes.results, n, flags + outcomes.flags)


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


def refit_clusters(solution: Solution, clusters: Clusters, seed: int) -> Solution:
    resample = clusters.draw(np.random.default_rng(seed))
    return refit(solution, clusters.apply(solution.problem, resample), rows=resample.rows)


def _refit_simulated(solution: Solution, seed: int) -> Solution:
    response = solution.simulate(np.random.default_rng(seed), new_effects=True)
    return refit(solution, solution.problem.with_response(response))


def _parameters(replicate: Any, layout: estimates.Layout, seed: int) -> Floats:
    found = replicate(seed)
    return estimates.parameter_values(layout, found.problem, found.state)
