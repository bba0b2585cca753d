"""Refuse comparisons that mean nothing."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.core.source import Subject
from bayesmix.inference.sample import log_likelihood
from bayesmix.inference.sampled_density import is_of_another_density
from bayesmix.model import Model
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS, Arrangement, row_labels

_OTHER_DENSITY = (
    "These draws seem to be of another model: the log-density that their sampler recorded is not this one's. "
    "Leave them out, to have this model sampled."
)


def align(subjects: Mapping[str, Subject]) -> dict[str, Integers]:
    """Check that all models describe the same observations. Return each one's rows in the first one's order."""
    (first_name, first), *_ = subjects.items()
    orders = row_orders(subjects)
    for name, other in subjects.items():
        pair = f"{first_name!r} and {name!r}"
        order = orders[name]
        ours = first.observations.rows
        theirs = other.observations.rows
        if not is_same_response(first.response, other.response[order]):
            names = ", ".join(first.responses), ", ".join(other.responses)
            if names[0] == names[1] and (ours.trials == 1).all() != (theirs.trials == 1).all():
                raise ValueError(f"Of {pair}, only one reads its weights as binomial trials. Give both one family.")
            if names[0] == names[1]:
                raise ValueError(f"{pair} have different values of {names[0]!r}. Fit both to one data frame.")
            raise ValueError(
                f"{pair} have different responses, {names[0]!r} and {names[1]!r}, whose likelihoods are on different "
                "scales. Keep one response, and change the family or its link instead."
            )
        if first.observations.family.is_discrete != other.observations.family.is_discrete:
            raise ValueError(
                f"Of {pair}, one gives probabilities and the other densities, which do not compare. "
                "Use discrete families for both, or continuous ones."
            )
        kinds = first.observations.family.term_kinds(ours), other.observations.family.term_kinds(theirs)
        if kinds[0] is not None and kinds[1] is not None and (kinds[0] != kinds[1][order]).any():
            raise ValueError(
                f"Of {pair}, one has a probability for rows where the other has a density, or another probability. "
                "Censor the same rows in both, and give both a hurdle or neither."
            )
        if (ours.trials != 1).any() and (theirs.trials != 1).any() and (ours.trials != theirs.trials[order]).any():
            raise ValueError(f"{pair} have different numbers of trials, so they describe different data.")
        if not np.array_equal(ours.counts, theirs.counts[order]):
            raise ValueError(f"{pair} weight their rows' log-likelihoods differently. Give both the same weights.")
    return orders


def is_same_response(one: Floats, other: Floats) -> bool:
    return bool(np.allclose(one, other, rtol=0, atol=1e-6 * np.std(one)))


def row_orders(subjects: Mapping[str, Subject]) -> dict[str, Integers]:
    """Each one's rows in the first one's order."""
    (first_name, first), *_ = subjects.items()
    return {name: _row_order(first, other, f"{first_name!r} and {name!r}") for name, other in subjects.items()}


def _row_order(first: Subject, other: Subject, pair: str) -> Integers:
    n_rows = len(first.index)
    if len(other.index) == n_rows:
        if first.index.is_unique and other.index.is_unique and first.index.nlevels == other.index.nlevels:
            order = other.index.get_indexer(first.index)
            if order.min() >= 0:
                return order
        # The index cannot say, so go by position, if the same positions were dropped.
        is_whole = first.used.all() and other.used.all() and not first.index.isin(other.index).any()
        is_by_position = is_whole or first.axes is not None or other.axes is not None
        if is_by_position or (np.array_equal(first.used, other.used) and first.index.equals(other.index)):
            return np.arange(n_rows)
    raise ValueError(
        f"{pair} use different rows ({n_rows} and {len(other.index)} of them), so their criteria do not compare. "
        "Give both the same rows: drop the incomplete ones first, with data.dropna()."
    )


def check_restricted(
    subjects: Mapping[str, Subject], methods: Mapping[str, str], orders: Mapping[str, Integers]
) -> None:
    """A REML likelihood is that of residual contrasts, which change with the fixed effects."""
    restricted = [name for name, method in methods.items() if method == "reml"]
    if not restricted:
        return
    remedy = "Fit with method='ml', or compare by a conditional criterion, as with criteria=['caic']."
    if len(restricted) < len(methods):
        raise ValueError(f"mAIC and BIC cannot compare a REML fit ({restricted[0]!r}) with other fits. {remedy}")
    first = subjects[restricted[0]].observations
    for name in restricted[1:]:
        other = subjects[name].observations
        spans = first.fixed_span, other.fixed_span
        if spans[0] is None or spans[1] is None:
            raise ValueError(
                f"mAIC and BIC need REML fits with the same fixed effects, and those of {restricted[0]!r} and {name!r} "
                f"cannot be checked. {remedy}"
            )
        if other.family.link != first.family.link:
            raise ValueError(
                f"mAIC and BIC cannot compare REML fits with different links, as {restricted[0]!r} and {name!r} have: "
                f"their fixed effects are in different units. {remedy}"
            )
        ours = spans[0].columns[orders[restricted[0]]]
        theirs = spans[1].columns[orders[name]]
        is_same_span = ours.shape == theirs.shape and np.allclose(
            ours @ (ours.T @ theirs) / len(ours), theirs, atol=1e-6
        )
        if not (is_same_span and abs(spans[0].log_volume - spans[1].log_volume) < 1e-6):
            raise ValueError(
                f"mAIC and BIC cannot compare REML fits with different fixed effects, as {restricted[0]!r} and "
                f"{name!r} have. {remedy}"
            )


def align_posteriors(
    posteriors: Mapping[str, Any], subjects: Mapping[str, Subject], orders: Mapping[str, Integers]
) -> dict[str, Integers]:
    """Check that posteriors from elsewhere saw the same response. Return the bare ones' row orders."""
    reference = next((subject.response for subject in subjects.values()), None)
    axes = next((_axes(subject) for subject in subjects.values()), None)
    found = {}
    for name, posterior in posteriors.items():
        observed: Any = arviz_adapter.groups_of(posterior).get("observed_data", xr.Dataset()).data_vars
        own = subjects[name].responses if name in subjects else ()
        observed = {key: observed[key] for key in own} if own and all(key in observed for key in own) else observed
        if len(observed) != (len(own) or 1):
            raise ValueError(f"The posterior {name!r} must have one variable in observed_data, to show what it is of.")
        values = np.concatenate([np.ravel(part) for part in observed.values()]).astype(float)
        array = next(iter(observed.values()))
        if reference is None or axes is None:
            reference = values
            axes = {dim: array.get_index(dim) for dim in array.dims}
        by_position = orders.get(name, np.arange(len(values)))
        for order in [by_position] if own else [_order_by_label(array, axes), by_position]:
            if len(values) == len(reference) and is_same_response(reference, values[order]):
                found[name] = order
                break
        else:
            raise ValueError(f"The posterior {name!r} is of other observations, or has them in another order.")
    return found


