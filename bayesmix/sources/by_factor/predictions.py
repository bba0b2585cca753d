"""From a model's estimates, or its draws, to what it predicts for some rows."""

import copy
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.core.kernel import Rows, single_rows
from bayesmix.core.source import DrawnEffects
from bayesmix.formula.design import Design
from bayesmix.formula.new_rows import Columns, columns_of
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.structured.estimates import Unknowns
from bayesmix.structured.hooks import NewErrors
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, check_choice, warn

MAIN = ""  # the response's own predictor, among those that go by a parameter's name
_INDEPENDENT = "The new rows' errors have the right variances, but are drawn independently of each other."
_CONTINUED = "The new rows continue a fitted series, and its errors say much about theirs. Pass include_errors=True."


class Point(NamedTuple):
    """All unknowns in the user's units. Each may have a leading axis of draws.

    ``effects`` and the ``roots`` of their covariances go by predictor, and then by factor.
    """

    fixed: Floats
    parameters: Floats
    effects: Mapping[str, list[Floats]]
    roots: Mapping[str, list[Floats]]

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Point":
        effects = problem.in_users_units(problem.structure.split(state.effects))
        return cls.around(Unknowns.of(problem, state), effects)

    @classmethod
    def around(cls, unknowns: Unknowns, effects: list[Floats]) -> "Point":
        """For one predictor."""
        roots = [axes * np.sqrt(variances.clip(0)) for variances, axes in map(np.linalg.eigh, unknowns.covariances)]
        return cls(unknowns.fixed, unknowns.parameters, {MAIN: effects}, {MAIN: roots})

    @property
    def all_effects(self) -> list[Floats]:
        """In the order of `ModelTerms.factors`."""
        return [own for by_factor in self.effects.values() for own in by_factor]


def chosen_factors(design: Design, include_random: Any) -> set[str]:
    """The factors whose own effects a prediction has."""
    names = {grouping.name for own in design.by_prefix.values() for grouping in own.groups}
    if isinstance(include_random, bool | np.bool_ | int):
        return names if include_random else set()
    if not isinstance(include_random, list | tuple | set):
        raise TypeError(f"include_random must be True or False, or a list of grouping factors, not {include_random!r}.")
    for name in include_random:
        check_choice("grouping factor", name, sorted(names))
    return set(include_random)


