"""A graph's rows as a frame, whose columns can serve as groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.formula.columns import as_frame
from bayesmix.sources.pymc.read_model import ReadModel
from bayesmix.support.arrays import Booleans


def frame_of(engine: ReadModel, is_seen: Booleans, of_bambi: pd.DataFrame | None, data: Any) -> pd.DataFrame:
    """The responses and the grouping factors, with the other columns of the user's ``data`` and of Bambi's frame."""
    parts = [pd.DataFrame({name: engine.snapshot.observed[name].data.ravel()}) for name in engine.snapshot.scored]
    frame = pd.concat(parts, ignore_index=True)
    others = [] if data is None else [_checked(as_frame(data), is_seen, frame)]
    if of_bambi is not None and len(of_bambi) == len(frame):  # a vector response has several entries for each
        others.append(of_bambi)
    for grouping in engine.form.first.design.groups if engine.form else ():
        frame[grouping.name] = np.asarray(grouping.levels.named(grouping.name))[grouping.codes]
    for other in others:
        frame = frame.join(other.drop(columns=frame.columns, errors="ignore").reset_index(drop=True))
    return frame


def rows_of(frame: pd.DataFrame, engine: ReadModel, responses: Sequence[str]) -> pd.DataFrame:
    """The part of `frame_of` that belongs to some of the responses."""
    snapshot = engine.snapshot
    owners = np.repeat(snapshot.scored, [snapshot.observed[name].data.size for name in snapshot.scored])
    return frame[np.isin(owners, responses)].reset_index(drop=True)


def _checked(data: pd.DataFrame, is_seen: Booleans, responses: pd.DataFrame) -> pd.DataFrame:
    data = data[is_seen] if len(data) == len(is_seen) else data
    if len(data) != len(responses):
        raise ValueError(f"data has {len(data)} rows, and needs one for each of the {len(responses)} observed entries.")
    for name, observed in responses.items():
        if name in data and data[name].dtype.kind in "iuf":
            given = data[name].to_numpy(float, na_value=np.nan)
            # The model's own may be scaled, so only a shuffle is certain to be a mistake.
            if np.array_equal(np.sort(given), np.sort(observed)) and not np.array_equal(given, observed):
                raise ValueError(f"data has the values of {name!r} in another order than the model.")
    return data
