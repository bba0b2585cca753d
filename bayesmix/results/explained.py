"""The shares of a response's variance that the groups and the fixed effects explain."""

import pandas as pd

from bayesmix.results.fit import Fit, checked_fit
from bayesmix.support.messages import check_choice


def icc(fit: Fit, group: str | None = None) -> float:
    """The intraclass correlation: the groups' share of the variance that the fixed effects leave.

    For a family that is not normal, this and `r2` are on the scale of the link. The residual variance is then the
    latent one for binary and ordinal responses. For the others it is taken at the intercept of the same model with no
    fixed terms. An effect for each row counts as residual, and so does what a beta-binomial or extra zeros add.

    Parameters
    ----------
    group
        One grouping factor, for its share alone. By default all count.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> round(bmx.icc(fit), 2)
    0.58
    """
    _, by_factor, residual = checked_fit(fit, "icc")._naming.shares(fit._solution)
    if not by_factor:
        raise ValueError("The model has no grouping factor, so it has no intraclass correlation.")
    if group is not None:
        check_choice("grouping factor", group, by_factor)
    total = sum(by_factor.values())
    return float((total if group is None else by_factor[group]) / (total + residual))


def r2(fit: Fit) -> pd.Series:
    """Nakagawa's R-squared: the ``marginal`` share of the fixed effects, and the ``conditional`` one of all.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> bmx.r2(fit).round(2).to_dict()
    {'marginal': 0.29, 'conditional': 0.7}
    """
    fixed, by_factor, residual = checked_fit(fit, "r2")._naming.shares(fit._solution)
    explained = pd.Series({"marginal": fixed, "conditional": fixed + sum(by_factor.values())}, name="r2")
    return explained / (explained["conditional"] + residual)
