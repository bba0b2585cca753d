"""What a Bambi model has beyond its graph: a frame, terms that read new rows, and draws in other variables."""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.core.groups import Groups
from bayesmix.core.naming import Covariates
from bayesmix.formula.columns import pick
from bayesmix.formula.design import Design, Grouping
from bayesmix.formula.groups import find_levels
from bayesmix.formula.new_rows import Columns, FactorColumns, level_codes
from bayesmix.formula.recipe import read
from bayesmix.graph.roles import Roles
from bayesmix.sources.by_factor.terms import RowReader, covariates_of
from bayesmix.sources.pymc.design_matrices import is_close
from bayesmix.support.arrays import Floats
from bayesmix.support.bambi_adapter import BambiTerms
from bayesmix.support.messages import NotAvailable, listing
from bayesmix.support.pymc_adapter import named_dims


class BambiRows(RowReader):
    """The graph's columns are linear in Bambi's own, which it has centred. The fitted rows show how."""

    def __init__(self, terms: BambiTerms, design: Design) -> None:
        self._terms = terms
        self._design = design

    def covariates(self) -> Covariates:
        uses = self._terms.fixed_columns
        return covariates_of(read(self._terms.frame, uses), uses, list(uses))

    def _recoded(self, columns_of: Callable[[pd.DataFrame], Floats], data: pd.DataFrame, fitted: Floats) -> Floats:
        """The graph's ``fitted`` columns, for new data."""
        own = columns_of(self._terms.frame)
        weights = np.linalg.lstsq(own, fitted)[0]
        if not all(is_close(*pair) for pair in zip((own @ weights).T, fitted.T, strict=True)):
            raise NotAvailable("This Bambi model's terms do not give its graph's columns. Use model.predict.")
        return columns_of(data) @ weights

    def undropped(self, data: pd.DataFrame) -> Floats:
        if len(self._design.fixed.kept) < self._design.predictors.fixed.shape[1]:
            raise NotAvailable("This Bambi model's fixed effects are collinear, so new rows are not determined.")
        return self._recoded(self._terms.fixed, data, self._design.predictors.fixed)

    def columns(self, design: Design, data: pd.DataFrame, chosen: Collection[str], *, draws_effects: bool) -> Columns:
        needed = {name: pick(data, name) for name in self._terms.fixed_columns}
        if missing := [name for name, column in needed.items() if column.isna().any()]:
            raise ValueError(f"The new data have missing values in {listing(missing)}.")
        offset = self._recoded(self._terms.fixed, data, design.predictors.offset[:, None])[:, 0]
        factors = [
            self._factor(grouping, data, is_chosen=grouping.name in chosen, draws_effects=draws_effects)
            for grouping in design.groupings
        ]
        return Columns(data.index, offset, self.undropped(data), factors)

    def _factor(self, grouping: Grouping, data: pd.DataFrame, *, is_chosen: bool, draws_effects: bool) -> FactorColumns:
        everywhere = np.ones(len(data), bool)
        if not (is_chosen or draws_effects):
            return FactorColumns(
                np.zeros((len(data), len(grouping.effect_names))), np.zeros(len(data), int), ~everywhere
            )
        grouping = self._by_columns(grouping)
        if is_chosen and (missing := [name for name in grouping.columns if name not in data]):
            raise ValueError(f"The new data lack the group {missing[0]!r}. Add it, or pass include_random=False.")
        labels = {name: pick(data, name) for name in grouping.columns if name in data}
        codes = level_codes(grouping, labels, everywhere, is_quiet=draws_effects)
        values = self._recoded(self._terms.varying, data, grouping.values(self._design.predictors))
        return FactorColumns(values, codes, (codes < grouping.n_levels) & is_chosen)

    def _by_columns(self, grouping: Grouping) -> Grouping:
        """With the frame's columns and labels in place of the graph's dimension."""
        wanted = Groups(grouping.name, grouping.codes)
        for columns in self._terms.factor_columns:
            codes, levels = find_levels([self._terms.frame[name] for name in columns])
            if Groups("", codes).nests_in(wanted) and wanted.nests_in(Groups("", codes)):
                order = np.empty(grouping.n_levels, int)
                order[grouping.codes] = codes
                return grouping._replace(
                    columns=tuple(columns), levels=levels._replace(combinations=levels.combinations[order])
                )
        raise NotAvailable(f"No column of the frame gives the levels of {grouping.name!r}. Pass include_random=False.")


def in_graph_terms(posterior: xr.Dataset, roles: Roles, means: Floats | None) -> xr.Dataset:
    """Draws of the graph's own variables."""
    intercept, *slopes = roles.fixed
    if means is None or len(means) not in (0, sum(roles.graph.start[name].size for name in slopes)):
        raise ValueError(
            "Bambi's draws are not of its graph's variables. Give from_pymc the Bambi model, or use sample()."
        )
    found = {}
    if len(means) and all(name in posterior for name in roles.fixed):
        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        coefficients = np.concatenate([posterior[name].to_numpy().reshape(shape) for name in slopes], axis=-1)
        found[intercept] = posterior[intercept] + coefficients @ means
    for name in roles.effects:
        term = name.removesuffix("_offset")
        if name not in posterior and term in posterior and f"{term}_sigma" in posterior:
            found[name] = (posterior[term] / posterior[f"{term}_sigma"]).transpose(
                *("chain", "draw", *named_dims(roles.graph.snapshot.model)[name])
            )
    return posterior.assign(found).assign_attrs(modeling_interface="bayesmix")
