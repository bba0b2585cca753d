"""The models whose posteriors release 9f16aa5 saved, and the results that follow from those draws.

The ``simulated`` results have Monte Carlo error even when the draws are given.
"""

import graphs_9f16aa5 as graphs
from formulas_9f16aa5 import COUNTS, GRADE, GRADES, NEW_COUNTS, NEW_DAYS, dimensions
from programs import EPIL, INTERCEPT, QUIET, SLEEP, SLOPE

import bayesmix as bmx

STORED = {
    "integrated": lambda: bmx.Model(SLOPE, SLEEP[:60]),
    "ordinal": lambda: bmx.Model(GRADE, GRADES[:80], "cumulative"),
    "zero_inflated": lambda: bmx.Model(COUNTS, EPIL[:80], "zero_inflated_poisson"),
    "sigma_by_day": lambda: bmx.Model([INTERCEPT, "sigma ~ Days"], SLEEP[:60]),
    "sigma_by_subject": lambda: bmx.Model([INTERCEPT, "sigma ~ (1 | Subject)"], SLEEP[:60]),
    "centred_graph": graphs.centred,
    "poisson_graph": graphs.poisson,
    "nonlinear_graph": graphs.nonlinear,
    "location_scale_graph": graphs.location_scale,
    "two_responses_graph": graphs.two_responses,
}
NEW_DATA = {
    "integrated": NEW_DAYS,
    "ordinal": NEW_DAYS,
    "zero_inflated": NEW_COUNTS,
    "sigma_by_day": NEW_DAYS,
    "sigma_by_subject": NEW_DAYS,
    "centred_graph": {"codes": [0, 1], "days": [2, 30]},
}
EXACT_LOO = ["integrated", "sigma_by_day", "centred_graph"]
WITHOUT_LOGO = ["sigma_by_subject", "location_scale_graph", "nonlinear_graph", "two_responses_graph"]
# With effects in two predictors, LOO cannot integrate them out.
PLAIN_LOO = ["sigma_by_subject", "location_scale_graph"]


def summary(found):
    return {"name": found.name, "value": found.value, "n_obs": found.n_obs, "rows": list(found.pointwise.index[:3])}


def predicted(model, posterior, new_data):
    draws = model.predict(posterior, new_data, random_seed=1)["predictions"]
    means = {name: values.mean(("chain", "draw")).values for name, values in draws.data_vars.items()}
    results = {"predictions": dimensions(draws)}
    results["means"] = {name: mean for name, mean in means.items() if name.endswith("_mean")}
    if not results["means"] and new_data:  # a graph gives only responses, which are noisy
        results["rough"] = means
    return results


def results_of_draws(name, model, posterior):
    table = bmx.compare({"m": model}, ["waic"], posteriors={"m": posterior}).table
    results = {"compare": table, "dims": dimensions(posterior["posterior"])}
    for response in posterior["log_likelihood"].data_vars:
        results[response] = [summary(score(posterior, var_name=response)) for score in (bmx.waic, bmx.loo)]
    if name not in PLAIN_LOO:
        found = bmx.loo(model, posterior, refit=False, **QUIET)
        results["loo" if name in EXACT_LOO else "simulated"] = summary(found)
    if name not in WITHOUT_LOGO:
        for method in ("psis", "waic"):
            results[f"logo, {method}"] = summary(bmx.logo(model, posterior=posterior, method=method, **QUIET))
    return results | predicted(model, posterior, NEW_DATA.get(name))
