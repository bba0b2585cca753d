"""The checked arrays of one formula on one data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesmix.formula.basis import Basis, orthonormalize
from bayesmix.formula.brackets import FormulaError
from bayesmix.formula.columns import pick
from bayesmix.formula.data_warnings import warn_of_columns, warn_of_powers
from bayesmix.formula.groups import Levels, find_levels
from bayesmix.formula.parsing import Formula
from bayesmix.formula.recipe import Predictors, Recipe, keep_rows, merge, note_gaps, numbers, read
from bayesmix.formula.response import Response, code_categories, code_censoring, code_response
from bayesmix.formula.sizes import check_correlated
from bayesmix.formula.smooths import Curve
from bayesmix.numerics.linalg.model_matrix import as_dense
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.messages import listing, warn


class Grouping(NamedTuple):
    """All the random terms of one grouping factor. Effects in different ``blocks`` are independent."""

    name: str
    columns: tuple[str, ...]
    codes: Integers
    levels: Levels
    effect_names: list[str]
    sources: list[tuple[int, int]]  # the random term, and its column, behind each effect
    blocks: list[slice]
    standardized: Floats
    transform: Floats
    curve: Curve | None = None  # a smooth is a factor whose effects share one variance; as a rule it has one level

    @property
    def n_levels(self) -> int:
        return len(self.levels.combinations)

    @property
    def is_mean(self) -> bool:
        """Whether it is part of the population's mean, as a smooth is."""
        return self.curve is not None and not self.columns

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects that are correlated."""
        blocks = [] if self.curve else self.blocks
        return [(i, j) for b in blocks for i in range(b.start, b.stop) for j in range(i + 1, b.stop)]

    def values(self, predictors: Predictors) -> Floats:
        """The covariate of each effect, in the user's units."""
        if self.curve:
            return predictors.curves[self.sources[0][0]].penalized
        return np.column_stack([predictors.random[term][:, column] for term, column in self.sources])


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a model takes from the data. ``used`` marks the rows of the data that it keeps.

    ``further`` has the design of each parameter that has a formula of its own.
    """

    formula: Formula
    recipe: Recipe
    used: Booleans
    index: pd.Index
    response: Response
    predictors: Predictors
    fixed: Basis
    groupings: tuple[Grouping, ...]
    extra_columns: dict[str, pd.Series]
    further: dict[str, "Design"] = field(default_factory=dict, kw_only=True)

    @property
    def text(self) -> str:
        """All its formulas."""
        return "; ".join(design.formula.text for design in [self, *self.further.values()])

    @property
    def by_prefix(self) -> dict[str, "Design"]:
        """Every predictor's design, by what its estimates' names start with."""
        return {"": self} | {f"{name}_": own for name, own in self.further.items()}

    @property
    def groups(self) -> list[Grouping]:
        """The grouping factors proper. They come before the smooths."""
        return [grouping for grouping in self.groupings if not grouping.curve]

    @property
    def lassos(self) -> tuple[int, ...]:
        """Which factors are smooths with an L1 penalty. They come last."""
        return tuple(f for f, g in enumerate(self.groupings) if g.curve and g.curve.spline.term.penalty == "l1")

    @property
    def fixed_names(self) -> list[str]:
        names = _column_names(self.recipe, self.predictors)
        return [names[column] for column in self.fixed.kept]

    @property
    def fixed_values(self) -> Floats:
        """X, in the user's units."""
        return as_dense(self.stored_values)

    @property
    def stored_values(self) -> Floats | Matrix:
        """The same, which is sparse if it is wide."""
        return self.predictors.stored[:, self.fixed.kept]

    @property
    def columns_by_term(self) -> dict[str, list[int]]:
        """The columns that each fixed term has, before any are dropped."""
        powers = list(enumerate(_column_names(self.recipe, self.predictors)))[len(self.recipe.fixed.names) :]
        return self.recipe.fixed.columns_by_term | {name: [column] for column, name in powers}

    @property
    def fixed_terms(self) -> dict[str, list[int]]:
        """The columns of X that each term has."""
        place = {column: position for position, column in enumerate(self.fixed.kept)}
        terms = self.columns_by_term.items()
        return {name: kept for name, columns in terms if (kept := [place[c] for c in columns if c in place])}


def _column_names(recipe: Recipe, predictors: Predictors) -> list[str]:
    return recipe.fixed.names + [name for curve in predictors.curves for name in curve.power_names]


