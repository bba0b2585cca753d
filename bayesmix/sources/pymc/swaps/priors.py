"""Give a free variable another prior."""

from typing import Any

import numpy as np

from bayesmix.components.prior_rules import check_arguments, check_is_distribution
from bayesmix.sources.pymc.swaps.draft import Draft
from bayesmix.support.messages import check_choice
from bayesmix.support.pymc_adapter import change_dist_size, default_transform, event_ndim, transform_of
from bayesmix.support.pytensor_adapter import static_shape, unnamed


def swap_prior(draft: Draft, name: str, prior: Any) -> None:
    model = draft.model
    check_choice("prior", name, [variable.name for variable in model.free_RVs])
    prior = unnamed(prior)
    check_is_distribution(name, prior)
    known = draft.read.snapshot.variables
    shape: Any = known[name].symbol.type.shape if name in known else static_shape(draft.distribution(name))
    own_shape = static_shape(prior)
    if own_shape != shape[len(shape) - len(own_shape) :] or not prior.dtype.startswith("float"):
        raise ValueError(f"The prior for {name!r} must be continuous, and suit its shape {shape}, not {own_shape}.")
    prior = change_dist_size(prior, shape[: len(shape) - event_ndim(prior)])
    check_arguments(name, prior, np.ones(shape))
    # A coefficient may lose its bounds. Any other variable has them because the likelihood needs them.
    was_bounded = getattr(transform_of(model, model[name]), "name", None) in ("log", "logodds", "interval")
    if was_bounded and default_transform(prior) is None and name not in draft.read.roles.fixed:
        raise ValueError(f"The prior for {name!r} must keep it in its range, as pm.HalfNormal.dist(1) does a scale.")
    draft.put(name, prior)
