"""Posterior draws as plain arrays, and as ArviZ's labelled groups."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmix.formula.design import Design
from bayesmix.inference.left_out_rows import Conditional, Conditionals
from bayesmix.numerics.linalg.batch import batch_size, entries_of
from bayesmix.numerics.linalg.sparse import connected_rows
from bayesmix.sources.formula.priors import Priors
from bayesmix.sources.formula.pymc_model import coordinates
from bayesmix.structured.posterior.conditional import Drawn
from bayesmix.structured.posterior.density import PosteriorDensity
from bayesmix.structured.problem import Problem, State
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS, Arrangement
from bayesmix.support.messages import NotAvailable, listing

BOOTSTRAP = "Dirichlet-weighted bootstrap"
TWO_MODES = "A prior conflicts with the data, and the draws may miss a second mode of the posterior."
SEQUENTIAL = "log_likelihood_sequential"


class Draws(NamedTuple):
    """Every variable of the PyMC model by name, with the draws along the first axis."""

    variables: dict[str, Floats]

    @classmethod
    def of(
        cls, posterior: PosteriorDensity, values: Floats, effects: Floats, precisions: Floats | None = None
    ) -> "Draws":
        """From the priors' variables side by side, the standardised effects, and any precisions of the levels."""
        priors, problem, roots = posterior.priors, posterior.problem, posterior.root(values)
        variables = {v.name: values[:, priors.spans[v.name]].reshape(-1, *v.shape) for v in priors.variables}
        if priors.intercept:
            variables[priors.intercept] = values[:, : problem.n_fixed] @ priors.fixed_map[0]
        by_factor = [] if precisions is None else problem.by_group(precisions)
        factors = zip(priors.groups, posterior.groups, problem.structure.split(effects), strict=True)
        for position, (names, group, own) in enumerate(factors):
            variables[names.effects] = own = own @ problem.effect_transform[group.span, group.span].T
            if position < len(by_factor):
                variables[names.precision] = by_factor[position]
                own = own * np.sqrt(by_factor[position])[..., None]
            variables[names.z] = own @ np.linalg.inv(roots[:, group.span, group.span]).mT
            if group.pairs:
                rows = group.correlation_root(values)
                variables[names.corr] = (rows @ rows.mT)[:, *np.transpose(group.pairs)]
        return cls(variables)

    def labelled(self, design: Design, priors: Priors, chains: int) -> xr.Dataset:
        dims, labels = layout_of(design, priors)
        arrays = {
            name: ((*SAMPLE_DIMS, *dims.get(name, ())), values.reshape(chains, -1, *values.shape[1:]))
            for name, values in self.variables.items()
        }
        dataset = xr.Dataset(arrays, {dim: values for dim, values in labels.items() if dim != priors.row_dim})
        return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in SAMPLE_DIMS})


def layout_of(design: Design, priors: Priors) -> Arrangement:
    dims: dict[str, tuple[str, ...]] = {v.name: (v.dim,) if v.dim else () for v in priors.variables}
    for _, names in priors.factors(design):
        dims |= {
            names.corr: (names.pair,),
            names.precision: (names.level,),
            names.z: (names.level, names.term),
            names.effects: (names.level, names.term),
        }
    return Arrangement(dims, coordinates(design, priors))


def flat(posterior: xr.Dataset, name: str) -> Floats:
    if name not in posterior:
        raise ValueError(f"The posterior has no draws of {name!r}, so it is not this model's.")
    return (
        posterior[name]
        .transpose(*SAMPLE_DIMS, ...)
        .to_numpy()
        .reshape(posterior.sizes["chain"] * posterior.sizes["draw"], -1)
    )


def values_of(priors: Priors, posterior: xr.Dataset) -> Floats:
    """The priors' variables side by side, with a row a draw."""
    return np.hstack([flat(posterior, variable.name) for variable in priors.variables])


def check_sizes(posterior: xr.Dataset, sizes: dict[str, int]) -> None:
    """Refuse draws that lack one of these variables, or have it in another size."""
    for name, size in sizes.items():
        if (found := flat(posterior, name).shape[1]) != size:
            raise ValueError(f"The posterior's {name!r} has {found} entries, and this model's has {size}.")


def check_draws(design: Design, problem: Problem, priors: Priors, groups: ArvizGroups) -> None:
    """Refuse another model's draws: by their variables, and by the log-likelihood that they carry."""
    posterior, pairs = groups["posterior"], zip(design.groupings, priors.groups, strict=True)
    # LOGO needs no draws of the effects.
    effects = {n.effects: g.n_levels * len(g.effect_names) for g, n in pairs if n.effects in posterior}
    check_sizes(posterior, {variable.name: variable.size for variable in priors.variables} | effects)
    if len(effects) == len(priors.groups):
        check_log_likelihood(groups, priors.response, partial(pointwise_loglik, design, problem, priors))


