"""A graph's dimensions and data, as labels for the entries of its response."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesmix.graph.draws import layout_of
from bayesmix.graph.factors import places_read
from bayesmix.graph.reader import Reader
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import evaluated
from bayesmix.support.arrays import Booleans, Floats

_SUFFIX = "_observed"  # PyMC's, for what is left of a response once its missing values are imputed
_MARK = -7_654_321  # whole, so that a count can hold it, and no value that an imputation would draw


def seen_entries(snapshot: Snapshot) -> dict[str, Booleans]:
    """Each scored response as the user named and shaped it, with False where it is missing."""
    model = snapshot.model
    found = {}
    for name, shape in snapshot.scored_shapes.items():
        whole = name.removesuffix(_SUFFIX)
        if whole == name or f"{whole}_unobserved" not in model.named_vars:
            found[name] = np.ones(shape, bool)
            continue
        reader = Reader(model, {model[name]: pt.as_tensor(np.full(shape, _MARK, model[name].dtype))})
        snapshot.introduce(reader, model)
        found[whole] = evaluated(reader.plain(model[whole]), snapshot.examples) == _MARK
    return found


def row_labels(
    snapshot: Snapshot, seen: Mapping[str, Booleans], constants: Mapping[str, Floats]
) -> dict[str, Callable[[], pd.Series]]:
    """Each dimension that has a name, and each of the ``constants`` that has an entry for each of the response's."""
    found: dict[str, Callable[[], pd.Series]] = {
        dim: partial(_along, snapshot, seen, dim) for dim in snapshot.model.coords
    }
    for name, values in constants.items():
        if all(own.shape == values.shape for own in seen.values()):
            found[name] = partial(pd.Series, np.concatenate([values[own] for own in seen.values()]))
    return found


def _along(snapshot: Snapshot, seen: Mapping[str, Booleans], dim: str) -> pd.Series:
    """A row's place is on the response's own axis, or is the one entry that it reads of a variable along that axis."""
    dims, labels = layout_of(snapshot)
    if all(dim in dims.get(name, ()) for name in seen):
        places = np.concatenate([np.nonzero(own)[dims[name].index(dim)] for name, own in seen.items()])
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
