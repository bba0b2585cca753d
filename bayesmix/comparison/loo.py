"""Leave-one-out cross-validation of a model, or of bare draws."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.comparison.checks import as_one_response, checked_posterior, with_log_likelihood
from bayesmix.comparison.drawing import draw, for_criteria, stopping_at_interrupt, with_refits
from bayesmix.core.groups import Groups
from bayesmix.criteria import bayesian
from bayesmix.criteria.criterion import Criterion
from bayesmix.inference.integrated_loo import integrated_loo, terms_of
from bayesmix.inference.left_out_rows import LeftOut
from bayesmix.inference.monte_carlo import log_mean
from bayesmix.inference.psis import Psis
from bayesmix.model import Model, model_of
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.messages import NotAvailable, check_number, suggests_keywords, wherever
from bayesmix.support.parallel import Run

_SMALL = 5000  # the work of one draw, in rows
_MOST_UNCORRECTED = 1  # in the sum of the log-densities


@suggests_keywords
def loo(
    model: Any = None,
    posterior: Any = None,
    *,
    var_name: str | None = None,
    refit: bool | float | None = None,
    sample: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Criterion:
    """Leave-one-out cross-validation, which judges predictions for new rows of the same groups.

    Given a model, it integrates the random effects out of each row's term, and applies Pareto-smoothed importance
    sampling (Vehtari et al., 2017) to the other parameters alone. Given only draws, it reweights the effects too, which
    fails where a row says much about its own effect.

    Parameters
    ----------
    model
        A `Model`, a `Fit`, or a PyMC or Bambi model. Or else draws: any ArviZ object with a ``log_likelihood`` group.
    posterior
        The model's draws. By default it is sampled, with the keywords in ``sample``.
    var_name
        The observed variable to score, if there are several.
    refit
        Whether to sample again without each row whose Pareto k is too high. A number sets that threshold. By
        default that is done only where it takes a moment: for one or two rows with k below 1, in a small model.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> round(bmx.loo(model, random_seed=1).value, 1)
    1769.9
    """
    model = model_of(model)
    if not isinstance(model, Model):
        if (model is None) == (posterior is None):
            raise TypeError("loo takes a Model, with or without its posterior, or else a posterior alone.")
        if refit not in (None, False) or sample:
            raise TypeError("To sample or to refit, loo needs the model: call loo(model, posterior).")
        return bayesian.plain_loo(posterior if model is None else model, var_name)
    if not model.priors:
        raise NotAvailable("This estimator has no posterior. Use cv.")
    sampling = for_criteria(Run(random_seed, n_jobs, progressbar), sample or {})
    with stopping_at_interrupt():
        if posterior is None:
            posterior = draw(model, sampling | {"log_likelihood": False})
        else:
            posterior = checked_posterior("posterior", model, posterior)
        return loo_of(model, posterior, sampling, var_name=var_name, refit=refit)


def loo_of(
    model: Model,
    posterior: Any,
    sampling: dict[str, Any],
    *,
    var_name: str | None = None,
    refit: bool | float | None = None,
) -> Criterion:
    """`loo`, for draws that are known to be the model's."""
    groups = arviz_adapter.groups_of(posterior)
    source = model._source
    subject = model._source.subject
    if groups is None:
        raise TypeError(f"posterior must be what sample() returns, not {type(posterior).__name__}.")
    if not isinstance(refit, bool | None):
        check_number("refit", refit)
    try:
        if var_name is not None and (var_name,) != subject.responses:
            raise NotAvailable("var_name picks a part of the model. Pass observed= to from_pymc instead.")
        if "posterior" not in groups:
            raise NotAvailable("There are no draws of the parameters.")
        conditionals = source.posterior.conditionals(groups["posterior"])
        if conditionals.n_draws < 2:
            raise ValueError("loo needs at least two draws.")
        left_out = LeftOut(conditionals)
        found = integrated_loo(conditionals, left_out)
    except NotAvailable as reason:
        return _plain(model, posterior, var_name, sampling, False if refit is None else refit, reason)

    def exact(row: int, draws: xr.Dataset) -> float:
        return (
            _bridged(terms_of(row, source.posterior.conditionals(draws), left_out), found.bridges[row])
            + found.corrections[row]
        )

    if refit is None:
        # A k above 1 says that the model does not suit the row, which the user should see.
        is_mild = np.sum(found.psis.pareto_k > found.psis.good_k) <= 2 and found.psis.pareto_k.max() < 1
        refit = bool(
            is_mild and conditionals.work < _SMALL and groups["posterior"].attrs.get("bayesmix_method") == "integrated"
        )
        sampling = {"method": "integrated", "draws": 250, "random_seed": 0, "progressbar": False}
    psis, notes = _settled(model, found.psis, refit, sampling, exact)
    rough = f"The effects' distribution is far from normal, which may leave an error of {2 * found.uncorrected:.0f}."
    flags = bayesian.pareto_flags(psis, "rows") + wherever({rough: found.uncorrected > _MOST_UNCORRECTED})
    notes += wherever({bayesian.DEPENDENT["loo"]: subject.observations.has_correlated_rows})
    rest = {"method": "integrated", "mc_se": found.mc_se, "_n_draws": found.n_draws, "_psis": psis}
    return bayesian.of_draws("loo", groups, pd.Series(psis.elpd, subject.index), found.loglik, flags, notes, **rest)


def _plain(
    model: Model, posterior: Any, var_name: str | None, sampling: dict[str, Any], refit: bool | float, reason: Exception
) -> Criterion:
    source = model._source
    scored = source.subject.responses if var_name is None else ()

    def read(draws: Any) -> bayesian.Sample:
        return bayesian.stored_terms(as_one_response(with_log_likelihood(model, draws), scored), var_name, "loo")

    def exact(row: int, draws: xr.Dataset) -> float:
        terms = read(arviz_adapter.container({"posterior": draws})).values[:, row]
        return _bridged(terms, log_mean(-sample.values[:, row] / 2))

    sample = read(posterior)
    if refit is not False and len(sample.index) != len(source.subject.index):
        raise NotAvailable("refit needs one term for each entry of all the model's observed variables.")
    psis, notes = _settled(model, bayesian.plain_psis(sample), refit, sampling, exact)
    result = bayesian.psis_criterion(sample, psis, "points")
    return replace(
        result, notes=(*result.notes, *notes, f"LOO is plain PSIS, with the effects not integrated out. {reason}")
    )


def _bridged(terms: Floats, bridge: Floats) -> float:
    """Draws with and without a row meet halfway (Meng and Wong, 1996), which is far less noisy than either's mean."""
    return float(log_mean(terms / 2) - bridge)


def _settled(
    model: Model, psis: Psis, refit: bool | float, sampling: dict[str, Any], exact: Callable[[int, xr.Dataset], float]
) -> tuple[Psis, tuple[str, ...]]:
    rows = Groups("row", np.arange(len(psis.elpd)))
    psis, count = with_refits(model, psis, refit, rows, sampling, exact)
    return psis, wherever({f"LOO sampled again without {count} of the rows, one at a time.": count})
