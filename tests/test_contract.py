"""One model as a formula, as a hand-written graph and in Bambi: every public operation gives the same answer.

By ML all three reach the structured solver. By MAP the two graphs reach the general one, so the back ends meet here.
"""

import functools
import inspect
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from examples import ROOT
from numpy.testing import assert_allclose

import bayesmix as bmx

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning"),
    pytest.mark.filterwarnings("ignore::Warning:bambi"),
    pytest.mark.xdist_group("contract"),
]
QUIET = {"random_seed": 1, "progressbar": False}
FORMULA = "y ~ x + f + (1 | g) + (1 | h)"
FAMILIES = {"normal": "gaussian", "count": "poisson"}
# The SDs' priors are tight enough to move the answers, so that a statement that ignored its own would fail.
SD_PRIOR = 0.3
WIDE = 100.0
NO_BAMBI = pytest.mark.skipif(sys.version_info < (3, 12), reason="Bambi for Python 3.11 breaks ArviZ")
OTHERS = ["graph", pytest.param("bambi", marks=NO_BAMBI)]
RESPONSES = ["normal", pytest.param("count", marks=pytest.mark.slow)]


def data_of(response):
    """Nine groups crossed with five."""
    rng = np.random.default_rng(3)
    g, h = np.divmod(np.arange(45), 5)
    x = rng.normal(1, 1, 45)
    f = rng.permutation(45) % 2
    predictor = 1 + 0.4 * x + 0.3 * f + rng.normal(0, 0.7, 9)[g] + rng.normal(0, 0.6, 5)[h]
    y = predictor + rng.normal(0, 0.5, 45) if response == "normal" else rng.poisson(np.exp(predictor))
    return pd.DataFrame({"y": y, "x": x, "f": np.array(["a", "b"])[f], "g": g, "h": h})


def as_formula(data, family):
    priors = {name: pm.Normal.dist(0, WIDE) for name in ("Intercept", "x", "f")}
    priors |= {name: pm.HalfNormal.dist(SD_PRIOR) for name in ("g_sd", "h_sd")}
    priors |= {"sigma": pm.HalfNormal.dist(1)} if family == "gaussian" else {}
    return bmx.Model(FORMULA, data, family, priors=priors)


def as_graph(data, family):
    """One factor is centred, and the other is not."""
    with pm.Model(coords={"g": range(9), "h": range(5)}) as graph:
        levels = pm.Normal("levels", pm.Normal("mean", 0, WIDE), pm.HalfNormal("g_sd", SD_PRIOR), dims="g")
        others = pm.Deterministic("others", pm.HalfNormal("h_sd", SD_PRIOR) * pm.Normal("z", dims="h"), dims="h")
        predictor = levels[data.g.to_numpy()] + others[data.h.to_numpy()]
        predictor += pm.Normal("x", 0, WIDE) * data.x.to_numpy() + pm.Normal("f", 0, WIDE) * (data.f == "b").to_numpy()
        if family == "gaussian":
            pm.Normal("y", predictor, pm.HalfNormal("sigma", 1), observed=data.y)
        else:
            pm.Poisson("y", pm.math.exp(predictor), observed=data.y)
    return bmx.from_pymc(graph)


def as_bambi(data, family):
    import bambi

    priors = {name: bambi.Prior("Normal", mu=0, sigma=WIDE) for name in ("Intercept", "x", "f")}
    for name in "1|g", "1|h":
        priors[name] = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=SD_PRIOR))
    priors |= {"sigma": bambi.Prior("HalfNormal", sigma=1)} if family == "gaussian" else {}
    model = bambi.Model(FORMULA, data, family=family, priors=priors)
    model.build()
    return bmx.from_pymc(model)


@functools.cache
def model_of(statement, response):
    return {"formula": as_formula, "graph": as_graph, "bambi": as_bambi}[statement](
        data_of(response), FAMILIES[response]
    )


@functools.cache
def fit_of(statement, response, method):
    return model_of(statement, response).fit(method)


@functools.cache
def draws_of(statement, response):
    return model_of(statement, response).sample(method="integrated", **QUIET)


def but_the_intercept(table):
    """Bambi's is at the covariates' means."""
    return table.iloc[1:]


def drawn_points(figure):
    points = [np.ravel(line.get_ydata()) for axes in figure.axes for line in axes.lines]
    plt.close(figure)
    return np.concatenate(points).astype(float)


