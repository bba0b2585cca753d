"""What a Bambi model has beyond its graph: terms that read a new frame, and draws in other variables."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayesmix.core.groups import Groups
from bayesmix.core.naming import Covariates
from bayesmix.formula.columns import as_frame, pick
from bayesmix.formula.groups import find_levels
from bayesmix.formula.new_rows import codes_among
from bayesmix.formula.recipe import read
from bayesmix.graph.new_rows import NewData
from bayesmix.graph.roles import Roles
from bayesmix.sources.by_factor.terms import covariates_of
from bayesmix.sources.pymc.new_data import DataInputs
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.bambi_adapter import ROWS, BambiTerms, Centring, RowArray
from bayesmix.support.labels import SAMPLE_DIMS
from bayesmix.support.messages import NotAvailable, listing
from bayesmix.support.pymc_adapter import named_dims
from bayesmix.support.pytensor_adapter import constant_of, indexed_axes, is_array

_UNREAD = "This Bambi model has {}, which a new frame does not give. Use Bambi's own predict."


class BambiInputs(DataInputs):
    """Its graph holds the data as constants. Each is known by its values on the fitted frame, and made anew."""

    def __init__(self, terms: BambiTerms) -> None:
        self._terms = terms

    def covariates(self) -> Covariates:
        uses = self._terms.fixed_columns
        return covariates_of(read(self._terms.frame, uses), uses, list(uses), self._terms.fixed_terms)

    def read(self, model: pm.Model, new_data: Any, *, needs_groups: bool, needs_trials: bool) -> NewData:
        if self._terms.has_process:
            raise NotAvailable(_UNREAD.format("the basis of a Gaussian process"))
        data = as_frame(new_data)
        graph = list(ancestors([part for rv in model.observed_RVs for part in rv.owner.inputs]))
        indices = {own.owner.inputs[position] for own in graph if own.owner for position in indexed_axes(own.owner)}
        replacements = {model.dim_lengths[ROWS]: pt.constant(len(data), dtype="int64")}
        arrays = [(array, array.of_frame(self._terms.frame)) for array in self._terms.arrays]
        for constant in filter(is_array, graph):
            fitted = constant_of(constant)
            if np.shape(fitted)[:1] != (len(self._terms.frame),):
                continue
            if constant in indices:
                values = self._codes(fitted, data, needs_groups)
            else:
                values = self._values(fitted.reshape(len(fitted), -1), arrays, data, needs_groups, needs_trials)
            dtype = float if (values != np.round(values)).any() else fitted.dtype
            replacements[constant] = pt.as_tensor(values.reshape(-1, *fitted.shape[1:]).astype(dtype))
        return NewData(model, replacements, data.index)

    def _codes(self, fitted: Integers, data: pd.DataFrame, is_needed: bool) -> Integers:
        """A new level's are beyond the fitted ones. Without the factor's columns, each row is a new level."""
        wanted = Groups("", fitted)
        for columns in self._terms.factor_columns:
            codes, levels = find_levels([self._terms.frame[name] for name in columns])
            if not (Groups("", codes).nests_in(wanted) and wanted.nests_in(Groups("", codes))):
                continue
            in_graph = fitted.max() + 1 + np.arange(-codes.max() - 1, len(data))
            in_graph[codes] = fitted
            if not (missing := [name for name in columns if name not in data]):
                return in_graph[codes_among(levels, _complete(data, columns))]
            if is_needed:
                raise ValueError(f"The new data lack the group {missing[0]!r}. Add it, or pass include_random=False.")
            return in_graph[-len(data) :]
        raise NotAvailable(_UNREAD.format("groups that are no column's"))

    def _values(
        self,
        fitted: Floats,
        arrays: list[tuple[RowArray, Floats]],
        data: pd.DataFrame,
        needs_groups: bool,
        needs_trials: bool,
    ) -> Floats:
        """``arrays`` has each of Bambi's, with its values on the fitted frame."""
        for array, own in arrays:
            for centre in (0, own.mean(axis=0))[: 1 + array.may_be_centred]:
                if own.shape != fitted.shape or not np.allclose(own - centre, fitted, 0, 1e-10 * np.abs(own).max()):
                    continue
                if array.is_varying and not (needs_groups or needs_trials or set(array.columns) <= set(data)):
                    return np.zeros((len(data), own.shape[1]))
                _complete(data, array.columns)
                return array.of_frame(data) - centre
        return self._plain_column(fitted, data, needs_trials)

    def _plain_column(self, fitted: Floats, data: pd.DataFrame, is_needed: bool) -> Floats:
        """One that no term makes, such as the trials."""
        names = [name for name, own in self._terms.frame.items() if np.array_equal(own.to_numpy()[:, None], fitted)]
        if given := [name for name in names if name in data]:
            return _complete(data, given[:1])[0].to_numpy(float)
        if (fitted == fitted[0]).all() or (names and not is_needed):
            return np.tile(fitted[0], (len(data), 1))
        if names:
            raise ValueError(f"The new data need the column {names[0]!r}.")
        raise NotAvailable(_UNREAD.format("values for each row, such as limits of censoring"))


def _complete(data: pd.DataFrame, names: list[str]) -> list[pd.Series]:
    columns = [pick(data, name) for name in names]
    if missing := [column.name for column in columns if column.isna().any()]:
        raise ValueError(f"The new data have missing values in {listing(missing)}.")
    return columns


def in_graph_terms(posterior: xr.Dataset, roles: Roles, centrings: list[Centring] | None) -> xr.Dataset:
    """Draws of the graph's own variables."""
    if centrings is None:
        raise ValueError(
            "Bambi's draws are not of its graph's variables. Give from_pymc the Bambi model, or use sample()."
        )
    dims = named_dims(roles.graph.snapshot.model)
    found = {}
    for intercept, slopes, means in centrings:
        if all(name in posterior for name in [intercept, *slopes]):
            own = posterior[intercept]
            shape = *own.shape[:2], -1, *own.shape[2:]  # a categorical response has coefficients for each category
            coefficients = np.concatenate([posterior[name].to_numpy().reshape(shape) for name in slopes], axis=2)
            found[intercept] = own + np.tensordot(means, coefficients, (0, 2))
    for name in roles.effects:
        term = name.removesuffix("_offset")
        if name not in posterior and term in posterior and f"{term}_sigma" in posterior:
            found[name] = (posterior[term] / posterior[f"{term}_sigma"]).transpose(*SAMPLE_DIMS, *dims[name])
    return posterior.assign(found).assign_attrs(modeling_interface="bayesmix")
