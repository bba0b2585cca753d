"""Marginal means on a balanced grid, and their differences (Searle, Speed and Milliken, 1980)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmix.core.solution import Solution
from bayesmix.formula.groups import tidy
from bayesmix.numerics.differences import central_difference
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.results.wald import t_table, tails
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import check_choice, listing, silenced, suggests_keywords, warn

MAX_CELLS = 100_000  # each is a row of a dense design
_MOST_VALUES = 12  # a covariate with more is continuous
Names = str | Sequence[str] | None


def levels_of(column: pd.Series) -> list[Any]:
    return [tidy(value) for value in column.drop_duplicates().sort_values().tolist()]


def grid_of(values: Mapping[str, list[Any]], frame: pd.DataFrame) -> pd.DataFrame:
    """Every combination. Numbers that were categories in the frame stay so."""
    grid = pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)
    return grid.astype({name: "category" for name in values if isinstance(frame[name].dtype, pd.CategoricalDtype)})


def _listed(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _shown(by: Names, term: Names) -> list[str]:
    if not _listed(term):
        raise ValueError("Name the column whose levels to show.")
    return _listed(by) + _listed(term)


class _Cells:
    """The averages of the grid's rows within each combination of some columns."""

    def __init__(self, fit: Fit, names: list[str], at: Mapping[str, Any] | None, caller: str) -> None:
        self._fit = checked_fit(fit, caller)
        frame, is_factor, own = fit.model._source.covariates()
        at = dict(at or {})
        for name in [*names, *at]:
            check_choice("column of the fixed terms", name, own)
        values = {
            name: levels_of(frame[name]) if is_factor[name] or name in names else [frame[name].mean()] for name in own
        }
        values |= {name: np.ravel(given).tolist() for name, given in at.items()}
        for name in set(names) - set(at):
            if not is_factor[name] and len(values[name]) > _MOST_VALUES:
                raise ValueError(f"{name!r} is a number. Choose its values, as in at={{{name!r}: [0, 1]}}.")
        order = [*names, *(name for name in own if name not in names)]
        if (size := math.prod(map(len, values.values()))) > MAX_CELLS:
            raise ValueError(f"The grid has {size:,} cells, and the limit is {MAX_CELLS:,}. Fix some factors with at=.")
        grid = grid_of({name: values[name] for name in order}, frame)
        labels = pd.MultiIndex.from_product([values[name] for name in names], names=names)
        self.labels = labels if len(names) > 1 else labels.get_level_values(0)
        with silenced():
            self.target = fit._naming.target(fit._solution, grid, False)

    def table(self, weights: Floats, index: pd.Index, level: float) -> pd.DataFrame:
        """For these combinations of the cells, a row each, on the scale of the link."""
        solution = self._fit._solution
        target = self.target

        def combined(rows: Floats) -> Floats:
            return np.tensordot(weights, rows.reshape(len(self.labels), -1, *rows.shape[1:]).mean(axis=1), 1)

        def estimates(near: Solution) -> Floats:
            return combined(target.linked(near))

        variances, df = self._fit._uncertainty.of_predictions(estimates)
        table = t_table(pd.Series(estimates(solution), index), np.sqrt(variances), df, level)
        with silenced():
            is_lost = target.is_undetermined(combined)
        if is_lost.any():
            warn(f"The data do not determine {listing(index[is_lost])}, as when a cell is empty. Those rows are NaN.")
            table[is_lost] = np.nan
        return table


def _transformed(table: pd.DataFrame, function: Any) -> pd.DataFrame:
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

    Other factors are averaged with equal weights, numbers are at their means, and random effects are zero.

    Parameters
    ----------
    term, by
        Columns of the fixed terms. There is a row for each combination of their levels.
    at
        Values to use for some columns, as in ``{"age": [20, 40]}``.
    scale
        ``"link"``, or ``"response"`` to apply the inverse link to the estimates and limits.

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
    cells = _Cells(fit, _shown(by, term), at, "means")
    family = fit.model._source.subject.observations.family
    if scale == "response":
        family.require("response means")
    table = cells.table(np.eye(len(cells.labels)), cells.labels, level)
    return table if scale == "link" else _transformed(table, cells.target.unlinked)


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
        ``"link"``, or ``"response"`` for ratios under a log link and odds ratios under a logit.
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
    cells = _Cells(fit, _shown(by, term), at, "contrasts")
    link = fit.model._source.subject.observations.family.link
    if scale == "response" and link not in ("identity", "log", "logit"):
        raise ValueError(f"Under the {link} link, a contrast is no ratio or difference of responses. Use scale='link'.")
    keys = [key if isinstance(key, tuple) else (key,) for key in cells.labels]
    identity = np.eye(len(cells.labels))
    is_ratio = scale == "response" and link != "identity"
    names = [" ".join(map(str, key[len(outer) :])) for key in keys]
    pairs = [
        (i, j) for i, j in itertools.combinations(range(len(keys)), 2) if keys[i][: len(outer)] == keys[j][: len(outer)]
    ]
    if not pairs:
        raise ValueError(f"{listing(_listed(term))} has one level here, so there is no pair to compare.")
    labels = [(*keys[i][: len(outer)], f"{names[i]} {'/' if is_ratio else '-'} {names[j]}") for i, j in pairs]
    index = pd.MultiIndex.from_tuples(labels, names=[*outer, "contrast"])
    weights = np.array([identity[i] - identity[j] for i, j in pairs])
    n_means = len(set(names))
    table = cells.table(weights, index if outer else index.get_level_values(0), level)
    table = _adjusted(table, adjust, n_means, level)
    return _transformed(table, np.exp) if is_ratio else table


def _adjusted(table: pd.DataFrame, adjust: str, n_means: int, level: float) -> pd.DataFrame:
    if adjust == "none" or n_means == 2:
        return table
    n_pairs = math.comb(n_means, 2)
    df = table["df"].fillna(np.inf)
    if adjust == "bonferroni":
        p_values = (n_pairs * table["p_value"]).clip(upper=1)
        reach = stats.t.isf(tails(level)[0] / n_pairs, df)
    else:
        p_values = stats.studentized_range.sf(np.sqrt(2) * table["statistic"].abs(), n_means, df)
        distinct, which = np.unique(df.round(3), return_inverse=True)  # each quantile takes a moment
        reach = stats.studentized_range.ppf(level, n_means, distinct)[which] / np.sqrt(2)
    estimate = table["estimate"]
    se = table["se"]
    return table.assign(p_value=p_values, lower=estimate - reach * se, upper=estimate + reach * se)
