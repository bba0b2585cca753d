"""Formulas and error structures as R users type them."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, published, simulated

import bayesmix as bmx
from bayesmix.support.messages import silenced

PUBLISHED = """dyestuff_bare_bar orthodont_dummy sleep_ns sleep_poly_raw sleep_dot oats_ordered dialyzer_varpower
ovary_ar1 orthodont_corsymm owls_zinb1 owls_zip salamanders_zip salamanders_hurdle petrol_beta wine_clmm gamm_te
gamm_ar1 gam_rail_re gamm_fs cbpp_relevel oats_in kb07_maximal"""
DATA = simulated(0, 8, 8).assign(f=lambda frame: np.array(list("abcd"))[frame.h]).drop(columns="eta")


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED.split())
def test_published_models(name):
    case, data = published(name)
    with silenced():
        model = eval(f"bmx.Model(formula, data, {case['options']})", case | {"bmx": bmx, "pm": pm, "data": data})
        fit = model.fit(case["fit"].strip('"') or "ml")
        assert np.isfinite(bmx.caic(fit).value)
    assert fit.loglik == pytest.approx(case["loglik"], abs=case.get("tolerance", 0.01))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("1 | g", "(1 | g)"),
        (". - g - h + (1 | g)", "x + w + f + (1 | g)"),
        ("f + x %in% f", "f + f:x"),
        ("I(f %in% c('a', 'b')) + x", "I(h < 2) + x"),
        ("ordered(h)", "C(h)"),
        ("as.factor(h)", "C(h)"),
        ("relevel(f, ref = 'c')", "factor(f, ['c', 'a', 'b', 'd'])"),
        ("relevel(factor(h), '2')", "factor(h, c(2, 0, 1, 3))"),
        ("dummy(f)", "f"),
        ("(0 + dummy(h, 2) | g)", "(0 + I(1.0 * (h == 2)) | g)"),
        ("poly(x, 2, raw = TRUE)", "x + I(x^2)"),
        ("s(g, bs = 're') + s(x, g, bs = 're')", "(x || g)"),
        ("s(x, k = 8, bs = 'ps')", "s(x, knots=4)"),
        ("s(x, k = 8, bs = 'cr')", "s(x, knots=4, spacing='quantile')"),
    ],
)
def test_the_same_model_and_the_same_predictions(typed, meant):
    fit, expected = (bmx.Model(f"y ~ {right}", DATA).fit() for right in (typed, meant))
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(DATA[5:6]), expected.fitted[5:6], rtol=1e-5)


def test_natural_splines_span_the_truncated_power_form_and_go_on_straight():
    knots = np.quantile(DATA.x, [0, 1 / 3, 2 / 3, 1])
    x = np.append(DATA.x, [-9, 5, 7])
    cubes = [((x - knot).clip(0) ** 3 - (x - knots[-1]).clip(0) ** 3) / (knots[-1] - knot) for knot in knots[:-1]]
    columns = np.column_stack([np.ones(len(x)), x, cubes[0] - cubes[2], cubes[1] - cubes[2]])
    expected = columns @ np.linalg.lstsq(columns[:64], DATA.y)[0]
    assert_allclose(bmx.Model("y ~ ns(x, 3)", DATA).fit().predict({"x": x}), expected)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x + w + (1 | g)", ". ~ . - x", "y ~ w + (1 | g)"),
        ("y ~ x + (1|g)", "~ . - (1 | g) + (x | g)", "y ~ x + (x | g)"),
        ("y ~ x * w", ". ~ . - x:w", "y ~ x * w - x:w"),
        ("y ~ x + x * w", ". ~ . - x", "y ~ x * w - x"),
        ("y ~ x", "exp(.) ~ . - x", "exp(y) ~ 1"),
        ("y ~ 1 | g", "w ~ . + x", "w ~ (1 | g) + x"),
        ("y ~ x + w + (1 | g)", ". ~ .^2", "y ~ (x + w)^2 + (1 | g)"),
        ("y ~ x", "y ~ I(0.5 * w)", "y ~ I(0.5 * w)"),
    ],
)
def test_replace_updates(old, change, new):
    assert bmx.Model(old, DATA).replace(change).formula == new


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bmx.Model("y ~ relevel(f, 'z')", DATA), "no level 'z'.*'a'"),
        (lambda: bmx.Model("y ~ ns(h, 9)", DATA), "Lower df"),
        (lambda: bmx.Model("y ~ x + 1 | g", DATA), "own parentheses"),
        (lambda: bmx.Model("y ~ .", DATA[["y"]]), "there are none"),
        (lambda: bmx.Model("y ~ s(x, k=5, knots=3)", DATA), "has both"),
        (lambda: bmx.Model("y ~ s(x, bs='cc')", DATA), "bs"),
        (lambda: bmx.Model("y ~ x", DATA).replace(". ~ . - (1 | g)"), "not a term"),
        (lambda: bmx.Model("y ~ dummy(f)", DATA).fit().predict({"f": ["z"]}), "does not know"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
