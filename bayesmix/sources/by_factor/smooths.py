"""A formula's smooth as a linear function of the estimates."""

from functools import partial

import numpy as np
import pandas as pd

from bayesmix.core.naming import FittedSmooth
from bayesmix.core.solution import Quantities
from bayesmix.formula.design import Design
from bayesmix.formula.expressions import resolve
from bayesmix.formula.recipe import Predictors
from bayesmix.formula.smooths import Curve
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.structured.integrals.level_modes import LevelSums
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.messages import check_choice

_N_POINTS = 200  # enough to draw any curve that a basis allows


class FormulaSmooth(FittedSmooth):
    def __init__(self, terms: ModelTerms, factor: int, *, has_chosen_knots: bool) -> None:
        curve = terms.design.groupings[factor].curve
        assert curve is not None
        self._terms = terms
        self._factor = factor
        self._curve = curve
        self.name = curve.name
        self.term = curve.spline.term
        self.covariate = curve.spline.term.covariate.replace("`", "")
        self.observed = np.where(curve.is_own, curve.x, np.nan) if curve.multipliers is None else None
        self.has_chosen_knots = has_chosen_knots

    def _weights(self, x: Floats) -> tuple[float, Floats, Floats]:
        covariates = self._terms.reader.covariates()
        frame = covariates.frame[covariates.main]
        return _contrasts(self._terms.design, self._terms.problem, frame, self._factor, self._curve, x)

    def at(self, x: Floats | None) -> tuple[Floats, Quantities]:
        x = np.linspace(self._curve.spline.lower, self._curve.spline.upper, _N_POINTS) if x is None else x
        return x, partial(_heights, *self._weights(x))

    def variances(self, solution: MixedSolution, x: Floats, *, is_sandwich: bool) -> Floats:
        _, on_fixed, on_effects = self._weights(x)
        found = solution.information.solve(on_effects, on_fixed)
        if not is_sandwich:
            return np.sum(found.fixed * on_fixed, axis=0) + np.sum(found.effects * on_effects, axis=0)
        problem, _ = solution.independent
        influence = problem.fixed @ found.fixed + problem.structure.matrix @ (
            found.effects * problem.is_smooth[:, None]
        )
        by_cluster = LevelSums(solution.problem.clusters().codes)(solution.slopes[:, None] * influence)
        return len(by_cluster) * by_cluster.var(axis=0, ddof=1)


def _heights(offset: float, on_fixed: Floats, on_effects: Floats, solution: MixedSolution) -> Floats:
    return offset + solution.state.fixed @ on_fixed + solution.state.effects @ on_effects


def chosen_curves(design: Design, name: str | None) -> list[int]:
    """The named curve's place among the factors, or else those of all that are one function of one covariate."""
    places = {grouping.name: factor for factor, grouping in enumerate(design.groupings) if grouping.curve}
    terms = {grouping.name: grouping.curve.spline.term for grouping in design.groupings if grouping.curve}
    interacting = {term.covariate for term in terms.values() if term.partners}
    lone = [own for own, term in terms.items() if not term.group and term.covariate not in interacting]
    if name is None and lone:
        return [places[own] for own in lone]
    name = next(iter(places)) if name is None else name
    check_choice("smooth", name, places)
    if name not in lone:
        raise ValueError(f"{name} is part of an interaction, or differs by group. Use predict, on a grid of values.")
    return [places[name]]


def _contrasts(
    design: Design, problem: Problem, frame: pd.DataFrame, factor: int, curve: Curve, x: Floats
) -> tuple[float, Floats, Floats]:
    """The curve as offset + beta' A + b' B, with a column of A and of B for each x."""
    structure = problem.structure
    by = curve.spline.term.by
    if curve.multipliers is not None:
        return _coefficient_contrasts(design, problem, factor, curve, x)
    rows = _polynomial_rows(design, frame, curve)
    everywhere = design.predictors if by is None else _at_level(design, frame, by, curve.is_own)
    curves = {other.name: other for other in everywhere.curves}
    moved = curve._replace(x=x, is_own=np.ones(len(x), bool))
    # The curve's polynomial is in the span of X, however the formula's terms happen to code it.
    change = np.column_stack([x, moved.powers]) - np.column_stack(
        [curves[curve.name].x, curves[curve.name].powers]
    ).mean(axis=0)
    on_fixed = problem.fixed_transform.T @ (
        everywhere.fixed[:, design.fixed.kept].mean(axis=0)[:, None] + rows @ change.T
    )
    on_effects = np.zeros((structure.n_effects, len(x)))
    for span, grouping in zip(structure.spans, design.groupings, strict=True):
        if grouping.curve and grouping.is_mean:
            on_effects[span] = curves[grouping.curve.name].penalized.mean(axis=0)[:, None]
    on_effects[structure.spans[factor]] = moved.penalized.T
    return float(everywhere.offset.mean()), on_fixed, on_effects


