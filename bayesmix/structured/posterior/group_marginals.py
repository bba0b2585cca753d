"""Each group's log-likelihood with its own random effects integrated out."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayesmix.core.groups import Groups
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import Block, State
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import NotAvailable

MAX_EFFECTS_IN_GROUP = 200


class GroupMarginals:
    """The effects of the factors that lie within the groups become one wide factor, with a level for each group."""

    def __init__(self, problem: Problem, codes: Integers) -> None:
        self._problem = problem
        self._codes = codes
        n_groups = int(codes.max()) + 1
        groups = Factor("groups", codes, problem.fixed[:, :0], n_groups)
        factors = problem.structure.factors
        self.integrated = [position for position, f in enumerate(factors) if f.n_levels > 1 and f.nests_in(groups)]
        if not problem.series.nests_in(Groups("groups", codes)):
            raise NotAvailable("A series of correlated errors spans several groups, so none can be left out alone.")
        columns = [groups.values]
        self._copies = []
        for factor in (factors[position] for position in self.integrated):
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
        if self._copies != [1]:
            problem.require("other groups", NotAvailable)
        whole = slice(0, values.shape[1])
        structure = Structure([groups._replace(values=values)] if values.size else [], problem.n_rows)
        self._local = replace(problem, structure=structure, blocks=(Block(0, whole, whole),) if values.size else ())

    def __call__(self, base: Floats, covariance: Floats, parameters: Floats) -> Floats:
        """``base`` is the predictor without the integrated effects."""
        spans = self._problem.structure.blocks
        zeros = np.zeros(self._local.structure.n_effects)
        parts = [
            np.kron(np.eye(n), covariance[spans[f], spans[f]])
            for f, n in zip(self.integrated, self._copies, strict=True)
        ]
        state = State(
            np.zeros(self._problem.n_fixed), zeros, zeros, block_diag(np.zeros((0, 0)), *parts), parameters, base
        )
        problem = replace(self._local, offset=base)
        try:
            return problem.lead.by_group(problem, state, self._codes)
        except Infeasible as error:
            raise NotAvailable(f"A new group's mean can leave the range of {problem.family!r}. Use loo.") from error
