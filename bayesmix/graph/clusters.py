"""A graph's grouping factors, and the graph with further copies of its clusters.

A cluster that a bootstrap draws twice is two clusters, with effects of their own. A count on its rows cannot say that.
So the rows and the clusters' effects are copied, and counts pick out each copy's rows.
"""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from bayesmix.core.groups import Groups
from bayesmix.graph.family import by_entry
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.roles import Roles
from bayesmix.graph.snapshot import Observed, Snapshot
from bayesmix.graph.unbounded import UnboundedGraph
from bayesmix.numerics.derivatives.graph_tools import substituted
from bayesmix.numerics.derivatives.sparse_jacobian import pattern_of_changes
from bayesmix.numerics.linalg.sparse import Matrix, connected_rows, rows_of
from bayesmix.support.arrays import Floats, Integers, Tensor
from bayesmix.support.messages import NotAvailable
from bayesmix.support.pymc_adapter import event_ndim

_NUDGE = 1e-3  # in the effects. It only has to show which terms move


def reach_of(marginal: Marginal) -> dict[str, Matrix]:
    """For each effect, a pattern with a row for each row of the data, and a column for each of its entries."""
    density = marginal.density
    snapshot = marginal.roles.graph.snapshot
    shapes = [snapshot.observed[name].data.shape for name in snapshot.scored]
    rng = np.random.default_rng(0)
    # Beside the start, since a coefficient of zero there could hide an effect.
    parameters = density.start + rng.uniform(0.5, 1, len(density.start)) * _NUDGE
    effects = density.guess + rng.uniform(0.5, 1, len(density.guess)) * _NUDGE
    at = density.laplace.affine.at(parameters)

    def terms(shift: Floats) -> Floats:
        predictors = at(effects + _NUDGE * shift)[: density.likelihood.size]
        inputs = density.likelihood.inputs(parameters, density.data, predictors)
        return by_entry(density.likelihood.values(inputs, is_checked=False), shapes)[None]

    pattern = pattern_of_changes(terms, len(effects))
    return {name: pattern[:, span] for name, span in density.effects.spans.items()}


def factors_of(snapshot: Snapshot, reach: Mapping[str, Matrix]) -> list[Groups]:
    """The groups of rows that each effect joins. One that joins them all, as a spline's does, is no factor."""
    found: list[Groups] = []
    for name, pattern in reach.items():
        if not pattern.nnz:
            continue
        joined_rows = connected_rows(pattern)
        # Numbered in the order of the effect's own entries. Rows that it does not reach come last.
        firsts = np.full(joined_rows.max() + 1, pattern.shape[1])
        np.minimum.at(firsts, joined_rows[rows_of(pattern)], pattern.indices)
        codes = np.argsort(np.argsort(firsts, kind="stable"))[joined_rows]
        dim = snapshot.levels(name, 0).name if snapshot.variables[name].symbol.ndim else None
        groups = Groups(dim if dim and all(dim != other.name for other in found) else name, codes)
        if groups.n_levels > 1 and not any(groups.nests_in(other) and other.nests_in(groups) for other in found):
            found.append(groups)
    return found


def effects_within(roles: Roles, reach: Mapping[str, Matrix], clusters: Groups) -> list[str]:
    """The effects each of whose entries belongs to one cluster. All copies share the others, as they do a smooth."""
    graph = roles.graph
    snapshot = graph.snapshot
    elsewhere = [snapshot.potentials[name] for name in roles.effect_potentials]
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
