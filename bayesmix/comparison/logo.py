"""Leave-one-group-out cross-validation, and its WAIC."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from bayesmix.comparison.checks import checked_posterior
from bayesmix.comparison.drawing import draw, for_criteria, stopping_at_interrupt, with_refits
from bayesmix.core.groups import Groups
from bayesmix.core.observations import independent_groups
from bayesmix.criteria import bayesian
from bayesmix.criteria.criterion import NEW_GROUPS, Criterion
from bayesmix.inference.groups import CHOOSE, group_labels, named_groups
from bayesmix.inference.monte_carlo import log_mean
from bayesmix.model import Model, model_of
from bayesmix.results.fit import Fit
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Seed
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import NotAvailable, check_choice, suggests_keywords, wherever
from bayesmix.support.parallel import Run


class LabelledGroups(NamedTuple):
    groups: Groups
    labels: pd.Index


def find_groups(model: Model, group: str | None) -> LabelledGroups | None:
    """The named factor or column; by default the factor that all others nest in, if the model has any."""
    source = model._source
    factors = source.subject.observations.row_groups
    if group is None and not factors:
        return None
    groups = independent_groups(factors, CHOOSE) if group is None else named_groups(source, group, factors)
    return LabelledGroups(groups, group_labels(source, groups))


@suggests_keywords
def logo(
    model: Model | Fit,
    group: str | None = None,
    *,
    posterior: Any = None,
    method: str = "psis",
    refit: bool | float = False,
    sample: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Criterion:
    """Leave-one-group-out cross-validation, which judges predictions for new groups.

    Each group's own effects are integrated out: exactly for a Gaussian model, and otherwise by quadrature in one or
    two dimensions and by Laplace's approximation in more.

    Parameters
    ----------
    group
        A grouping factor or any column. By default, the factor that all others are nested in.
    posterior
        The model's draws. By default it is sampled, with the keywords in ``sample``.
    method
        ``"psis"`` for Pareto-smoothed importance sampling, or ``"waic"`` for the marginal WAIC.
    refit
        Whether to sample again without each group whose Pareto k is too high. A number sets that threshold.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> round(bmx.logo(model, random_seed=1).value, 1)
    1808.9
    """
    model = model_of(model)
    if not isinstance(model, Model):
        raise TypeError(f"logo takes a Model, not {type(model).__name__}. Pass its draws as posterior=.")
    if model.priors:
        model._source.posterior.check_group_terms()
    groups = find_groups(model, group)
    if groups is None:
        raise ValueError("The model has no grouping factor. Name the column whose groups to leave out, with group=.")
    posterior = checked_posterior("posterior", model, posterior)
    sampling = for_criteria(Run(random_seed, n_jobs, progressbar), sample or {})
    with stopping_at_interrupt():
        return logo_of(model, groups, posterior, sampling, method=method, refit=refit)


def logo_of(
    model: Model,
    left_out: LabelledGroups,
    posterior: Any,
    sampling: dict[str, Any],
    *,
    method: str = "psis",
    refit: bool | float = False,
) -> Criterion:
    """`logo`, for groups that have been found."""
    check_choice("method", method, ("psis", "waic"))
    if refit is not False and method != "psis":
        raise ValueError("refit repairs importance sampling, so it needs method='psis'.")
    if not model.priors:
        raise NotAvailable("This estimator has no posterior. Use cv with group=.")
    terms_of = model._source.posterior.group_terms(left_out.groups)
    parts = arviz_adapter.groups_of(
        draw(model, sampling | {"log_likelihood": False}) if posterior is None else posterior
    )
    if not parts or "posterior" not in parts:
        raise TypeError(f"posterior must be what sample() returns, not {type(posterior).__name__}.")
    kept: ArvizGroups = {name: parts[name] for name in ("posterior", "sample_stats") if name in parts}
    sample = bayesian.Sample(kept, terms_of(parts["posterior"]), left_out.labels)
    if method == "waic":
        return replace(bayesian.waic_of(sample, "groups"), name="mwaic", method="mwaic", predicts=NEW_GROUPS)

    def exact(group: int, draws: xr.Dataset) -> float:
        return float(log_mean(terms_of(draws)[:, group]))

    psis, count = with_refits(model, bayesian.plain_psis(sample), refit, left_out.groups, sampling, exact)
    result = bayesian.psis_criterion(sample, psis, "groups")
    notes = wherever({f"{count} groups were left out exactly, by sampling again.": count})
    return replace(result, name="logo", method="logo", predicts=NEW_GROUPS, notes=result.notes + notes)