def against_a_line(fit):
    """The same rows with no effects at all."""
    return bmx.Model("y ~ x", data_of("count" if fit.sigma is None else "normal"), fit.model.family).fit()


def differences_of(fit):
    figure = bmx.plot_differences(bmx.compare({"fit": fit, "line": against_a_line(fit)}, "caic"), by="g")
    plt.close(figure)
    return figure


# Each gives numbers that must agree to a thousandth.
OF_A_FIT = {
    "loglik": lambda fit: [fit.loglik, fit.conditional_loglik, fit.n_obs, fit.singular, fit.sigma or 0],
    "fixed": lambda fit: but_the_intercept(fit.fixed),
    "random": lambda fit: pd.concat([table.iloc[:, 0] for table in (*fit.random.values(), *fit.random_se.values())]),
    "covariances": lambda fit: [table.iloc[0, 0] for table in fit.covariances.values()],
    "residuals": lambda fit: [fit.fitted, fit.residuals, fit.pearson_residuals, fit.quantile_residuals(1)],
    "predict": lambda fit: [fit.predict(include_random=False), fit.predict(scale="link")],
    "maic": lambda fit: bmx.maic(fit).value,
    "bic": lambda fit: bmx.bic(fit).value,
    "caic conventional": lambda fit: [bmx.caic(fit, method).value for method in ("conventional", "small_sample")],
    "caic cluster_bootstrap": lambda fit: bmx.caic(fit, "cluster_bootstrap", n=2, group=first_factor(fit), **QUIET).df,
    "cv": lambda fit: bmx.cv(fit, 3, **QUIET).pointwise,
    "cv by group": lambda fit: bmx.cv(fit, 3, group="g", **QUIET).pointwise,
    "bootstrap": lambda fit: bmx.bootstrap(fit, 2, kind="cluster", group="g", **QUIET).draws.iloc[:, 1:],
    "icc": lambda fit: [bmx.icc(fit), bmx.icc(fit, first_factor(fit))],
    "r2": bmx.r2,
    "plot_qq": lambda fit: drawn_points(bmx.plot_qq(fit)),
    "plot_residuals": lambda fit: drawn_points(bmx.plot_residuals(fit, random_seed=1)),
    "plot_leverage": lambda fit: drawn_points(bmx.plot_leverage(fit)),
    "plot_weights": lambda fit: drawn_points(bmx.plot_weights(fit)),
    "plot_random": lambda fit: drawn_points(bmx.plot_random(fit)),
    "plot_estimates": lambda fit: len(drawn_points(bmx.plot_estimates(fit))),
    "export": lambda fit: len(bmx.export(fit).splitlines()),
}
# The same for errors and corrected df, which rest on second derivatives, to a fiftieth.
OF_ITS_CURVATURE = {
    "caic": lambda fit: [bmx.caic(fit).df, bmx.caic(fit, "derivative").df, *bmx.caic(fit).df_by_term[:3]],
    "compare": lambda fit: bmx.compare({"fit": fit}, ["maic", "caic"]).details["df"],
    "coefficients": lambda fit: but_the_intercept(fit.coefficients[["se", "lower", "upper"]]),
    "interval": lambda fit: but_the_intercept(fit.interval(method="wald")),
    "interval of the mean": lambda fit: [fit.predict(interval="mean", include_random=own) for own in (True, False)],
    "plot_differences": lambda fit: [bar.get_height() for bar in differences_of(fit).axes[0].patches],
    "bootstrap_difference": lambda fit: bmx.bootstrap_difference(fit, against_a_line(fit), 2, group="g", **QUIET).draws,
}
# These need covariates by name, which a hand-written graph lacks.
BY_NAME = {
    "means": lambda fit: bmx.means(fit, "f", scale="response")[["estimate", "se", "lower", "upper"]],
    "contrasts": lambda fit: bmx.contrasts(fit, "f")[["estimate", "se"]],
    "plot_effects": lambda fit: drawn_points(bmx.plot_effects(fit, "x", by="f")),
    "predict new rows": lambda fit: fit.predict(
        pd.DataFrame({"x": [0.0, 2.0], "f": ["b", "a"], "g": [7, 99], "h": [1, 2]}), interval="mean"
    ),
}
# These are for what the model lacks, or for formulas alone.
REFUSED = {
    "robust_aic": bmx.robust_aic,
    "smooth_curve": bmx.smooth_curve,
    "plot_smooth": bmx.plot_smooth,
    "plot_tuning": bmx.plot_tuning,
}
OF_DRAWS = ["waic", "loo", "logo", "lfo", "plot_compare", "plot_calibration"]


