"""The manual's examples run, and its tables say what the code does."""

import doctest
import inspect
import re
import warnings

import numpy as np
import pymc as pm
import pytest
from examples import EXAMPLE, PAGES, ROOT, agree, as_shown, run
from support import simulated

import bayesmix as bmx

MIXED = "y ~ x + (1 | g)"
COUNTS = "count ~ x + (1 | g)"
SMOOTH = "y ~ s(x, knots=3) + (1 | g)"
PENALTIES = ["conventional", "analytic", "yu_yau", "numeric", "covariance", "cluster_bootstrap"]
IN_THE_TABLE = ["maic", *PENALTIES, "loo", "logo", "cv"]
ONLY_FOR = {"stein": "Poisson, Bernoulli", "robust_aic": "M, S, MM regression"}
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
    "M, MM splines": ("y ~ s(x, knots=3)", {"family": bmx.MEstimator()}),
    "S splines and mixed models": (MIXED, {"family": bmx.SEstimator(n_starts=20)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_examples_show_what_they_give(page):
    namespace = {}
    with as_shown():
        for example in EXAMPLE.finditer(page.read_text("utf-8")):
            text, figure = run(example["code"], namespace)
            assert agree(example["text"] or "", text, example["code"]), f"Run make examples. It now gives:\n{text}"
            assert bool(figure) == bool(example["file"] and (page.parent / example["file"]).exists())
    assert namespace["bmx"] is bmx


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in bmx.__all__ if inspect.isfunction(getattr(bmx, name))] + ["Model"])
def test_docstrings_have_true_examples(name):
    examples = doctest.DocTestParser().get_examples(getattr(bmx, name).__doc__)
    namespace = {"bmx": bmx}
    assert f"bmx.{name}(" in "".join(example.source for example in examples)
    with as_shown():
        for example in examples:
            text = run(example.source, namespace)[0]
            assert agree(example.want, text, example.source), text


def test_each_plot_has_its_picture():
    examples = [example for page in PAGES for example in EXAMPLE.finditer(page.read_text("utf-8")) if example["file"]]
    pictured = {name for example in examples for name in re.findall(r"bmx\.(plot_\w+)", example["code"])}
    assert pictured == {name for name in bmx.__all__ if name.startswith("plot_")}


def test_a_stale_output_is_noticed():
    assert agree("cAIC: 1711.69", "cAIC:  1711.70", "")
    assert not agree("cAIC: 1711.69", "cAIC: 1711.75", "")
    assert agree("LOO: 1711.69", "LOO: 1711.75", "random_seed=1")
    assert not agree("LOO: 1711.7", "LOO: 1712.2", "random_seed=1")
    assert not agree("mc_se 0.05", "mc_se 0.07", "random_seed=1")
    assert not agree("rows 56, 59", "rows 57, 59", "random_seed=1")
    assert not agree("best: slope", "best: intercept", "")


def test_the_manual_stays_short():
    """To add to it, cut something. An argument's details belong in its docstring."""
    assert sum(len(page.read_text("utf-8").split()) for page in ROOT.glob("docs/*.md")) <= 19_600


def test_reference_lists_the_public_names():
    assert sorted(re.findall(r"^::: bayesmix\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M)) == sorted(
        bmx.__all__
    )


def documented_support():
    text = (ROOT / "docs/choosing.md").read_text("utf-8").partition("## What works with what")[2].partition("\n## ")[0]
    table = {}
    for component, cell in re.findall(r"^\| (.*) \| (.*) \|$", text, re.M)[2:]:
        table[component] = {name: f"`{name}`" not in cell for name in IN_THE_TABLE}
        table[component] |= {name: component == only for name, only in ONLY_FOR.items()}
    return table


@pytest.mark.slow
@pytest.mark.parametrize("component", COMPONENTS)
def test_table_of_what_works_with_what(component):
    data = simulated(1, 6, 6, slope_sd=0).assign(
        t=np.tile(range(6), 6), count=lambda frame: np.round(np.exp(frame.y / 2))
    )
    (formula, options) = COMPONENTS[component]
    table = documented_support()
    assert list(table) == list(COMPONENTS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        fit = bmx.Model(formula, data, **options).fit()
        found = {}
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
