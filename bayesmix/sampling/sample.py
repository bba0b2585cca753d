"""Draw from a model's posterior, and attach the pointwise log-likelihood."""

from typing import Any

import joblib
import numpy as np

from bayesmix import arviz_adapter
from bayesmix.bayes.priors import Priors
from bayesmix.design.design import Design
from bayesmix.fitting.problem import Problem
from bayesmix.messages import FitError, check_choice, check_count
from bayesmix.sampling.draws import pointwise_loglik
from bayesmix.sampling.laplace import Approximation
from bayesmix.sampling.nuts import run_nuts

MAX_LOGLIK_BYTES = 4e9


def sample(
    design: Design,
    problem: Problem,
    priors: Priors,
    method: str,
    chains: int,
    draws: int,
    log_likelihood: bool,
    run: dict[str, Any],
    options: dict[str, Any],
) -> Any:
    """See `Model.sample`. ``run`` has the seed, the number of jobs and the progress bar."""
    check_choice("sampling method", method, ("nuts", "laplace"))
    check_count("draws", draws)
    check_count("chains", chains)
    if not priors.variables:
        raise ValueError("The model has no parameters to sample.")
    if log_likelihood and (size := 8 * chains * draws * problem.n_rows) > MAX_LOGLIK_BYTES:
        raise ValueError(
            f"The pointwise log-likelihood would take {size / 1e9:.1f} GB, and the limit is "
            f"{MAX_LOGLIK_BYTES / 1e9:.0f} GB. Take fewer draws, or pass log_likelihood=False."
        )
    rng = np.random.default_rng(run["random_seed"])
    if method == "nuts":
        cores = {} if run["n_jobs"] is None else {"cores": joblib.effective_n_jobs(run["n_jobs"])}
        settings = {"draws": draws, "chains": chains, "progressbar": run["progressbar"], **cores}
        groups = run_nuts(design, problem, priors, rng, settings | options)
    else:
        if options:
            raise TypeError(f"method='laplace' takes no {next(iter(options))!r}: that is an option of NUTS.")
        approximation = Approximation(design, problem, priors)
        if not approximation.converged:
            raise FitError("The search for the posterior mode did not converge. Use method='nuts'.")
        points = rng.standard_normal((chains, draws, approximation.size))
        groups = {"posterior": approximation.labelled(points, rng), "observed_data": approximation.observed_data()}
    groups["posterior"].attrs["bayesmix_method"] = method
    if log_likelihood:
        groups |= pointwise_loglik(design, problem, priors, groups["posterior"])
    return arviz_adapter.container(groups)