def first_factor(fit):
    return next(iter(fit.random))


def assert_agrees(operation, statement, response, method, tolerance):
    expected, found = (np.array(operation(fit_of(own, response, method)), float) for own in ("formula", statement))
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_every_public_function_is_tried():
    functions = {name for name in bmx.__all__ if inspect.isfunction(getattr(bmx, name))}
    tried = {*OF_A_FIT, *OF_ITS_CURVATURE, *BY_NAME, *REFUSED, *OF_DRAWS, "study", "plot_study"}
    assert functions - tried == {"from_pymc", "load_data", "search"}  # the last edits a formula's text


@pytest.mark.parametrize("operation", [*OF_A_FIT, *OF_ITS_CURVATURE])
@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", RESPONSES)
def test_a_fit(response, statement, method, operation):
    tolerance = 1e-3 if operation in OF_A_FIT else 2e-2
    assert_agrees((OF_A_FIT | OF_ITS_CURVATURE)[operation], statement, response, method, tolerance)


@pytest.mark.parametrize("operation", BY_NAME)
@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", RESPONSES)
def test_covariates_by_name(response, statement, method, operation):
    if statement == "bambi":
        assert_agrees(BY_NAME[operation], statement, response, method, 2e-2)
    else:
        with pytest.raises(ValueError, match=r"no covariates by name|no pm\.Data"):
            BY_NAME[operation](fit_of(statement, response, method))


@pytest.mark.slow
@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", RESPONSES)
def test_a_study(response, statement):
    found = bmx.study({own: model_of(own, response) for own in ("formula", statement)}, n=2, **QUIET)
    for table in found.errors, found.bias:
        assert_allclose(table[statement], table["formula"], atol=0.05)
    assert np.isfinite(drawn_points(bmx.plot_study(found))).all()


@pytest.mark.slow
@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", RESPONSES)
def test_calibration(response, statement):
    each = [bmx.loo(model_of(own, response), draws_of(own, response), **QUIET) for own in ("formula", statement)]
    assert_allclose(each[1].pit, each[0].pit, atol=0.03)
    assert len(drawn_points(bmx.plot_calibration(each[1])))


def fitted_by(family, fit):
    """The robust estimators refuse priors, which this formula names."""
    return fit.model.replace(family=family, priors=None).fit()


