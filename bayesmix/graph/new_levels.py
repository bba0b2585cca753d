"""An index beyond an array of effects stands for a new level, whose effects are drawn afresh."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import io_toposort

from bayesmix.graph.reader import Reader
from bayesmix.graph.roles import Roles
from bayesmix.numerics.derivatives.graph_tools import Folded, depends_on, evaluated, substituted
from bayesmix.support.arrays import Floats, Integers, Tensor
from bayesmix.support.messages import listing, warn
from bayesmix.support.pytensor_adapter import indexed_axes, with_inputs

_SPREAD = 0.3  # of the unbounded values at which levels are shuffled. No link overflows there


class LevelReader(Reader):
    """It lengthens such an array by copies of itself, in each of which the effects are fresh.

    ``origins`` has the variable behind each fresh symbol.
    """

    def __init__(self, roles: Roles, model: pm.Model, replacements: Mapping[Tensor, Tensor]) -> None:
        super().__init__(model, replacements)
        self._roles = roles
        self._snapshot = roles.graph.snapshot
        self._snapshot.introduce(self, model)
        self.origins: dict[Tensor, str] = {}
        self._copies: dict[tuple[str, int], Tensor] = {}
        self._places: dict[int, dict[int, int]] = {}  # by an axis's length: where each new index has gone

    def folded(self, graph: Tensor) -> Tensor:
        plain = self.plain(graph)
        known: dict[Tensor, Tensor] = {}
        for node in io_toposort([], [plain]):
            inputs = self._within_range(node, [known.get(variable, variable) for variable in node.inputs])
            if inputs != list(node.inputs):
                known.update(zip(node.outputs, with_inputs(node, inputs).outputs, strict=True))
        return Folded([known.get(plain, plain)], self.unknowns.examples).outputs[0]

    def _within_range(self, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
        examples = self.unknowns.examples
        for position, axis in indexed_axes(node).items():
            if depends_on([inputs[position]], examples):
                continue
            index = np.asarray(evaluated(inputs[position], {}))
            size = np.shape(evaluated(inputs[0], examples))[axis]
            if index.size and index.min() < 0 and depends_on(inputs[:1], examples) and index.ndim == 1:
                warn(f"An index of {index.min()} counts back from the last level. For a new one, use {size} or more.")
            if (index >= size).any():
                names = self._exchangeable(inputs[0], axis, size, int(index.max()))
                places = self._placed(index, size)
                copies = [self._copied(inputs[0], names, number) for number in range(places.max() // size)]
                inputs[0] = pt.concatenate([inputs[0], *copies], axis)
                inputs[position] = pt.as_tensor(places)
        return inputs

    def _placed(self, index: Integers, size: int) -> Integers:
        """With the new levels numbered on from the old ones, and alike wherever they are used."""
        places = self._places.setdefault(size, {})
        distinct, which = np.unique(index, return_inverse=True)
        placed = [own % size if own < size else places.setdefault(own, size + len(places)) for own in distinct.tolist()]
        return np.array(placed)[which].reshape(index.shape)

    def _copied(self, array: Tensor, names: Sequence[str], number: int) -> Tensor:
        fresh: dict[Tensor, Tensor] = {}
        for name in names:  # parents come first
            variable = self._snapshot.variables[name]
            if (name, number) not in self._copies:
                self._copies[name, number] = self.unknowns.add(substituted([variable.prior], fresh)[0])
                self.origins[self._copies[name, number]] = name
            fresh[variable.symbol] = self._copies[name, number]
        return substituted([array], fresh)[0]

    def _exchangeable(self, array: Tensor, axis: int, size: int, index: int) -> list[str]:
        """The effects behind the array's levels, if nothing but chance tells one level from another."""
        variables = self._snapshot.variables
        behind = set(self._snapshot.names_in([array]))
        for name in reversed(variables):
            behind |= set(variables[name].parents if name in behind else ())
        by_level = [name for name in variables if name in behind and size in variables[name].symbol.type.shape]
        names = [name for name in by_level if name in self._roles.effects]
        beyond = f"The index {index} is beyond the {size} levels of {listing(by_level) or 'an array'}"
        if not names or names != by_level:
            raise ValueError(f"{beyond}. Only a random effect can have a new level: see from_pymc's random_effects.")
        if not self._is_symmetric(array, axis, size, names):
            raise ValueError(
                f"{beyond}. Its levels differ by more than chance, as with a covariate of theirs, an outer group or a "
                "neighbour, and the model does not know that of a new one. Give each row its level's covariate or "
                "outer group as a pm.Data, and index the effects alone, as in z[index] + slope * covariate."
            )
        return names

    def _is_symmetric(self, array: Tensor, axis: int, size: int, names: Sequence[str]) -> bool:
        """Whether shuffling the effects' levels shuffles the array alike, and leaves their density as it was."""
        graph = self._roles.graph
        rng = np.random.default_rng(0)
        order = np.roll(shuffled := rng.permutation(size), 1)[np.argsort(shuffled)]  # one cycle, so all levels move
        own = graph.constrained(
            {name: start + rng.normal(0, _SPREAD, start.shape) for name, start in graph.start.items()}
        )
        moved = own | {name: np.take(own[name], order, own[name].shape.index(size)) for name in names}

        def at(values: dict[str, Floats], wanted: Tensor) -> Floats:
            given = {variable.symbol: values[name] for name, variable in graph.variables.items()}
            return evaluated(wanted, self.unknowns.examples | given)

        terms = [pm.logp(graph.variables[name].prior, graph.variables[name].symbol, warn_rvs=False) for name in names]
        terms += self._roles.effect_potentials.values()
        (density,) = Folded(substituted([sum(map(pt.sum, terms))], {}), self.unknowns.examples).outputs
        is_alike = np.allclose(at(moved, array), np.take(at(own, array), order, axis))
        return is_alike and np.allclose(at(moved, density), at(own, density), rtol=1e-10)
