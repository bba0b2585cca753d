"""A hint names what was meant, or nothing."""

import re

import pymc as pm
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix.comparison.contest import CRITERIA
from bayesmix.components.family_names import FAMILIES
from bayesmix.components.links import LINKS
from bayesmix.support.messages import unknown

CASES = [
    ("family", FAMILIES, "multinomial trinomial quasipoisson quasibinomial t", None),
    ("family", FAMILIES, "inverse_gaussian exgaussian gumbel geometric", None),
    ("family", FAMILIES, "betabinomial", "beta_binomial"),
    ("family", FAMILIES, "ordinal", "cumulative"),
    ("family", FAMILIES, "negative_binomial NegativeBinomial nbinomial negbinomial nb", "negativebinomial"),
    ("family", FAMILIES, "normal Gaussian gausian guassian gauss", "gaussian"),
    ("family", FAMILIES, "poison pois possion oisson", "poisson"),
    ("link", LINKS, "loglog cauchit log10 log1p softplus inverse_squared", None),
    ("link", ["logit", "probit", "cloglog"], "log identity", None),
    ("link", ["log", "sqrt", "identity"], "logit probit cloglog", None),
    ("link", LINKS, "logistic logti", "logit"),
    ("method", ["ml", "reml", "map", "joint"], "em mcmc gee pql laplace nuts ols", None),
    ("method", ["ml", "reml", "map", "joint"], "ML mle", "ml"),
    ("criterion", CRITERIA, "dic aicc wbic gcv qaic mbic r2", None),
    ("criterion", CRITERIA, "AIC", "maic"),
    ("criterion", CRITERIA, "looic loocv psis", "loo"),
    ("column", ["weight", "x1", "x2", "y", "sex", "Reaction"], "height x3 z age Region", None),
    ("column", ["weight", "x1", "Reaction "], "reaction Reacton react", "Reaction "),
    ("keyword", ["n_jobs", "random_seed", "method"], "seed random_state randomseed", "random_seed"),
    ("keyword", ["family", "errors", "effects", "weights"], "offset subset formula2", None),
]


@pytest.mark.parametrize(("kind", "valid", "names", "meant"), CASES)
def test_hints(kind, valid, names, meant):
    for name in names.split():
        hint = re.search(r"Did you mean '(.*)'\?", unknown(kind, name, valid))
        assert (hint and hint[1]) == meant, name


def test_a_tie_names_both():
    assert "Did you mean 'x1' or 'x2'?" in unknown("column", "x", ["x1", "x2", "y"])


def test_the_advice_for_another_family_works(sleep):
    with pytest.raises(ValueError, match=r"Unknown family 'gumbel'\. Choose") as caught:
        bmx.Model("Reaction ~ 1", sleep, "gumbel")
    family = eval(re.search(r"Family\(.*\)", str(caught.value))[0], {"Family": bmx.Family, "pm": pm})
    fit = bmx.Model("Reaction ~ 1", sleep, family).fit()
    assert fit.fixed.item() == pytest.approx(stats.logistic.fit(sleep.Reaction)[0], abs=1e-2)
