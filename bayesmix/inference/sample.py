"""The one way to a posterior: choose a sampler, run it, and attach the pointwise log-likelihood."""

import numpy as np
import xarray as xr

from bayesmix.core.posterior import FREQUENCY, TwoModes, Unsuited
from bayesmix.core.source import Source
from bayesmix.inference.integrated_sampler import run_integrated
from bayesmix.inference.nuts import run_nuts
from bayesmix.inference.request import Request
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS
from bayesmix.support.messages import FitError, check_choice

SAMPLERS = ("nuts", "integrated", "laplace")
MAX_LOGLIK_BYTES = 4e9  # half of a small machine's memory
_DRAWS = 1000  # in each chain, as in PyMC
_LEAST_DRAWS = 64
_WORK = 30_000_000  # entries of all states in one chain, which takes some seconds


def sample(source: Source, request: Request, *, log_prior: bool) -> ArvizGroups:
    """See `Model.sample`."""
    posterior = source.posterior
    affordable = int(np.clip(_WORK // posterior.work, _LEAST_DRAWS, _DRAWS))
    request = request.with_default(affordable if request.method == "integrated" else _DRAWS)
    _check(source, request)
    rng = np.random.default_rng(request.run.random_seed)
    sampler = {"nuts": run_nuts, "integrated": _integrated, "laplace": _approximate}[request.method]
    groups = sampler(source, request, rng)
    groups["posterior"].attrs.setdefault("bayesmix_method", request.method)
    if log_prior:
        groups["log_prior"] = source.from_graph(source.graph_posterior.log_prior(source.to_graph(groups["posterior"])))
    return groups | log_likelihood(source, groups["posterior"]) if request.log_likelihood else groups


def log_likelihood(source: Source, draws: xr.Dataset) -> ArvizGroups:
    """The groups that hold each row's log-density, with any frequency weights, which a criterion must know of."""
    groups = source.posterior.log_likelihood(draws)
    copies = source.subject.observations.rows.copies
    if (copies == 1).all():
        return groups
    (dim,) = set(groups["log_likelihood"].dims) - set(SAMPLE_DIMS)
    return {name: group.assign_coords({FREQUENCY: (dim, copies)}) for name, group in groups.items()}


def _check(source: Source, request: Request) -> None:
    check_choice("sampling method", request.method, SAMPLERS)
    takes_options = request.method == "nuts" or (request.method == "integrated" and not source.tunes_nuts)
    if request.options and not takes_options:
        raise TypeError(
            f"method={request.method!r} takes no {next(iter(request.options))!r}: that is an option of NUTS."
        )
    size = 8 * request.n_draws * len(source.subject.index)
    if source.tunes_nuts and request.log_likelihood and size > MAX_LOGLIK_BYTES:
        raise ValueError(
            f"The pointwise log-likelihood would take {size / 1e9:.1f} GB, and the limit is "
            f"{MAX_LOGLIK_BYTES / 1e9:.0f} GB. Take fewer draws, or pass log_likelihood=False."
        )


def _approximate(source: Source, request: Request, rng: np.random.Generator) -> ArvizGroups:
    try:
        approximation = source.posterior.approximation()
    except Unsuited as reason:
        raise ValueError(f"method must be 'nuts' or 'integrated', because {reason}.") from None
    if not approximation.converged:
        raise FitError("The search for the posterior mode did not converge. Use method='nuts'.")
    points = rng.standard_normal((request.chains, request.n_draws // request.chains, approximation.size))
    return {"posterior": approximation.draws(points, rng)} | source.data_groups()


def _integrated(source: Source, request: Request, rng: np.random.Generator) -> ArvizGroups:
    try:
        groups = _on_either_back_end(source, request, rng)
        return groups | {"posterior": source.from_graph(groups["posterior"])} | source.data_groups()
    except Unsuited as unsuited:
        note = f"NUTS stood in for the integrated sampler, because {unsuited}."
    groups = run_nuts(source, request, rng)
    groups["posterior"].attrs |= {"bayesmix_method": "nuts", "bayesmix_note": note}
    return groups


def _on_either_back_end(source: Source, request: Request, rng: np.random.Generator) -> ArvizGroups:
    if request.options:
        raise Unsuited("it was given options of NUTS")
    posterior = source.posterior
    try:
        return run_integrated(posterior, request, rng)
    except Unsuited as unsuited:
        if posterior.is_on_graph or isinstance(unsuited, TwoModes):
            raise
    try:
        on_graph = source.graph_posterior
    except ValueError as error:
        raise Unsuited("its graph cannot be integrated") from error
    return run_integrated(on_graph, request, rng)
