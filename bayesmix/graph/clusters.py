"""A graph with further copies of its clusters.

A cluster that a bootstrap draws twice is two clusters, with effects of their own. A count on its rows cannot say that.
So the rows and the clusters' effects are copied, and counts pick out each copy's rows.
"""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from bayesmix.core.groups import Groups
from bayesmix.graph.roles import Roles
from bayesmix.graph.snapshot import Observed
from bayesmix.graph.unbounded import UnboundedGraph
from bayesmix.numerics.derivatives.graph_tools import substituted
from bayesmix.numerics.linalg.sparse import Matrix, rows_of
from bayesmix.support.arrays import Integers, Tensor
from bayesmix.support.messages import NotAvailable
from bayesmix.support.pymc_adapter import event_ndim


def effects_within(roles: Roles, reach: Mapping[str, Matrix], clusters: Groups) -> list[str]:
    """The effects each of whose entries belongs to one cluster. All copies share the others, as they do a smooth."""
    graph = roles.graph
    snapshot = graph.snapshot
    elsewhere = list(roles.effect_potentials.values())
    elsewhere += [snapshot.observed[name].distribution for name in roles.unscored]
    tied_elsewhere = snapshot.names_in(elsewhere)
    within: list[str] = []
    for name in roles.effects:
        variable = graph.variables[name]
        owners = owners_of(reach[name], clusters.codes)
        n_tied_axes = event_ndim(variable.prior)
        if owners is None:
            # A zero-sum or correlated effect reaches every cluster, though it has an entry for each.
            is_tied = n_tied_axes and clusters.n_levels in variable.symbol.type.shape
            is_tied = is_tied or not set(within).isdisjoint(variable.parents)
        else:
            within.append(name)
            shape = graph.start[name].shape
            by_draw = owners.reshape(*shape[: len(shape) - n_tied_axes * (name not in graph.standard)], -1)
            is_tied = name in tied_elsewhere or (by_draw != by_draw[..., :1]).any()
        if is_tied:
            raise NotAvailable(
                f"The distribution of {name!r} ties the levels of {clusters.name!r} together, so they cannot be "
                "resampled. Use a parametric bootstrap."
            )
    return within


def owners_of(pattern: Matrix, clusters: Integers) -> Integers | None:
    """The cluster that each entry reaches, or -1; or None if any entry reaches two."""
    owners = np.full(pattern.shape[1], -1)
    reached = clusters[rows_of(pattern)]
    owners[pattern.indices] = reached
    return owners if np.array_equal(owners[pattern.indices], reached) else None


def copy_name(name: str, number: int) -> str:
    return f"{name} (copy {number})"


def copied(roles: Roles, within: Sequence[str], n_copies: int) -> Roles:
    """The model with its scored variables, and these effects, this many times over."""
    original = roles.graph.snapshot
    snapshot = copy.copy(original)
    snapshot.variables = dict(original.variables)
    snapshot.observed = dict(original.observed)
    snapshot.scored = list(original.scored)
    for number in range(1, n_copies):
        symbols: dict[Tensor, Tensor] = {}
        for name in within:
            own = original.variables[name]
            symbols |= {symbol: symbol.type() for symbol in {own.symbol, own.free}}
            parts = "symbol", "prior", "free", "backward", "forward", "log_jacobian"
            graphs = substituted([getattr(own, part) for part in parts], symbols)
            parents = [copy_name(parent, number) if parent in within else parent for parent in own.parents]
            snapshot.variables[copy_name(name, number)] = own._replace(
                parents=parents, **dict(zip(parts, graphs, strict=True))
            )
        for name in original.scored:
            distribution, data = original.observed[name]
            snapshot.observed[copy_name(name, number)] = Observed(substituted([distribution], symbols)[0], data)
            snapshot.scored.append(copy_name(name, number))
    wider = copy.copy(roles)
    wider.spare = [name for name in snapshot.variables if name not in original.variables]
    wider.graph = UnboundedGraph(snapshot, roles.effects + wider.spare)
    wider.effects = wider.graph.effects
    return wider
