"""AIC and BIC of the likelihood with the effects integrated out."""

import numpy as np

from bayesmix.core.solution import APPROXIMATE
from bayesmix.criteria.criterion import NEW_GROUPS, Criterion
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.support.messages import wherever

_NOTES = {
    "reml": "A REML likelihood compares only between models with the same fixed effects.",
    "map": "The likelihood is taken at the posterior mode, so it is below its maximum.",
    "joint": "The likelihood is taken at the joint estimate of the fixed effects, so it can be below its maximum.",
}


def maic(fit: Fit) -> Criterion:
    """The marginal AIC, which judges predictions for new groups. As in lme4, every parameter counts one.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> round(bmx.maic(fit).value, 1)
    1802.1
    """
    return _marginal(fit, "maic")


def bic(fit: Fit) -> Criterion:
    """The Bayesian information criterion of the marginal likelihood, with the number of rows as sample size.

    A row with a frequency weight counts that many times.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> round(bmx.bic(fit).value, 1)
    1814.9
    """
    return _marginal(fit, "bic")


def _marginal(fit: Fit, name: str) -> Criterion:
    assessed = checked_fit(fit, name)._solution.assessed
    solution = assessed.solution
    loglik, scale = solution.marginal
    df = float(solution.n_parameters)
    notes = [_NOTES[fit.method]] if fit.method in _NOTES else []
    cost = float(np.log(solution.problem.rows.copies.sum())) if name == "bic" else 2.0
    return Criterion(
        name=name,
        method=name,
        value=-2 * loglik + cost * df,
        df=df,
        loglik=loglik,
        scale=scale,
        n_obs=fit.n_obs,
        predicts=NEW_GROUPS,
        flags=fit.flags + assessed.flags,
        mc_se=solution.noise and solution.noise.logdet,
        notes=(*notes, *assessed.notes, *solution.marginal_notes, *wherever({APPROXIMATE: solution.noise})),
    )
