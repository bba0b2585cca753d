"""Programs for what release 9f16aa5 added to models with a formula.

A program's ``rough`` results are held only loosely. No program returns the wording of a flag.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from programs import EPIL, HERDS, INTERCEPT, QUIET, SEIZURES, SLEEP, SLOPE, criterion, estimates

import bayesmix as bmx

JAWS = bmx.load_data("orthodont")
GROWTH = "distance ~ Sex * age + (1 | Subject)"
COUNTS = "y ~ log(base) + (1 | subject)"
GRADE = "grade ~ Days + (1 | Subject)"
GRADES = SLEEP.assign(grade=pd.cut(SLEEP.Reaction, [0, 260, 300, 340, 500], labels=["a", "b", "c", "d"]))
NEW_DAYS = pd.DataFrame({"Days": [2, 12], "Subject": [308, 309]}, index=["early", "late"])
NEW_COUNTS = pd.DataFrame({"base": [20, 40], "trt": ["placebo", "progabide"], "subject": [1, 2]})


def labels(table):
    """The rows in their order, and the columns, which more may join."""
    table = pd.DataFrame(table)
    return {"names": list(table.index.names), "rows": list(table.index), "columns": dict.fromkeys(table, True)}


def labelled(table):
    return labels(table) | {"values": table}


def dimensions(draws):
    return {name: [list(values.dims), values.shape] for name, values in draws.data_vars.items()}


def without(results, *names):
    return {name: entry for name, entry in results.items() if name not in names}


def fitted(fit):
    added = {"hyperparameters": fit.hyperparameters, "coefficients": labelled(fit.coefficients)}
    return without(estimates(fit), "flags") | added | {"maic": criterion(bmx.maic(fit))}


def scored(fit):
    return fitted(fit) | {"caic": criterion(bmx.caic(fit, **QUIET)), "pearson": fit.pearson_residuals[:3]}


def scored_on_graph(fit):
    """Errors from a graph's own Hessian are approximate, so they and the intervals' widths are rough."""
    errors = ["fixed_se", "random_se"]
    results = scored(fit)
    wald = fit.interval(method="wald")
    tables = {"coefficients": labels(fit.coefficients), "wald": labels(wald), "estimates": wald.estimate}
    rough = {name: results[name] for name in errors} | {"wald": wald.upper - wald.lower}
    return without(results, *errors) | tables | {"rough": rough}


def positive_families():
    zeros = SLEEP.assign(Reaction=SLEEP.Reaction.mask(SLEEP.index % 7 == 0, 0))
    data = {"lognormal": SLEEP, "weibull": SLEEP, "hurdle_gamma": zeros, "hurdle_lognormal": zeros}
    return {family: scored(bmx.Model(INTERCEPT, rows, family).fit()) for family, rows in data.items()}


def proportions():
    shares = SLEEP.assign(Reaction=SLEEP.Reaction / 500)
    cases = "p(incidence, size) ~ period + (1 | herd)"
    models = {
        "beta": bmx.Model(INTERCEPT, shares, bmx.Beta("logit")),
        "beta_binomial": bmx.Model("p(y, 110) ~ log(base) + (1 | subject)", EPIL, bmx.BetaBinomial()),
        "zero_inflated_binomial": bmx.Model(cases, HERDS, "zero_inflated_binomial"),
    }
    return {name: scored(model.fit()) for name, model in models.items()}


def count_families():
    families = ["nbinom1", "hurdle_poisson", "zero_inflated_poisson"]
    fits = {family: bmx.Model(COUNTS, EPIL, family).fit() for family in families}
    return {family: scored(fit) | {"new": fit.predict(NEW_COUNTS)} for family, fit in fits.items()}


def overdispersed_zeros():
    # With random effects, these families' derivatives take seconds to build.
    families = ["hurdle_negativebinomial", "zero_inflated_negativebinomial", "zero_inflated_nbinom1"]
    return {family: fitted(bmx.Model("y ~ log(base)", EPIL, family).fit()) for family in families}


def ordinal():
    fit = bmx.Model(GRADE, GRADES, "cumulative").fit()
    return {
        "logit": scored(fit),
        "cloglog": fitted(bmx.Model("grade ~ Days", GRADES, bmx.Cumulative("cloglog")).fit()),
        "probabilities": labelled(fit.predict(NEW_DAYS, scale="probabilities")),
        "simulate": fit.simulate(2, random_seed=1)[:3],
        "icc": bmx.icc(fit),
    }


def censoring():
    status = np.select([SLEEP.Reaction < 230, SLEEP.Reaction > 380], ["left", "right"], "none")
    data = SLEEP.assign(Reaction=SLEEP.Reaction.clip(230, 380), status=status)
    return {
        "gaussian": fitted(bmx.Model("censored(Reaction, status) ~ Days", data).fit()),
        "weibull": scored(bmx.Model("censored(Reaction, status) ~ Days + (1 | Subject)", data, "weibull").fit()),
    }


def further_formulas():
    spread = bmx.Model([INTERCEPT, "sigma ~ Days"], SLEEP)
    return {
        "sigma": scored(spread.fit()),
        "reml": fitted(spread.fit("reml")),
        "wald": labelled(spread.fit().interval(method="wald")),
        "new": labelled(spread.fit().predict(NEW_DAYS, interval="response")),
        "replaced": fitted(spread.replace("sigma ~ . + I(Days^2)").fit()),
        "with errors": fitted(spread.replace(errors=bmx.AR(1, time="Days")).fit()),
        "psi": scored(bmx.Model([SEIZURES, "psi ~ log(base)"], EPIL, "hurdle_poisson").fit()),
        "priors": dict.fromkeys(spread.priors, True),
    }


def effects_in_sigma():
    fit = bmx.Model([INTERCEPT, "sigma ~ (1 | Subject)"], SLEEP[:80]).fit()
    return scored_on_graph(fit) | {"new": fit.predict(NEW_DAYS), "simulate": labels(fit.simulate(2)[:3])}


def frequency_weights():
    cases = HERDS.assign(y=1, count=HERDS.incidence)
    others = HERDS.assign(y=0, count=HERDS["size"] - HERDS.incidence)
    table = pd.concat([cases, others], ignore_index=True)
    fit = bmx.Model("y ~ C(period) + (1 | herd)", table, "bernoulli", weights="count").fit()
    caic = bmx.caic(fit)
    return fitted(fit) | {"caic": [caic.value, caic.df], "bootstrap": bmx.bootstrap(fit, 5, **QUIET).draws}


def error_structures():
    visits = bmx.Model("distance ~ Sex * age", JAWS, errors=bmx.Unstructured(time="age", group="Subject"))
    return {
        "unstructured": fitted(visits.fit("reml")),
        "AR in row order": fitted(bmx.Model(INTERCEPT, SLEEP, errors=bmx.AR()).fit()),
        "ARMA in row order": fitted(bmx.Model("Reaction ~ Days", SLEEP, errors=bmx.ARMA(group="Subject")).fit()),
        "t innovations": fitted(bmx.Model(INTERCEPT, SLEEP, bmx.StudentT(4), errors=bmx.AR(time="Days")).fit()),
    }


def terms():
    formulas = [
        "distance ~ ns(age, 2) + relevel(Sex, ref='Male') + (1 | Subject)",
        "distance ~ factor(age, [14, 8, 10, 12]) + (1 | Subject)",
        "distance ~ scale(age, center=8, scale=2) + (0 + dummy(Sex, 'Male') | Subject)",
        "distance ~ Sex + log(age, 2) %in% Sex + s(Subject, bs='re')",
    ]
    return {formula: fitted(bmx.Model(formula, JAWS).fit()) for formula in formulas}


def smooths():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.random(200), "z": rng.random(200), "g": np.arange(200) % 8})
    data["y"] = np.sin(6 * data.x + data.g / 3) * (1 + np.cos(5 * data.z)) + rng.normal(0, 0.3, 200)
    formulas = ["y ~ te(x, z, k=5)", "y ~ s(x, k=6, bs='cr') + s(x, g, bs='fs', k=5)", "y ~ s(x, by=z, k=6)"]
    fits = {formula: bmx.Model(formula, data).fit("reml") for formula in formulas}
    return {formula: [fit.loglik, fit.smooths, fit.predict(data[:3])] for formula, fit in fits.items()}


def robust():
    counts = bmx.Model(COUNTS, EPIL[:120], bmx.GammaDivergence(0.2, base="poisson")).fit()
    raw = bmx.Model(INTERCEPT, SLEEP, bmx.SEstimator(n_starts=50, reweight=False)).fit()
    return {
        "counts": without(estimates(counts), "flags") | {"caic": criterion(bmx.caic(counts))},
        "not reweighted": without(estimates(raw), "flags"),
    }


def solvers():
    model = bmx.Model("diameter ~ 1 + (1 | plate) + (1 | sample)", bmx.load_data("penicillin"))
    exact = model.fit(solver="exact", progressbar=False)
    iterative = model.fit(solver="iterative", **QUIET)
    return {
        "exact": fitted(exact) | {"mc_se": exact.mc_se},
        "iterative": {"agrees": abs(iterative.loglik - exact.loglik) < 1, "has_error": iterative.mc_se is not None},
        "one factor": exact.predict(include_random=["plate"])[:3],
        "icc": [bmx.icc(exact), bmx.icc(exact, "plate")],
        "rough": iterative.hyperparameters,
    }


def intervals():
    linear = bmx.Model(GROWTH, JAWS).fit("reml")
    counts = bmx.Model("y ~ log(base)", EPIL, "negativebinomial").fit()
    return {
        "coefficients": labelled(linear.coefficients),
        "profile": labelled(linear.interval()),
        "wald": labelled(bmx.Model(SLOPE, SLEEP).fit().interval(0.9, "wald")),
        "counts, profile": labelled(counts.interval()),
        "counts, wald": labelled(counts.interval(method="wald")),
        "statistic": labelled(bmx.bootstrap(linear, 10, statistic=bmx.r2, **QUIET).interval()),
    }


def means_and_contrasts():
    linear = bmx.Model(GROWTH, JAWS).fit("reml")
    visits = bmx.Model("distance ~ Sex + C(age) + (1 | Subject)", JAWS).fit("reml")
    counts = bmx.Model(SEIZURES, EPIL, "negativebinomial").fit()
    ages = {"age": [8, 14]}
    tables = {
        "means": bmx.means(linear, "Sex"),
        "means by age": bmx.means(linear, "Sex", by="age", at=ages, level=0.9),
        "contrasts by age": bmx.contrasts(linear, "Sex", by="age", at=ages),
        "rates": bmx.means(counts, "trt", scale="response"),
        "ratios": bmx.contrasts(counts, "trt", scale="response"),
    }
    tables |= {adjust: bmx.contrasts(visits, "age", adjust=adjust) for adjust in ("tukey", "bonferroni", "none")}
    return {name: labelled(table) for name, table in tables.items()}


def predictions():
    linear = bmx.Model(SLOPE, SLEEP).fit()
    counts = bmx.Model(SEIZURES, EPIL, "poisson").fit()
    unseen = NEW_DAYS.assign(Subject=0)
    results = {}
    for kind in ("mean", "response"):
        results[kind] = {
            "fitted": linear.predict(interval=kind)[:3],
            "seen": labelled(linear.predict(NEW_DAYS, interval=kind, level=0.9)),
            "unseen": linear.predict(unseen, interval=kind),
            "population": linear.predict(NEW_DAYS, interval=kind, include_random=False),
        }
    return results | {
        "simulate": labelled(linear.simulate(2, new_data=NEW_DAYS, random_seed=1)),
        "counts": counts.predict(NEW_COUNTS, interval="mean"),
        "counts, link": counts.predict(NEW_COUNTS, interval="mean", scale="link"),
        "counts, response": labels(counts.predict(NEW_COUNTS, interval="response", random_seed=1)),
    }


def shares_and_residuals():
    fits = {
        "intercept": bmx.Model(INTERCEPT, SLEEP).fit(),
        "slope": bmx.Model(SLOPE, SLEEP).fit(),
        "poisson": bmx.Model(SEIZURES, EPIL, "poisson").fit(),
        "gamma": bmx.Model(INTERCEPT, SLEEP, "gamma").fit(),
    }
    results = {name: [bmx.icc(fit), bmx.r2(fit), fit.pearson_residuals[:3]] for name, fit in fits.items()}
    return results | {
        "quantile": bmx.Model("Reaction ~ Days", SLEEP, "gamma").fit().quantile_residuals()[:3],
        "quantile, with effects": labels(fits["poisson"].quantile_residuals(1)[:3]),
    }


def exports():
    fit = bmx.Model(GROWTH, JAWS).fit("reml")
    table = fit.coefficients[["estimate", "se"]].round(3)
    return {
        "formats": {name: bmx.export(table, format=name, digits=3) for name in ("csv", "markdown", "latex")},
        "fit": bmx.export(fit, digits=2),
        "comparison": bmx.export(bmx.compare({"growth": fit}, ["maic", "caic"]), digits=4),
    }


def comparisons():
    model = bmx.Model(INTERCEPT, SLEEP)
    transformed = {
        "plain": model,
        "log": model.replace("log(Reaction) ~ ."),
        "root": model.replace("sqrt(Reaction) ~ ."),
    }
    result = bmx.compare(transformed, ["maic", "caic", "caic_conventional", bmx.bic], progressbar=False)
    counts = bmx.Model(SEIZURES, EPIL, "poisson")
    found = bmx.search(bmx.Model([GROWTH, "sigma ~ Sex"], JAWS), "maic", strategy="backward", progressbar=False)
    return {
        "table": labelled(result.table),
        "details": result.details.drop(columns="flags"),
        "cv": {robust: bmx.cv(counts, 3, robust=robust, **QUIET).value for robust in (False, True)},
        "cv by group": bmx.cv(model, 3, group="Subject", **QUIET).value,
        "search": found.table[["formula", "value", "df", "weight"]],
        "importances": found.importances,
    }


def draws():
    models = {
        "slope": bmx.Model(SLOPE, SLEEP[:60]),
        "ordinal": bmx.Model(GRADE, GRADES[:80], "cumulative"),
        "zero-inflated": bmx.Model([COUNTS, "psi ~ log(base)"], EPIL[:80], "zero_inflated_poisson"),
        "sigma": bmx.Model([INTERCEPT, "sigma ~ Days"], SLEEP[:60]),
    }
    results = {}
    for name, model in models.items():
        posterior = model.sample(20, method="laplace", chains=2, **QUIET)
        results[name] = {group: dimensions(posterior[group]) for group in ("posterior", "log_likelihood")}
        results[name]["graph"] = dict.fromkeys(model.pymc.named_vars, True)
    return results


def integrated_draws():
    model = bmx.Model(INTERCEPT, SLEEP[:60])
    posterior = model.sample(50, method="integrated", chains=2, **QUIET)
    found = bmx.loo(model, refit=False, sample={"draws": 50, "chains": 2}, **QUIET)
    return {
        "dims": dimensions(posterior["posterior"]),
        "method": posterior["posterior"].attrs["bayesmix_method"],
        "loo": [found.name, found.n_obs, found.predicts, list(found.pareto_k.index[:3])],
        "rough": found.value,
    }


def figures():
    fit = bmx.Model(GROWTH, JAWS).fit()
    drawn = {
        "effects": bmx.plot_effects(fit, "age", by="Sex"),
        "random": bmx.plot_random(fit),
        "residuals": bmx.plot_residuals(fit, "age", kind="pearson"),
        "leverage": bmx.plot_leverage(bmx.Model(INTERCEPT, SLEEP).fit()),
        "compare": bmx.plot_compare(bmx.compare({"growth": fit}, ["caic"]), sort=True, differences=True),
    }
    plt.close("all")
    return {name: isinstance(figure, plt.Figure) for name, figure in drawn.items()}


PROGRAMS = [positive_families, proportions, count_families, overdispersed_zeros, ordinal, censoring]
PROGRAMS += [further_formulas, effects_in_sigma, frequency_weights, error_structures, terms, smooths, robust, solvers]
PROGRAMS += [intervals, means_and_contrasts, predictions, shares_and_residuals, exports, comparisons]
PROGRAMS += [draws, integrated_draws, figures]
