"""Short programs against the public interface. Each returns the results that later releases must reproduce."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayesmix as bmx

SLEEP, HERDS, EPIL = (bmx.load_data(name) for name in ("sleepstudy", "cbpp", "epil"))
INTERCEPT, SLOPE = "Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (Days | Subject)"
SEIZURES = "y ~ log(base) + trt + (1 | subject)"
QUIET = {"random_seed": 1, "progressbar": False}
CODES, SUBJECTS = pd.factorize(SLEEP.Subject)
DAYS = SLEEP.Days.to_numpy()

# The models whose posteriors are stored.
STORED = {
    "slope": lambda: bmx.Model(SLOPE, SLEEP[:60]),
    "herds": lambda: bmx.Model("p(incidence, size) ~ C(period) + (1 | herd)", HERDS, "binomial"),
    "series": lambda: bmx.Model(INTERCEPT, SLEEP[:60], errors=bmx.AR(1, time="Days")),
    "clusters": lambda: bmx.Model(INTERCEPT, SLEEP[:60], bmx.StudentT(4, "cluster")),
}


def criteria_of_draws(model, posterior):
    table = bmx.compare({"m": model}, ["waic", "loo", "logo", "mwaic"], posteriors={"m": posterior}).table
    direct = bmx.waic(posterior), bmx.loo(posterior), bmx.logo(model, posterior=posterior)
    return {"direct": [found.value for found in direct], "compare": table.iloc[0].to_dict()}


def estimates(fit):
    names = ["method", "n_obs", "loglik", "conditional_loglik", "converged", "singular", "sigma", "flags"]
    names += ["fixed", "fixed_se", "covariances", "family_parameters", "error_parameters", "smooths"]
    heads = {name: getattr(fit, name)[:3] for name in ("fitted", "residuals", "robustness_weights")}
    by_level = {
        name: {factor: table[:2] for factor, table in getattr(fit, name).items()}
        for name in ("random", "random_se", "cluster_weights")
    }
    return {name: getattr(fit, name) for name in names} | heads | by_level


def criterion(found):
    names = ["name", "method", "value", "df", "loglik", "n_obs", "predicts", "scale", "se", "df_by_term"]
    return {name: getattr(found, name) for name in names}


def scored(fit, *methods):
    found = {str(method): criterion(bmx.caic(fit, method, **QUIET)) for method in (None, *methods)}
    return estimates(fit) | found


def linear():
    model = bmx.Model(SLOPE, SLEEP)
    fits = {method: model.fit(method) for method in ("ml", "reml", "map")}
    new = fits["ml"].predict({"Days": [10], "Subject": [308]})
    marginal = {"maic": criterion(bmx.maic(fits["ml"])), "bic": criterion(bmx.bic(fits["ml"]))}
    results = {method: scored(fit, "conventional", "small_sample", "yu_yau") for method, fit in fits.items()}
    return results | marginal | {"new": new, "priors": model.priors, "formula": model.formula}


def crossed_and_nested():
    crossed = bmx.Model("diameter ~ 1 + (1 | plate) + (1 | sample)", bmx.load_data("penicillin"))
    nested = bmx.Model("strength ~ 1 + (1 | batch/cask)", bmx.load_data("pastes"))
    singular = bmx.Model("Yield ~ 1 + (1 | Batch)", bmx.load_data("dyestuff2"))
    return [scored(model.fit()) for model in (crossed, nested, singular)]


def counts_and_proportions():
    return {
        "binomial": scored(STORED["herds"]().fit()),
        "quadrature": estimates(STORED["herds"]().fit(quadrature=9)),
        "poisson": scored(bmx.Model(SEIZURES, EPIL[:80].assign(trt=range(80)), "poisson").fit(), "stein"),
        "negative binomial": scored(bmx.Model(SEIZURES, EPIL, "negativebinomial").fit("joint")),
        "gamma": scored(bmx.Model(INTERCEPT, SLEEP, "gamma", weights=DAYS + 1).fit()),
    }


def own_family():
    family = bmx.Family(pm.ZeroInflatedPoisson, link="log", parameters={"psi": "unit"})
    return scored(bmx.Model(SEIZURES, EPIL, family).fit())


def student_t():
    forms = [{"family": bmx.StudentT()}, {"effects": bmx.StudentT()}, {"family": bmx.StudentT(4, "cluster")}]
    return [scored(bmx.Model(INTERCEPT, SLEEP, **form).fit()) for form in forms]


def robust():
    regression = bmx.Model("Reaction ~ Days", SLEEP, bmx.MMEstimator(n_starts=50)).fit()
    return {
        "gamma": scored(bmx.Model(INTERCEPT, SLEEP, bmx.GammaDivergence(0.2)).fit()),
        "power": estimates(bmx.Model(INTERCEPT, SLEEP, bmx.DensityPower(0.1)).fit()),
        "S": scored(bmx.Model(INTERCEPT, SLEEP, bmx.SEstimator(n_starts=50)).fit()),
        "MM": scored(regression) | {"aic": criterion(bmx.robust_aic(regression))},
    }


def correlated_errors():
    late = SLEEP.assign(late=DAYS > 4)
    structures = [bmx.AR(1, time="Days"), bmx.ExponentialDecay(time="Days"), bmx.VarianceBy("late")]
    return [scored(bmx.Model(INTERCEPT, late, errors=errors).fit("reml")) for errors in structures]


def smooths():
    data = bmx.load_data("mcycle")
    model = bmx.Model("accel ~ s(times)", data)
    return {
        "reml": scored(model.fit("reml")),
        "gcv": scored(model.fit(smoothing="gcv")),
        "curve": bmx.smooth_curve(model.fit("reml"), at=[10, 20, 30]),
        "lasso": bmx.Model("accel ~ s(times, penalty='l1', degree=1)", data).fit().knots,
    }


def refits():
    fit, plain = (bmx.Model(formula, SLEEP).fit() for formula in (SLOPE, INTERCEPT))
    return {
        "bootstrap": bmx.bootstrap(plain, 20, **QUIET).interval(),
        "clusters": bmx.bootstrap(plain, 20, kind="cluster", **QUIET).se,
        "difference": bmx.bootstrap_difference(fit, plain, 10, **QUIET).interval(),
        "covariance": criterion(bmx.caic(plain, "covariance", n=20, **QUIET)),
        "cluster_bootstrap": criterion(bmx.caic(plain, "cluster_bootstrap", n=20, **QUIET)),
        "cv": criterion(bmx.cv(fit, 5, **QUIET)),
        "simulate": plain.simulate(2, random_seed=1)[:3],
    }


def comparison():
    result = bmx.compare([bmx.Model(formula, SLEEP) for formula in (INTERCEPT, SLOPE)], ["maic", "caic"])
    found = bmx.search(bmx.Model(SLOPE, SLEEP), "caic", progressbar=False)
    tables = {"table": result.table, "details": result.details, "best": result.best, "predicts": result.predicts}
    return tables | {"search": found.table, "importances": found.importances, "winner": found.best.model.formula}


def draws():
    model = STORED["slope"]()
    posterior = model.sample(20, method="laplace", chains=2, **QUIET)
    dims = {name: list(values.dims) for name, values in posterior["posterior"].data_vars.items()}
    return {"dims": dims, "graph": dict.fromkeys(model.pymc.named_vars, True), "waic": bmx.waic(posterior).value}


def own_graph():
    with pm.Model(coords={"subject": SUBJECTS}) as graph:
        level = pm.Normal("level", pm.Normal("mean", 250, 50), pm.HalfNormal("sd", 50), dims="subject")
        mean = level[CODES] + pm.Normal("slope", 0, 20) * DAYS
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=SLEEP.Reaction)
    model = bmx.from_pymc(graph)
    results = {method: scored(model.fit(method), "conventional") for method in ("ml", "reml", "map")}
    return results | {"is_model": isinstance(model, bmx.Model), "priors": model.priors, "data": model.data[:2]}


def nonlinear_graph():
    with pm.Model(coords={"subject": SUBJECTS}) as graph:
        level = pm.Normal("mean", 250, 50) + pm.HalfNormal("sd", 50) * pm.Normal("z", dims="subject")
        mean = level[CODES] * pt.exp(pm.Normal("rate", 0, 0.1) * DAYS)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=SLEEP.Reaction)
    fit = bmx.from_pymc(graph).fit()
    kept = ["loglik", "conditional_loglik", "sigma", "fixed", "covariances", "random", "fitted", "residuals"]
    criteria = {"caic": bmx.caic(fit).value, "maic": bmx.maic(fit).value}
    resampled = {
        "bootstrap": list(bmx.bootstrap(fit, 3, **QUIET).draws.columns),
        "covariance": bool(np.isfinite(bmx.caic(fit, "covariance", n=3, **QUIET).value)),
        "simulate": list(fit.simulate(2).shape),
    }
    return {name: estimates(fit)[name] for name in kept} | criteria | resampled


PROGRAMS = [linear, crossed_and_nested, counts_and_proportions, own_family, student_t, robust, correlated_errors]
PROGRAMS += [smooths, refits, comparison, draws, own_graph, nonlinear_graph]
