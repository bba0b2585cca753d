"""A fitted curve, with pointwise bands."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.formula.design import Design
from bayesmix.formula.expressions import resolve
from bayesmix.formula.recipe import Predictors, numbers, read
from bayesmix.formula.smooths import Curve
from bayesmix.inference.refits import as_copies
from bayesmix.results.bootstrap import refit_simulated
from bayesmix.results.fit import Fit, parts_of
from bayesmix.results.wald import tails
from bayesmix.structured.integrals.level_modes import LevelSums
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Booleans, Floats, Seed
from bayesmix.support.messages import check_choice, check_count, listing, suggests_keywords, warn
from bayesmix.support.parallel import Run, map_refits

BANDS = ("model", "sandwich", "bootstrap")


@suggests_keywords
def smooth_curve(
    fit: Fit,
    name: str | None = None,
    *,
    at: Floats | None = None,
    band: str = "model",
    level: float = 0.95,
    n: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """A smooth on the scale of the link, with the other terms at their means and group effects at zero.

    With ``by``, those are the means over all rows, unless the level determines a term. With a numeric ``by``, the
    curve is that number's coefficient.

    Parameters
    ----------
    name
        One of ``fit.smooths.index``. It may be left out if there is only one.
    at
        Values of the covariate; by default 200 across its range.
    band
        ``"model"`` is Wahba's (1983) Bayesian band, which allows for the smoothing bias. ``"sandwich"`` rests on
        the clusters, or the rows, being independent, and not on their covariance. ``"bootstrap"`` refits,
        smoothing and all, to ``n`` simulated responses (200 by default).

    Returns
    -------
    DataFrame
        Indexed by the covariate, with ``estimate``, ``se``, ``lower`` and ``upper``.

    Examples
    --------
    >>> fit = bmx.Model("accel ~ s(times)", bmx.load_data("mcycle")).fit()
    >>> bmx.smooth_curve(fit, at=[10, 20]).round(1)
           estimate   se  lower  upper
    times
    10.0        5.3  6.1   -6.7   17.4
    20.0     -112.0  5.0 -121.8 -102.2
    """
    design, solution = parts_of(fit, "smooth_curve")
    factor, curve = find_curve(design, name)
    check_choice("band", band, BANDS)
    if n is not None and band != "bootstrap":
        raise ValueError("n is the number of refits, so it needs band='bootstrap'.")
    x = (
        np.linspace(curve.spline.lower, curve.spline.upper, 200)
        if at is None
        else numbers(pd.Series(np.ravel(at), name="at"), "at")
    )
    if not np.isfinite(x).all():
        raise ValueError("at must be a list of finite numbers.")
    frame = read(fit.model.data[design.used], design.recipe.fixed_columns)
    offset, on_fixed, on_effects = _contrasts(design, solution, frame, factor, curve, x)
    estimate = offset + solution.state.fixed @ on_fixed + solution.state.effects @ on_effects
    if band == "bootstrap":
        check_count("n", n := 200 if n is None else n, least=2)
        run = Run(random_seed, n_jobs, progressbar)
        copies = as_copies(solution)  # a row that counts three times has three errors
        outcomes = map_refits(
            partial(_refitted, copies[0] if copies else solution, on_fixed, on_effects), run.seeds(n), run, "Bootstrap"
        )
        for flag in outcomes.flags:
            warn(flag)
        se = np.std(outcomes.results, axis=0, ddof=1)
        lower, upper = offset + np.quantile(outcomes.results, tails(level), axis=0)
    else:
        se = np.sqrt(_variances(solution, on_fixed, on_effects, is_sandwich=band == "sandwich"))
        lower, upper = estimate + special.ndtri(tails(level))[:, None] * se
    index = pd.Index(x, name=curve.spline.term.covariate.replace("`", ""))
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index)


def find_curve(design: Design, name: str | None) -> tuple[int, Curve]:
    """The named curve, and its place among the factors."""
    curves = {g.name: (factor, g.curve) for factor, g in enumerate(design.groupings) if g.curve}
    if not curves:
        raise ValueError("The model has no smooth. Add one to the formula, as s(x).")
    lone = lone_curves(design)
    if name is None and len(lone) > 1:
        raise ValueError(f"Name one of the smooths {listing(lone)}.")
    name = next(iter(lone or curves)) if name is None else name
    check_choice("smooth", name, curves)
    if name not in lone:
        raise ValueError(f"{name} is part of an interaction, or differs by group. Use predict, on a grid of values.")
    return curves[name]


def lone_curves(design: Design) -> list[str]:
    """The smooths that are one function of one covariate."""
    terms = {g.name: g.curve.spline.term for g in design.groupings if g.curve}
    interacting = {term.covariate for term in terms.values() if term.partners}
    return [name for name, term in terms.items() if not term.group and term.covariate not in interacting]


def _contrasts(
    design: Design, solution: MixedSolution, frame: pd.DataFrame, factor: int, curve: Curve, x: Floats
) -> tuple[float, Floats, Floats]:
    """The curve as offset + beta' A + b' B, with a column of A and of B for each x."""
    problem, structure, by = solution.problem, solution.problem.structure, curve.spline.term.by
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
    number, on_fixed = curve.multipliers[:, 0] * curve.unit, np.zeros((problem.n_fixed, len(x)))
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
    fitted, kept = design.predictors.fixed, design.fixed.kept
    aliases, means = np.linalg.lstsq(fitted[:, kept], fitted)[0], moved.fixed.mean(axis=0)
    is_dropped = ~np.isin(np.arange(len(means)), kept)
    if np.all((np.abs(means[kept] @ aliases - means) <= 1e-6 * np.abs(fitted).max(axis=0))[is_dropped]):
        return moved
    return design.recipe.predictors(frame[is_own].reset_index(drop=True), random=False)[0]


def _polynomial_rows(design: Design, frame: pd.DataFrame, curve: Curve) -> Floats:
    """How a row of X changes with the covariate, and with each of the curve's powers."""
    term, names, own = curve.spline.term, design.fixed_names, curve.is_own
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


def _variances(solution: MixedSolution, on_fixed: Floats, on_effects: Floats, *, is_sandwich: bool) -> Floats:
    found = solution.information.solve(on_effects, on_fixed)
    if not is_sandwich:
        return np.sum(found.fixed * on_fixed, axis=0) + np.sum(found.effects * on_effects, axis=0)
    problem, _ = solution.independent
    influence = problem.fixed @ found.fixed + problem.structure.matrix @ (found.effects * problem.is_smooth[:, None])
    by_cluster = LevelSums(solution.problem.clusters().codes)(solution.slopes[:, None] * influence)
    return len(by_cluster) * by_cluster.var(axis=0, ddof=1)


def _refitted(solution: MixedSolution, on_fixed: Floats, on_effects: Floats, seed: int) -> Floats:
    state = refit_simulated(solution, seed).state
    return state.fixed @ on_fixed + state.effects @ on_effects
