"""Bootstrap intervals for a fit's parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.posterior import BOOTSTRAP
from bayesmix.core.solution import Quantities, Solution
from bayesmix.core.source import Source
from bayesmix.inference.groups import clusters_to_resample
from bayesmix.inference.refits import for_simulation, refit_resampled, refit_reweighted, refit_simulated
from bayesmix.inference.request import Request
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.results.parameter_intervals import warn_of_undefined
from bayesmix.results.wald import tails
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import NotAvailable, check_choice, check_count, silenced, suggests_keywords, warn
from bayesmix.support.parallel import Run, map_refits
from bayesmix.support.reports import Report, Reported, number

_DRAWS_PER_CHAIN = 125
_FEW_LEVELS = 30  # below which a bootstrap's intervals for variances are too short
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
        warn_of_undefined(self.estimate.index[self.estimate.isna() | self.draws.isna().all()])
        return self._interval(level)

    def _interval(self, level: float) -> pd.DataFrame:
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
        table = self._interval(0.95).assign(se=self.se.to_numpy()).map(number)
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
    solution = for_simulation(checked_fit(fit, "bootstrap")._solution)
    problem = solution.problem
    flags = fit.flags
    kind = solution.default_bootstrap if kind is None else kind
    check_options(n, kind, group)
    replicate: Callable[[int], Solution]
    if kind == "dirichlet":
        replicate = partial(refit_reweighted, solution)
    elif kind == "cluster":
        source = fit.model._source
        clusters = clusters_to_resample(source, group, source.factors, problem.series)
        replicate = partial(refit_resampled, solution, clusters)
    else:
        copies = solution.as_copies()
        replicate = partial(refit_simulated, copies[0] if copies else solution)
        if not copies:
            flags += ("The weights are not counts, so each row was simulated once and only the refits are weighted.",)

    names = fit._naming.names
    values_of = fit._naming.values
    if statistic is not None:
        names = _named_values(statistic(fit)).index
        values_of = partial(_statistic_of, fit, statistic)
    effects_of = fit._naming.random if kind == "dirichlet" else None  # the other kinds make new clusters
    run = Run(random_seed, n_jobs, progressbar)
    outcomes = map_refits(partial(_estimates, replicate, values_of, effects_of), run.seeds(n), run, "Bootstrap")
    estimate = pd.Series(values_of(fit._solution), names)
    result = collect(kind, estimate, [values for values, _ in outcomes.results], n, flags + outcomes.flags)
    if statistic is None and any(len(effects) < _FEW_LEVELS for effects in fit.random.values()):
        result = replace(result, _notes=(_TOO_LOW,))
    if effects_of is None:
        return result
    drawn = {name: np.array([effects[name] for _, effects in outcomes.results]) for name in fit.random}
    return replace(result, _random={name: (effects, drawn[name]) for name, effects in fit.random.items()})


def bootstrap_draws(source: Source, fit: Callable[[], Fit], request: Request) -> ArvizGroups:
    """An estimator with no posterior puts its bootstrap into ArviZ's container, so that ArviZ's plots work on it."""
    observations = source.subject.observations
    observations.require("draws", NotAvailable)
    if request.method not in ("nuts", "integrated") or request.options:
        refused = next(iter(request.options), "method")
        raise TypeError(f"{observations.fitted_as!r} is bootstrapped, so it takes no {refused!r}.")
    result = bootstrap(fit(), request.with_default(_DRAWS_PER_CHAIN).n_draws, **request.run._asdict())
    kept = len(result.draws) // request.chains * request.chains
    effects = {name: drawn[:kept] for name, (_, drawn) in result._random.items()}
    draws = source.as_draws(result.draws[:kept], effects, request.chains)
    description = f"{result.kind.capitalize()} bootstrap estimates. They are not posterior draws."
    return {"posterior": draws.assign_attrs(bayesmix_method=BOOTSTRAP, description=description)}


def _statistic_of(fit: Fit, statistic: Callable[[Fit], Any], solution: Solution) -> Floats:
    with silenced():
        return _named_values(statistic(replace(fit, flags=(), _solution=solution))).to_numpy()


def _named_values(values: Any) -> pd.Series:
    try:
        return pd.Series({"statistic": values} if np.isscalar(values) else values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"statistic must return numbers in one dimension, not {type(values).__name__}.") from None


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


def _estimates(
    replicate: Callable[[int], Solution], values_of: Quantities, effects_of: Callable[[Solution], Any] | None, seed: int
) -> tuple[Floats, Any]:
    found = replicate(seed)
    return values_of(found), effects_of and effects_of(found)
