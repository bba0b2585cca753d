"""Ten hierarchical models in the style of the PyMC and Bambi galleries, on simulated data. A function returns each.

EXPECTED has the variables that a modeller would call random, and the maximum of the Laplace marginal log-likelihood,
good to 1e-3. The random variables are integrated out in their unconstrained coordinates, with normalised densities and
Jacobians. Priors on the other variables are ignored. No value comes from bayesmix.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, softmax


def visits():
    rng = np.random.default_rng(101)
    x = np.sort(rng.uniform(0, 10, 150))
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(2 + 0.7 * np.sin(1.2 * x) + 0.3 * np.cos(2.9 * x)))})


def hsgp_counts():
    """Poisson counts around a Hilbert-space Gaussian process with a Matern 5/2 kernel."""
    d = visits()
    with pm.Model() as model:
        kernel = pm.Exponential("height", 1) ** 2 * pm.gp.cov.Matern52(1, ls=pm.InverseGamma("length", 4, 4))
        trend = pm.gp.HSGP(m=[30], c=1.5, cov_func=kernel).prior("trend", X=d[["x"]].values)
        pm.Poisson("y", pt.exp(pm.Normal("level", 0, 3) + trend), observed=d.y.values)
    return model


def polls():
    rng = np.random.default_rng(102)
    mood = np.zeros(120)
    for week in range(1, 120):
        mood[week] = 0.8 * mood[week - 1] + rng.normal(0, 0.25)
    asked = rng.integers(40, 120, 120)
    return pd.DataFrame({"asked": asked, "y": rng.binomial(asked, expit(-0.3 + mood))})


def ar_polls():
    """Binomial polls of a stationary AR(1) state."""
    d = polls()
    with pm.Model(coords={"week": range(len(d))}) as model:
        rho = pm.Uniform("rho", -1, 1)
        step = pm.HalfNormal("step", 0.5)
        first = pm.Normal.dist(0, step / pt.sqrt(1 - rho**2))
        mood = pm.AR("mood", rho=pt.stack([rho]), sigma=step, init_dist=first, ar_order=1, dims="week")
        share = pm.Deterministic("share", pm.math.invlogit(pm.Normal("level", 0, 1.5) + mood), dims="week")
        pm.Binomial("y", n=d.asked.values, p=share, observed=d.y.values, dims="week")
    return model


def districts():
    rng = np.random.default_rng(103)
    row, column = np.divmod(np.arange(100), 10)
    adjacent = 1 * (abs(row[:, None] - row) + abs(column[:, None] - column) == 1)
    precision = 2 * (np.diag(adjacent.sum(1)) - 0.9 * adjacent)
    risk = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=100))
    x = rng.normal(size=100)
    expected = rng.uniform(10, 50, 100)
    return adjacent, pd.DataFrame({"x": x, "expected": expected, "y": rng.poisson(expected * np.exp(0.3 * x + risk))})


def car_disease():
    """Disease mapping: Poisson counts with an offset and a proper CAR field."""
    adjacent, d = districts()
    with pm.Model(coords={"district": range(len(d))}) as model:
        alpha = pm.Beta("alpha", 1, 1)
        tau = pm.Gamma("tau", 2, 1)
        risk = pm.CAR("risk", mu=np.zeros(len(d)), W=adjacent, alpha=alpha, tau=tau, dims="district")
        eta = np.log(d.expected.values) + pm.Normal("level") + pm.Normal("slope") * d.x.values + risk
        pm.Poisson("y", pt.exp(eta), observed=d.y.values, dims="district")
    return model


def stores():
    rng = np.random.default_rng(104)
    g = np.repeat(range(30), 12)
    x = rng.normal(size=360)
    own = rng.normal(size=(30, 2)) @ np.array([[0.6, 0.2], [0, 0.35]])
    mean = np.exp(2 + own[g, 0] + (own[g, 1] - 0.4) * x)
    return pd.DataFrame({"g": g, "x": x, "y": rng.negative_binomial(4, 4 / (4 + mean))})


def lkj_sales():
    """Negative binomial sales with correlated intercepts and slopes, non-centred, under an LKJ prior."""
    d = stores()
    with pm.Model(coords={"store": range(30), "term": ["level", "price"]}) as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
        own = pt.dot(chol, pm.Normal("z", dims=("term", "store"))).T
        beta = pm.Deterministic("beta", pm.Normal("average", 0, 3, dims="term") + own, dims=("store", "term"))
        g = pm.Data("g", d.g.values)
        x = pm.Data("x", d.x.values)
        mean = pt.exp(beta[g, 0] + beta[g, 1] * x)
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("alpha", 2, 0.5), observed=d.y.values)
    return model


def trial():
    rng = np.random.default_rng(105)
    g = np.repeat(range(20), 15)
    treated = rng.integers(2, size=300)
    time = np.exp(1 + 0.5 * treated + rng.normal(0, 0.5, 20)[g]) * rng.weibull(1.5, 300)
    end = rng.uniform(2, 8, 300)
    return pd.DataFrame({"g": g, "treated": treated, "end": end, "y": np.minimum(time, end)})


def weibull_survival():
    """Weibull survival with hospital effects, censored at each patient's own end of follow-up."""
    d = trial()
    with pm.Model(coords={"site": range(20)}) as model:
        hospital = pm.Normal("hospital", pm.Normal("level", 0, 3), pm.HalfNormal("spread"), dims="site")
        scale = pt.exp(hospital[d.g.values] + pm.Normal("benefit") * d.treated.values)
        time = pm.Weibull.dist(alpha=pm.Gamma("shape", 2, 1), beta=scale)
        pm.Censored("y", time, lower=None, upper=d.end.values, observed=d.y.values)
    return model


