"""The checked arrays of one formula on one data set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesmix.arrays import Booleans, Floats, Integers
from bayesmix.design.basis import Basis, orthonormalize
from bayesmix.design.brackets import FormulaError
from bayesmix.design.columns import pick
from bayesmix.design.formula import Formula
from bayesmix.design.groups import Levels, find_levels
from bayesmix.design.recipe import Predictors, Recipe, keep_rows, merge, note_gaps, numbers, read
from bayesmix.design.response import code_response
from bayesmix.design.slips import warn_of_columns, warn_of_powers
from bayesmix.design.smooths import Curve
from bayesmix.messages import listing, warn


class Response(NamedTuple):
    """The left side of the formula, and the weights. ``success`` is the text level that counts as 1."""

    name: str
    values: Floats
    trials: Floats | None
    weights: Floats | None
    success: str | None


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
    curve: Curve | None = None  # a smooth is a factor with one level, whose effects share one variance

    @property
    def n_levels(self) -> int:
        return len(self.levels.combinations)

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
    """Everything that a model takes from the data. ``used`` marks the rows of the data that it keeps."""

    formula: Formula
    recipe: Recipe
    used: Booleans
    index: pd.Index
    response: Response
    predictors: Predictors
    fixed: Basis
    groupings: tuple[Grouping, ...]
    extra_columns: dict[str, pd.Series]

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
        return self.predictors.fixed[:, self.fixed.kept]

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


def build_design(formula: Formula, data: pd.DataFrame, weights: Any, extra_columns: Sequence[str] = ()) -> Design:
    """Evaluate the formula on the complete rows, and check the result. The extra columns must be complete too."""
    recipe = Recipe(formula, data)
    frame = read(data, merge(recipe.response_columns, recipe.fixed_columns, recipe.random_columns))
    labels = {name: pick(data, name) for name in [*recipe.group_columns, *extra_columns]}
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
    warn_of_columns(recipe, frame, labels, used)
    warn_of_powers(formula)
    while True:
        # A fresh recipe, so that centres and levels come from the kept rows alone.
        recipe, kept = Recipe(formula, data), keep_rows(frame, used)
        predictors, found = recipe.predictors(kept)
        values = recipe.response.evaluate(kept)
        trials = numbers(recipe.trials.evaluate(kept), "The trials") if recipe.trials else None
        note_gaps(found, formula.response, values)
        if trials is not None:
            note_gaps(found, str(formula.trials), trials)
        gaps = {name: _expand(used, missing) for name, missing in found.items()}
        if trials is not None and ((trials == 0) & (values == 0)).any():
            gaps[f"{formula.trials} (no trials)"] = _expand(used, np.asarray((trials == 0) & (values == 0)))
        if not gaps:
            break
        missing_in += _drop_gaps(used, gaps)
    if missing_in:
        warn(f"Dropped {n_wanted - used.sum()} of {n_wanted} rows with missing values in {listing(missing_in)}.")

    name = formula.response.replace("`", "")
    coded, success = code_response(values.rename(name))
    response = Response(name, coded, trials, None if weight_values is None else weight_values[used], success)
    fixed = orthonormalize(predictors.fixed)
    dropped = [name for column, name in enumerate(_column_names(recipe, predictors)) if column not in fixed.kept]
    dropped += [name for name, columns in recipe.fixed.columns_by_term.items() if not columns]
    labels = {name: column[used] for name, column in labels.items()}
    groupings = _group_terms(formula, recipe, predictors, labels, dropped)
    for curve in predictors.curves:
        curve.warn_of_empty_knots()
    if dropped:
        warn(f"Dropped {listing(dropped)}: all zero, or collinear with earlier columns.")
    return Design(
        formula,
        recipe,
        used,
        data.index[used],
        response,
        predictors,
        fixed,
        groupings + _as_groupings(predictors.curves),
        {name: labels[name] for name in extra_columns},
    )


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
        blocks, bases = [], []
        for position in positions:
            matrix, names = predictors.random[position], recipe.random[position].names
            everything = list(range(len(names)))
            for block in [everything] if formula.random[position].correlated else [[c] for c in everything]:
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
        values, transform = np.hstack([b.values for b in bases]), block_diag(*(b.transform for b in bases))
        groupings.append(Grouping(name, columns, codes, levels, effect_names, sources, blocks, values, transform))
    return tuple(sorted(groupings, key=lambda grouping: -grouping.n_levels))


def _as_groupings(curves: list[Curve]) -> tuple[Grouping, ...]:
    names = [curve.name for curve in curves]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise FormulaError(f"The smooth {listing(repeated)} is in the formula twice.")
    groupings = []
    for position, curve in enumerate(curves):
        values, one_level = curve.penalized, Levels((pd.Index(["all"]),), np.zeros((1, 1), int))
        codes, size = np.zeros(len(values), np.int64), values.shape[1]
        parts = [str(column + 1) for column in range(size)], [(position, 0)], [slice(0, size)], values, np.eye(size)
        groupings.append(Grouping(curve.name, (), codes, one_level, *parts, curve))
    return tuple(groupings)
