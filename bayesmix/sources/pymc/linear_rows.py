"""X and Z for a linear graph's new rows, by differentiation, as for its fitted ones."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.kernel import Rows, single_rows
from bayesmix.core.naming import Covariates
from bayesmix.formula.columns import as_frame
from bayesmix.formula.design import Design, Grouping
from bayesmix.formula.new_rows import Columns, FactorColumns, warn_of_undetermined
from bayesmix.graph.new_rows import NEW_LEVELS, NewRows
from bayesmix.numerics.derivatives.graph_tools import building, evaluated
from bayesmix.sources.by_factor.terms import NewColumns, RowReader
from bayesmix.sources.pymc.design_matrices import Indexing, Predictor, codes_from, is_close
from bayesmix.sources.pymc.linear_form import LinearForm
from bayesmix.sources.pymc.new_data import DataInputs
from bayesmix.sources.pymc.read_model import ReadModel
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, warn

_NOT_LINEAR = "On these rows, a formula could not state the model. Use model.predict, with its posterior."


class LinearRows(RowReader):
    def __init__(self, engine: ReadModel, inputs: DataInputs) -> None:
        self._engine = engine
        self._inputs = inputs

    def covariates(self) -> Covariates:
        return self._inputs.covariates()

    def read(self, new_data: Any, *, needs_groups: bool, needs_trials: bool) -> NewColumns:
        engine = self._engine
        assert engine.form is not None
        new = self._inputs.read(engine.snapshot.model, new_data, needs_groups=needs_groups, needs_trials=needs_trials)
        rows = NewRows(engine.roles, new)
        if not set(rows.origins.values()) <= set(engine.roles.effects):
            raise NotAvailable(_NOT_LINEAR)
        with building():
            return _Derived(engine.form, rows, new_data)


class _Derived(NewColumns):
    def __init__(self, form: LinearForm, rows: NewRows, new_data: Any) -> None:
        self._new_data = new_data
        self._form = form
        self._index = rows.index
        self._reading, self._origins = form.reading.on(rows)
        self._predictor = Predictor(self._reading, form.predictor.link)
        self._origin = form.origin | self._reading.zeros(list(self._origins))
        self._fixed = self._predictor.fixed_columns(self._origin)

    @cached_property
    def frame(self) -> pd.DataFrame:  # type: ignore[override]
        """The columns that an error structure may read: the inputs that have an entry for each row, and the levels."""
        given = {name: self._new_data[name] for name in getattr(self._new_data, "columns", self._new_data)}
        columns = {name: own for name, own in given.items() if np.shape(own) == (len(self._index),)}
        first = self._form.first
        for grouping, members in zip(first.design.groupings, first.members, strict=True):
            codes = self._factor(grouping, members)[1]
            labels = grouping.levels.named(grouping.name)
            columns[grouping.name] = [labels[code] if code < len(labels) else f"new {code}" for code in codes]
        return as_frame(columns)

    def undropped(self) -> Floats:
        return self._fixed

    def columns(self, design: Design, chosen: Collection[str], *, draws_effects: bool) -> Columns:
        form = self._form
        offset = self._predictor(self._origin) - self._fixed @ form.coefficients(self._origin)
        warn_of_undetermined(design, self._fixed, self._index)
        terms = []
        for grouping, members in zip(design.groupings, form.first.members, strict=True):
            values, codes = self._factor(grouping, members)
            is_chosen = grouping.name in chosen
            if is_chosen and not draws_effects and (values[codes >= grouping.n_levels] != 0).any():
                warn(NEW_LEVELS)
            is_fitted = (codes < grouping.n_levels) & is_chosen
            terms.append(FactorColumns(values * (is_chosen or draws_effects), codes, is_fitted))
        return Columns(self._index, offset, self._fixed[:, design.fixed.kept], terms)

    def _factor(self, grouping: Grouping, layouts: list[Indexing]) -> tuple[Floats, Any]:
        """Each row's covariates, and its level, counted on from the fitted ones if it is new."""

        def loadings(weigh: Callable[[Floats], Floats]) -> Floats:
            return np.hstack([self._loadings(layout, weigh) for layout in layouts])

        plain = loadings(np.ones_like)
        numbers = codes_from(plain, loadings(np.positive), np.iinfo(np.int32).max)
        if not is_close(*np.nan_to_num([loadings(np.cos), plain * np.cos(numbers)[:, None]])):
            raise NotAvailable(_NOT_LINEAR)
        used = grouping.levels.combinations[:, 0]
        is_new = ~np.isin(numbers, used)
        codes = np.searchsorted(used, numbers)
        codes[is_new] = len(used) + np.unique(numbers[is_new], return_inverse=True)[1]
        return plain @ np.linalg.pinv(self._form.predictor.root(self._form.origin, layouts)), codes

    def _loadings(self, layout: Indexing, weigh: Callable[[Floats], Floats]) -> Floats:
        """Those of a variable and its fresh copies, with each level weighted by a function of its number."""
        total = np.zeros((len(self._index), layout.size))
        first = 0
        for name in [layout.name, *(key for key, origin in self._origins.items() if origin == layout.name)]:
            own = layout._replace(name=name, n_levels=self._reading.shapes[name][layout.axis or 0])
            weights = weigh(first + np.arange(own.n_levels, dtype=float))
            total += self._predictor.loadings(self._origin, own, np.outer(weights, np.ones(own.size)))
            first += own.n_levels
        return total

    def rows(self, parameters: Floats) -> Rows:
        reading = self._reading
        known = self._form.known
        rows = single_rows(np.ones(len(self._index)))
        if (trials := reading.observation.trials) is not None:
            return rows._replace(trials=1.0 * np.broadcast_to(evaluated(trials, {}), reading.response.shape).ravel())
        if "sigma" not in reading.observation.dispersion:
            return rows
        sigma = known.family.sigma(known.parameters(self._form.origin))
        return rows._replace(precision=(sigma / reading.evaluate(self._origin)[1]) ** 2)
