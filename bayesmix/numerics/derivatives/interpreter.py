"""Run a small PyTensor graph as a sequence of NumPy calls.

Compiling a density's derivatives takes seconds, and gains little on graphs of a few elementwise steps. Run
this way they are ready at once, broadcast over any shape, keep IEEE infinities, and are safe in threads.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import io_toposort

from bayesmix.support.arrays import Tensor
from bayesmix.support.pytensor_adapter import (
    BatchLoop,
    batch_loop_of,
    batch_op,
    constant_of,
    count_factors,
    has_entries,
    is_generator,
    numpy_op,
    operation_of,
    subgraph_of,
)


class _Step(NamedTuple):
    """``stage`` is the position of the last input that it needs. ``finished`` values are needed no more."""

    function: Callable[..., Any]
    node: Apply
    sources: list[int]
    targets: list[int]
    stage: int
    finished: list[int]


class Program:
    """The outputs as a function of the inputs. Random variables are seeded by the call's ``rng``.

    `given` runs whatever needs only the first ``n_leading`` inputs, once for many values of the rest. If it
    ``is_batched``, the inputs and outputs have a last axis that runs through many points.
    """

    def __init__(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], n_leading: int = 0, *, is_batched: bool = False
    ) -> None:
        stages = list(range(len(inputs)))
        self._initial: list[Any] = [None] * len(inputs)
        self._generators: list[int] = []
        known: dict[Hashable, list[int]] = {}

        def slot_of(variable: Tensor, slots: dict[Tensor, int]) -> int:
            if variable not in slots:
                value = constant_of(variable)
                is_number = isinstance(value, np.ndarray) and value.size == 1
                key = (value.dtype, value.shape, value.tobytes()) if is_number else variable
                if key not in known:
                    known[key] = new_slots(1, -1)
                    self._initial[-1] = np.asarray(value)[..., None] if is_batched and has_entries(variable) else value
                slots[variable] = known[key][0]
                if is_generator(variable):
                    self._generators.append(slots[variable])
            return slots[variable]

        def new_slots(count: int, stage: int) -> list[int]:
            stages.extend([stage] * count)
            self._initial += [None] * count
            return list(range(len(stages) - count, len(stages)))

        def add_steps(slots: dict[Tensor, int], outputs: Sequence[Tensor]) -> list[int]:
            for node in io_toposort(list(slots), outputs):
                sources = [slot_of(variable, slots) for variable in node.inputs]
                key = (operation_of(node), *sources)
                is_new = key not in known  # derivatives repeat themselves a great deal
                if is_new and (inner := subgraph_of(node)):
                    known[key] = add_steps(dict(zip(inner.inputs, sources, strict=True)), inner.outputs)
                elif is_new:
                    stage = max((stages[slot] for slot in sources), default=-1)
                    known[key] = new_slots(len(node.outputs), stage)
                    function = batch_op(node, as_numpy(node)) if is_batched else as_numpy(node)
                    steps.append(_Step(function, node, sources, known[key], stage, []))
                slots.update(zip(node.outputs, known[key], strict=True))
            return [slot_of(variable, slots) for variable in outputs]

        steps: list[_Step] = []
        self._outputs = add_steps({variable: slot for slot, variable in enumerate(inputs)}, outputs)
        self._early = [step for step in steps if step.stage < n_leading]
        self._late = [step for step in steps if step.stage >= n_leading]
        last_use = {slot: step for step in self._early + self._late for slot in step.sources}
        for slot, step in last_use.items():
            if slot not in self._outputs:
                step.finished.append(slot)

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        values = [*inputs, *self._initial[len(inputs) :]]
        for slot in self._generators:
            assert rng is not None
            values[slot] = np.random.default_rng(rng.integers(2**63))
        return self._finish(_run(self._early, values))

    def given(self, *leading: Any) -> Callable[..., list[Any]]:
        values = _run(self._early, [*leading, *self._initial[len(leading) :]])
        return lambda *rest: self._finish([*values[: len(leading)], *rest, *values[len(leading) + len(rest) :]])

    def careful(self) -> "Program":
        """A slower copy, in which zero times anything is zero.

        In a derivative, the branch that a switch does not take gets a weight of zero, and may well be infinite.
        """
        other = copy.copy(self)
        other._early, other._late = ([_careful(step) for step in steps] for steps in (self._early, self._late))
        return other

    def _finish(self, values: list[Any]) -> list[Any]:
        _run(self._late, values)
        return [values[slot] for slot in self._outputs]


class Derivative(Program):
    """A program that is `careful` from the first time that it gives a NaN."""

    _careful_copy: Program | None = None

    def given(self, *leading: Any) -> Callable[..., list[Any]]:
        was_careful = self._careful_copy is not None
        rest_of = Program.given(self._careful_copy or self, *leading)

        def checked(*rest: Any) -> list[Any]:
            nonlocal rest_of, was_careful
            results = rest_of(*rest)
            if was_careful or not has_nan(results):
                return results
            self._careful_copy = self._careful_copy or self.careful()
            was_careful = True
            rest_of = Program.given(self._careful_copy, *leading)
            return rest_of(*rest)

        return checked


def has_nan(arrays: Sequence[Any]) -> bool:
    return any(np.isnan(array).any() for array in arrays)


@np.errstate(all="ignore")
def _run(steps: list[_Step], values: list[Any]) -> list[Any]:
    for function, _, sources, targets, _, finished in steps:
        result = function(*[values[slot] for slot in sources])
        if len(targets) == 1:
            values[targets[0]] = result
        else:
            for slot, value in zip(targets, result, strict=True):
                values[slot] = value
        for slot in finished:
            values[slot] = None
    return values


def _careful(step: _Step) -> _Step:
    n_factors = count_factors(step.node)
    if not n_factors:
        return step
    plain = step.function

    def function(*factors: Any) -> Any:
        result = plain(*factors)
        if not np.isnan(result).any():
            return result
        return np.where(functools.reduce(np.logical_or, [x == 0 for x in factors[:n_factors]]), 0.0, result)

    return step._replace(function=function)


def _broadcast(loop: BatchLoop) -> Callable[..., Any]:
    """PyTensor's own loop over batches would compile the core operation."""
    n_batch = loop.n_axes
    has_one_output = len(loop.core.outputs) == 1
    core = as_numpy(loop.core)

    def function(*arguments: Any) -> Any:
        batch = np.broadcast_shapes(*(np.shape(argument)[:n_batch] for argument in arguments))
        wide = [np.broadcast_to(argument, batch + np.shape(argument)[n_batch:]) for argument in arguments]
        results = [core(*(argument[index] for argument in wide)) for index in np.ndindex(batch)]
        outputs = [results] if has_one_output else zip(*results, strict=True)
        stacked = [np.reshape(parts, batch + np.shape(parts[0])) for parts in outputs]
        return stacked[0] if has_one_output else stacked

    return function


def as_numpy(node: Apply) -> Callable[..., Any]:
    """The node as a function of arrays. It returns a list if the node has several outputs."""
    if loop := batch_loop_of(node):
        return _broadcast(loop)
    if inner := subgraph_of(node):
        program = Program(inner.inputs, inner.outputs)
        return program if len(node.outputs) > 1 else lambda *arguments: program(*arguments)[0]
    return numpy_op(node)
