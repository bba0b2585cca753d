"""The posterior of any graph."""

import math
from collections.abc import Callable, Iterable

import pymc as pm
import xarray as xr

from bayesmix.core.conditional import Conditionals
from bayesmix.core.groups import Groups
from bayesmix.core.posterior import Approximation, Posterior, Unsuited
from bayesmix.core.stored_draws import check_sizes
from bayesmix.graph.conditional import GraphDraws
from bayesmix.graph.roles import Roles
from bayesmix.graph.snapshot import Snapshot
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import NotAvailable

_NO_LOGO = "LOGO needs linear effects that are normal, and all in one predictor of a named family. Use maic."


class GraphPosterior(Posterior):
    def __init__(self, roles: Roles) -> None:
        self._roles = roles

    def approximation(self, *, to_whiten: bool = False) -> Approximation:
        raise Unsuited("the model is not a named family with one linear predictor and normal effects")

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        snapshot = self._roles.graph.snapshot
        check_sizes(draws, sizes_of(snapshot, snapshot.variables))
        whole = arviz_adapter.container({"posterior": draws})
        options = {"var_names": snapshot.scored, "extend_inferencedata": False, "progressbar": False}
        return {"log_likelihood": pm.compute_log_likelihood(whole, model=snapshot.model, **options)}

    def conditionals(self, draws: xr.Dataset) -> Conditionals:
        return GraphDraws(self._roles, draws).conditionals()

    def check_group_terms(self) -> None:
        raise NotAvailable(_NO_LOGO)

    def group_terms(self, groups: Groups) -> Callable[[xr.Dataset], Floats]:
        raise NotAvailable(_NO_LOGO)


def sizes_of(snapshot: Snapshot, names: Iterable[str]) -> dict[str, int]:
    return {name: math.prod(snapshot.variables[name].symbol.type.shape) for name in names}