# By the first name in each row of the manual's table.
IN_THE_MANUAL = {
    "fit": lambda fit: [fit.model.fit("reml"), fit.model.fit("map"), fit.model.sample(10, method="laplace", **QUIET)],
    "compare": lambda fit: bmx.export(bmx.compare([fit], ["maic", "caic"]), format="html"),
    "coefficients": lambda fit: [fit.coefficients, fit.interval(method="wald"), fit.predict(), fit.residuals],
    "StudentT": lambda fit: [fitted_by(bmx.StudentT(4), fit), fitted_by(bmx.GammaDivergence(0.1), fit)],
    "SEstimator": lambda fit: fitted_by(bmx.SEstimator(n_starts=5), fit),
    "icc": lambda fit: [bmx.icc(fit), bmx.r2(fit)],
    "means": BY_NAME["means"],
    "search": lambda fit: bmx.search(fit.model, "maic", keep=["x", "f", "1 | g"], progressbar=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("statement", ["formula", *OTHERS])
def test_the_manuals_table_of_the_three_kinds(statement):
    text = (ROOT / "docs/companion.md").read_text("utf-8").partition("## Formula, PyMC or Bambi")[2].partition("\n#")[0]
    rows = re.findall(r"^\| `(\w+)`.*?\| (.*) \|$", text, re.M)
    column = ["formula", "graph", "bambi"].index(statement)
    documented = {name: cells.split(" | ")[column] != "no" for name, cells in rows}

    def works(operation):
        try:
            operation(fit_of(statement, "normal", "ml"))
        except (ValueError, TypeError):
            return False
        return True

    assert {name: works(operation) for name, operation in IN_THE_MANUAL.items()} == documented


@pytest.mark.parametrize("operation", REFUSED)
@pytest.mark.parametrize("statement", OTHERS)
def test_what_the_model_lacks_is_refused_in_the_same_words(statement, operation):
    messages = set()
    for own, method in ("formula", "ml"), (statement, "ml"), (statement, "map"):
        with pytest.raises(ValueError, match=r"no smooth|M, S or MM|Nothing was tuned") as refusal:
            REFUSED[operation](fit_of(own, "normal", method))
        messages.add(str(refusal.value))
    assert len(messages) == 1


@pytest.mark.slow
@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", FAMILIES)
def test_a_profile(response, statement):
    assert_agrees(lambda fit: but_the_intercept(fit.interval()), statement, response, "ml", 1e-3)
    with pytest.raises(ValueError, match="maximised likelihood"):
        fit_of(statement, response, "map").interval()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", FAMILIES)
def test_what_is_simulated(response, statement, method):
    """The back ends draw in different orders, so these agree to their Monte Carlo errors."""
    expected, found = (fit_of(own, response, method) for own in ("formula", statement))
    one, other = (fit.simulate(1000, random_seed=1).mean() for fit in (expected, found))
    assert other.mean() == pytest.approx(one.mean(), abs=4 * one.std() * np.sqrt(2 / 1000))
    assert other.std() == pytest.approx(one.std(), rel=0.2)
    one, other = (fit.predict(interval="response")["se"] for fit in (expected, found))
    assert_allclose(other, one, rtol=0.05)
    one, other = (bmx.caic(fit, "covariance", n=20, **QUIET) for fit in (expected, found))
    assert other.value == pytest.approx(one.value, abs=3 * np.hypot(one.mc_se, other.mc_se))
    by_refits = "numeric" if response == "normal" else "stein"
    one, other = (bmx.caic(fit, by_refits, progressbar=False) for fit in (expected, found))
    assert other.df == pytest.approx(one.df, abs=0.01)


def test_the_priors_matter():
    assert fit_of("formula", "normal", "map").loglik < fit_of("formula", "normal", "ml").loglik - 0.3


@pytest.mark.slow
@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", RESPONSES)
def test_the_integrated_sampler_has_the_graphs_own_priors(response, statement):
    expected, found = (draws_of(own, response).posterior for own in ("formula", statement))
    assert found.attrs["bayesmix_method"] == "integrated"
    graph = model_of(statement, response).pymc
    assert set(found.data_vars) == {variable.name for variable in graph.free_RVs + graph.deterministics}
    theirs = {"graph": ("g_sd", "h_sd", "others"), "bambi": ("1|g_sigma", "1|h_sigma", "1|h")}[statement]
    for ours, own in zip(("x", "g_sd", "h_sd", "h_effects"), ("x", *theirs), strict=True):
        one, other = (np.reshape(draws.to_numpy(), (4000, -1)) for draws in (expected[ours], found[own]))
        quantiles = [0.05, 0.5, 0.95]
        assert_allclose(
            np.quantile(other, quantiles, 0), np.quantile(one, quantiles, 0), atol=0.25 * one.std(), err_msg=own
        )


@pytest.mark.parametrize("statement", OTHERS)
@pytest.mark.parametrize("response", RESPONSES)
def test_criteria_of_draws(response, statement):
    models = {own: model_of(own, response) for own in ("formula", statement)}
    posteriors = {own: draws_of(own, response).isel(draw=slice(None, None, 4)) for own in models}
    options = {"logo": {"group": "g"}, "lfo": {"time": "x", "group": "g", "refit": False}}
    result = bmx.compare(models, ["waic", "loo", "logo", "lfo"], posteriors=posteriors, options=options, **QUIET)
    for criterion, (expected, found) in ((name, row.values()) for name, row in result.results.items()):
        assert found.method == expected.method
        assert found.value == pytest.approx(expected.value, abs=3 * np.hypot(found.mc_se, expected.mc_se)), criterion
    assert len(drawn_points(bmx.plot_compare(result)))
    one, other = (drawn_points(bmx.plot_random(models[own], posterior=posteriors[own])) for own in models)
    assert_allclose(other, one)


@NO_BAMBI
def test_effects_are_drawn_from_bambis_posterior():
    one, other = (
        drawn_points(bmx.plot_effects(model_of(own, "normal"), "x", posterior=draws_of(own, "normal")))
        for own in ("formula", "bambi")
    )
    assert_allclose(other, one, atol=0.04)
