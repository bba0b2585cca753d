"""A gamma-divergence has no posterior. Its bootstrap estimates go into ArviZ's container instead."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesmix.formula.design import Design
from bayesmix.inference.request import Request
from bayesmix.results.bootstrap import bootstrap
from bayesmix.results.fit import Fit
from bayesmix.sources.formula.draws import BOOTSTRAP, Draws
from bayesmix.sources.formula.priors import Priors
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import NotAvailable

_DRAWS_PER_CHAIN = 125


def bootstrap_draws(fit: Callable[[], Fit], design: Design, problem: Problem, request: Request) -> ArvizGroups:
    """The draws under the names that a posterior would have, so that ArviZ's plots work on them."""
    problem.require("draws", NotAvailable)
    chains, options = request.chains, request.options
    if request.method not in ("nuts", "integrated") or options:
        raise TypeError(f"{problem.family!r} is bootstrapped, so it takes no {next(iter(options), 'method')!r}.")
    result = bootstrap(fit(), request.with_default(_DRAWS_PER_CHAIN).n_draws, **request.run._asdict())
    priors = Priors(design, problem, {})
    kept = len(result.draws) // chains * chains
    columns = iter(result.draws.to_numpy()[:kept].T)

    def take(count: int) -> Floats:
        return np.column_stack([next(columns) for _ in range(count)])

    variables = {}
    for variable in priors.variables[: priors.n_fixed_terms]:
        name = variable.key if variable.key == priors.intercept else variable.name
        variables[name] = take(variable.size) if variable.dim else next(columns)
    for grouping, names in zip(design.groupings, priors.groups, strict=True):
        variables[names.sd] = take(1)[:, 0] if grouping.curve else take(len(grouping.effect_names))
        if grouping.pairs:
            variables[names.corr] = take(len(grouping.pairs))
        if result.kind == "dirichlet" and not grouping.curve:
            variables[names.effects] = result.random_draws[grouping.name][:kept]
    variables |= {name: next(columns) for name in problem.parameters}
    dataset: xr.Dataset = Draws(variables).labelled(design, priors, chains)
    description = f"{result.kind.capitalize()} bootstrap estimates. They are not posterior draws."
    return {"posterior": dataset.assign_attrs(bayesmix_method=BOOTSTRAP, description=description)}
