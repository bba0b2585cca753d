"""Leave-one-out cross-validation and WAIC, which score each row."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesmix.comparison.checks import as_one_response, with_log_likelihood
from bayesmix.comparison.leave_out import LeftOut, Sampled, model_with_posterior, term_labels, with_draws
from bayesmix.core.units import Units
from bayesmix.criteria import bayesian
from bayesmix.criteria.criterion import Criterion
from bayesmix.inference.leave_out.scores import Scores
from bayesmix.inference.leave_out.sets import Sets
from bayesmix.inference.monte_carlo import log_mean_of
from bayesmix.inference.term_store import by_unit, in_blocks
from bayesmix.model import Model, model_of
from bayesmix.support.arrays import Seed
from bayesmix.support.labels import n_draws_of
from bayesmix.support.messages import NotAvailable, check_number, suggests_keywords, wherever
from bayesmix.support.parallel import Run

# Unasked, a row is refitted only if that takes a moment.
_SMALL = 5000  # the work of one draw, in rows
_FEW_REFITS = 2
_QUICK = {"method": "integrated", "draws": 250, "random_seed": 0}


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
    score = partial(loo_of, var_name=var_name, refit=refit)
    return with_draws(
        score, model_with_posterior(model, "loo"), posterior, sample, Run(random_seed, n_jobs, progressbar)
    )


@suggests_keywords
def loo_of(sampled: Sampled, *, var_name: str | None = None, refit: bool | float | None = None) -> Criterion:
    source = sampled.model._source
    observations = source.subject.observations
    if not isinstance(refit, bool | None):
        check_number("refit", refit)
    try:
        if var_name is not None and (var_name,) != source.subject.responses:
            raise NotAvailable("var_name picks a part of the model. Pass observed= to from_pymc instead.")
        left_out = LeftOut(sampled, Sets.of_rows(observations.rows.copies))
        threshold = left_out.threshold(True if refit is None else refit)
        scores = left_out.scores(threshold)
    except NotAvailable as reason:
        return _plain(sampled, var_name, reason)
    if refit is not None:
        left_out.refit(scores, threshold)
    elif _is_quick(sampled, left_out, scores):
        left_out.refit(scores, threshold, _QUICK)
    with suppress(NotAvailable):  # the fit is that of the drawn effects, if there are such
        scores.fits = log_mean_of(terms[0] / scores.copies for terms in source.posterior.row_terms(left_out.draws))
    notes = wherever({bayesian.DEPENDENT["loo"]: observations.has_correlated_rows})
    scored = left_out.scored("loo", term_labels(sampled.model), "rows", *notes)
    method = "loo" if left_out.is_plain else "integrated"
    result = bayesian.of_scores("loo", scored, scores, is_plain=left_out.is_plain, method=method)
    return replace(result, _calibration=left_out.calibration())


def _is_quick(sampled: Sampled, left_out: LeftOut, scores: Scores) -> bool:
    source = sampled.model._source
    # A k above 1 says that the model does not suit the row, which the user should see.
    is_mild = len(scores.doubtful) <= _FEW_REFITS and not np.any(scores.pareto_k >= 1)
    is_slow = source.posterior.is_on_graph or source.subject.observations.has_correlated_rows
    is_small = source.posterior.work < _SMALL and not is_slow
    return is_mild and is_small and left_out.draws.attrs.get("bayesmix_method") == "integrated"


def _plain(sampled: Sampled, var_name: str | None, reason: Exception) -> Criterion:
    copies = sampled.model._source.subject.observations.rows.copies
    result = bayesian.plain_loo(_stored(sampled, var_name), var_name, copies)
    note = f"LOO is plain PSIS, with no refits, and with the effects not integrated out. {reason}"
    return replace(result, notes=(*result.notes, note))


def _stored(sampled: Sampled, var_name: str | None) -> Any:
    """The posterior, with the log-likelihood of what is scored."""
    responses = sampled.model._source.subject.responses if var_name is None else ()
    return as_one_response(with_log_likelihood(sampled.model, sampled.posterior), responses)


@suggests_keywords
def waic_of(sampled: Sampled, *, var_name: str | None = None) -> Criterion:
    """Terms that the posterior does not hold are found a few at a time, and never held all at once."""
    source = sampled.model._source
    observations = source.subject.observations
    groups = sampled.groups
    vectors = source.posterior.vectors
    copies = observations.rows.copies if vectors is None else None
    if "log_likelihood" in groups or "posterior" not in groups or var_name is not None:
        scored, values = bayesian.stored_terms(_stored(sampled, var_name), var_name, "waic", copies)
        scored = scored._replace(units=scored.units._replace(of_rows=None if var_name else vectors))
        return bayesian.waic_of(scored, in_blocks(values, scored.copies))
    notes = wherever({bayesian.DEPENDENT["waic"]: observations.has_correlated_rows})
    scored = bayesian.Scored(groups, term_labels(sampled.model), "points", Units(vectors, copies), notes)
    batches = ((terms[-1] / scored.copies)[..., None] for terms in source.posterior.row_terms(groups["posterior"]))
    return bayesian.waic_of(scored, by_unit(batches, n_draws_of(groups["posterior"])))
