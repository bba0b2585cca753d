"""Leave-one-group-out, against exact refits and brute-force integrals."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import INTERCEPT, simulated

import bayesmix as bmx

pytestmark = pytest.mark.filterwarnings("ignore:.*(posterior variance|Pareto k):bayesmix.BayesmixWarning")
QUICK = {"method": "laplace", "chains": 2, "random_seed": 0}


@pytest.mark.slow
@pytest.mark.xdist_group("nuts")
def test_logo_agrees_with_exact_refits_on_sleepstudy(sleep):
    priors = {"Intercept": pm.Flat.dist(), "Days": pm.Flat.dist()}
    priors |= {"Subject_sd": pm.HalfNormal.dist(100), "sigma": pm.HalfNormal.dist(100)}
    model = bmx.Model(INTERCEPT, sleep, priors=priors)
    y = sleep.Reaction.to_numpy().reshape(18, 10)
    x = np.column_stack([np.ones(10), np.arange(10)])
    sds, sigmas = (
        axis.ravel()[:, None, None] for axis in np.meshgrid(np.linspace(10, 110, 60), np.linspace(22, 42, 50))
    )
    precisions = np.linalg.inv(sds**2 + sigmas**2 * np.eye(10))

    def evidence(rows):
        """An exact refit: the flat coefficients integrated in closed form, and the two SDs on a grid."""
        information = len(rows) * x.T @ precisions @ x
        scores = x.T @ precisions @ rows.sum(axis=0)
        explained = np.sum(scores * np.linalg.solve(information, scores[:, :, None])[:, :, 0], axis=1)
        logdets = len(rows) * np.linalg.slogdet(precisions / (2 * np.pi))[1] - np.linalg.slogdet(information)[1]
        prior = -np.ravel(sds**2 + sigmas**2) / 100**2
        return special.logsumexp((logdets - np.einsum("ja,gab,jb->g", rows, precisions, rows) + explained + prior) / 2)

    exact = -2 * np.array([evidence(y) - evidence(np.delete(y, j, axis=0)) for j in range(18)])
    sample = {"chains": 2, "draws": 1500, "tune": 500}
    posterior = model.sample(**sample, random_seed=0, n_jobs=1, progressbar=False)
    result = bmx.logo(model, posterior=posterior)
    assert result.value == pytest.approx(exact.sum(), abs=3 * result.mc_se)
    assert_allclose(result.pointwise, exact, atol=0.6)
    assert bmx.logo(model, posterior=posterior, method="waic").value == pytest.approx(exact.sum(), abs=2)

    worst = result.pareto_k.nlargest(2)
    redone = bmx.logo(
        model, posterior=posterior, refit=worst.mean(), sample=sample, random_seed=0, n_jobs=1, progressbar=False
    )
    assert (redone.pointwise != result.pointwise).sum() == 1
    assert redone.pointwise[worst.index[0]] == pytest.approx(exact[result.pareto_k.argmax()], abs=0.6)


def first_draw(model, **options):
    """Each group's log-likelihood when all draws are the same, so that no weighting is involved."""
    posterior = model.sample(2, **QUICK)
    for values in posterior.posterior.data_vars.values():
        values.values[:] = values.values[0, 0]
    draw = {name: values.values[0, 0] for name, values in posterior.posterior.data_vars.items()}
    return draw, -bmx.logo(model, posterior=posterior, method="waic", **options).pointwise.to_numpy() / 2


def test_nested_effects_and_correlated_errors_are_integrated_exactly():
    data = simulated(0, 6, 8).assign(part=np.tile([0, 0, 0, 1, 1, 1, 2, 2], 6), t=np.tile(range(8), 6))
    data["series"] = 3 * data.g + data.part
    draw, found = first_draw(bmx.Model("y ~ 1 + (1 | g/part)", data, errors=bmx.AR(time="t", group="series")))
    same = np.equal.outer(*[data.part[:8].to_numpy()] * 2)
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    covariance = draw["g_sd"] ** 2 + same * (draw["part:g_sd"] ** 2 + draw["sigma"] ** 2 * draw["ar1"] ** lags)
    assert_allclose(
        found,
        stats.multivariate_normal(np.full(8, draw["Intercept"]), covariance).logpdf(data.y.to_numpy().reshape(6, 8)),
    )


def test_counts_are_integrated_by_quadrature_given_a_crossed_factor():
    data = simulated(0).assign(y=lambda frame: np.round(np.exp(frame.y / 2)))
    draw, found = first_draw(bmx.Model("y ~ 1 + (1 | g) + (1 | h)", data, "poisson"), group="g")
    grid = np.linspace(-8, 8, 1601)
    means = np.exp(draw["Intercept"] + draw["h_effects"][data.h] + draw["g_sd"] * grid)
    by_group = stats.poisson.logpmf(data[["y"]].to_numpy(), means).reshape(8, 5, -1).sum(axis=1)
    assert_allclose(found, special.logsumexp(by_group + stats.norm.logpdf(grid), axis=1) + np.log(0.01), atol=1e-5)


def test_table_pairs_the_criteria_by_what_they_predict(sleep):
    models = {"none": bmx.Model("Reaction ~ Days", sleep.iloc[::-1]), "intercept": bmx.Model(INTERCEPT, sleep)}
    models["t"] = models["intercept"].replace(family=bmx.StudentT(4, "cluster"))
    options = {"sample": {"method": "laplace", "draws": 100}}
    result = bmx.compare(models, ["maic", "logo", "mwaic", "caic", "loo"], options=options, random_seed=0)
    assert result.predicts.tolist() == ["new groups"] * 3 + ["the same groups"] * 2
    assert_allclose(result.table["logo"][1:], result.table["maic"][1:], atol=10)
    assert result.results["logo"]["none"].pointwise.idxmax() in (309, 337)
    with pytest.raises(ValueError, match="group="):
        bmx.logo(models["none"])
