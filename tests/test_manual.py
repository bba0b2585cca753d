"""The manual's examples run, and its tables say what the code does."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from support import simulated

import bayesmix as bmx

ROOT = Path(__file__).parents[1]
PAGES = [
    path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in path.read_text("utf-8")
]
MIXED, COUNTS, SMOOTH = "y ~ x + (1 | g)", "count ~ x + (1 | g)", "y ~ s(x, knots=3) + (1 | g)"
COMPONENTS = {
    "Gaussian": (MIXED, {}),
    "Poisson, Bernoulli": (COUNTS, {"family": "poisson"}),
    "Other families": (
        "exp(y / 3) ~ x + (1 | g)",
        {"family": bmx.Family(pm.Wald, link="log", parameters={"lam": "positive"})},
    ),
    "t errors": (MIXED, {"family": bmx.StudentT()}),
    "t effects": (MIXED, {"effects": bmx.StudentT()}),
    "t clusters": (MIXED, {"family": bmx.StudentT(4, "cluster")}),
    "Correlated errors": (MIXED, {"errors": bmx.AR(time="t")}),
    "t innovations": (MIXED, {"family": bmx.StudentT(), "errors": bmx.AR(time="t")}),
    "Smooths": (SMOOTH, {}),
    "L1 smooths": (SMOOTH.replace("3", "3, penalty='l1'"), {}),
    "Gamma-divergence": (MIXED, {"family": bmx.GammaDivergence(0.1)}),
    "Gamma-divergence, discrete": (COUNTS, {"family": bmx.GammaDivergence(0.1, base="poisson")}),
    "Density power": (MIXED, {"family": bmx.DensityPower(0.1)}),
    "M, S, MM regression": ("y ~ x", {"family": bmx.MMEstimator(n_starts=20)}),
    "M, S, MM splines": ("y ~ s(x, knots=3)", {"family": bmx.MEstimator()}),
    "S mixed models": (MIXED, {"family": bmx.SEstimator(n_starts=20)}),
}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(block, namespace)
    plt.close("all")
    assert namespace["bmx"] is bmx


def test_reference_lists_the_public_names():
    assert sorted(re.findall(r"^::: bayesmix\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M)) == sorted(
        bmx.__all__
    )


def documented_support():
    text = (ROOT / "docs/choosing.md").read_text("utf-8").partition("## What works with what")[2].partition("\n## ")[0]
    header, _, *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")
    )
    return {row[0]: dict(zip(header[1:], (cell == "yes" for cell in row[1:]), strict=True)) for row in rows}


@pytest.mark.parametrize("component", COMPONENTS)
def test_table_of_what_works_with_what(component):
    data = simulated(1, 6, 6, slope_sd=0).assign(
        t=np.tile(range(6), 6), count=lambda frame: np.round(np.exp(frame.y / 2))
    )
    (formula, options), table = COMPONENTS[component], documented_support()
    assert list(table) == list(COMPONENTS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        fit, found = bmx.Model(formula, data, **options).fit(), {}
    for column in table[component]:
        criterion = column if column in ("maic", "cv", "robust_aic", "loo", "logo") else f"caic_{column}"
        quick = {"covariance": {"n": 10}, "cluster_bootstrap": {"n": 10}, "cv": {"folds": 2}, "logo": {"group": "g"}}
        steps = {criterion: quick.get(column, {})} | (
            {"sample": {"method": "laplace", "draws": 10}} if "lo" in column else {}
        )
        try:
            found[column] = bool(
                bmx.compare([fit], criterion, options=steps, random_seed=0).table.notna().all(axis=None)
            )
        except ValueError:
            found[column] = False
    assert found == table[component]


def test_folders_import_one_way():
    layers = (ROOT / "docs/architecture.md").read_text("utf-8").partition("## Layers")[2].partition("\n## ")[0]
    order = re.findall(r"^\| `(\w+)", layers, re.M)[::-1]
    assert set(order) >= {path.parent.name for path in ROOT.glob("bayesmix/*/__init__.py")} - {"datasets"}
    for position, part in enumerate(order):
        files = [*ROOT.glob(f"bayesmix/{part}/*.py"), *ROOT.glob(f"bayesmix/{part}.py")]
        imported = {name for file in files for name in re.findall(r"\nfrom bayesmix\.(\w+)", file.read_text("utf-8"))}
        assert files
        assert not imported & set(order[position + 1 :]), part
