"""Each named family beside the PyMC distribution that it declares."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import published

import bayesmix as bmx
from bayesmix.components.family_names import FAMILIES

RUN = {"random_seed": 0, "progressbar": False, "n_jobs": 1}
TRIALS = 8
CUTPOINTS = np.array([-1.0, 0.3, 1.5])
# Given the predictor and the family's parameters, whose defaults make the data.
DECLARED = {
    "beta": lambda e, nu=8.0: pm.Beta.dist(mu=special.expit(e), nu=nu),
    "beta_binomial": lambda e, nu=4.0: pm.BetaBinomial.dist(nu * special.expit(e), nu * special.expit(-e), TRIALS),
    "lognormal": lambda e, sigma=0.5: pm.LogNormal.dist(e, sigma),
    "weibull": lambda e, alpha=2.0: pm.Weibull.dist(alpha, np.exp(e) / special.gamma(1 + 1 / alpha)),
    "cumulative": lambda e, cutpoints=CUTPOINTS: pm.OrderedLogistic.dist(e, cutpoints),
    "nbinom1": lambda e, phi=1.5: pm.NegativeBinomial.dist(np.exp(e), np.exp(e) / phi),
    "zero_inflated_poisson": lambda e, psi=0.7: pm.ZeroInflatedPoisson.dist(psi, np.exp(e)),
    "zero_inflated_negativebinomial": lambda e, alpha=3.0, psi=0.6: pm.ZeroInflatedNegativeBinomial.dist(
        psi, np.exp(e), alpha
    ),
    "zero_inflated_nbinom1": lambda e, phi=1.0, psi=0.6: pm.ZeroInflatedNegativeBinomial.dist(
        psi, np.exp(e), np.exp(e) / phi
    ),
    "zero_inflated_binomial": lambda e, psi=0.7: pm.ZeroInflatedBinomial.dist(psi, TRIALS, special.expit(e)),
    "hurdle_poisson": lambda e, psi=0.7: pm.HurdlePoisson.dist(psi, np.exp(e)),
    "hurdle_negativebinomial": lambda e, alpha=2.0, psi=0.7: pm.HurdleNegativeBinomial.dist(psi, np.exp(e), alpha),
    "hurdle_gamma": lambda e, alpha=3.0, psi=0.7: pm.HurdleGamma.dist(psi, alpha, alpha / np.exp(e)),
    "hurdle_lognormal": lambda e, sigma=0.5, psi=0.7: pm.HurdleLogNormal.dist(psi, e, sigma),
}
RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"g": np.arange(300) // 20, "x": RNG.normal(size=300), "n": TRIALS})
ETA = (1 + 0.5 * DATA.x + RNG.normal(0, 0.5, 15)[DATA.g]).to_numpy()


def drawn(distribution, draws=1):
    return pm.draw(distribution, draws, random_seed=0, mode="FAST_COMPILE")


def test_every_name_is_covered():
    assert set(FAMILIES) - set(DECLARED) == {
        "gaussian",
        "bernoulli",
        "binomial",
        "poisson",
        "negativebinomial",
        "gamma",
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Pareto k|posterior variance)")
@pytest.mark.parametrize("name", DECLARED)
def test_a_family_is_its_distribution(name):
    data = DATA.assign(y=drawn(DECLARED[name](ETA)))
    has_trials = name.endswith("_binomial")
    model = bmx.Model(f"{'p(y, n)' if has_trials else 'y'} ~ x + (1 | g)", data, name)
    fit = pickle.loads(pickle.dumps(model.fit()))
    assert fit.fixed["x"] == pytest.approx(0.5, abs=3.5 * fit.fixed_se["x"])
    parameters = dict(fit.family_parameters) | ({"sigma": fit.sigma} if fit.sigma else {})
    parameters |= {"cutpoints": fit.fixed.to_numpy()[:3]} if name == "cumulative" else {}
    theirs = DECLARED[name](fit.predict(scale="link").to_numpy(), **parameters)
    assert fit.conditional_loglik == pytest.approx(pm.logp(theirs, data.y.to_numpy()).sum().eval(mode="FAST_COMPILE"))

    ours = fit.simulate(40, new_effects=False, random_seed=1).to_numpy()
    assert stats.ks_2samp(ours.ravel(), drawn(theirs, 10).ravel(), method="asymp").pvalue > 0.001
    errors = ours - fit.predict(data).to_numpy()[:, None] * (TRIALS if has_trials else 1)
    assert abs(errors.mean()) < 4 * stats.sem(errors, axis=None)

    draws = model.sample(150, chains=2, method="integrated", **RUN)
    assert bmx.loo(model, draws, refit=False).value == pytest.approx(bmx.caic(fit).value, abs=5)
    assert bmx.logo(model, posterior=draws).value == pytest.approx(bmx.maic(fit).value, abs=5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cumulative", "hurdle_negativebinomial"])
def test_the_pymc_model_has_the_same_likelihood(name):
    model = bmx.Model("y ~ x + (1 | g)", DATA.assign(y=drawn(DECLARED[name](ETA))), name)
    assert bmx.from_pymc(model.pymc).fit().loglik == pytest.approx(model.fit().loglik, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("link", "cdf"), [("probit", stats.norm.cdf), ("cloglog", stats.gumbel_l.cdf)])
def test_ordinal_labels_links_and_probabilities(link, cdf):
    labels = ["low", "some", "much", "all"]
    data = DATA.assign(y=pd.Categorical.from_codes(drawn(DECLARED["cumulative"](ETA)), labels, ordered=True))
    fit = bmx.Model("y ~ I(x + 2000)", data, bmx.Cumulative(link)).fit()
    assert list(fit.fixed.index[:2]) == ["cutpoint[low|some]", "cutpoint[some|much]"]
    below = cdf(fit.fixed.to_numpy()[:3] - fit.fixed.iloc[3] * (data.x.to_numpy()[:, None] + 2000))
    shares = fit.predict(data, scale="probabilities")
    assert list(shares) == labels
    assert_allclose(shares, np.diff(below, prepend=0, append=1), atol=1e-8)
    assert_allclose(fit.fitted, shares @ np.arange(1, 5))


def test_two_categories_are_a_logistic_regression():
    data = DATA.assign(y=1 * (ETA + RNG.logistic(size=300) > 1))
    ordinal, binary = (bmx.Model("y ~ x + (1 | g)", data, name).fit() for name in ("cumulative", "bernoulli"))
    assert_allclose(ordinal.fixed * [-1, 1], binary.fixed, atol=1e-5)
    assert_allclose(ordinal.fixed_se, binary.fixed_se, rtol=1e-4)


def test_standard_errors_are_those_of_clmm_and_glmmtmb():
    case, data = published("wine_clmm")
    errors = bmx.Model(case["formula"], data, "cumulative").fit().fixed_se
    assert_allclose(errors, [0.6824, 0.6038, 0.8090, 0.9725, 0.5954, 0.5125], atol=2e-4)
    case, data = published("salamanders_zip")
    errors = bmx.Model(case["formula"], data, "zero_inflated_poisson").fit().fixed_se
    assert_allclose(errors, [0.2329, 0.2461, 0.2351, 0.2620], atol=2e-4)


@pytest.mark.slow
def test_the_log_link_gives_risk_ratios():
    data = pd.DataFrame({"y": [10, 30], "n": [100, 120], "x": [0, 1]})
    fit = bmx.Model("p(y, n) ~ x", data, bmx.Binomial("log")).fit()
    assert_allclose(np.exp(fit.fixed), [0.1, 2.5], rtol=1e-5)
    assert fit.fixed_se["x"] == pytest.approx(np.sqrt(1 / 10 - 1 / 100 + 1 / 30 - 1 / 120), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("beta", [0, 0.2, 0.5, 0.7], "strictly between 0 and 1"),
        ("beta", [1, 0.2, 0.5, 0.7], "strictly between 0 and 1"),
        ("lognormal", [0, 1, 2, 3], "positive numbers"),
        ("beta_binomial", [0, 1, 1, 0], "several trials"),
        ("cumulative", list("abca"), "no order.*ordered=True"),
        ("cumulative", pd.Categorical(list("abca")), "no order"),
        ("cumulative", pd.Categorical(list("abda"), list("abcd"), ordered=True), "category 'c'"),
        ("hurdle_gamma", [-1, 0, 2, 3], "zeros and positive"),
        ("hurdle_poisson", [0, 1, 1, 0], "bernoulli"),
        ("hurdle_poisson", [0, 0, 2, 3], "level has only zeros"),
    ],
)
def test_responses_that_do_not_suit(name, y, message):
    with pytest.raises(ValueError, match=message):
        bmx.Model("y ~ f", {"y": y, "f": list("aabb")}, name)


def test_a_skipped_rating_is_named():
    with pytest.warns(bmx.BayesmixWarning, match="category 3"):
        bmx.Model("y ~ 1", {"y": [1, 2, 4, 5, 1, 2, 4, 5]}, "cumulative")
