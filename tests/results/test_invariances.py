"""The same model gives the same answers under another baseline or origin, as a table, and as a wider family's limit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmix as bmx
from bayesmix.components.family_names import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
TRIALS = 10
NEW = pd.DataFrame({"a": ["A", "C"], "x": [-1.0, 2.0], "g": [0, -1], "n": TRIALS})
QUICK = ("gaussian", "poisson", "cumulative", "hurdle_gamma")


def grouped(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"g": np.arange(180) // 12, "a": np.tile(list("ABC"), 60), "x": rng.normal(size=180), "n": TRIALS}
    )
    return rng, data, (0.4 * data.x + 0.5 * (data.a == "B") + 0.6 * rng.normal(size=15)[data.g]).to_numpy()


def model_of(name, seed):
    rng, data, eta = grouped(seed)
    positive = rng.gamma(3, np.exp(1 + eta) / 3)
    share = rng.beta(6 * special.expit(eta), 6 * special.expit(-eta)).clip(1e-6, 1 - 1e-6)
    base = name.removeprefix("zero_inflated_").removeprefix("hurdle_")
    y = {
        "gaussian": np.log(positive),
        "beta": share,
        "bernoulli": rng.binomial(1, share),
        "cumulative": np.digitize(eta + rng.logistic(size=180), [-1, 0, 1.5]),
        **dict.fromkeys(["gamma", "lognormal", "weibull"], positive),
        **dict.fromkeys(["binomial", "beta_binomial"], rng.binomial(TRIALS, share)),
    }.get(base, rng.poisson(positive))
    y = y if base == name else y * (rng.random(180) < 0.7)
    response = "p(y, n)" if base in ("binomial", "beta_binomial") else "y"
    return bmx.Model(f"{response} ~ a + x + (1 | g)", data.assign(y=y), name)


def answers(fit, new=NEW):
    return [
        [fit.loglik, bmx.icc(fit), *bmx.r2(fit)],
        bmx.means(fit, "a").sort_index(key=lambda index: index.astype(str))[["estimate", "se"]],
        fit.predict(new, interval="mean"),
    ]


def assert_alike(ours, theirs, tolerance=1e-3):
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one, other, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in FAMILIES])
@settings(max_examples=2)
@given(seed=st.integers(0, 99), order=st.sampled_from(["CBA", "BCA"]), origin=st.sampled_from([-50, 2020]))
def test_baseline_and_origin(name, seed, order, origin):
    model = model_of(name, seed)
    data = model.data
    fit = model.fit()
    other = model.replace(data=data.assign(a=pd.Categorical(data.a, list(order)), x=data.x + origin)).fit()
    assert_alike(answers(fit), answers(other, NEW.assign(x=NEW.x + origin)))
    assert_allclose(fit.quantile_residuals(0), other.quantile_residuals(0), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(FAMILIES) - {"gaussian", "gamma"}))
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_a_table_of_counts_is_its_rows(name, seed):
    model = model_of(name, seed)
    data = model.data.assign(w=1 + (model.data.x > 0) + (model.data.g < 5))
    table = model.replace(data=data, weights="w").fit()
    assert_alike(answers(table), answers(model.replace(data=data.loc[data.index.repeat(data.w)]).fit()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("narrow", "wide"),
    [
        ("binomial", "beta_binomial"),
        ("binomial", "zero_inflated_binomial"),
        *(
            ("poisson", f"{zeros}{base}")
            for zeros in ("", "zero_inflated_")
            for base in ("negativebinomial", "nbinom1")
        ),
        ("poisson", "zero_inflated_poisson"),
        ("gamma", "hurdle_gamma"),
        ("lognormal", "hurdle_lognormal"),
    ],
)
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_a_wider_family_at_its_limit(narrow, wide, seed):
    rng, data, eta = grouped(seed)
    mild = rng.uniform(0.15, 0.85, 180)  # less spread than the narrow family's, and no zeros
    y = (
        stats.binom.ppf(mild, TRIALS, special.expit(1 + eta / 2))
        if narrow == "binomial"
        else stats.poisson.ppf(mild, np.exp(3 + eta))
    )
    formula = f"{'p(y, n)' if narrow == 'binomial' else 'y'} ~ a + x + (1 | g)"
    fits = [bmx.Model(formula, data.assign(y=y), name).fit() for name in (narrow, wide)]
    assert_alike(*map(answers, fits), tolerance=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_the_icc_of_trials_is_that_of_their_rows(link):
    rng, data, eta = grouped(0)
    data["y"] = rng.binomial(TRIALS, special.expit(eta / 2 - 2))
    rows = data.loc[data.index.repeat(TRIALS)]
    rows = rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows.y))
    trials = bmx.Model("p(y, n) ~ x + (1 | g)", data, bmx.Binomial(link)).fit()
    assert bmx.icc(trials) == pytest.approx(
        bmx.icc(bmx.Model("y ~ x + (1 | g)", rows, bmx.Bernoulli(link)).fit()), 1e-3
    )
