"""A graph's dimensions and data, as labels for the entries of its response."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayesmix.graph.draws import layout_of
from bayesmix.graph.factors import places_read
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.support.arrays import Floats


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
        along = {name: own.symbol.type.shape for name, own in snapshot.variables.items() if dim in dims[name]}
        read = (
            places_read(snapshot, name, np.indices(shape)[dims[name].index(dim)].ravel())
            for name, shape in along.items()
        )
        places = next((own for own in read if own.min() >= 0), np.zeros(0, int))
    if not len(places):
        raise ValueError(f"The rows do not each belong to one entry of the dimension {dim!r}. Pass an array of labels.")
    index = pd.Index(labels[dim], tupleize_cols=False)
    # Text is in the dimension's order, which matters for a time.
    is_text = index.dtype.kind == "O" and index.is_unique
    return pd.Series(pd.Categorical.from_codes(places, index, ordered=True) if is_text else index[places])
