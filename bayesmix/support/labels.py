"""Labelled arrays may have their dimensions, and the labels along each, in any order. Put them in a model's."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.support.arrays import Booleans, Floats, Integers

SAMPLE_DIMS = ("chain", "draw")


class Arrangement(NamedTuple):
    """Each variable's own dimensions, and each dimension's labels."""

    dims: Mapping[Any, Sequence[Hashable]]
    labels: Mapping[Any, Any]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Arrangement":
        return cls({name: array.dims for name, array in dataset.data_vars.items()}, dict(dataset.indexes))

    def arrange(self, dataset: xr.Dataset) -> xr.Dataset:
        """Whatever has other dimensions or other labels stays as it is, to be read by position."""
        for dim, found in dataset.indexes.items():
            if dim in dataset.dims and dim in self.labels and (order := positions(found, self.labels[dim])) is not None:
                dataset = dataset.isel({dim: order})
        turned = {}
        for name, array in dataset.data_vars.items():
            dims = (*(dim for dim in SAMPLE_DIMS if dim in array.dims), *self.dims.get(name, ()))
            if array.dims != dims and sorted(map(str, array.dims)) == sorted(map(str, dims)):
                turned[name] = array.variable.transpose(*dims)
        return dataset.assign(turned) if turned else dataset

    def labelled(self, arrays: Mapping[str, np.ndarray], leading: Mapping[str, Any]) -> xr.Dataset:
        """Arrays as a dataset. Each has a first axis that runs through the ``leading`` dimensions, if there are any.

        A dimension with no name or no labels gets those that PyMC would give it.
        """
        variables = {}
        labels = dict(leading)
        for name, array in arrays.items():
            shape = array.shape[1:] if leading else array.shape
            dims = dims_or_default(name, self.dims.get(name), len(shape))
            for dim, size in zip(dims, shape, strict=True):
                labels[dim] = storable(self.labels[dim]) if dim in self.labels else np.arange(size)
            variables[name] = (*leading, *dims), array.reshape((*map(len, leading.values()), *shape))
        return xr.Dataset(variables, labels)


def positions(found: Any, wanted: Any) -> Integers | None:
    """Where each wanted label is, if they are the same labels in another order. A file may hold them as text."""
    found, wanted = (pd.Index(labels, tupleize_cols=False) for labels in (found, wanted))
    if len(found) != len(wanted) or found.equals(wanted):
        return None
    found, wanted = (pd.Index([str(label) for label in labels]) for labels in (found, wanted))
    if not (found.is_unique and wanted.is_unique):
        return None
    order = found.get_indexer(wanted)
    return order if order.min(initial=0) >= 0 else None


def in_sample_order(dataset: xr.Dataset) -> xr.Dataset:
    """With chains and draws as the first dimensions, and each in the order of its numbers."""
    dims = [dim for dim in SAMPLE_DIMS if dim in dataset.dims]
    for dim in dims:
        index = dataset.get_index(dim)
        if index.dtype.kind in "iu" and index.is_unique and not index.is_monotonic_increasing:
            dataset = dataset.sortby(dim)
    # A dataset's own transpose would also reorder the other dimensions, to suit its first variable.
    turned = {
        name: array.variable.transpose(*dims, ...)
        for name, array in dataset.data_vars.items()
        if set(dims) <= set(array.dims) and list(array.dims[: len(dims)]) != dims
    }
    return dataset.assign(turned) if turned else dataset


def storable(labels: Any) -> np.ndarray:
    """The labels, as text if netCDF has no type for them, as for intervals, periods and times with a zone."""
    index = pd.Index(labels)
    values = np.array(index.tolist())
    is_plain_time = isinstance(index.dtype, np.dtype) and index.dtype.kind in "Mm"
    return values if values.dtype != object or is_plain_time else np.array([str(label) for label in index])


def n_draws_of(draws: xr.Dataset) -> int:
    return draws.sizes["chain"] * draws.sizes["draw"]


def spaced(draws: xr.Dataset, count: int) -> xr.Dataset:
    """About this many of them."""
    return draws.isel(draw=slice(None, None, 1 + n_draws_of(draws) // count))


def flat(posterior: xr.Dataset, name: str) -> Floats:
    if name not in posterior:
        raise ValueError(f"The posterior has no draws of {name!r}, so it is not this model's.")
    return posterior[name].transpose(*SAMPLE_DIMS, ...).to_numpy().reshape(n_draws_of(posterior), -1)


def row_labels(index: pd.Index, used: Booleans) -> Any:
    """Rows are numbered if the data's index cannot label them."""
    is_plain = index.is_unique and (index.dtype.kind in "iu" or index.inferred_type == "string")
    return index if is_plain else np.flatnonzero(used)


def dims_or_default(name: str, dims: Sequence[Hashable] | None, ndim: int) -> list[str]:
    return [str(dim or f"{name}_dim_{axis}") for axis, dim in enumerate(dims or [None] * ndim)]


def numbered(n_draws: int, chains: int) -> dict[str, Integers]:
    """The labels of new draws."""
    return {"chain": np.arange(chains), "draw": np.arange(n_draws // chains)}


def sample_labels(draws: xr.Dataset) -> dict[str, Any]:
    return {dim: draws[dim] for dim in SAMPLE_DIMS}


def renamed_from_graph(draws: xr.Dataset, graph_names: Mapping[str, str]) -> xr.Dataset:
    """With a model's own names in place of those that its PyMC graph had to use."""
    return draws.rename_vars({alias: name for name, alias in graph_names.items() if alias in draws})


def only_column(frame: pd.DataFrame, name: str) -> pd.Series:
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}. Rename all but one.")
    return column