def build_design(
    formula: Formula,
    further: Mapping[str, Formula],
    data: pd.DataFrame,
    weights: Any,
    extra_columns: Sequence[str],
    *,
    is_ordinal: bool,
) -> Design:
    """Evaluate the formulas on the complete rows, and check the result. The extra columns must be complete too."""
    formulas = [formula, *further.values()]
    recipes = [Recipe(one, data) for one in formulas]
    frame = read(
        data, merge(*(use for r in recipes for use in (r.response_columns, r.fixed_columns, r.random_columns)))
    )
    labels = {name: pick(data, name) for name in [*(name for r in recipes for name in r.group_columns), *extra_columns]}
    weight_name, weight_values = _read_weights(data, weights)
    gaps: dict[str, Booleans] = {}
    for name, column in [*frame.items(), *labels.items()]:
        note_gaps(gaps, str(name), column)
    used = np.ones(len(data), bool)
    if weight_values is not None:
        note_gaps(gaps, weight_name, weight_values)
        used = weight_values != 0
    n_wanted = int(used.sum())
    missing_in = _drop_gaps(used, gaps)
    # Before the terms are built, because a factor with a level for each row may not fit in memory.
    warn_of_columns(recipes, frame, labels, used)
    for one in formulas:
        warn_of_powers(one)
    while True:
        # Fresh recipes, so that centres and levels come from the kept rows alone.
        recipes = [Recipe(one, data) for one in formulas]
        kept = keep_rows(frame, used)
        predictors, made_missing = zip(*(recipe.predictors(kept) for recipe in recipes), strict=True)
        values, trials, status, found = _left_side(formula, recipes[0], kept)
        for name, missing in (pair for own in made_missing for pair in own.items()):
            found[name] = found.get(name, False) | missing
        if not found:
            break
        missing_in += _drop_gaps(used, {name: _expand(used, missing) for name, missing in found.items()})
    if missing_in:
        warn(f"Dropped {n_wanted - used.sum()} of {n_wanted} rows with missing values in {listing(missing_in)}.")

    name = formula.response.replace("`", "")
    coded, categories = code_categories(values.rename(name), frame.get(name)) if is_ordinal else (None, ())
    coded, success = code_response(values.rename(name)) if coded is None else (coded, None)
    censoring = None if status is None else code_censoring(status, data.get(status.name))
    weight_values = None if weight_values is None else weight_values[used]
    response = Response(name, coded, trials, weight_values, success, censoring, categories)
    labels = {name: column[used] for name, column in labels.items()}
    extra = {name: labels[name] for name in extra_columns}
    designs = []
    for one, recipe, own in zip(formulas, recipes, predictors, strict=True):
        designs.append(
            Design(one, recipe, used, data.index[used], response, own, *_terms(one, recipe, own, labels), extra)
        )
    return replace(designs[0], further=dict(zip(further, designs[1:], strict=True)))


def _left_side(
    formula: Formula, recipe: Recipe, frame: pd.DataFrame
) -> tuple[pd.Series, Floats | None, pd.Series | None, dict[str, Booleans]]:
    """The response, its trials and its censoring status, and where they are missing."""
    values = recipe.response.evaluate(frame)
    gaps = dict[str, Booleans]()
    trials = numbers(recipe.trials.evaluate(frame), "The trials") if recipe.trials else None
    status = recipe.status.evaluate(frame) if recipe.status else None
    for text, column in [(formula.response, values), (formula.trials, trials), (formula.status, status)]:
        if column is not None:
            note_gaps(gaps, str(text), column)
    if trials is not None and (is_empty := np.asarray((trials == 0) & (values == 0))).any():
        gaps[f"{formula.trials} (no trials)"] = is_empty
    return values, trials, status, gaps


def _terms(
    formula: Formula, recipe: Recipe, predictors: Predictors, labels: dict[str, pd.Series]
) -> tuple[Basis, tuple[Grouping, ...]]:
    """The fixed columns and the factors, without whatever cannot be estimated."""
    fixed = orthonormalize(predictors.stored)
    kept = set(fixed.kept)
    dropped = [name for column, name in enumerate(_column_names(recipe, predictors)) if column not in kept]
    dropped += [name for name, columns in recipe.fixed.columns_by_term.items() if not columns]
    groupings = _group_terms(formula, recipe, predictors, labels, dropped)
    for curve in predictors.curves:
        curve.warn_of_empty_knots()
    if dropped:
        warn(f"Dropped {listing(dropped)}: all zero, or collinear with earlier columns.")
    return fixed, groupings + _as_groupings(predictors.curves, labels)


