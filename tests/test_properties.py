"""Properties that hold for any formula or data, tried on seeded random ones."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import simulated

import bayesmix as bmx
from bayesmix.formula.brackets import FormulaError
from bayesmix.formula.parsing import parse

PIECES = [
    *"~+-*:/|(),`^= 01",
    "||",
    "y",
    "x",
    "g",
    "h",
    "(1 | g)",
    "s(",
    "offset(",
    "C(",
    "I(",
    "p(",
    "knots=",
    "by=",
    "'",
]
FORMULAS = st.lists(st.sampled_from(PIECES), max_size=9).map("".join)
RANDOM_TERMS = st.sampled_from(["(1 | g)", "(x | g)", "(x || g)", "(1 | g) + (1 | h)", "(1 | g/h)"])
DESIGNS = st.builds(
    simulated, st.integers(0, 10_000), st.integers(5, 10), st.integers(8, 10), st.sampled_from([0, 0.3, 2])
)
COMPONENTS = {
    "gaussian": {},
    "t errors": {"family": bmx.StudentT(5)},
    "t effects": {"effects": bmx.StudentT(5)},
    "t clusters": {"family": bmx.StudentT(5, "cluster")},
    "gamma-divergence": {"family": bmx.GammaDivergence(0.2)},
    "S": {"family": bmx.SEstimator(n_starts=50)},
    "AR": {"errors": bmx.AR(time="t")},
    "strata": {"errors": bmx.VarianceBy("h")},
}


@pytest.mark.slow
@settings(max_examples=500)
@given(st.one_of(st.text(max_size=30), FORMULAS, FORMULAS.map("y ~ {}".format)))
def test_the_parser_fails_only_with_its_own_error(text):
    try:
        formula = parse(text, pd.DataFrame())
    except FormulaError as error:
        message = str(error)
    else:
        message = formula.response
    assert message


@pytest.mark.slow
@settings(max_examples=400)
@given(FORMULAS)
def test_a_model_is_built_or_refused_with_a_value_error(right):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        try:
            message = repr(bmx.Model(f"y ~ {right}", simulated(0)))
        except ValueError as error:
            message = str(error)
    assert len(message) > 15


@given(DESIGNS, RANDOM_TERMS, st.sampled_from(["gaussian", "poisson"]))
def test_conventional_df_lies_between_p_and_p_plus_q(data, random, family):
    fit = bmx.Model(f"np.round(exp(y / 2)) ~ x + {random}", data, family).fit()
    trace = bmx.caic(fit, "conventional").df - (family == "gaussian")
    assert 2 - 1e-8 <= trace <= 2 + sum(effects.size for effects in fit.random.values())


@pytest.mark.slow
@pytest.mark.parametrize("component", COMPONENTS)
@settings(max_examples=4)
@given(data=DESIGNS, scale=st.sampled_from([1e-6, 1e6]), seed=st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:The likelihood has a rival optimum")
def test_row_order_labels_and_units_do_not_matter(component, data, scale, seed):
    data = data.assign(t=data.groupby("g").cumcount())
    model = bmx.Model("y ~ x + offset(o) + (1 | g)", data.assign(o=data.w), weights="w", **COMPONENTS[component])
    moved = data.assign(y=scale * (data.y + 100), o=scale * data.w, x=data.x + 2020, g="g" + (-data.g).astype(str))
    fit = model.fit()
    other = model.replace(data=moved.sample(frac=1, random_state=seed)).fit()
    assert other.singular == fit.singular
    assert bmx.caic(other).df == pytest.approx(bmx.caic(fit).df, abs=1e-3)
    np.testing.assert_allclose(other.residuals[data.index] / scale, fit.residuals, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("component", COMPONENTS)
def test_a_missing_value_or_a_zero_weight_drops_the_row(component):
    data = simulated(1, 8, 8).assign(t=np.tile(range(8), 8))
    model = bmx.Model(
        "y ~ s(x, knots=3) + (1 | g)" if component in ("gaussian", "S", "AR") else "y ~ x + (1 | g)",
        data,
        weights="w",
        **COMPONENTS[component],
    )
    with pytest.warns(bmx.BayesmixWarning, match="Dropped 1 of 63"):
        spoilt = model.replace(data=data.assign(x=data.x.mask(data.index == 5), w=data.w.mask(data.index == 9, 0)))
    np.testing.assert_allclose(spoilt.fit().fitted, model.replace(data=data.drop([5, 9])).fit().fitted)