def exposures():
    rng = np.random.default_rng(106)
    g = np.repeat(range(15), 10)
    dose = rng.normal(1, 1, 150)
    error = rng.uniform(0.3, 0.7, 150)
    y = rng.normal(0.5 + 0.8 * dose + rng.normal(0, 0.7, 15)[g], 0.6)
    return pd.DataFrame({"g": g, "error": error, "reading": rng.normal(dose, error), "y": y})


def measurement_error():
    """Varying intercepts and a latent covariate, which is read with known error."""
    d = exposures()
    with pm.Model(coords={"town": range(15), "person": range(len(d))}) as model:
        dose = pm.Normal("dose", pm.Normal("mean_dose", 0, 5), pm.HalfNormal("sd_dose", 2), dims="person")
        pm.Normal("reading", dose, d.error.values, observed=d.reading.values, dims="person")
        town = pm.Normal("z", dims="town") * pm.HalfNormal("spread")
        mean = pm.Normal("level", 0, 5) + town[d.g.values] + pm.Normal("slope", 0, 2) * dose
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=d.y.values, dims="person")
    return model


def trees():
    rng = np.random.default_rng(107)
    return rng.multinomial(60, rng.dirichlet(15 * np.array([0.4, 0.3, 0.2, 0.1]), 25))


def dirichlet_forests():
    """Multinomial counts of species, with a Dirichlet composition for each forest."""
    counts = trees()
    with pm.Model(coords={"forest": range(25), "species": ["oak", "ash", "elm", "yew"]}) as model:
        overall = pm.Dirichlet("overall", np.ones(4), dims="species")
        concentration = pm.LogNormal("concentration", 1)
        mix = pm.Dirichlet("mix", concentration * overall, dims=("forest", "species"))
        pm.Multinomial("y", n=counts.sum(1), p=mix, observed=counts, dims=("forest", "species"))
    return model


def catches():
    rng = np.random.default_rng(108)
    g = np.repeat(range(25), 14)
    x = rng.normal(size=350)
    child = rng.integers(2, size=350)
    y = rng.poisson(np.exp(1 + 0.4 * x + rng.normal(0, 0.5, 25)[g]))
    return pd.DataFrame({"g": g, "x": x, "child": child, "y": y * rng.binomial(1, expit(1.2 - child))})


def bambi_hurdle():
    """Hurdle Poisson with group effects in the count and a covariate in the hurdle."""
    import bambi as bmb

    model = bmb.Model(bmb.Formula("y ~ x + (1|g)", "psi ~ child"), catches(), family="hurdle_poisson")
    model.build()
    return model


def journeys():
    rng = np.random.default_rng(109)
    g = np.repeat(range(25), 16)
    x = rng.normal(size=400)
    eta = [0.3, -0.2] + np.outer(x, [0.8, -0.6]) + rng.normal(0, 0.9, (25, 2))[g]
    choice = rng.multinomial(1, softmax(np.c_[np.zeros(400), eta], axis=1)).argmax(1)
    return pd.DataFrame({"g": g, "x": x, "y": pd.Categorical.from_codes(choice, ["bike", "bus", "car"])})


def bambi_categorical():
    """A choice among three, with a group effect for each alternative to the first."""
    import bambi as bmb

    model = bmb.Model("y ~ x + (1|g)", journeys(), family="categorical")
    model.build()
    return model


def diaries():
    rng = np.random.default_rng(110)
    g = np.repeat(range(25), 14)
    x = rng.normal(size=350)
    mean = 2 + 0.5 * x + rng.normal(0, 0.8, 25)[g]
    log_sd = -0.2 + 0.3 * x + rng.normal(0, 0.4, 25)[g]
    return pd.DataFrame({"g": g, "x": x, "y": rng.normal(mean, np.exp(log_sd))})


def bambi_location_scale():
    """A distributional normal model, with group effects in both the mean and the log of sigma."""
    import bambi as bmb

    model = bmb.Model(bmb.Formula("y ~ x + (1|g)", "sigma ~ x + (1|g)"), diaries())
    model.build()
    return model


DENSE = "dense Laplace in NumPy"
EXPECTED = {
    "hsgp_counts": {"random": ["trend_hsgp_coeffs"], "loglik": -371.0679, "source": DENSE},
    "ar_polls": {"random": ["mood"], "loglik": -393.3620, "source": "glmmTMB, binomial with ar1()"},
    # pm.CAR's logp lacks (sum(log(neighbours)) - n log(2 pi)) / 2 = -28.5683. Taken as it is, it gives -367.7553.
    "car_disease": {"random": ["risk"], "loglik": -396.3236, "source": f"{DENSE}, with the normalised CAR density"},
    "lkj_sales": {"random": ["z"], "loglik": -1076.2390, "source": "glmmTMB, nbinom2"},
    "weibull_survival": {"random": ["hospital"], "loglik": -434.0109, "source": DENSE},
    "measurement_error": {"random": ["dose", "z"], "loglik": -388.6174, "source": "the joint normal of reading and y"},
    "dirichlet_forests": {"random": ["mix"], "loglik": -240.0105, "source": "closed-form Laplace in log-ratios"},
    "bambi_hurdle": {"random": ["1|g_offset"], "loglik": -584.8169, "source": "glmmTMB, truncated_poisson with zi"},
    "bambi_categorical": {"random": ["1|g_offset"], "loglik": -357.7422, "source": DENSE},
    "bambi_location_scale": {"random": ["1|g_offset", "sigma_1|g_offset"], "loglik": -480.7622, "source": DENSE},
}