def _read_weights(data: pd.DataFrame, weights: Any) -> tuple[str, Floats | None]:
    if weights is None:
        return "weights", None
    if isinstance(weights, str):
        column = pick(data, weights)
    elif np.shape(weights) != (len(data),):
        raise ValueError(f"weights must name a column, or give one number for each of the {len(data)} rows.")
    elif isinstance(weights, pd.Series) and not weights.index.equals(data.index):
        if not (weights.index.is_unique and data.index.isin(weights.index).all()):
            raise ValueError("The index of weights is not the data's. Pass weights.to_numpy() to go by position.")
        column = weights.reindex(data.index).rename("weights")
    else:
        column = pd.Series(weights if isinstance(weights, pd.Series) else np.array(weights), name="weights")
    values = numbers(column, "The weights")
    if (values < 0).any():
        raise ValueError(f"Weights cannot be negative, but {column.name!r} has {np.nanmin(values):g}.")
    if (values == 0).all():
        raise ValueError(f"Every weight in {column.name!r} is zero.")
    return str(column.name), values


def _drop_gaps(used: Booleans, gaps: dict[str, Booleans]) -> list[str]:
    names = [name for name, missing in gaps.items() if (missing & used).any()]
    if empty := [name for name in names if gaps[name][used].all()]:
        raise ValueError(f"Every value is missing in {listing(empty)}.")
    for name in names:
        used &= ~gaps[name]
    if not used.any():
        raise ValueError(f"No row is complete: each has a missing value in {listing(names)}.")
    return names


def _expand(used: Booleans, among_used: Booleans) -> Booleans:
    mask = np.zeros(len(used), bool)
    mask[used] = among_used
    return mask


def _group_terms(
    formula: Formula, recipe: Recipe, predictors: Predictors, labels: dict[str, pd.Series], dropped: list[str]
) -> tuple[Grouping, ...]:
    """Merge the terms of each grouping factor, adding to ``dropped`` the effects that cannot be estimated."""
    members: dict[frozenset[str], list[int]] = {}
    for position, term in enumerate(formula.random):
        members.setdefault(frozenset(term.group), []).append(position)
    groupings = []
    for positions in members.values():
        columns = formula.random[positions[0]].group
        name = ":".join(columns)
        codes, levels = find_levels([labels[column] for column in columns])
        if len(levels.combinations) < 2:
            raise ValueError(f"{name!r} has one level, and a variance between groups needs at least two.")
        sources: list[tuple[int, int]] = []
        blocks = []
        bases = []
        for position in positions:
            matrix = predictors.random[position]
            names = recipe.random[position].names
            everything = list(range(len(names)))
            for block in [everything] if formula.random[position].correlated else [[c] for c in everything]:
                check_correlated(name, len(block))
                basis = orthonormalize(matrix[:, block])
                kept = [block[column] for column in basis.kept]
                dropped += [f"{names[column]} | {name}" for column in block if column not in kept]
                if kept:
                    blocks.append(slice(len(sources), len(sources) + len(kept)))
                    sources += [(position, column) for column in kept]
                    bases.append(basis)
        if not sources:
            raise FormulaError(f"The random term of {name!r} has no effects that are not zero.")
        effect_names = [recipe.random[term].names[column] for term, column in sources]
        if repeated := {effect for effect in effect_names if effect_names.count(effect) > 1}:
            raise FormulaError(
                f"{name!r} has the random effect {listing(sorted(repeated))} twice. "
                "A term includes an intercept unless it is written as (0 + x | g)."
            )
        values = np.hstack([b.values.dense for b in bases])
        transform = block_diag(*(b.transform for b in bases))
        groupings.append(Grouping(name, columns, codes, levels, effect_names, sources, blocks, values, transform))
    return tuple(sorted(groupings, key=lambda grouping: -grouping.n_levels))


def _as_groupings(curves: list[Curve], labels: dict[str, pd.Series]) -> tuple[Grouping, ...]:
    names = [curve.name for curve in curves]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise FormulaError(f"The smooth {listing(repeated)} is in the formula twice.")
    groupings = []
    for position, curve in enumerate(curves):
        values = curve.penalized
        group = curve.spline.term.group
        one_level = np.zeros(len(values), np.int64), Levels((pd.Index(["all"]),), np.zeros((1, 1), int))
        codes, levels = find_levels([labels[group]]) if group else one_level
        size = values.shape[1]
        columns = (group,) if group else ()
        parts = [str(column + 1) for column in range(size)], [(position, 0)], [slice(0, size)], values, np.eye(size)
        groupings.append(Grouping(curve.name, columns, codes, levels, *parts, curve))
    return tuple(groupings)
