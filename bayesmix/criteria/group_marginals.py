"""Each group's log-likelihood with its own random effects integrated out."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayesmix.arrays import Floats, Integers
from bayesmix.fitting.clusterwise import Clusterwise, MultivariateT
from bayesmix.fitting.correlated import Whitened
from bayesmix.fitting.problem import Block, Problem, State
from bayesmix.fitting.quadrature import Quadrature
from bayesmix.graph.radial import normal_density
from bayesmix.linalg.structure import Factor, Structure
from bayesmix.messages import NotAvailable

MAX_EFFECTS_IN_GROUP = 200
_NODES = {1: 11, 2: 5}  # by dimension; with more, the integral is Laplace's


class GroupMarginals:
    """The effects of the factors that lie within the groups become one wide factor, with a level for each group."""

    def __init__(self, problem: Problem, codes: Integers) -> None:
        self._problem, self._codes, n_groups = problem, codes, int(codes.max()) + 1
        groups = Factor("groups", codes, problem.fixed[:, :0], n_groups)
        self.integrated = [position for position, factor in enumerate(problem.groups) if factor.nests_in(groups)]
        if problem.errors and not Factor("series", problem.errors.codes, groups.values, problem.n_rows).nests_in(
            groups
        ):
            raise NotAvailable("A series of correlated errors spans several groups, so none can be left out alone.")
        columns, self._copies = [groups.values], []
        for factor in (problem.groups[position] for position in self.integrated):
            parents = np.empty(factor.n_levels, np.int64)
            parents[factor.codes] = codes
            order = np.argsort(parents, kind="stable")
            places = np.empty_like(order)
            places[order] = np.arange(len(order)) - np.searchsorted(parents[order], parents[order])
            self._copies.append(int(places.max()) + 1)
            if sum(self._copies) * factor.size > MAX_EFFECTS_IN_GROUP:
                raise NotAvailable(
                    f"A group has more than {MAX_EFFECTS_IN_GROUP} effects of its own, which is the limit."
                )
            columns += [factor.values * (places[factor.codes] == place)[:, None] for place in range(self._copies[-1])]
        values = np.hstack(columns)
        if (problem.effects or problem.family.shares_precision) and self._copies != [1]:
            raise NotAvailable("With t effects or t clusters, the groups must be the model's own.")
        whole = slice(0, values.shape[1])
        structure = Structure([groups._replace(values=values)] if values.size else [], problem.n_rows)
        self._local = replace(problem, structure=structure, blocks=(Block(0, whole, whole),) if values.size else ())

    def __call__(self, base: Floats, state: State) -> Floats:
        """``base`` is the predictor without the integrated effects."""
        spans, zeros = self._problem.structure.blocks, np.zeros(self._local.structure.n_effects)
        parts = [
            np.kron(np.eye(n), state.covariance[spans[f], spans[f]])
            for f, n in zip(self.integrated, self._copies, strict=True)
        ]
        state = State(0 * state.fixed, zeros, zeros, block_diag(np.zeros((0, 0)), *parts), state.parameters, base)
        problem, jacobian = replace(self._local, offset=base), np.zeros(len(base))
        if problem.errors:
            whitened = Whitened(problem, state.parameters[1:], state.fixed)
            problem, state, jacobian = whitened.problem, whitened.state(state), whitened.log_diagonal
        return self._by_group(problem, state) + np.bincount(self._codes, jacobian)

    def _by_group(self, problem: Problem, state: State) -> Floats:
        if not problem.blocks:
            return np.bincount(self._codes, problem.derivatives(state, "")[0])
        if problem.family.shares_precision:
            objective = MultivariateT(problem, state)
            return objective.score(objective.marginals(state), ("",))[0]
        if problem.is_linear_normal:
            return normal_density()(("",), *Clusterwise(problem, state).marginals(state)[:3], 0.0)[0]
        with np.errstate(all="ignore"):
            return Quadrature(problem, state, _NODES.get(problem.structure.size, 1)).by_level(state)
