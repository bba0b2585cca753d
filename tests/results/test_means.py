"""Marginal means of transformed responses and nested factors, and Tukey's adjustment."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmix as bmx
from bayesmix.numerics.studentized_range import StudentizedRange

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(120) // 12, "a": np.tile(list("ABC"), 40), "x": RNG.normal(size=120)})
DATA["y"] = np.exp(2 + 0.4 * (DATA.a == "B") + 0.3 * RNG.normal(size=10)[DATA.g] + 0.3 * RNG.normal(size=120))
DATA["dry mass"] = DATA.y
DATA["area"] = RNG.uniform(1, 2, 120)
LIMITS = ["estimate", "lower", "upper"]


def fitted(response, data=DATA, terms="a"):
    return bmx.Model(f"{response} ~ {terms} + (1 | g)", data).fit("reml")


@pytest.mark.parametrize(
    ("response", "inverse"),
    [
        ("log(y)", np.exp),
        ("np.log10(`dry mass`)", lambda z: 10**z),
        ("log(y + 1)", np.expm1),
        ("log(y / area)", np.exp),
        ("sqrt(y)", np.square),
        ("I(1 / y)", np.reciprocal),
        ("I(y^0.25)", lambda z: z**4),
        ("scale(y)", lambda z: DATA.y.mean() + DATA.y.std() * z),
        ("I(y - area)", np.positive),
    ],
)
def test_a_transform_of_the_response_is_undone(response, inverse):
    fit = fitted(response)
    expected = inverse(bmx.means(fit, "a")[LIMITS].to_numpy())
    expected[:, 1:].sort(axis=1)
    assert_allclose(bmx.means(fit, "a", scale="response")[LIMITS], expected, rtol=1e-9)


def test_contrasts_of_a_transformed_response():
    lognormal = bmx.contrasts(bmx.Model("y ~ a + (1 | g)", DATA, "lognormal").fit(), "a", scale="response")
    ratios = bmx.contrasts(fitted("log2(y)"), "a", scale="response")
    assert list(ratios.index) == ["A / B", "A / C", "B / C"]
    assert_allclose(ratios.estimate, lognormal.estimate, rtol=1e-6)
    plain, scaled = (bmx.contrasts(fitted(response), "a", scale="response") for response in ("y", "scale(y)"))
    assert_allclose(scaled[LIMITS], plain[LIMITS], rtol=1e-5)
    with pytest.warns(bmx.BayesmixWarning, match="stay on the scale of 'sqrt"):
        bmx.contrasts(fitted("sqrt(y)"), "a", scale="response")
    with pytest.warns(bmx.BayesmixWarning, match="has no inverse"):
        bmx.means(fitted("sin(y)"), "a", scale="response")


def test_a_summary_in_the_formula_is_warned_of():
    with pytest.warns(bmx.BayesmixWarning, match=r"mean\(\) is taken from the new data"):
        bmx.means(fitted("y", terms="a + I(x - np.mean(x))"), "a")


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("terms", "labels"), [("type / strain", "abcdef"), ("type + strain", "abcdef"), ("type / strain", "121231")]
)
def test_nested_factors_share_their_parents_weight(terms, labels):
    data = DATA.assign(type=np.tile(list("PPQQQR"), 20), strain=np.tile([f"s{own}" for own in labels], 20))
    data["a"] = np.tile(np.repeat(list("AB"), 6), 10)
    fit = fitted("y", data, f"a + {terms}")
    by_type = data.groupby("type").y.mean()
    assert_allclose(bmx.means(fit, "type").estimate, by_type)
    assert bmx.means(fit, "a").estimate.mean() == pytest.approx(by_type.mean())


@pytest.mark.filterwarnings("ignore:Dropped")
def test_an_empty_cell_of_crossed_factors_stays_unknown():
    data = DATA.assign(b=np.where(DATA.x > 0, "u", "v")).query("not (a == 'A' and b == 'u')")
    with pytest.warns(bmx.BayesmixWarning, match="do not determine 'A'"):
        assert bmx.means(fitted("y", data, "a * b"), "a").estimate.isna().tolist() == [True, False, False]


def test_beyond_a_hurdle_the_mean_is_that_before_truncation():
    counts = np.random.default_rng(1).poisson(1.2, 120)
    fit = bmx.Model("y ~ a", DATA.assign(y=counts), "hurdle_poisson").fit()
    mean = bmx.means(fit, "a", scale="response").estimate
    assert_allclose(mean / -np.expm1(-mean), pd.Series(counts)[counts > 0].groupby(DATA.a).mean(), rtol=1e-6)


def test_ordinal_means_are_measured_from_the_cutpoints():
    fit = bmx.Model("k ~ a + (1 | g)", DATA.assign(k=np.digitize(DATA.y, [6, 8, 11])), "cumulative").fit()
    weights = np.hstack([np.full((3, 3), -1 / 3), np.eye(3)[:, 1:]])
    expected = weights @ fit.fixed, np.sqrt(np.diag(weights @ fit.fixed_covariance @ weights.T))
    assert_allclose(bmx.means(fit, "a")[["estimate", "se"]].T, expected, rtol=1e-5)


@pytest.mark.parametrize("n_values", [3, 40])
def test_the_studentized_range_is_scipys(n_values):
    q, df = np.array([[0.5, 4, 30, 5, 3, 7], [3, 1, 2.5, 17, 400, np.inf]])
    ranges = StudentizedRange(n_values)
    assert_allclose(ranges.tail(q, df), stats.studentized_range.sf(q, n_values, df), rtol=1e-5)
    assert_allclose(stats.studentized_range.cdf(ranges.quantile(0.95, df), n_values, df), 0.95, atol=1e-6)


def test_far_out_the_range_of_two_is_a_t_variable():
    q, df = np.array([[30, 20, 1e4], [np.inf, 50, 3]])
    assert_allclose(StudentizedRange(2).tail(q, df), 2 * special.stdtr(df, -q / np.sqrt(2)), rtol=1e-4)
