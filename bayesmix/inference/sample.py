"""Draw from a model's posterior, and attach the pointwise log-likelihood."""

import numpy as np
from numpy.random import Generator

from bayesmix.formula.design import Design
from bayesmix.inference.integrated_sampler import Poor, run_integrated
from bayesmix.inference.nuts import run_nuts
from bayesmix.inference.request import Request
from bayesmix.numerics.linalg.batch import entries_of
from bayesmix.sources.formula.draws import pointwise_loglik
from bayesmix.sources.formula.priors import Priors
from bayesmix.structured.posterior.approximation import Approximation
from bayesmix.structured.problem import Problem
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import FitError, check_choice

METHODS = ("nuts", "integrated", "laplace")
MAX_LOGLIK_BYTES = 4e9
_WORK, _LEAST_DRAWS = 30_000_000, 64  # in each chain, by default


def sample(design: Design, problem: Problem, priors: Priors, request: Request) -> ArvizGroups:
    """See `Model.sample`."""
    method, options = request.method, request.options
    affordable = max(_WORK // entries_of(problem.structure), _LEAST_DRAWS)
    request = request.with_default(min(affordable, 1000) if method == "integrated" else 1000)
    check_choice("sampling method", method, METHODS)
    if not priors.variables:
        raise ValueError("The model has no parameters to sample.")
    if request.log_likelihood and (size := 8 * request.n_draws * problem.n_rows) > MAX_LOGLIK_BYTES:
        raise ValueError(
            f"The pointwise log-likelihood would take {size / 1e9:.1f} GB, and the limit is "
            f"{MAX_LOGLIK_BYTES / 1e9:.0f} GB. Take fewer draws, or pass log_likelihood=False."
        )
    rng = np.random.default_rng(request.run.random_seed)
    if options and method != "nuts":
        raise TypeError(f"method={method!r} takes no {next(iter(options))!r}: that is an option of NUTS.")
    groups = {"nuts": _by_nuts, "integrated": _integrated, "laplace": _approximate}[method](
        design, problem, priors, request, rng
    )
    groups["posterior"].attrs.setdefault("bayesmix_method", method)
    if request.log_likelihood:
        groups |= pointwise_loglik(design, problem, priors, groups["posterior"])
    return groups


def _by_nuts(design: Design, problem: Problem, priors: Priors, request: Request, rng: Generator) -> ArvizGroups:
    return run_nuts(design, problem, priors, rng, request.for_pymc(), request.graph)


def _approximate(design: Design, problem: Problem, priors: Priors, request: Request, rng: Generator) -> ArvizGroups:
    approximation = Approximation(design, problem, priors)
    if not approximation.converged:
        raise FitError("The search for the posterior mode did not converge. Use method='nuts'.")
    points = rng.standard_normal((request.chains, request.n_draws // request.chains, approximation.size))
    return {"posterior": approximation.labelled(points, rng), "observed_data": approximation.observed_data()}


def _integrated(design: Design, problem: Problem, priors: Priors, request: Request, rng: Generator) -> ArvizGroups:
    try:
        problem.require("integrated sampling", Poor)
        approximation = Approximation(design, problem, priors)
        draws, statistics = run_integrated(approximation, request, rng)
    except Poor as poor:
        reason = str(poor)
    except FitError:
        reason = "it found no mode"
    else:
        posterior = draws.labelled(design, priors, request.chains)
        return {"posterior": posterior, "sample_stats": statistics, "observed_data": approximation.observed_data()}
    return instead(_by_nuts(design, problem, priors, request, rng), reason)


def instead(groups: ArvizGroups, reason: str) -> ArvizGroups:
    """Draws by NUTS, which say why they are not the integrated sampler's."""
    note = f"NUTS stood in for the integrated sampler, because {reason}."
    groups["posterior"].attrs |= {"bayesmix_method": "nuts", "bayesmix_note": note}
    return groups
