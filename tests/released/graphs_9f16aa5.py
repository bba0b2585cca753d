"""Programs for what release 9f16aa5 gives a model from PyMC or Bambi."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from formulas_9f16aa5 import dimensions, labelled, labels, scored, scored_on_graph
from programs import EPIL, QUIET, SLEEP, criterion

import bayesmix as bmx

REACTION = SLEEP.Reaction[:80].to_numpy()
DAYS = SLEEP.Days[:80].to_numpy()
CODES, SUBJECTS = pd.factorize(SLEEP.Subject[:80])
COORDS = {"subject": SUBJECTS}


def levels():
    return pm.Normal("level", pm.Normal("mean", 250, 50), pm.HalfNormal("sd", 50), dims="subject")


def line():
    return levels()[CODES] + pm.Normal("slope", 0, 20) * DAYS


def centred():
    with pm.Model(coords=COORDS | {"row": range(80)}) as graph:
        codes = pm.Data("codes", CODES, dims="row")
        days = pm.Data("days", DAYS, dims="row")
        mean = levels()[codes] + pm.Normal("slope", 0, 20) * days
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=REACTION, dims="row")
    return bmx.from_pymc(graph)


def non_centred():
    with pm.Model(coords=COORDS) as graph:
        level = pm.Normal("mean", 250, 50) + pm.HalfNormal("sd", 50) * pm.Normal("z", dims="subject")
        slope = pm.Normal("slope", 0, 20) + pm.HalfNormal("slope_sd", 10) * pm.Normal("slope_z", dims="subject")
        pm.Normal("y", level[CODES] + slope[CODES] * DAYS, pm.HalfNormal("sigma", 50), observed=REACTION)
    return bmx.from_pymc(graph)


def poisson():
    data = EPIL[:80]
    codes, patients = pd.factorize(data.subject)
    with pm.Model(coords={"patient": patients}) as graph:
        level = pm.Normal("level", pm.Normal("mean", 0, 3), pm.HalfNormal("sd"), dims="patient")
        rate = pt.exp(level[codes] + pm.Normal("slope") * np.log(data.base.to_numpy()))
        pm.Poisson("y", rate, observed=data.y)
    return bmx.from_pymc(graph)


def nonlinear():
    with pm.Model(coords=COORDS) as graph:
        mean = levels()[CODES] * pt.exp(pm.Normal("rate", 0, 0.1) * DAYS)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=REACTION)
    return bmx.from_pymc(graph)


def location_scale():
    with pm.Model(coords=COORDS) as graph:
        spread = pm.Normal("spread", pm.Normal("log_sigma", 3), pm.HalfNormal("spread_sd"), dims="subject")
        pm.Normal("y", line(), pt.exp(spread[CODES]), observed=REACTION)
    return bmx.from_pymc(graph)


def walk():
    with pm.Model(coords={"day": range(10)}) as graph:
        step = pm.HalfNormal("step", 20)
        path = pm.GaussianRandomWalk("path", sigma=step, init_dist=pm.Normal.dist(0, 10), dims="day")
        pm.Normal("y", pm.Normal("mean", 250, 50) + path[DAYS], pm.HalfNormal("sigma", 50), observed=REACTION)
    return bmx.from_pymc(graph)


def two_responses(observed=None):
    with pm.Model(coords=COORDS) as graph:
        mean = line()
        for name, rows in {"early": DAYS < 5, "late": DAYS >= 5}.items():
            pm.Normal(name, mean[rows], pm.HalfNormal(f"{name}_sigma", 50), observed=REACTION[rows])
    return bmx.from_pymc(graph, observed=observed)


def any_graph(fit):
    return {
        "random_effects": fit.model.random_effects,
        "bic": criterion(bmx.bic(fit)),
        "conventional": criterion(bmx.caic(fit, "conventional")),
        "predict": fit.predict()[:3],
        "quantile": labels(fit.quantile_residuals(1)[:3]),
    }


def linear_graph(model):
    fit = model.fit()
    results = {
        "profile": labelled(fit.interval()),
        "wald": labelled(fit.interval(method="wald")),
        "mean": fit.predict(interval="mean")[:3],
        "link": fit.predict(scale="link", include_random=False)[:3],
        "icc": bmx.icc(fit),
        "r2": bmx.r2(fit),
        "cv": bmx.cv(fit, 3, **QUIET).value,
        "bootstrap": labelled(bmx.bootstrap(fit, 5, **QUIET).interval()),
        "clusters": labelled(bmx.bootstrap(fit, 5, kind="cluster", **QUIET).interval()),
        "simulate": fit.simulate(2, random_seed=1)[:3],
    }
    return scored(fit) | any_graph(fit) | results


def general_graph(model):
    fit = model.fit()
    results = {"bootstrap": labels(bmx.bootstrap(fit, 2, **QUIET).interval()), "simulate": fit.simulate(2).shape}
    return scored_on_graph(fit) | any_graph(fit) | results


def centred_graph():
    model = centred()
    formula = bmx.Model("Reaction ~ Days + (Days | Subject)", SLEEP[:80])
    results = {
        "reml": scored(model.fit("reml")),
        "response": model.fit().predict(interval="response")[:3],
        "cv by group": bmx.cv(model, 4, group="subject", **QUIET).value,
        "compare": labelled(bmx.compare({"graph": model, "formula": formula}, ["maic", "caic"]).table),
        "export": bmx.export(model.fit(), digits=2),
        "data": model.data[:2],
    }
    return linear_graph(model) | results


def non_centred_graph():
    return linear_graph(non_centred())


def poisson_graph():
    model = poisson()
    return linear_graph(model) | {"quadrature": model.fit(quadrature=9).loglik}


def map_of_graph():
    return scored_on_graph(centred().fit("map"))


def nonlinear_graph():
    return general_graph(nonlinear())


def profile_of_graph():
    profile = nonlinear().fit().interval()
    return labels(profile) | {"estimates": profile.estimate, "rough": profile.upper - profile.lower}


def location_scale_graph():
    return general_graph(location_scale())


def latent_walk():
    return general_graph(walk())


def several_observed():
    return general_graph(two_responses())


def one_of_several_observed():
    return scored_on_graph(two_responses(["late"]).fit())


def draws_of_graph():
    posterior = centred().sample(10, tune=10, chains=1, **QUIET)
    results = {group: dimensions(posterior[group]) for group in ("posterior", "log_likelihood", "observed_data")}
    return results | {"subjects": posterior["posterior"]["subject"].values}


def bambi_model():
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("Reaction ~ Days + (1 | Subject)", SLEEP[:80])
    model.build()
    return linear_graph(bmx.from_pymc(model))


PROGRAMS = [centred_graph, non_centred_graph, poisson_graph, map_of_graph, nonlinear_graph, profile_of_graph]
PROGRAMS += [location_scale_graph, latent_walk, several_observed, one_of_several_observed, draws_of_graph, bambi_model]
