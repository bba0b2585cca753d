"""Tharmaratnam and Claeskens's Cases 2 and 3: selecting among splines, with outlying errors from N(100, 0.5^2)."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, show, simulate

import bayesmix as bmx

N_ROWS = 100
BASES = {"theirs": "knots=24, basis='radial', spacing='quantile'", "B-splines": "knots=24"}
FAMILIES = {"": "gaussian", ".S1": bmx.SEstimator(n_starts=100)}
TRUE_TERMS = {"x1", "x2", "x3"}
# Their Table 2 for ccAIC.S1, by percent of outliers: the true model, and that or a larger one.
PUBLISHED = {0: (50, 87), 10: (47, 83), 20: (43, 86), 30: (42, 82)}


def errors(rng: np.random.Generator, percent: int) -> np.ndarray:
    n_outliers = N_ROWS * percent // 100
    return np.append(rng.normal(100, 0.5, n_outliers), rng.normal(size=N_ROWS - n_outliers))


def criteria(formula: str, data: pd.DataFrame) -> dict[str, float]:
    """Under the paper's names."""
    values = {}
    for suffix, family in FAMILIES.items():
        fit = bmx.Model(formula, data, family).fit()
        values[f"mAIC{suffix}"] = bmx.maic(fit).value
        values[f"cAIC{suffix}"] = bmx.caic(fit, "conventional").value
        values[f"ccAIC{suffix}"] = bmx.caic(fit, "analytic").value
    return values


def case_2(rng: np.random.Generator, percent: int, d: int) -> Iterator[dict[str, Any]]:
    x = rng.uniform(size=N_ROWS)
    data = pd.DataFrame({"x": x, "y": 1 + x + 2 * d * (0.3 - x) ** 2 + errors(rng, percent)})
    line, curve = (criteria(formula, data) for formula in ("y ~ x", f"y ~ s(x, {BASES['theirs']})"))
    for criterion in line:  # a straight curve ties with the line, and the tie goes to the line
        yield {"criterion": criterion, "curved": 100 * (curve[criterion] < line[criterion] - 1e-3)}


def case_3_data(rng: np.random.Generator, percent: int) -> pd.DataFrame:
    x = rng.normal(1, 1, (N_ROWS, 6))
    y = 1 + 30 * np.cos(np.pi * x[:, 0]) + 25 * np.sin((0.5 - x[:, 1]) ** 2) + x[:, 2] + errors(rng, percent)
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 7)]).assign(y=y)


def case_3_formula(names: set[str], basis: str) -> str:
    return "y ~ " + " + ".join(f"s({name}, {BASES[basis]})" if name in ("x1", "x2") else name for name in sorted(names))


def candidates() -> list[set[str]]:
    """The 16 of their 63 models that have both smooths, and the true one less each smooth.

    The others lack a term with an SD near 20, and would triple the time.
    """
    linear = (extra for size in range(5) for extra in itertools.combinations(["x3", "x4", "x5", "x6"], size))
    return [*({"x1", "x2", *extra} for extra in linear), {"x1", "x3"}, {"x2", "x3"}]


def case_3(rng: np.random.Generator, basis: str, percent: int) -> Iterator[dict[str, Any]]:
    data = case_3_data(rng, percent)
    models = candidates()
    values = pd.DataFrame([criteria(case_3_formula(names, basis), data) for names in models])
    for criterion, best in values.idxmin().items():
        chosen = models[best]
        yield {"criterion": criterion, "exactly": 100 * (chosen == TRUE_TERMS), "kept": 100 * (chosen >= TRUE_TERMS)}


def misfit(rng: np.random.Generator, basis: str) -> Iterator[dict[str, Any]]:
    """Knots at the quantiles of a normal covariate are far apart in its tails, where the second curve is fastest."""
    yield {"sigma": bmx.Model(case_3_formula(TRUE_TERMS, basis), case_3_data(rng, 0)).fit().sigma}


if __name__ == "__main__":
    options = arguments(__doc__, samples=20)

    sigmas = simulate(misfit, [{"basis": basis} for basis in BASES], options).groupby("basis", sort=False)["sigma"]
    show("Case 3: ML's sigma for the true model on clean data, where it is 1", sigmas.describe().round(2))

    settings = [{"percent": percent, "d": d} for percent in (0, 20) for d in (0, 2, 5, 10, 25, 50)]
    shares = simulate(case_2, settings, options).pivot_table("curved", ["percent", "criterion"], "d", sort=False)
    show("Case 2 (their Figure 2): percent of samples in which the curve is chosen, by d", shares.round())

    settings = [{"basis": "theirs", "percent": percent} for percent in PUBLISHED]
    settings += [{"basis": "B-splines", "percent": percent} for percent in (0, 20)]
    results = simulate(case_3, settings, options)
    for position, (column, title) in enumerate({"exactly": "is the true one", "kept": "has every true term"}.items()):
        shares = results.pivot_table(column, ["basis", "percent"], "criterion", sort=False).round()
        shares["their ccAIC.S1"] = [PUBLISHED[percent][position] for _, percent in shares.index]
        show(f"Case 3 (their Table 2): percent of samples in which the chosen model {title}", shares)
