"""A private copy of a user's model, while it is being rewritten."""

from collections.abc import Callable, Mapping

import pymc as pm
from pytensor.graph.traversal import ancestors

from bayesmix.components.prior_rules import default_prior
from bayesmix.core.parameters import Parameter
from bayesmix.sources.pymc.read_model import ReadModel
from bayesmix.support.arrays import Tensor
from bayesmix.support.pymc_adapter import own_copy
from bayesmix.support.pymc_adapter.editing import put_in_place, remove_variable
from bayesmix.support.pytensor_adapter import unnamed, with_dims_of


class Draft:
    """``read`` is the model as it was. ``effects`` are the names of the random effects as they are now."""

    def __init__(self, read: ReadModel) -> None:
        self.read = read
        self.model = own_copy(read.snapshot.model)
        self.effects = list(read.roles.effects)
        self._in_likelihood = self._reaching_data()

    def _reaching_data(self) -> set[str]:
        reached = set(ancestors(self.model.observed_RVs))
        return {rv.name for rv in self.model.free_RVs if rv in reached}

    def distribution(self, name: str) -> Tensor:
        """A variable's, on plain arrays."""
        return unnamed(self.model[name])

    def put(self, name: str, distribution: Tensor) -> None:
        """Give a variable another distribution. It keeps its name, its dimensions, and any data."""
        put_in_place(self.model, self.model[name], with_dims_of(self.model[name], distribution), distribution)

    def add(self, name: str, owner: str, distribution: Tensor, dims: tuple[str | None, ...] | None = None) -> Tensor:
        """A new variable. If its name is taken, it has its ``owner``'s before it."""
        taken = {*self.model.named_vars, *self.model.coords}
        name = f"{owner}_{name}" if name in taken else name
        while name in taken:
            name = f"{owner}_{name}"
        return self.model.register_rv(distribution, name, dims=dims)

    def add_parameters(
        self, parameters: Mapping[str, Parameter], owner: str, spread: Callable[[], float] = float
    ) -> dict[str, Tensor]:
        """Each with its default prior. ``spread`` is the response's, for a parameter in its units."""
        added = {}
        for name, parameter in parameters.items():
            distribution, arguments = default_prior(parameter, spread)
            added[name] = self.add(name, owner, distribution.dist(**arguments))
        return added

    def finished(self, observed: list[str]) -> ReadModel:
        """Without the variables that only the old likelihood read."""
        model = self.model
        lost = self._in_likelihood.intersection(model.named_vars) - self._reaching_data()
        needed = set(ancestors([variable for name, variable in model.named_vars.items() if name not in lost]))
        for variable in [model[name] for name in lost if model[name] not in needed]:
            remove_variable(model, variable)
        clean: pm.Model = own_copy(model)
        read = ReadModel(clean, [name for name in self.effects if name in clean.named_vars], observed)
        for name in set(read.roles.effects) & set(self.read.roles.effects):
            read.roles.reasons[name] = self.read.roles.reasons[name]
        return read