class Predictions:
    """New rows, or else the fitted ones. ``for_responses`` reads all that simulating them needs."""

    def __init__(
        self, terms: ModelTerms, new_data: Any, chosen: Collection[str], *, for_responses: bool = False
    ) -> None:
        design = terms.design
        self._problem = terms.problem
        self._terms = terms
        self._chosen = chosen
        self._varying = terms.family.varying
        self.family = terms.family.plain
        needs_groups = bool(design.groups) and all(grouping.name in chosen for grouping in design.groups)
        self.new = None
        if new_data is not None:
            self.new = terms.reader.read(new_data, needs_groups=needs_groups, needs_trials=for_responses)
        # New data need no columns for a parameter that does not matter here.
        matters = {n for n in self._varying if for_responses or n in self.family.kernel.moves_expectation}
        designs = {MAIN: design} | {name: own for name, own in design.further.items() if name in matters}
        self.columns = {name: self._columns_of(own, chosen, for_responses) for name, own in designs.items()}
        self.index = self.columns[MAIN].index

    def _columns_of(self, design: Design, chosen: Collection[str], draws_effects: bool) -> Columns:
        if self.new:
            return self.new.columns(design, chosen, draws_effects=draws_effects)
        return columns_of(design, None, chosen, draws_effects=draws_effects)

    def predictors(self, point: Point, rng: np.random.Generator | None = None) -> dict[str, Floats]:
        """With a generator, the levels that have no fitted effect draw one."""
        found = {}
        for name, columns in self.columns.items():
            fixed = point.fixed if name == MAIN else point.parameters[..., self._varying[name].coefficients]
            found[name] = columns.predictor(fixed, point.effects.get(name, []))
            for term, root in zip(columns.terms, point.roots.get(name, []), strict=True):
                if rng and not term.is_fitted.all():
                    shape = *point.fixed.shape[:-1], term.codes.max() + 1
                    drawn = rng.standard_normal((*shape, root.shape[-1])) @ root.mT
                    drawn /= np.sqrt(self._problem.lead.new_precisions(shape, point.parameters, rng))[..., None]
                    found[name] = found[name] + np.vecdot(drawn[..., term.codes, :], term.values) * ~term.is_fitted
        return found

    def unseen_variances(self, point: Point, name: str = MAIN) -> Floats:
        """What the levels that have no fitted effect add to one of each row's predictors."""
        pairs = zip(self.columns[name].terms if name in self.columns else [], point.roots.get(name, []), strict=True)
        parts = (np.sum((term.values @ root) ** 2, axis=1) * ~term.is_fitted for term, root in pairs)
        return sum(parts, np.zeros(len(self.index)))

    @property
    def draws_parameters(self) -> bool:
        """Whether a level has no fitted effect in a further predictor."""
        further = (columns for name, columns in self.columns.items() if name != MAIN)
        return any(not term.is_fitted.all() for columns in further for term in columns.terms)

    def parameters(self, point: Point, predictors: Mapping[str, Floats]) -> list[Any]:
        """Those of the plain family, for each row."""
        constant = dict(zip(self._problem.parameters, np.moveaxis(point.parameters, -1, 0)[..., None], strict=True))
        by_row = {name: own.values(predictors.get(name, np.zeros(1)))[0] for name, own in self._varying.items()}
        return [(constant | by_row)[name] for name in self.family.parameters]

    def expectation(self, point: Point, predictors: Mapping[str, Floats]) -> Floats:
        return self.family.kernel.expectation(
            predictors[MAIN], single_rows(np.ones(())), self.parameters(point, predictors)
        )

    def on_scale(self, point: Point, predictors: Mapping[str, Floats], scale: str) -> Floats:
        """See `Fit.predict`."""
        if scale == "link":
            return self.family.shown_predictor(predictors[MAIN], point.fixed)
        if scale == "mean":
            return self.family.true_mean(predictors[MAIN], self.parameters(point, predictors))
        return self.expectation(point, predictors)

    def with_parameter(self, name: str) -> "Predictions":
        """These predictions, with the columns of a parameter that the mean may not need."""
        other = copy.copy(self)
        if name not in self.columns and name in self._varying:
            own = self._columns_of(self._terms.design.further[name], self._chosen, False)
            other.columns = self.columns | {name: own}
        return other

    def parameter(self, point: Point, name: str) -> Floats:
        """Each row's value of it. That of sigma is the row's own scale."""
        values = self.parameters(point, self.predictors(point))[list(self.family.parameters).index(name)]
        return np.broadcast_to(values / np.sqrt(self.rows(point).precision if name == "sigma" else 1), len(self.index))

    def rows(self, point: Point) -> Rows:
        """The rows' trials and precisions."""
        if self.new:
            return self.new.rows(point.parameters)
        return self._terms.with_error_scales(self._problem.rows, None, point.parameters)

    def draw(self, point: Point, predictors: Mapping[str, Floats], rows: Rows, rng: np.random.Generator) -> Floats:
        """A response for each predictor, with no censoring."""
        self._problem.require("new responses", NotAvailable)
        arrays = np.broadcast_arrays(predictors[MAIN], rows.trials, rows.precision, *self.parameters(point, predictors))
        is_complete = np.isfinite(arrays).all(axis=0)
        drawn = np.full(arrays[0].shape, np.nan)
        predictor, trials, precision, *parameters = (array[is_complete] for array in arrays)
        drawn[is_complete] = self.family.kernel.draw(
            predictor, Rows(trials, trials, precision, trials), parameters, rng
        )
        return drawn

    def responses(self, points: Point, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A response and its mean, for each draw and row."""
        self.warn_of_correlation()
        predictors = self.predictors(points, rng)
        return self.draw(points, predictors, self.rows(points), rng), self.expectation(points, predictors)

    def normal_variances(self, point: Point) -> Floats | None:
        """Those of new responses around their predictors, if they are normal."""
        return self.family.normal_variances(self.rows(point), self.parameters(point, self.predictors(point)))

    def warn_of_correlation(self) -> None:
        if self._problem.has_correlated_rows:
            warn(_INDEPENDENT)

    def given_errors(self, include_errors: bool) -> "Predictions":
        """These predictions, with each series carried on from its errors, or else with a warning if it could be."""
        errors = self._problem.errors
        if not (errors and errors.correlates_rows):
            return self
        design = self._terms.design
        frame = self.new.frame if self.new else None
        has_groups = all(grouping.name in self._chosen for grouping in design.groups)
        if not include_errors:
            if has_groups and frame is not None and errors.is_continued(design, frame):
                warn(_CONTINUED)
            return self
        if not has_groups:
            raise ValueError("A series' errors are what its own effects leave, so include_errors needs include_random.")
        return _WithErrors(self, errors.new_errors(design, frame))


class _WithErrors(Predictions):
    """The main predictor has what the fitted rows' errors say of the new ones'."""

    def __init__(self, plain: Predictions, new_errors: NewErrors) -> None:
        vars(self).update(vars(plain))
        self._fitted = Predictions(self._terms, None, self._chosen)
        self._new_errors = new_errors

    def _of_structure(self, point: Point) -> Floats:
        return point.parameters[..., len(self._problem.family.parameters) :]

    def predictors(self, point: Point, rng: np.random.Generator | None = None) -> dict[str, Floats]:
        found = super().predictors(point, rng)
        rows = self._fitted.rows(point)
        fitted = (rows.response - self._fitted.predictors(point)[MAIN]) * np.sqrt(rows.precision)
        carried = self._new_errors.errors(self._of_structure(point), fitted) / np.sqrt(self.rows(point).precision)
        return found | {MAIN: found[MAIN] + carried}

    def normal_variances(self, point: Point) -> Floats | None:
        whole = super().normal_variances(point)
        return None if whole is None else whole * self._new_errors.variances(self._of_structure(point))

    def draw(self, point: Point, predictors: Mapping[str, Floats], rows: Rows, rng: np.random.Generator) -> Floats:
        zeros = np.zeros((len(predictors[MAIN]), self._new_errors.n_innovations))
        innovations = super().draw(point, {MAIN: zeros}, single_rows(np.ones(())), rng)
        errors = self._new_errors.errors(self._of_structure(point), np.zeros(self._problem.n_rows), innovations)
        return predictors[MAIN] + errors / np.sqrt(rows.precision)

    def warn_of_correlation(self) -> None:
        """They are drawn jointly."""


def means_at(terms: ModelTerms, points: Point, new_data: pd.DataFrame) -> Floats:
    """See `Source.means_in`."""
    predictions = Predictions(terms, new_data, ())
    return predictions.expectation(points, predictions.predictors(points))


def effects_at(terms: ModelTerms, points: Point) -> dict[str, DrawnEffects]:
    pairs = zip(terms.factors, points.all_effects, strict=True)
    return {g.name: DrawnEffects(drawn, terms.levels(g.name), g.effect_names) for g, drawn in pairs if not g.curve}
