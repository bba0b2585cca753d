"""`docs/limits.md` lists every limit, and what is too large is refused before it is built."""

import ast
import importlib
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from examples import ROOT

import bayesmix as bmx

ROWS = {
    "ALWAYS_EXACT": "Crossed effects",
    "MAX_COLUMNS": "Columns of the fixed terms",
    "MAX_DESIGN_ENTRIES": "The same, times the rows",
    "MAX_CORRELATED": "Correlated effects",
    "MAX_KNOTS": "Knots",
    "MAX_DEGREE": "Degree",
    "MAX_MARGINS": "Covariates of a tensor",
    "MAX_CATEGORIES": "Categories",
    "MAX_VISITS": "Visits",
    "MAX_CELLS": "Covariances of ARMA",
    "MAX_NODES": "Quadrature nodes",
    "MAX_EVALUATIONS": "Rows times quadrature",
    "MAX_ENTRIES": "Entries in the sparse Hessian",
    "MAX_PARAMETERS": "Other parameters",
    "MAX_DERIVED_ROWS": "Rows for the corrected df",
    "MAX_COPIES": "Observations that frequency",
    "MAX_FAILURES": "Share of a bootstrap",
    "MAX_LOGLIK_BYTES": "Bytes",
    "MAX_EFFECTS_IN_BLOCK": "Effects of one group",
    "MAX_EFFECTS_IN_SERIES": "Effects of one group",
    "MAX_CANDIDATES": "All subsets",
    "MAX_GRID_CELLS": "Cells in the grid",
}
SOURCES = {path: path.read_text("utf-8") for path in (ROOT / "bayesmix").rglob("*.py")}


def limits_in_code():
    found = {}
    for path, text in SOURCES.items():
        for name in re.findall(r"^(MAX_\w+|ALWAYS_EXACT) =", text, re.M):
            assert name not in found
            found[name] = getattr(importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)), name)
    return found


def test_the_page_has_each_limit_and_no_other():
    table = re.findall(r"^\| (.+) \| (.+) \|$", (ROOT / "docs/limits.md").read_text("utf-8"), re.M)[2:]
    limits = limits_in_code()
    assert set(limits) == set(ROWS)
    for name, value in limits.items():
        (cell,) = (cell for row, cell in table if row.startswith(ROWS[name]))
        assert value in [float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*(?:\.\d+)?", cell)], name
    assert all(row.startswith(tuple(ROWS.values())) for row, _ in table)


def test_an_error_that_states_a_limit_names_its_constant():
    raised = (node for text in SOURCES.values() for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Raise))
    stating = [
        text for text in map(ast.unparse, raised) if re.search(r"\blimits? (is|are|of {)|(up to|at most) [{\d]", text)
    ]
    assert len(stating) > 10
    assert [text for text in stating if "MAX_" not in text] == []


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ id", "'id'.* 20,001 columns"),
        ("y ~ C(number)", "'C\\(number\\)'"),
        ("y ~ a + site * ward", "'site:ward'"),
        ("y ~ 1 + (id | site)", "'id'"),
        ("y ~ te(a, b, y, k=30)", "smooth of 'a', 'b', 'y'"),
        ("y ~ s(a, by=site, knots=100)", "bs='fs'"),
        ("y ~ 1 + (site | ward)", "250 correlated effects"),
    ],
)
def test_a_design_that_is_too_large_is_never_built(formula, message):
    number = np.arange(20_000)
    data = pd.DataFrame(np.random.default_rng(0).uniform(size=(20_000, 3)), columns=list("yab")).assign(
        number=number,
        id=[f"p{n}" for n in number],
        site=[f"s{n % 250}" for n in number],
        ward=pd.Categorical(number // 80),
    )
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            bmx.Model(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()
