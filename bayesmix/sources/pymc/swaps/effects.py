"""Give normal effects heavy tails. They keep their location and their scale."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.student_t import StudentEffects, StudentT
from bayesmix.graph.by_level import effects_by_level
from bayesmix.sources.pymc.swaps.draft import Draft
from bayesmix.support.arrays import Tensor
from bayesmix.support.messages import check_choice, listing, warn
from bayesmix.support.pymc_adapter import arguments_of, kind_of, named_dims, with_size_of
from bayesmix.support.pymc_adapter.editing import make_deterministic
from bayesmix.support.pytensor_adapter import with_dims_of


def swap_effects(draft: Draft, chosen: StudentT | Mapping[str, StudentT]) -> bool:
    """Returns whether all effects are now t."""
    effects = [name for name in draft.effects if not name.endswith("_unobserved")]
    normal = [name for name in effects if _is_normal(draft, name)]
    by_name = dict(chosen) if isinstance(chosen, Mapping) else dict.fromkeys(normal or effects, chosen)
    if not effects:
        raise ValueError("t effects need a random effect, and this model has none. Name one with random_effects=.")
    for name in by_name:
        check_choice("random effect", name, effects)
    if others := [name for name in by_name if name not in normal]:
        raise ValueError(
            f"t effects take the place of independent normal ones, which {listing(others)} are not. "
            "family=StudentT(nu) resists outlying rows under any effects."
        )
    if not isinstance(chosen, Mapping) and (kept := [name for name in effects if name not in normal]):
        warn(f"Only independent normal effects become t, so {listing(kept)} keep their own distribution.")
    degrees = {}
    for name, student in by_name.items():
        tails = StudentEffects(student).parameters
        if student not in degrees:
            nu = student.degrees(list(draft.add_parameters(tails, name).values()))
            degrees[student] = pt.as_tensor(nu, dtype="float64")
        _swap(draft, name, degrees[student])
    return len(by_name) == len(effects)


def _is_normal(draft: Draft, name: str) -> bool:
    """One multivariate draw, such as a Gaussian process, has no levels to tell apart."""
    variable = draft.read.snapshot.variables[name]
    least_axes = {"normal": 0, "multivariate_normal": 2}.get(kind_of(variable.prior), np.inf)
    return variable.symbol.ndim >= least_axes and variable.transform is None


def _swap(draft: Draft, name: str, nu: Tensor) -> None:
    """As for a formula, the entries that a level has in one variable are one multivariate t."""
    old = draft.distribution(name)
    mean, spread = arguments_of(old)
    if kind_of(old) == "multivariate_normal":
        draft.put(name, with_size_of(old, pm.MvStudentT.dist(nu, mu=mean, scale=spread)))
        return
    shape = draft.read.graph.start[name].shape
    factors = effects_by_level(draft.read) if len(shape) == 2 and min(shape) > 1 else []
    axis = next((factor.axes[name] for factor in factors if name in factor.axes), None)
    if axis is None:
        draft.put(name, with_size_of(old, pm.StudentT.dist(nu, mu=mean, sigma=spread)))
        return
    size = shape[1 - axis]
    mean, spread = (pt.moveaxis(pt.atleast_2d(own), axis, 0) * np.ones(size) for own in (mean, spread))
    new = pm.MvStudentT.dist(nu, mu=mean, scale=spread[..., None] ** 2 * np.eye(size), size=shape[axis])
    if axis == 0:
        draft.put(name, new)
        return
    # A multivariate draw lies along the last axis, so the user's variable is the transpose of a new one.
    dims = named_dims(draft.model).get(name)
    by_level = draft.add(f"{name}_by_level", name, new, dims[::-1] if dims and None not in dims else None)
    make_deterministic(draft.model, draft.model[name], with_dims_of(draft.model[name], by_level.T))
    draft.effects[draft.effects.index(name)] = by_level.name
