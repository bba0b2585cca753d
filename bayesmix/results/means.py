"""Marginal means, and their differences."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayesmix.numerics.differences import central_difference
from bayesmix.numerics.studentized_range import StudentizedRange
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.results.reference_grid import Cells
from bayesmix.results.response_scale import ResponseScale, response_scale
from bayesmix.results.wald import tails
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import check_choice, listing, suggests_keywords, warn

Names = str | Sequence[str] | None
Transform = Callable[[Floats], Floats]


def _listed(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _shown(by: Names, term: Names) -> list[str]:
    if not _listed(term):
        raise ValueError("Name the column whose levels to show.")
    return _listed(by) + _listed(term)


def _untransformed(fit: Fit) -> ResponseScale | None:
    """The way back from a response such as ``log(y)``."""
    subject = fit.model._source.subject
    if subject.observations.family.is_discrete or len(subject.responses) > 1:
        return None
    try:
        return response_scale(subject.responses[0], fit.model.data[subject.used], subject.observations.rows.response)
    except ValueError:
        warn(f"{subject.responses[0]!r} has no inverse that could be found, so the results stay on its scale.")
        return None


def _shown_contrast(fit: Fit) -> tuple[str, Transform | None]:
    """The sign of a contrast on the response's scale, and the function that makes one of a difference on the link's."""
    subject = fit.model._source.subject
    link = subject.observations.family.link
    if link not in ("identity", "log", "logit"):
        raise ValueError(f"Under the {link} link, a contrast is no ratio or difference of responses. Use scale='link'.")
    if (inverse := _untransformed(fit)) and link == "identity":
        response = subject.observations.rows.response
        originals = inverse(np.linspace(response.min(), response.max(), 3))
        width = np.ptp(response)
        if np.isclose(originals[1] - originals[0], originals[2] - originals[1], rtol=1e-8, atol=0):
            return "-", lambda difference: difference / width * (originals[2] - originals[0])
        if np.isclose(originals[1] ** 2, originals[0] * originals[2], rtol=1e-8, atol=0):
            return "/", lambda difference: (originals[2] / originals[0]) ** (difference / width)
    if inverse:
        warn(f"The contrasts stay on the scale of {subject.responses[0]!r}, since they have no one size on another.")
    return ("-", None) if link == "identity" else ("/", np.exp)


def _transformed(table: pd.DataFrame, function: Transform) -> pd.DataFrame:
    """Tests stay on the scale of the link."""
    estimate = table["estimate"].to_numpy()
    se = table["se"].to_numpy()
    limits = np.sort([function(table[end].to_numpy()) for end in ("lower", "upper")], axis=0)
    slopes = np.abs(central_difference(lambda step: function(estimate + step * se), 1e-4))
    return table.assign(estimate=function(estimate), se=slopes, lower=limits[0], upper=limits[1])


@suggests_keywords
def means(
    fit: Fit,
    term: Names,
    *,
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    scale: str = "link",
    level: float = 0.95,
) -> pd.DataFrame:
    """The marginal mean at each level of a term, with the columns of `Fit.coefficients`.

    Other factors are averaged with equal weights, and a nested one within its parent. Numbers are at their means, and
    random effects are zero. An ordinal model's means are latent, and measured from the mean of the cutpoints.

    With extra zeros they describe the base family, whose mean the first formula gives. Beyond a hurdle that is the
    distribution before its zeros are cut off. For the mean of the response itself, use `Fit.predict`.

    Parameters
    ----------
    term
        One or more columns of the fixed terms.
    by
        Further such columns. There is a row for each combination of all their levels.
    at
        Values to use for some columns, as in ``{"age": [20, 40]}``.
    scale
        ``"link"``, or ``"response"`` to apply the inverse link to the estimates and limits. That also undoes a
        transform of the response, so ``log(y)`` gives geometric means.

    Examples
    --------
    >>> fit = bmx.Model("distance ~ Sex + age + (1 | Subject)", bmx.load_data("orthodont")).fit()
    >>> bmx.means(fit, "Sex")[["estimate", "se"]].round(2)
            estimate    se
    Sex
    Female     22.65  0.56
    Male       24.97  0.47
    """
    check_choice("scale", scale, ("link", "response"))
    cells = Cells(checked_fit(fit, "means"), _shown(by, term), at)
    family = fit.model._source.subject.observations.family
    if scale == "response":
        family.require("response means")
    table = cells.table(np.eye(len(cells.labels)), cells.labels, level)
    if scale == "link":
        return table
    inverse = _untransformed(fit) or np.asarray
    return _transformed(table, lambda values: inverse(cells.target.unlinked(values)))


@suggests_keywords
def contrasts(
    fit: Fit,
    term: Names,
    *,
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    scale: str = "link",
    adjust: str = "tukey",
    level: float = 0.95,
) -> pd.DataFrame:
    """The difference of each pair of `means`, earlier level less later, within each level of ``by``.

    Parameters
    ----------
    scale
        ``"link"``, or ``"response"`` for ratios of a logged mean or response, and odds ratios under a logit.
    adjust
        How the p-values and limits allow for the number of pairs: ``"tukey"``, ``"bonferroni"`` or ``"none"``.

    Examples
    --------
    >>> fit = bmx.Model("distance ~ Sex + age + (1 | Subject)", bmx.load_data("orthodont")).fit()
    >>> bmx.contrasts(fit, "Sex")[["estimate", "se"]].round(2)
                   estimate    se
    contrast
    Female - Male     -2.32  0.73
    """
    check_choice("scale", scale, ("link", "response"))
    check_choice("adjust", adjust, ("tukey", "bonferroni", "none"))
    outer = _listed(by)
    cells = Cells(checked_fit(fit, "contrasts"), _shown(by, term), at)
    sign, transform = _shown_contrast(fit) if scale == "response" else ("-", None)
    keys = [key if isinstance(key, tuple) else (key,) for key in cells.labels]
    identity = np.eye(len(cells.labels))
    names = [" ".join(map(str, key[len(outer) :])) for key in keys]
    pairs = [
        (i, j) for i, j in itertools.combinations(range(len(keys)), 2) if keys[i][: len(outer)] == keys[j][: len(outer)]
    ]
    if not pairs:
        raise ValueError(f"{listing(_listed(term))} has one level here, so there is no pair to compare.")
    labels = [(*keys[i][: len(outer)], f"{names[i]} {sign} {names[j]}") for i, j in pairs]
    index = pd.MultiIndex.from_tuples(labels, names=[*outer, "contrast"])
    weights = np.array([identity[i] - identity[j] for i, j in pairs])
    n_means = len(set(names))
    table = cells.table(weights, index if outer else index.get_level_values(0), level)
    table = _adjusted(table, adjust, n_means, level)
    return _transformed(table, transform) if transform else table


def _adjusted(table: pd.DataFrame, adjust: str, n_means: int, level: float) -> pd.DataFrame:
    if adjust == "none" or n_means == 2:
        return table
    n_pairs = math.comb(n_means, 2)
    df = table["df"].fillna(np.inf)
    if adjust == "bonferroni":
        p_values = (n_pairs * table["p_value"]).clip(upper=1)
        reach = scipy.stats.t.isf(tails(level)[0] / n_pairs, df)
    else:
        ranges = StudentizedRange(n_means)
        p_values = ranges.tail(np.sqrt(2) * table["statistic"].abs().to_numpy(), df.to_numpy())
        distinct, which = np.unique(df.round(3), return_inverse=True)
        reach = ranges.quantile(level, distinct)[which] / np.sqrt(2)
    estimate = table["estimate"]
    se = table["se"]
    return table.assign(p_value=p_values, lower=estimate - reach * se, upper=estimate + reach * se)
