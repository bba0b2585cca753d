"""Tharmaratnam and Claeskens's Case 1: prediction errors, and selection among fixed and random terms."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, mean_and_error, show, simulate

import bayesmix as bmx

FAMILIES = {"ML": "gaussian", "S1": bmx.SEstimator(), "S2": bmx.SEstimator(robust_effects=True)}
COVARIATES = [f"x{j}" for j in range(1, 7)]
FIXED = {"x1 + x2": False, "x1 + x2 + x3": True, "x1 + x2 + x3 + x4": True}
RANDOM = {"(1 | g)": False, "(0 + x1 | g)": False, "(x1 || g)": True, "(x1 + x2 || g)": True}


def generate(rng: np.random.Generator, groups: int, percent: int) -> pd.DataFrame:
    g = np.repeat(np.arange(groups), 4)
    x = rng.normal(1, 1, (4 * groups, 6))
    effects = rng.normal(size=(groups, 2))[g]
    errors = rng.normal(size=len(g))
    errors[rng.permutation(len(g)) < len(g) * percent / 100] += 100
    mean = 5 + 5 * x[:, :3].sum(axis=1) + effects[:, 0] + effects[:, 1] * x[:, 0]
    return pd.DataFrame(x, columns=COVARIATES).assign(g=g, mean=mean, y=mean + errors)


def prediction(rng: np.random.Generator, percent: int) -> Iterator[dict[str, Any]]:
    data = generate(rng, 20, percent)
    for name, family in FAMILIES.items():
        try:
            fit = bmx.Model(f"y ~ {' + '.join(COVARIATES)} + (x1 || g)", data, family).fit()
        except bmx.FitError:
            yield {"estimator": name, "error": np.inf, "zero": 100, "refused": 100}
        else:
            error = np.median((fit.fitted - data["mean"]) ** 2)
            yield {"estimator": name, "error": error, "zero": 100 * fit.singular, "refused": 0}


def selection(rng: np.random.Generator, percent: int) -> Iterator[dict[str, Any]]:
    data = generate(rng, 25, percent)
    candidates = list(itertools.product(FIXED, RANDOM))
    for name, family in FAMILIES.items():
        values = np.full((len(candidates), 3), np.inf)
        for row, (fixed, random) in zip(values, candidates, strict=True):
            try:
                fit = bmx.Model(f"y ~ {fixed} + {random}", data, family).fit()
            except bmx.FitError:
                continue
            row[:] = bmx.maic(fit).value, bmx.caic(fit, "conventional").value, bmx.caic(fit, "analytic").value
        for criterion, best in zip(("m", "c", "cc"), values.round(6).argmin(axis=0), strict=True):
            fixed, random = candidates[best]
            yield {"estimator": name, "criterion": criterion, "kept": 100 * (FIXED[fixed] and RANDOM[random])}


if __name__ == "__main__":
    options = arguments(__doc__, samples=100)
    results = simulate(prediction, [{"percent": p} for p in (0, 10, 20, 30)], options)
    for title, column, summary in [
        ("Median of the median squared prediction error", "error", "median"),
        ("Percent with a variance at zero", "zero", "mean"),
        ("Percent refused", "refused", "mean"),
    ]:
        show(title, results.pivot_table(column, "estimator", "percent", summary).map("{:.3g}".format))
    many = argparse.Namespace(samples=10 * options.samples, jobs=options.jobs)
    clean = simulate(prediction, [{"percent": 0}], many).groupby("estimator")[["zero"]].agg(mean_and_error)
    show(f"Percent of {many.samples} clean samples with a variance at zero", clean)
    kept = simulate(selection, [{"percent": 20}], options).pivot_table("kept", "estimator", "criterion", sort=False)
    show("Percent of samples in which all true terms are kept, at 20% outliers", kept.round())
