"""Rewrite the log-density of one observation so that it has scalars only, and so broadcasts freely.

PyMC builds a few small tensors even there: a mixture stacks its components, and a check stacks its conditions.
"""

from typing import Any

from pytensor.graph.traversal import io_toposort

from bayesmix.support.pytensor_adapter import apply_entrywise, boxed, constant_entries, is_check, subgraph_of


def unroll(inputs: list[Any], output: Any) -> tuple[Any, list[Any]]:
    """Return the output as an elementwise graph, and the conditions that its parameters must meet."""
    conditions: list[Any] = []
    (result,) = _unroll({symbol: boxed(symbol) for symbol in inputs}, [output], conditions)
    return result.item(), conditions


def _unroll(known: dict[Any, Any], outputs: list[Any], conditions: list[Any]) -> list[Any]:
    def entries(variable: Any) -> Any:
        return known[variable] if variable in known else constant_entries(variable.data)

    for node in io_toposort(list(known), outputs):
        parts = [entries(variable) for variable in node.inputs]
        if inner := subgraph_of(node):
            results = _unroll(dict(zip(inner.inputs, parts, strict=True)), inner.outputs, conditions)
        elif is_check(node):
            conditions += [condition.item().astype(bool) for condition in parts[1:]]
            results = parts[:1]
        else:
            results = [apply_entrywise(node, parts)]
        known.update(zip(node.outputs, map(boxed, results), strict=True))
    return [entries(output) for output in outputs]
