"""Tensor products, varying coefficients and random curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmix as bmx

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(size=(600, 2)), columns=["a", "b"]).assign(g=np.arange(600) // 30)
NOISE = RNG.normal(0, 0.1, 600)


def test_a_surface_is_recovered_in_any_units():
    truth = np.sin(3 * DATA.a) * np.cos(4 * DATA.b) + DATA.a**2
    data = DATA.assign(y=truth + NOISE)
    fit = bmx.Model("y ~ te(a, b, k=c(6, 7))", data).fit()
    assert np.std(fit.predict(data) - truth) < 0.025
    moved = bmx.Model("y ~ s(a, k=6) + s(b, k=7) + ti(b, a, k=[7, 6])", data.assign(a=2000 + 30 * data.a)).fit()
    assert_allclose(moved.fitted, fit.fitted, atol=1e-4)
    with pytest.raises(ValueError, match="interaction"):
        bmx.smooth_curve(fit, "s(a)")


def test_a_varying_coefficient():
    data = DATA.assign(y=np.sin(5 * DATA.a) * (4 * DATA.b - 1) + NOISE, z=4 * DATA.b - 1)
    fit = bmx.Model("y ~ s(a, by=z)", data).fit()
    curve = bmx.smooth_curve(fit)
    assert_allclose(curve["estimate"], np.sin(5 * curve.index), atol=0.06)
    one, none = (fit.predict({"a": curve.index, "z": z}).to_numpy() for z in (1, 0))
    assert_allclose(one - none, curve["estimate"], atol=1e-9)
    whole = data.assign(z=np.round(data.z))
    assert [len(bmx.Model(f"y ~ s(a, by={by})", whole).random_effects) for by in ("z", "I(z)")] == [5, 1]


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_random_curves_belong_to_their_groups():
    own = RNG.normal(size=20)[DATA.g] * np.sin(6 * DATA.a)
    data = DATA.assign(y=DATA.a + own + NOISE)
    fit = bmx.Model("y ~ a + s(a, g, bs='fs', k=7)", data).fit()
    assert np.std(fit.predict(data) - DATA.a - own) < 0.06
    line = fit.fixed["Intercept"] + fit.fixed["a"] * data.a
    assert_allclose(fit.predict(include_random=False), line)
    with pytest.warns(bmx.BayesmixWarning, match="new levels"):
        assert_allclose(fit.predict(data.assign(g=99)), line)
    assert np.std(fit.simulate(200, random_seed=0).mean(axis=1) - line) < 0.1
    logo = bmx.logo(fit, sample={"draws": 100}, random_seed=0, progressbar=False)
    assert logo.value == pytest.approx(bmx.maic(fit).value, abs=10)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(a, b)", "te"),
        ("te(a, a)", "different"),
        ("te(a, b, k=[4])", "entry for each"),
        ("te(a, b, by=g)", "for s"),
        ("s(a, bs='fs')", "Random curves are"),
        ("te(a, b):g", "term of its own"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        bmx.Model(f"b ~ {term}", DATA)
