"""A graph's dimensions and data, as labels for the entries of its response."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayesmix.graph.clusters import owners_of
from bayesmix.graph.draw_density import likelihood_terms
from bayesmix.graph.draws import layout_of
from bayesmix.graph.family import by_entry
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import Layout, joined
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.derivatives.sparse_jacobian import pattern_of_changes
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Floats, Integers

_NUDGE = 1e-3  # relative. It only has to show which terms move


def row_labels(snapshot: Snapshot, constants: dict[str, Floats]) -> dict[str, Callable[[], pd.Series]]:
    """Each dimension that has a name, and each of the ``constants`` that has an entry for each of the response's."""
    found: dict[str, Callable[[], pd.Series]] = {dim: partial(_along, snapshot, dim) for dim in snapshot.model.coords}
    shapes = [snapshot.observed[name].data.shape for name in snapshot.scored]
    for name, values in constants.items():
        if set(shapes) == {values.shape}:
            found[name] = partial(pd.Series, np.tile(values.ravel(), len(shapes)))
    return found


def _along(snapshot: Snapshot, dim: str) -> pd.Series:
    """A row's place is on the response's own axis, or is the one entry that it reads of a variable along that axis."""
    dims, labels = layout_of(snapshot)
    if all(dim in dims[name] for name in snapshot.scored):
        shapes = {name: snapshot.observed[name].data.shape for name in snapshot.scored}
        places = joined(np.indices(shape)[dims[name].index(dim)] for name, shape in shapes.items()).astype(int)
    else:
        owners = (
            _read_entries(snapshot, name, dims[name].index(dim)) for name in snapshot.variables if dim in dims[name]
        )
        places = next((own for own in owners if own is not None and own.min() >= 0), np.zeros(0))
    if not len(places):
        raise ValueError(f"The rows do not each belong to one entry of the dimension {dim!r}. Pass an array of labels.")
    index = pd.Index(labels[dim], tupleize_cols=False)
    # Text is in the dimension's order, which matters for a time.
    is_text = index.dtype.kind == "O" and index.is_unique
    return pd.Series(pd.Categorical.from_codes(places, index, ordered=True) if is_text else index[places])


def _read_entries(snapshot: Snapshot, name: str, axis: int) -> Integers | None:
    """Where each row reads the variable along the axis, or -1; or None if any row reads it in two places."""
    layout = Layout({key: own.symbol.type.shape for key, own in snapshot.variables.items()})
    program = Program(list(snapshot.examples), likelihood_terms(snapshot))
    shapes = [snapshot.observed[key].data.shape for key in snapshot.scored]
    start = joined(snapshot.examples.values())
    sizes = _NUDGE * np.where(start, np.abs(start), 1)
    start += sizes * np.random.default_rng(0).uniform(0.5, 1, len(start))  # a coefficient of zero could hide it
    places = np.indices(layout.shapes[name])[axis].ravel()

    def terms(shift: Floats) -> Floats:
        moved = start.copy()
        moved[layout.spans[name]] += sizes[layout.spans[name]] * shift[places]
        return by_entry(program(*layout.split(moved)), shapes)[None]

    pattern = Matrix(pattern_of_changes(terms, places.max() + 1).T)
    return owners_of(pattern, np.arange(pattern.shape[0]))
