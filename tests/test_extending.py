"""A family, an error structure and a criterion from outside the package, each stated in one place."""

from types import MappingProxyType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from support import INTERCEPT, SLOPE

import bayesmix as bmx
from bayesmix.components.errors import ErrorStructure
from bayesmix.components.family import Likelihood
from bayesmix.core.parameters import Parameter


class Logistic(Likelihood):
    name = "logistic"
    distribution = pm.Logistic
    link = "identity"
    parameters = MappingProxyType({"sigma": Parameter(0.0, np.inf, has_units=True)})
    is_location = True

    def arguments(self, predictor, rows, parameters):
        return {"mu": predictor, "s": parameters["sigma"]}

    def refusals(self):
        return {**super().refusals(), "smooths": "This toy takes no smooths."}


class Cauchy(ErrorStructure):
    time = "Days"
    group = "Subject"

    def parameters(self, lags, strata, longest):
        return {"reach": Parameter(0.0, np.inf, typical=1.0)}

    def covariance(self, features, parameters, largest):
        return pt.reciprocal(1 + features / parameters[0])


def hannan_quinn(fit):
    df = bmx.maic(fit).df
    value = -2 * fit.loglik + 2 * df * np.log(np.log(fit.n_obs))
    return bmx.Criterion(
        name="HQ", method="HQ", value=value, df=df, loglik=fit.loglik, n_obs=fit.n_obs, predicts="new groups"
    )


def maximum(loglik, start):
    return -optimize.minimize(lambda values: -loglik(values), start, method="Nelder-Mead", tol=1e-9).fun


def test_a_family(sleep):
    best = maximum(lambda v: stats.logistic.logpdf(sleep.Reaction, v[0] + v[1] * sleep.Days, v[2]).sum(), [250, 10, 25])
    assert bmx.Model("Reaction ~ Days", sleep, Logistic()).fit().loglik == pytest.approx(best, abs=1e-6)
    with pytest.raises(ValueError, match="toy takes no smooths"):
        bmx.Model("Reaction ~ s(Days, knots=3)", sleep, Logistic())


def test_an_error_structure(sleep):
    days = np.arange(10)
    series = sleep.Reaction.to_numpy().reshape(18, 10)

    def loglik(v):
        covariance = v[2] ** 2 / (1 + abs(days[:, None] - days) / v[3])
        return stats.multivariate_normal(v[0] + v[1] * days, covariance).logpdf(series).sum()

    fit = bmx.Model("Reaction ~ Days", sleep, errors=Cauchy()).fit()
    assert fit.loglik == pytest.approx(maximum(loglik, [250, 10, 45, 3]), abs=1e-5)


@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
def test_all_three_compare(sleep):
    models = {
        "logistic": bmx.Model(INTERCEPT, sleep, Logistic()),
        "cauchy": bmx.Model("Reaction ~ Days", sleep, errors=Cauchy()),
        "slope": bmx.Model(SLOPE, sleep),
    }
    options = {"sample": {"method": "laplace", "draws": 25}}
    result = bmx.compare(models, ["caic", "waic", hannan_quinn], options=options, random_seed=0)
    assert result.table.notna().all(axis=None)
    assert result.table.loc["slope", "hannan_quinn"] == pytest.approx(1751.939 + 12 * np.log(np.log(180)), abs=1e-3)
    assert "hannan_quinn" in repr(result)