def check_log_likelihood(groups: ArvizGroups, name: str, compute: Callable[[xr.Dataset], ArvizGroups]) -> None:
    """Compare the first draw's stored terms, if there is one for each row, with the model's own."""
    stored = groups["log_likelihood"].get(name) if "log_likelihood" in groups else None
    if stored is None or stored.ndim == len(SAMPLE_DIMS):
        return
    first = {dim: groups["posterior"][dim][:1].to_numpy() for dim in SAMPLE_DIMS}
    own = compute(groups["posterior"].sel(first))["log_likelihood"][name]
    if own.shape != stored.sel(first).shape or not np.allclose(own, stored.sel(first), rtol=1e-4, atol=1e-4):
        raise ValueError("The posterior's log-likelihood is not this model's, so it is of another model or other data.")


def states_of(
    design: Design, problem: Problem, priors: Priors, posterior: xr.Dataset, integrated: list[int]
) -> Iterator[tuple[Floats, State]]:
    """For each draw, the predictor without these factors' effects, and a state with the parameters."""
    pairs, first = enumerate(zip(design.groupings, priors.groups, strict=True)), problem.family.start(problem)
    kept = [
        (g, g.values(design.predictors), flat(posterior, names.effects))
        for f, (g, names) in pairs
        if f not in integrated
    ]
    density = PosteriorDensity(problem, priors, first)
    for draw, values in enumerate(values_of(priors, posterior)):
        covariance, fixed, parameters = density.unknowns(values)
        base = problem.offset + problem.fixed @ fixed
        for grouping, covariates, drawn in kept:
            base += np.sum(drawn[draw].reshape(grouping.n_levels, -1)[grouping.codes] * covariates, axis=1)
        yield base, first._replace(fixed=fixed, covariance=covariance, parameters=parameters)


def conditionals_of(problem: Problem, priors: Priors, posterior: xr.Dataset) -> Conditionals:
    """The draws in standardised coordinates, a batch at a time."""
    structure = problem.structure
    if missing := [names.effects for names in priors.groups if names.effects not in posterior]:
        raise NotAvailable(f"The posterior has no draws of {listing(missing)}.")
    values = values_of(priors, posterior)
    density = PosteriorDensity(problem, priors, problem.family.start(problem))
    effects = [flat(posterior, names.effects) for names in priors.groups]
    precisions = [flat(posterior, names.precision) for names in priors.groups if names.precision in posterior]

    def at(draws: Integers) -> Conditional:
        covariances, fixed, parameters = density.unknowns(values[draws])
        standardized = np.empty((len(draws), structure.n_effects))
        for drawn, span, block in zip(effects, structure.spans, structure.blocks, strict=True):
            by_level = drawn[draws].reshape(-1, block.stop - block.start)
            standardized[:, span] = (by_level @ density.to_effects[block, block].T).reshape(len(draws), -1)
        base = problem.offset + fixed @ problem.fixed.T
        predictors = base + standardized @ structure.transposed
        own = [by_level[draws] for by_level in precisions]
        return problem.lead.conditional_type(problem, Drawn(base, predictors, covariances, parameters, own))

    work = entries_of(structure) + 60_000 * bool(problem.errors or len(precisions) > 1)  # a draw at a time
    return Conditionals(at, len(values), batch_size(structure), connected_rows(structure.matrix), work)


def pointwise_loglik(design: Design, problem: Problem, priors: Priors, posterior: xr.Dataset) -> ArvizGroups:
    """Each row's log-density in each draw, from the same graph as the PyMC model's, with no compiling.

    With correlated errors it is conditional on all other rows, and a second group has it given the earlier rows.
    """
    shape = tuple(posterior.sizes[dim] for dim in SAMPLE_DIMS)
    n_draws = shape[0] * shape[1]

    values = values_of(priors, posterior)
    fixed, parameters = (values[:, : problem.n_fixed], values[:, values.shape[1] - len(problem.parameters) :])
    centred = design.fixed_values - priors.column_means
    effects = [
        (g, g.values(design.predictors), flat(posterior, n.effects))
        for g, n in zip(design.groupings, priors.groups, strict=True)
    ]
    results: dict[str, Floats] = defaultdict(lambda: np.empty((n_draws, problem.n_rows)))
    for batch in np.array_split(np.arange(n_draws), min(n_draws, 1 + n_draws * problem.n_rows // 200_000)):
        predictor = problem.offset + fixed[batch] @ centred.T
        for grouping, covariates, drawn in effects:
            by_level = drawn[batch].reshape(len(batch), grouping.n_levels, -1)
            predictor += np.einsum("dik,ik->di", by_level[:, grouping.codes], covariates)
        given = problem
        for names in priors.groups:
            if names.precision in posterior:
                given = problem.lead.given_precisions(problem, flat(posterior, names.precision)[batch])
        terms = problem.lead.pointwise(given, predictor, parameters[batch])
        for name, logp in zip(("log_likelihood", SEQUENTIAL), terms, strict=False):
            results[name][batch] = logp
    labels = {dim: posterior[dim] for dim in SAMPLE_DIMS} | {
        priors.row_dim: coordinates(design, priors)[priors.row_dim]
    }
    dims = *SAMPLE_DIMS, priors.row_dim
    return {
        name: xr.Dataset({priors.response: (dims, logp.reshape(*shape, -1))}, labels) for name, logp in results.items()
    }
