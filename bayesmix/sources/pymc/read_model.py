"""A PyMC model, read once: its variables' roles, and its linear form as far as it has one."""

from collections.abc import Sequence

import cloudpickle
import pymc as pm

from bayesmix.core.groups import Groups
from bayesmix.graph.engine import Engine
from bayesmix.graph.roles import Roles
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import Layout, building
from bayesmix.sources.pymc.linear_form import translate
from bayesmix.support.arrays import Floats
from bayesmix.support.pymc_adapter import own_copy
from bayesmix.support.pymc_adapter.editing import observe


class ReadModel(Engine):
    def __init__(
        self,
        model: pm.Model,
        effects: Sequence[str] | None,
        observed: Sequence[str] | None,
        factors: list[Groups] | None = None,
    ) -> None:
        self._arguments = model, effects, observed, factors
        with building():
            roles = Roles(Snapshot(model, observed), effects)
            self.form, named = translate(roles)
        if self.form and self.form.places_all_rows and factors is None:
            factors = [Groups(own.name, own.codes) for own in self.form.first.design.groups if own.n_levels > 1]
        super().__init__(roles, named, factors)

    def with_response(self, response: Floats) -> "ReadModel":
        model = own_copy(self.snapshot.model)
        layout = Layout(self.snapshot.scored_shapes)
        for name, values in zip(self.snapshot.scored, layout.split(response), strict=True):
            observe(model, model[name], values)
        return ReadModel(model, *self._arguments[1:])

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._arguments)

    def __setstate__(self, state: bytes) -> None:
        self.__init__(*cloudpickle.loads(state))  # type: ignore[misc]