def _coefficient_contrasts(
    design: Design, problem: Problem, factor: int, curve: Curve, x: Floats
) -> tuple[float, Floats, Floats]:
    """`_contrasts` for the coefficient of a numeric ``by``."""
    assert curve.multipliers is not None
    moved = curve._replace(x=x, multipliers=np.full((len(x), 1), 1 / curve.unit))
    number = curve.multipliers[:, 0] * curve.unit
    on_fixed = np.zeros((problem.n_fixed, len(x)))
    for column, weights in zip([number, number * curve.x, *curve.powers.T], [x**0, x, *moved.powers.T], strict=True):
        is_same = np.isclose(design.fixed_values, column[:, None], rtol=1e-10, atol=0).all(axis=0)
        if not is_same.any():
            raise ValueError(f"The linear part of {curve.name} was dropped as collinear, so it is not identified.")
        on_fixed[is_same] = weights
    on_effects = np.zeros((problem.structure.n_effects, len(x)))
    on_effects[problem.structure.spans[factor]] = moved.penalized.T
    return 0.0, problem.fixed_transform.T @ on_fixed, on_effects


def _at_level(design: Design, frame: pd.DataFrame, by: str, is_own: Booleans) -> Predictors:
    """Every row moved to this level, so that all levels' curves share the other terms' means.

    Columns that the level determines move too. If the fit cannot predict such rows, the level's own serve instead.
    """
    tied = frame.columns[frame.groupby(by, observed=True).nunique().reindex(columns=frame.columns).fillna(1).max() == 1]
    example = np.full(len(frame), np.argmax(is_own))
    moved, _ = design.recipe.predictors(frame.assign(**{n: frame[n].iloc[example].array for n in tied}), random=False)
    fitted = design.predictors.fixed
    kept = design.fixed.kept
    aliases = np.linalg.lstsq(fitted[:, kept], fitted)[0]
    means = moved.fixed.mean(axis=0)
    is_dropped = ~np.isin(np.arange(len(means)), kept)
    if np.all((np.abs(means[kept] @ aliases - means) <= 1e-6 * np.abs(fitted).max(axis=0))[is_dropped]):
        return moved
    return design.recipe.predictors(frame[is_own].reset_index(drop=True), random=False)[0]


def _polynomial_rows(design: Design, frame: pd.DataFrame, curve: Curve) -> Floats:
    """How a row of X changes with the covariate, and with each of the curve's powers."""
    term = curve.spline.term
    names = design.fixed_names
    own = curve.is_own
    changes = np.zeros((len(names), term.n_polynomial - 1))
    # Handing each row the next one's covariate shows which columns depend on it.
    sources = resolve(term.covariate, list(frame.columns), is_expression=True).columns
    shifted = frame.assign(**{name: frame[name].iloc[np.roll(frame.index, 1)].array for name in sources})
    after = design.recipe.fixed.evaluate(shifted)
    moves = (after != design.predictors.fixed[:, : after.shape[1]])[own].any(axis=0)
    for column, (position, values) in enumerate(zip(design.fixed.kept, design.fixed_values[own].T, strict=True)):
        if names[column] in curve.power_names:
            changes[column, 1 + curve.power_names.index(names[column])] = 1
        elif np.allclose(values, curve.x[own], rtol=1e-12, atol=0):  # the covariate, or its product with this level
            changes[column, 0] = 1
        elif position < len(moves) and moves[position]:
            raise ValueError(
                f"{names[column]!r} moves with the covariate too, so {curve.name} is not one curve. Use predict."
            )
    if not changes[:, 0].any():
        raise ValueError(f"The linear part of {curve.name} was dropped as collinear, so the curve is not identified.")
    return changes
