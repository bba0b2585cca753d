"""Compute several criteria for several models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.comparison.cautions import cautioned
from bayesmix.comparison.checks import align_posteriors, check_restricted, checked_posterior, with_log_likelihood
from bayesmix.comparison.contest import Contest, Criteria, Options, by_name, concerning
from bayesmix.comparison.criteria_by_name import MARGINAL
from bayesmix.comparison.drawing import draw
from bayesmix.comparison.ranking import rank
from bayesmix.comparison.result import Comparison
from bayesmix.criteria.bayesian import plain_loo, waic
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.model import Model, model_of
from bayesmix.results.fit import Fit
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import NotAvailable, check_choice, silenced, suggests_keywords
from bayesmix.support.parallel import Run
from bayesmix.support.progress import progress_bar

_OF_BARE_DRAWS = {"waic": waic, "loo": plain_loo}
_MOST_STORED_ROWS = 10_000  # beyond which the pointwise log-likelihood takes too much memory to keep unasked


@suggests_keywords
def compare(
    models: Mapping[str, Any] | Sequence[Model | Fit],
    criteria: Criteria = ("maic", "caic"),
    *,
    posteriors: Mapping[str, Any] | None = None,
    options: Options | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Comparison:
    """Compare models of the same observations.

    A model of the response's log, square root or reciprocal has that transform's Jacobian added, with a note.

    Parameters
    ----------
    models
        Models or fits, in a dict by name, or in a list, where their formulas name them. A PyMC or Bambi model is
        read by `from_pymc`. A model is fitted by maximum likelihood.
        If a criterion needs draws, it is sampled once: with ``method="integrated"``, unless
        ``options`` has some for NUTS. A dict may also hold a bare posterior, which gets WAIC and plain LOO only.
    criteria
        For new groups, ``"maic"``, ``"bic"``, ``"logo"`` and ``"mwaic"``, the marginal WAIC. For the same groups,
        ``"caic"``, ``"waic"`` and ``"loo"``; ``"caic_yu_yau"`` and the like name a method of `caic`. For later
        times, ``"lfo"``, which needs its ``time`` in ``options``. Also ``"cv"`` and ``"robust_aic"``, and any
        function of your own from a `Fit` to a `Criterion`.
    posteriors
        Draws that you already have, by the name of their model. They are refused if their data, their variables'
        sizes or their stored log-likelihood are not the model's. They are flagged if the log-density that their
        sampler recorded is not.
    options
        Keywords for the steps on the way: for `Model.fit` under ``"fit"``, for `Model.sample` under
        ``"sample"``, and for a criterion under its name, as in ``{"caic_covariance": {"n": 2000}}``.

    Returns
    -------
    Comparison
        A cell is empty, with the reason in its flags, if the model has no such criterion or has it on another scale.

    Raises
    ------
    ValueError
        If the models have different rows or responses, mix probabilities with densities, or are REML fits
        with different fixed effects under mAIC or BIC.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> models = {"level": model, "slope": model.replace("Reaction ~ Days + (Days | Subject)")}
    >>> bmx.compare(models, ["maic", "caic"]).table.round(1)
             maic    caic
    model
    level  1802.1  1767.0
    slope  1763.9  1711.7
    """
    named = by_name(models, "compare")
    fits = {name: item for name, item in named.items() if isinstance(item, Fit)}
    sources = {name: model_of(item) for name, item in named.items() if isinstance(item, Model | Fit)}
    bare = {name: item for name, item in named.items() if name not in sources}
    drawn = bare | _checked(posteriors or {}, sources)
    contest = Contest(sources, criteria, options)
    to_fit = [name for name in sources if name not in fits and contest.needs_fits]
    to_sample = [name for name in sources if name not in drawn and contest.of_draws and sources[name].priors]
    contest.check_options(has_fitting=bool(to_fit))
    untransformed = {name: one for name, one in drawn.items() if name not in contest.jacobians}
    contest.orders |= align_posteriors(untransformed, contest.subjects, contest.orders)
    # One seed for all models, so that simulation noise is shared where it can be. It is kept, for a report to state.
    random_seed = int(np.random.default_rng().integers(2**31)) if random_seed is None else random_seed
    run = Run(int(np.random.default_rng(random_seed).integers(2**31)), n_jobs, progressbar=False)

    def cell(criterion: str, name: str) -> Criterion | NotAvailable:
        if name in bare:
            return _of_bare_draws(criterion, bare[name], contest.options.get(criterion, {}))
        return contest.cell(criterion, name, sources[name], fits.get(name), drawn.get(name), run)

    def carry_out(step: str, name: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        update(description=f"{name}: {step}", refresh=True)
        result = concerning(name, function, *arguments, **keywords)
        update(advance=1)
        return result

    bar = progress_bar("", len(to_fit) + len(to_sample) + len(contest.criteria) * len(named), progressbar)
    with silenced(), bar as update:  # the warnings all become flags in the table
        fitting = contest.options.get("fit", {})
        fits |= {name: carry_out("fitting", name, sources[name].fit, **fitting) for name in to_fit}
        if set(contest.criteria) & set(MARGINAL):
            by_likelihood = [name for name in fits if contest.subjects[name].observations.fitted_as.is_likelihood]
            check_restricted(contest.subjects, {name: fits[name].method for name in by_likelihood}, contest.orders)
        for name in to_sample:
            keywords = {"log_likelihood": _stores_terms(sources[name])} | contest.sampling(run)
            drawn[name] = carry_out("sampling", name, draw, sources[name], keywords)
        results = {c: {name: carry_out(label(c), name, cell, c, name) for name in named} for c in contest.criteria}
    for criterion, row in results.items():
        if criterion.startswith("caic_") and all(isinstance(reason, NotAvailable) for reason in row.values()):
            first, reason = next(iter(row.items()))
            raise NotAvailable(f"No model has {criterion}. This concerns the model {first!r}: {reason}")

    parameters = {name: frozenset([name]) for name in bare} | contest.parameters
    found = {c: {name: r for name, r in row.items() if isinstance(r, Criterion)} for c, row in results.items()}
    found = {c: cautioned(row, sources, fits) for c, row in found.items()}
    tables = {c: rank(row | found[c], contest.orders, parameters) for c, row in results.items()}
    fits = {name: fits[name] for name in named if name in fits}
    seed = int(random_seed) if isinstance(random_seed, int | np.integer) else None
    return Comparison(pd.concat(tables, names=["criterion", "model"]), found, fits, drawn, contest, seed)


def _checked(posteriors: Mapping[str, Any], models: Mapping[str, Model]) -> dict[str, Any]:
    found = {}
    for name, given in posteriors.items():
        check_choice("model in posteriors", name, models)
        if models[name].priors:  # another estimator's draws are a bootstrap's, and give no criterion
            found[name] = concerning(name, checked_posterior, name, models[name], given)
            if _stores_terms(models[name]):
                found[name] = with_log_likelihood(models[name], found[name])
    return found


def _of_bare_draws(criterion: str, posterior: Any, options: Mapping[str, Any]) -> Criterion | NotAvailable:
    if criterion not in _OF_BARE_DRAWS:
        return NotAvailable("A bare posterior gives only WAIC and LOO. Pass its model, with posteriors=.")
    try:
        return _OF_BARE_DRAWS[criterion](posterior, **options)
    except NotAvailable as reason:
        return reason


def _stores_terms(model: Model) -> bool:
    """Whether draws keep each row's log-likelihood. No criterion needs that, but it is useful wherever it is small."""
    return len(model._source.subject.index) <= _MOST_STORED_ROWS
