"""The prediction error that each criterion estimates: the deviance of fresh responses, under a sample's estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.comparison.cross_validation import error_of
from bayesmix.core.source import Source
from bayesmix.criteria.criterion import SAME_GROUPS, Criterion
from bayesmix.inference.leave_out.terms import Terms
from bayesmix.inference.monte_carlo import log_mean_of
from bayesmix.results.fit import Fit
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import spaced
from bayesmix.support.messages import NotAvailable

_DRAWS = 500  # of a posterior. The log of their mean density is too low by about its df over twice this


def of_fit(result: Criterion, fit: Fit, fresh: Floats, options: Mapping[str, Any]) -> Floats:
    """For each fresh response. A robust estimate is judged by its base family's density."""
    if result.name == "cv":
        return error_of(fit, fresh, has_effects=result.predicts == SAME_GROUPS, robust=options["robust"])
    solution = fit._solution.assessed.solution
    if result.predicts != SAME_GROUPS:
        return -2 * solution.logliks_of(fresh, fit.quadrature)
    solution = solution.for_new_rows()
    return -2 * solution.logp_at(solution.given_effects().with_response(fresh)).sum(axis=1)


def of_draws(result: Criterion, source: Source, draws: xr.Dataset, fresh: Floats) -> Floats:
    """The same for the posterior predictive density of each row, or of each set of rows that is left out."""
    draws = spaced(draws, _DRAWS)
    if result._sets is None and any(factor.n_levels == len(factor.codes) for factor in source.factors):
        raise NotAvailable("No fresh response shares the effects that have a level for each row.")

    def densities(other: Source) -> Floats:
        if result._sets is not None:
            return Terms(other, result._sets, draws).of_unseen_data()
        # With correlated errors, LOO is given all other rows, and WAIC the earlier ones.
        return log_mean_of(terms[0 if result.name == "loo" else -1] for terms in other.posterior.row_terms(draws))

    return np.array([-2 * densities(source.with_response(response)).sum() for response in fresh])
