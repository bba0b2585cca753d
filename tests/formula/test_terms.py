"""Arguments of transforms mean what they do elsewhere, and what the data leave open gets a warning."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit

import bayesmix as bmx


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("scale(Days, center=5, scale=2)", "I((Days - 5) / 2)"),
        ("scale(Days, 1, 1)", "I(Days - 1)"),
        ("scale(Days, center=-2, scale=FALSE)", "I(Days + 2)"),
        ("scale(Days, center=0)", "I(Days / sqrt(5130 / 179))"),
        ("scale(Days, center=np.min(Days), scale=9)", "I(Days / 9)"),
        ("scale(Days, ddof=0)", "I((Days - 4.5) / sqrt(8.25))"),
        ("standardize(Days, rescale=False)", "center(Days)"),
        ("scale(poly(Days, 2, raw=TRUE), scale=False)", "center(Days) + center(Days^2)"),
        ("log(Days + 1, 2)", "log2(Days + 1)"),
        ("log(Days + 1, base=10)", "log10(Days + 1)"),
        ("bs(Days, knots=[6, 3])", "bs(Days, knots=[3, 6])"),
        ("factor(Days % 3, [2, 0, 1])", "C(Days % 3, levels=[2, 0, 1])"),
    ],
)
@pytest.mark.filterwarnings("ignore:The formula's min")
def test_arguments_of_transforms(sleep, term, same):
    fit, expected = (bmx.Model(f"Reaction ~ {text}", sleep).fit() for text in (term, same))
    np.testing.assert_allclose(fit.fixed, expected.fixed)
    np.testing.assert_allclose(fit.predict(sleep[3:5]), fit.fitted[3:5])


@pytest.mark.parametrize(
    ("term", "message"),
    [("scale(Days, scale='no')", "counts as True"), ("Days + Days**2", r"I\(Days\^2\)"), ("exp(Days)^2", r"I\(exp")],
)
def test_terms_that_are_probably_not_meant(sleep, term, message):
    with pytest.warns(bmx.BayesmixWarning, match=message):
        bmx.Model(f"Reaction ~ {term}", sleep)
    bmx.Model("Reaction ~ (Days + Subject)^2 + I(Days^2)", sleep)


@pytest.mark.parametrize(
    "term", ["f", "C(f)", "`f f`", "C(`f f`, Sum)", "factor(f, ['b', 'a'])", "Days:f", "I(f + 'x')"]
)
def test_an_unseen_level_is_an_error(sleep, term):
    fit = bmx.Model(f"Reaction ~ {term}", sleep.assign(**dict.fromkeys(["f", "f f"], ["a", "b"] * 90))).fit()
    fit.predict({"f": ["b"], "f f": ["b"], "Days": [1]})
    with pytest.raises(ValueError, match="does not know: 'c"):
        fit.predict({"f": ["c"], "f f": ["c"], "Days": [1]})


@pytest.mark.parametrize("empty", ["Au", "Av", "Cv"])
@pytest.mark.parametrize("terms", ["a * b", "0 + a:b", "C(a, Sum) * b"])
def test_a_prediction_for_an_empty_cell(terms, empty):
    cells = pd.DataFrame([(a, b) for a in "ABC" for b in "uv"], columns=["a", "b"])
    is_empty = cells.a + cells.b == empty
    with pytest.warns(bmx.BayesmixWarning, match="Dropped"):
        fit = bmx.Model(f"y ~ {terms}", pd.concat([cells[~is_empty]] * 4).assign(y=np.sin(range(20)))).fit()
    fit.predict(cells[~is_empty])
    with pytest.warns(bmx.BayesmixWarning, match=rf"not determine 1 of .* index {is_empty.argmax()}:.*:b'"):
        fit.predict(cells)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1.7e9, 3600), (0, 1e-9), (2020, 1 / 365)])
def test_a_prediction_that_breaks_a_collinearity(sleep, origin, unit):
    with pytest.warns(bmx.BayesmixWarning, match="Dropped"):
        fit = bmx.Model("Reaction ~ Days + Subject + t", sleep.assign(t=origin + unit * sleep.Days)).fit()
    days = np.array([0, 0.1, -50, 1e5])
    fit.predict({"Days": days, "Subject": 0, "t": origin + unit * days})
    with pytest.warns(bmx.BayesmixWarning, match="values of 'Days', 't'\\."):
        fit.predict({"Days": [1], "Subject": 0, "t": origin + unit * 1.01})


@pytest.mark.parametrize("options", ["", ", knots=[200, 400, 600, 700, 750, 800]", ", degree=1"])
@pytest.mark.parametrize("far", [20, 1e3, -1e5])
def test_knots_with_no_data(far, options):
    rng = np.random.default_rng(0)
    x = np.r_[1e3 if "[" in options else far, rng.uniform(size=299)]
    data = {"x": x, "y": np.sin(6 * x) + rng.normal(0, 0.2, 300)}
    with pytest.warns(bmx.BayesmixWarning, match=r"s\(x\) has no data in") as caught:
        bmx.Model(f"y ~ s(x{options})", data)
    advice = str(caught[0].message).partition("Give it ")[2].partition(", or")[0]
    fit = bmx.Model(f"y ~ s(x, {advice}{options * ('degree' in options)})", data).fit("reml")
    assert (fit.fitted - np.sin(6 * x))[1:].std() < 0.08


def test_knots_are_checked_for_each_curve_and_ordinary_gaps_pass(sleep):
    x = np.r_[np.linspace(0, 1, 179), 50]
    with pytest.warns(bmx.BayesmixWarning, match=r"s\(x\):f\[b\] has no data") as caught:
        bmx.Model("Reaction ~ s(x, by=f)", sleep.assign(x=x, f=["a", "b"] * 90))
    assert len(caught) == 1
    bmx.Model("Reaction ~ s(Days, knots=20)", sleep)
    for seed in range(20):
        bmx.Model("Reaction ~ s(x)", sleep.assign(x=np.random.default_rng(seed).normal(size=180)))


def test_a_factor_that_a_transform_made_missing(sleep):
    formula = "Reaction ~ Subject + C(sqrt(Days - 2))"
    with pytest.warns(bmx.BayesmixWarning, match=r"Dropped 36 .* in 'C\(sqrt"):
        fit = bmx.Model(formula, sleep).fit()
    assert_same_fit(fit, bmx.Model(formula, sleep[sleep.Days >= 2]).fit())
    with pytest.warns(bmx.BayesmixWarning, match="36 predictions are NaN"):
        np.testing.assert_allclose(fit.predict(sleep).dropna(), fit.fitted)
