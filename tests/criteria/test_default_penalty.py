"""Where the published penalties mislead: a pole, an effect for each row, and few rows for each effect."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import SLOPE, simulated

import bayesmix as bmx
from bayesmix.comparison import criteria_by_name
from bayesmix.support.messages import Broken, silenced


def binary_pairs(seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(range(40), 2)
    x = rng.normal(size=80)
    y = rng.binomial(1, special.expit(x + rng.normal(0, 3, 40)[g]))
    return bmx.Model("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, "bernoulli")


@pytest.mark.slow
def test_the_default_has_no_pole():
    with silenced():
        fits = [binary_pairs(seed).fit() for seed in range(25)]
        pairs = [(bmx.caic(fit), bmx.caic(fit, "yu_yau")) for fit in fits]
    assert all(10 < default.df < 36 for default, _ in pairs)
    assert any(abs(published.df - default.df) > 5 for default, published in pairs)
    for default, published in pairs:
        assert (default.method == "derivative") == published._is_broken
        assert published._is_broken or default.value == published.value


def test_the_derivative_agrees_with_refits(sleep, epil):
    fit = bmx.Model(SLOPE, sleep).fit()
    assert bmx.caic(fit, "derivative").df == bmx.caic(fit, "analytic").df
    fit = bmx.Model("y ~ log(base) + (1 | subject)", epil[:100].assign(y=epil.y + 3), "poisson").fit()
    assert bmx.caic(fit, "derivative").df == pytest.approx(bmx.caic(fit, "stein", n_jobs=1).df, abs=0.7)


def test_a_broken_value_cannot_win(sleep, monkeypatch):
    def spoilt(fit, **options):
        found = bmx.caic(fit)
        return replace(found, value=-889.0, flags=(Broken("A pole."),)) if len(fit.fixed) == 1 else found

    monkeypatch.setattr(criteria_by_name, "caic", spoilt)
    models = {"flat": bmx.Model("Reaction ~ (1 | Subject)", sleep), "slope": bmx.Model(SLOPE, sleep)}
    result = bmx.compare(models, "caic")
    assert result.best["caic"] == "slope"
    assert result.details.loc[("caic", "flat"), ["value", "flags"]].tolist() == [-889, "A pole."]
    assert np.isnan(result.details.loc[("caic", "flat"), "weight"])
    assert "A pole." in str(result)
    with pytest.warns(bmx.BayesmixWarning, match="A pole"):
        assert "Days" in bmx.search(models["slope"], "caic", n_jobs=1).best.fixed


def test_an_effect_for_each_row_is_integrated_out(epil):
    data = epil.assign(row=range(236))
    fit = bmx.Model("y ~ log(base) + (1 | row)", data, "poisson").fit()
    found = bmx.caic(fit)
    sd = fit.hyperparameters.iloc[0]
    centres = fit.predict(include_random=False)

    def density(y, centre):
        return integrate.quad(lambda z: stats.poisson.pmf(y, centre * np.exp(sd * z)) * stats.norm.pdf(z), -7, 7)[0]

    expected = [np.log(density(*pair)) for pair in zip(data.y[:20], centres[:20], strict=True)]
    assert found.df == pytest.approx(3)
    assert_allclose(found.pointwise[:20], -2 * np.array(expected), atol=0.15)  # each also has its share of the df
    assert found.value == pytest.approx(bmx.maic(fit).value, abs=3)
    assert "'row' has an effect for each row" in found.notes[0]
    assert "no new row shares" in bmx.caic(fit, "yu_yau").flags[0]


@pytest.mark.slow
def test_two_models_of_overdispersion_nearly_tie(epil):
    data = epil.assign(row=range(236))
    formula = "y ~ log(base) + (1 | subject)"
    models = [bmx.Model(formula, data, "negativebinomial"), bmx.Model(f"{formula} + (1 | row)", data, "poisson")]
    result = bmx.compare(models, ["caic", "cv"], random_seed=1, n_jobs=1)
    assert result.table.diff().abs().max(axis=None) < 10
    assert result.details.loc["caic", "df"].diff().abs().max() < 1.5


@pytest.mark.parametrize(
    ("family", "n_groups", "size", "is_flagged"),
    [("gaussian", 50, 2, True), ("gaussian", 100, 5, False), ("poisson", 50, 2, False), ("bernoulli", 100, 5, True)],
)
def test_few_rows_are_flagged(family, n_groups, size, is_flagged):
    data = simulated(0, n_groups, size, slope_sd=0)
    rng = np.random.default_rng(0)
    drawn = {"poisson": rng.poisson(np.exp(data.eta)), "bernoulli": rng.binomial(1, special.expit(1.3 * data.eta - 1))}
    found = bmx.caic(bmx.Model("y ~ x + (1 | g)", data.assign(y=drawn.get(family, data.y)), family).fit())
    assert any("Use LOO" in flag for flag in found.flags) == is_flagged


def test_calibration_finds_the_exact_optimism_of_a_regression():
    rng = np.random.default_rng(0)
    fit = bmx.Model("y ~ a + b + c", pd.DataFrame(rng.normal(size=(20, 4)), columns=list("yabc"))).fit()
    found = bmx.caic(fit, "calibrated", n=1500, random_seed=0, n_jobs=1)
    assert found.df == pytest.approx(5 * 20 / (20 - 6), abs=2 * found.mc_se)  # Hurvich and Tsai (1989)
    assert found.mc_se < 0.4
