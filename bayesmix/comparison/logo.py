"""Leave-one-group-out cross-validation, and its WAIC."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmix.comparison.checks import checked_posterior
from bayesmix.comparison.drawing import draw, for_criteria, stopping_at_interrupt
from bayesmix.criteria import bayesian
from bayesmix.criteria.criterion import NEW_GROUPS, Criterion
from bayesmix.formula.design import Design
from bayesmix.formula.groups import column_levels
from bayesmix.model import Model
from bayesmix.results.fit import Fit
from bayesmix.structured.posterior.group_marginals import GroupMarginals
from bayesmix.structured.problem import Problem
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats, Integers, Seed
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS
from bayesmix.support.messages import NotAvailable, check_choice, check_number, suggests_keywords, wherever
from bayesmix.support.parallel import Run


class Groups(NamedTuple):
    codes: Integers
    labels: pd.Index


def linear_parts(model: Model) -> tuple[Design, Problem]:
    if model._source.linear is None:
        raise NotAvailable("LOGO needs linear effects that all lie within the groups, and in one predictor. Use maic.")
    return model._source.linear


def find_groups(model: Model, group: str | None) -> Groups | None:
    """The named factor or column; by default the factor that all others nest in, if the model has any."""
    design, problem = linear_parts(model)
    if group is None:
        if not problem.groups:
            return None
        try:
            group = problem.clusters().name
        except ValueError as error:
            raise ValueError(f"{error} Choose the groups to leave out with group=.") from None
    for grouping in design.groups:
        if grouping.name == group:
            return Groups(grouping.codes, grouping.levels.named(group))
    codes, levels = column_levels(model.data, design.used, group)
    return Groups(codes, levels.named(group))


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
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, Model):
        raise TypeError(f"logo takes a Model, not {type(model).__name__}. Pass its draws as posterior=.")
    groups = find_groups(model, group)
    if groups is None:
        raise ValueError("The model has no grouping factor. Name the column whose groups to leave out, with group=.")
    posterior = checked_posterior("posterior", model, posterior)
    sampling = for_criteria(Run(random_seed, n_jobs, progressbar), sample or {})
    with stopping_at_interrupt():
        return logo_of(model, groups, posterior, sampling, method=method, refit=refit)


def logo_of(
    model: Model,
    groups: Groups,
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
    marginals = GroupMarginals(linear_parts(model)[1], groups.codes)

    def logliks(drawn: Any) -> tuple[ArvizGroups, Floats]:
        parts = arviz_adapter.groups_of(drawn)
        if not parts or "posterior" not in parts:
            raise TypeError(f"posterior must be what sample() returns, not {type(drawn).__name__}.")
        return parts, np.array(
            [marginals(*pair) for pair in model._source.states(parts["posterior"], marginals.integrated)]
        )

    sampling = sampling | {"log_likelihood": False}
    parts, values = logliks(draw(model, sampling) if posterior is None else posterior)
    shape = [parts["posterior"].sizes[dim] for dim in SAMPLE_DIMS]
    array = xr.DataArray(values.reshape(*shape, -1), dims=(*SAMPLE_DIMS, "group"))
    sample = bayesian.Sample(
        {name: parts[name] for name in ("posterior", "sample_stats") if name in parts}, array, values, groups.labels
    )
    if method == "waic":
        return replace(bayesian.waic_of(sample, "groups"), name="mwaic", method="mwaic", predicts=NEW_GROUPS)
    psis = arviz_adapter.psis_loo(parts["posterior"], array)
    threshold = np.inf if refit is False else psis.good_k if refit is True else check_number("refit", refit)
    redone = np.flatnonzero(psis.pareto_k > threshold)
    elpd, pareto_k = psis.elpd.copy(), psis.pareto_k.copy()
    for left_out in redone:
        reduced = Model._of(model._source.with_counts(1.0 * (groups.codes != left_out)))
        exact = logliks(draw(reduced, sampling))[1][:, left_out]
        elpd[left_out], pareto_k[left_out] = special.logsumexp(exact) - np.log(len(exact)), 0.0
    result = bayesian.loo_of(sample, psis._replace(elpd=elpd, pareto_k=pareto_k), "groups")
    notes = wherever({f"{len(redone)} groups were left out exactly, by sampling again.": len(redone)})
    return replace(result, name="logo", method="logo", predicts=NEW_GROUPS, notes=result.notes + notes)
