"""A gamma-divergence has no posterior. Its bootstrap estimates go into ArviZ's container instead."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesmix import arviz_adapter
from bayesmix.bayes.priors import Priors
from bayesmix.design.design import Design
from bayesmix.fitting.fit import Fit
from bayesmix.fitting.problem import Problem
from bayesmix.messages import NotAvailable, check_count
from bayesmix.resampling.bootstrap import bootstrap
from bayesmix.sampling.draws import BOOTSTRAP, Draws

_DRAWS_PER_CHAIN = 125


def bootstrap_draws(
    fit: Callable[[], Fit],
    design: Design,
    problem: Problem,
    method: str,
    chains: int,
    draws: int | None,
    run: dict[str, Any],
    options: dict[str, Any],
) -> Any:
    """The draws under the names that a posterior would have, so that ArviZ's plots work on them."""
    if problem.family.fitting != "gamma":
        raise NotAvailable(
            f"{problem.family!r} is not a density, so it has no posterior, WAIC or LOO. "
            "Use bootstrap for intervals and cv to compare, or family=StudentT() to sample."
        )
    if method != "nuts" or options:
        raise TypeError(f"{problem.family!r} is bootstrapped, so it takes no {next(iter(options), 'method')!r}.")
    draws = _DRAWS_PER_CHAIN if draws is None else draws
    check_count("draws", draws)
    check_count("chains", chains)
    result, priors = bootstrap(fit(), chains * draws, **run), Priors(design, problem, {})
    kept = len(result.draws) // chains * chains
    columns = iter(result.draws.to_numpy()[:kept].T)

    def take(count: int) -> Any:
        return np.column_stack([next(columns) for _ in range(count)])

    variables = {}
    for variable in priors.variables[: priors.n_fixed_terms]:
        variables[variable.key] = take(variable.size) if variable.dim else next(columns)
    for grouping, names in zip(design.groupings, priors.groups, strict=True):
        variables[names.sd] = take(len(grouping.effect_names))
        if grouping.pairs:
            variables[names.corr] = take(len(grouping.pairs))
        variables[names.effects] = result.random_draws[grouping.name][:kept]
    variables["sigma"] = next(columns)
    dataset: xr.Dataset = Draws(variables).labelled(design, priors, chains)
    description = "Bootstrap estimates under random cluster weights. They are not posterior draws."
    return arviz_adapter.container(
        {"posterior": dataset.assign_attrs(bayesmix_method=BOOTSTRAP, description=description)}
    )