def _axes(subject: Subject) -> dict[Any, Any]:
    """The dimensions that the model's draws give its response, with their labels."""
    return {"row": row_labels(subject.index, subject.used)} if subject.axes is None else dict(subject.axes)


def _order_by_label(observed: xr.DataArray, axes: Mapping[Any, Any]) -> Integers:
    """Where each entry along these axes is among the observed ones."""
    if observed.ndim == len(axes) == 1:  # whatever the dimension is called
        axes = dict(zip(observed.dims, axes.values(), strict=True))
    numbered = observed.copy(data=np.arange(observed.size).reshape(observed.shape)).to_dataset(name="position")
    return Arrangement({"position": list(axes)}, axes).arrange(numbered)["position"].to_numpy().ravel()


def checked_posterior(name: str, model: Model, posterior: Any) -> Any:
    """Draws from elsewhere, once they are seen to be this model's."""
    groups = arviz_adapter.groups_of(posterior)
    if "posterior" not in groups or not model.priors:
        return posterior
    layout = model._source.layout
    arranged = {key: layout.arrange(group) for key, group in groups.items()}
    try:
        return _checked(name, model, arranged)
    except ValueError as error:
        if "observed_data" in groups:
            with suppress(ValueError):  # the same rows in the same order, which the data's index labels otherwise
                rows = {key: group for key, group in groups.items() if key != "posterior"}
                return _checked(name, model, arranged | rows)
        raise error


def _checked(name: str, model: Model, groups: ArvizGroups) -> Any:
    if "observed_data" in groups:
        align_posteriors({name: arviz_adapter.container(groups)}, {name: model._source.subject}, {})
    checked = model._source.checked_draws(groups)
    if _is_of_another_model(model, checked):
        checked["posterior"] = checked["posterior"].assign_attrs(bayesmix_flag=_OTHER_DENSITY)
    return arviz_adapter.container(checked)


def _is_of_another_model(model: Model, groups: ArvizGroups) -> bool:
    """One with the same variables and data, as a swap makes. Our own samplers record other densities, or none."""
    draws = groups["posterior"]
    if "sample_stats" not in groups or "bayesmix_method" in draws.attrs:
        return False
    source = model._source
    return is_of_another_density(source.graph_to_sample(None), source.to_graph(draws), groups["sample_stats"])


def with_log_likelihood(model: Model, posterior: Any) -> Any:
    """The posterior, with each row's log-likelihood added to a copy if it lacks them."""
    groups = arviz_adapter.groups_of(posterior)
    if "log_likelihood" in groups or "posterior" not in groups:
        return posterior
    return arviz_adapter.container(groups | log_likelihood(model._source, groups["posterior"]))


def as_one_response(posterior: Any, names: Sequence[str]) -> Any:
    """The posterior with the log-likelihood of these observed variables alone, one after another."""
    groups = arviz_adapter.groups_of(posterior)
    stored = groups.get("log_likelihood")
    if stored is None or len(stored) == 1 or not names or not all(name in stored for name in names):
        return posterior
    shape = stored.sizes["chain"], stored.sizes["draw"], -1
    terms = np.concatenate([stored[name].transpose(*SAMPLE_DIMS, ...).to_numpy().reshape(shape) for name in names], -1)
    joint = xr.Dataset({"response": ((*SAMPLE_DIMS, "row"), terms)}, {dim: stored[dim] for dim in SAMPLE_DIMS})
    return arviz_adapter.container(groups | {"log_likelihood": joint})
