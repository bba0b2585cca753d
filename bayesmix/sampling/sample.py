"""Draw from a model's posterior, and attach the pointwise log-likelihood."""

import numpy as np

from bayesmix.arviz_adapter import ArvizGroups
from bayesmix.bayes.priors import Priors
from bayesmix.design.design import Design
from bayesmix.messages import FitError, check_choice
from bayesmix.problem.problem import Problem
from bayesmix.sampling.draws import pointwise_loglik
from bayesmix.sampling.laplace import Approximation
from bayesmix.sampling.nuts import run_nuts
from bayesmix.sampling.request import Request

MAX_LOGLIK_BYTES = 4e9


def sample(design: Design, problem: Problem, priors: Priors, request: Request) -> ArvizGroups:
    """See `Model.sample`."""
    method, options = request.method, request.options
    check_choice("sampling method", method, ("nuts", "laplace"))
    if not priors.variables:
        raise ValueError("The model has no parameters to sample.")
    if request.log_likelihood and (size := 8 * request.n_draws * problem.n_rows) > MAX_LOGLIK_BYTES:
        raise ValueError(
            f"The pointwise log-likelihood would take {size / 1e9:.1f} GB, and the limit is "
            f"{MAX_LOGLIK_BYTES / 1e9:.0f} GB. Take fewer draws, or pass log_likelihood=False."
        )
    rng = np.random.default_rng(request.run.random_seed)
    if method == "nuts":
        groups = run_nuts(design, problem, priors, rng, request.for_pymc())
    else:
        if options:
            raise TypeError(f"method='laplace' takes no {next(iter(options))!r}: that is an option of NUTS.")
        approximation = Approximation(design, problem, priors)
        if not approximation.converged:
            raise FitError("The search for the posterior mode did not converge. Use method='nuts'.")
        points = rng.standard_normal((request.chains, request.n_draws // request.chains, approximation.size))
        groups = {"posterior": approximation.labelled(points, rng), "observed_data": approximation.observed_data()}
    groups["posterior"].attrs["bayesmix_method"] = method
    if request.log_likelihood:
        groups |= pointwise_loglik(design, problem, priors, groups["posterior"])
    return groups
