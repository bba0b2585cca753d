"""Posterior draws as plain arrays, and as ArviZ's labelled groups."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.bayes.posterior import Posterior
from bayesmix.bayes.priors import Priors
from bayesmix.bayes.pymc_model import coordinates
from bayesmix.components.family import Rows
from bayesmix.design.design import Design
from bayesmix.fitting.problem import Problem, State
from bayesmix.fitting.start import first_state

BOOTSTRAP = "Dirichlet-weighted bootstrap"
TWO_MODES = "A prior conflicts with the data, and the draws may miss a second mode of the posterior."
SEQUENTIAL = "log_likelihood_sequential"
SAMPLE_DIMS = ("chain", "draw")


class Draws(NamedTuple):
    """Every variable of the PyMC model by name, with the draws along the first axis."""

    variables: dict[str, Floats]

    def labelled(self, design: Design, priors: Priors, chains: int) -> xr.Dataset:
        dims: dict[str, tuple[str, ...]] = {
            variable.name: (variable.dim,) if variable.dim else () for variable in priors.variables
        }
        for names in priors.groups:
            dims |= {
                names.corr: (names.pair,),
                names.precision: (names.level,),
                names.z: (names.level, names.term),
                names.effects: (names.level, names.term),
            }
        arrays = {
            name: ((*SAMPLE_DIMS, *dims.get(name, ())), values.reshape(chains, -1, *values.shape[1:]))
            for name, values in self.variables.items()
        }
        labels = {dim: values for dim, values in coordinates(design, priors).items() if dim != priors.row_dim}
        dataset = xr.Dataset(arrays, labels)
        return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in SAMPLE_DIMS})


def _flat(posterior: xr.Dataset, name: str) -> Floats:
    if name not in posterior:
        raise ValueError(f"The posterior has no draws of {name!r}, so it is not this model's.")
    return posterior[name].to_numpy().reshape(posterior.sizes["chain"] * posterior.sizes["draw"], -1)


def check_sizes(posterior: xr.Dataset, sizes: dict[str, int]) -> None:
    """Refuse draws that lack one of these variables, or have it in another size."""
    for name, size in sizes.items():
        if (found := _flat(posterior, name).shape[1]) != size:
            raise ValueError(f"The posterior's {name!r} has {found} entries, and this model's has {size}.")


def check_draws(design: Design, problem: Problem, priors: Priors, groups: dict[str, xr.Dataset]) -> None:
    """Refuse another model's draws: by their variables, and by the log-likelihood that they carry."""
    posterior, pairs = groups["posterior"], zip(design.groupings, priors.groups, strict=True)
    # LOGO needs no draws of the effects.
    effects = {n.effects: g.n_levels * len(g.effect_names) for g, n in pairs if n.effects in posterior}
    check_sizes(posterior, {variable.name: variable.size for variable in priors.variables} | effects)
    if len(effects) == len(priors.groups):
        check_log_likelihood(
            groups, priors.response, lambda d: pointwise_loglik(design, problem, priors, d)["log_likelihood"]
        )


def check_log_likelihood(groups: dict[str, xr.Dataset], name: str, compute: Callable[[xr.Dataset], xr.Dataset]) -> None:
    """Compare the first draw's stored terms, if there is one for each row, with the model's own."""
    stored = groups["log_likelihood"].get(name) if "log_likelihood" in groups else None
    if stored is None or stored.ndim == len(SAMPLE_DIMS):
        return
    first = {dim: groups["posterior"][dim][:1].to_numpy() for dim in SAMPLE_DIMS}
    own = compute(groups["posterior"].sel(first))[name]
    if own.shape != stored.sel(first).shape or not np.allclose(own, stored.sel(first), rtol=1e-4, atol=1e-4):
        raise ValueError("The posterior's log-likelihood is not this model's, so it is of another model or other data.")


def states_of(
    design: Design, problem: Problem, priors: Priors, posterior: xr.Dataset, integrated: list[int]
) -> Iterator[tuple[Floats, State]]:
    """For each draw, the predictor without these factors' effects, and a state with the parameters."""
    pairs, first = enumerate(zip(design.groupings, priors.groups, strict=True)), first_state(problem)
    kept = [
        (g, g.values(design.predictors), _flat(posterior, names.effects))
        for f, (g, names) in pairs
        if f not in integrated
    ]
    density = Posterior(problem, priors, first)
    for draw, values in enumerate(np.hstack([_flat(posterior, variable.name) for variable in priors.variables])):
        covariance, fixed, parameters = density.unknowns(values)
        base = problem.offset + problem.fixed @ fixed
        for grouping, covariates, drawn in kept:
            base += np.sum(drawn[draw].reshape(grouping.n_levels, -1)[grouping.codes] * covariates, axis=1)
        yield base, first._replace(fixed=fixed, covariance=covariance, parameters=parameters)


def pointwise_loglik(design: Design, problem: Problem, priors: Priors, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each row's log-density in each draw, from the same graph as the PyMC model's, with no compiling.

    With correlated errors it is conditional on all other rows, as LOO needs (Bürkner, Gabry and Vehtari, 2021),
    and a second group has it conditional on the earlier rows, which sums to the log-likelihood, as WAIC needs.
    """
    shape = tuple(posterior.sizes[dim] for dim in SAMPLE_DIMS)
    n_draws = shape[0] * shape[1]

    flat = partial(_flat, posterior)
    values = np.hstack([flat(variable.name) for variable in priors.variables])
    fixed, parameters = (values[:, : problem.n_fixed], values[:, values.shape[1] - len(problem.parameters) :])
    centred = design.fixed_values - priors.column_means
    effects = [
        (g, g.values(design.predictors), flat(n.effects)) for g, n in zip(design.groupings, priors.groups, strict=True)
    ]
    result = np.empty((n_draws, problem.n_rows))
    sequential = np.empty_like(result) if problem.errors and problem.errors.component.stratum is None else None
    for batch in np.array_split(np.arange(n_draws), min(n_draws, 1 + result.size // 200_000)):
        predictor = problem.offset + fixed[batch] @ centred.T
        for grouping, covariates, drawn in effects:
            by_level = drawn[batch].reshape(len(batch), grouping.n_levels, -1)
            predictor += np.einsum("dik,ik->di", by_level[:, grouping.codes], covariates)
        rows = problem.rows
        if problem.errors:
            for draw, mean in zip(batch, predictor, strict=True):
                in_order, result[draw] = _correlated(problem, rows.response - mean, parameters[draw])
                if sequential is not None:
                    sequential[draw] = in_order
            continue
        if problem.family.shares_precision:
            rows = rows._replace(
                precision=rows.precision * flat(priors.groups[0].precision)[batch][:, design.groupings[0].codes]
            )
        result[batch] = problem.kernel.logp(predictor, rows, parameters[batch].T[:, :, None])
    labels = {dim: posterior[dim] for dim in SAMPLE_DIMS} | {
        priors.row_dim: coordinates(design, priors)[priors.row_dim]
    }
    groups = {"log_likelihood": result} | ({} if sequential is None else {SEQUENTIAL: sequential})
    dims = *SAMPLE_DIMS, priors.row_dim
    return {
        name: xr.Dataset({priors.response: (dims, logp.reshape(*shape, -1))}, labels) for name, logp in groups.items()
    }


def _correlated(problem: Problem, errors: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    assert problem.errors is not None
    matrix, log_diagonal = problem.errors.whitener(parameters[1:], problem.rows.precision)
    innovations, precisions = matrix @ errors, np.bincount(matrix.indices, matrix.data**2, len(errors))
    ones, logp = np.ones(len(errors)), problem.kernel.logp
    in_order = logp(0 * ones, Rows(innovations, ones, ones, ones), parameters) + log_diagonal
    return in_order, logp(0 * ones, Rows(matrix.T @ innovations / precisions, ones, precisions, ones), parameters)
