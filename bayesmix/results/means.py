"""Marginal means on a balanced grid, and their differences (Searle, Speed and Milliken, 1980)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmix.formula.basis import outside_row_space
from bayesmix.formula.design import Design
from bayesmix.formula.groups import tidy
from bayesmix.formula.new_rows import columns_of
from bayesmix.formula.recipe import keep_rows, merge, read
from bayesmix.results.fit import Fit, parts_of, tables_in
from bayesmix.results.prediction_intervals import standardized
from bayesmix.results.wald import t_table, tails
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import check_choice, listing, silenced, suggests_keywords, warn

MAX_CELLS, _MOST_VALUES = 100_000, 12
Names = str | Sequence[str] | None


def fitted_frame(data: pd.DataFrame, design: Design) -> tuple[pd.DataFrame, dict[str, bool]]:
    """The columns of the fixed terms on the fitted rows, and whether each counts as a factor."""
    if design.recipe is None:
        raise ValueError("This needs a formula, which a model from PyMC lacks.")
    uses = merge(*(own.recipe.fixed_columns for own in [design, *design.further.values()]))
    frame = keep_rows(read(data, uses), design.used)
    return frame, {name: uses[name] or frame[name].dtype.kind != "f" or frame[name].nunique() == 2 for name in frame}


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
        self._uncertainty = tables_in(fit, caller).uncertainty
        self._design, self._solution = design, _ = parts_of(fit, caller)
        (frame, is_factor), at = fitted_frame(fit.model.data, design), dict(at or {})
        own = list(design.recipe.fixed_columns)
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
        self._grid = grid_of({name: values[name] for name in order}, frame)
        labels = pd.MultiIndex.from_product([values[name] for name in names], names=names)
        self.labels = labels if len(names) > 1 else labels.get_level_values(0)

    def table(self, weights: Floats, index: pd.Index, level: float) -> pd.DataFrame:
        """For these combinations of the cells, a row each, on the scale of the link."""
        design, problem, state = self._design, self._solution.problem, self._solution.state
        with silenced():
            columns = columns_of(design, self._grid, ())
            whole = design.recipe.predictors(read(self._grid, design.recipe.fixed_columns), random=False)[0].fixed

        def combined(rows: Floats) -> Floats:
            return np.tensordot(weights, rows.reshape(len(self.labels), -1, *rows.shape[1:]).mean(axis=1), 1)

        if problem.family.is_ordinal:  # its intercept is part of the cutpoints
            columns.fixed[:, 0] = 0
        terms = [
            term._replace(
                values=combined(term.values), codes=np.zeros(len(index), int), is_fitted=np.full(len(index), g.is_mean)
            )
            for term, g in zip(columns.terms, design.groupings, strict=True)
        ]
        on_fixed, on_effects = standardized(problem, columns._replace(fixed=combined(columns.fixed), terms=terms))
        variances, df = self._uncertainty.of_predictors(
            on_fixed, on_effects, lambda s: s.fixed @ on_fixed + s.effects @ on_effects
        )
        estimate = pd.Series(combined(columns.offset) + state.fixed @ on_fixed + state.effects @ on_effects, index)
        table, is_lost = (
            t_table(estimate, np.sqrt(variances), df, level),
            outside_row_space(design.predictors.fixed, design.fixed, combined(whole))[0],
        )
        if is_lost.any():
            warn(f"The data do not determine {listing(index[is_lost])}, as when a cell is empty. Those rows are NaN.")
            table[is_lost] = np.nan
        return table


def _transformed(table: pd.DataFrame, function: Any) -> pd.DataFrame:
    """Tests stay on the scale of the link."""
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    limits = np.sort([function(table[end].to_numpy()) for end in ("lower", "upper")], axis=0)
    slopes = np.abs(function(estimate + 1e-4 * se) - function(estimate - 1e-4 * se)) / 2e-4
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
    cells, family = _Cells(fit, _shown(by, term), at, "means"), fit._solution.problem.family
    if scale == "response" and family.is_ordinal:
        raise ValueError("An ordinal model's means are on its latent scale. Use predict, with scale='probabilities'.")
    table = cells.table(np.eye(len(cells.labels)), cells.labels, level)
    return table if scale == "link" else _transformed(table, family.kernel.mean)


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
    cells, link = _Cells(fit, _shown(by, term), at, "contrasts"), fit._solution.problem.family.link
    if scale == "response" and link not in ("identity", "log", "logit"):
        raise ValueError(f"Under the {link} link, a contrast is no ratio or difference of responses. Use scale='link'.")
    keys, identity = [key if isinstance(key, tuple) else (key,) for key in cells.labels], np.eye(len(cells.labels))
    is_ratio = scale == "response" and link != "identity"
    names = [" ".join(map(str, key[len(outer) :])) for key in keys]
    pairs = [
        (i, j) for i, j in itertools.combinations(range(len(keys)), 2) if keys[i][: len(outer)] == keys[j][: len(outer)]
    ]
    if not pairs:
        raise ValueError(f"{listing(_listed(term))} has one level here, so there is no pair to compare.")
    labels = [(*keys[i][: len(outer)], f"{names[i]} {'/' if is_ratio else '-'} {names[j]}") for i, j in pairs]
    index = pd.MultiIndex.from_tuples(labels, names=[*outer, "contrast"])
    weights, n_means = np.array([identity[i] - identity[j] for i, j in pairs]), len(set(names))
    table = cells.table(weights, index if outer else index.get_level_values(0), level)
    table = _adjusted(table, adjust, n_means, level)
    return _transformed(table, np.exp) if is_ratio else table


def _adjusted(table: pd.DataFrame, adjust: str, n_means: int, level: float) -> pd.DataFrame:
    if adjust == "none" or n_means == 2:
        return table
    n_pairs, df = math.comb(n_means, 2), table["df"].fillna(np.inf)
    if adjust == "bonferroni":
        p_values, reach = (n_pairs * table["p_value"]).clip(upper=1), stats.t.isf(tails(level)[0] / n_pairs, df)
    else:
        p_values = stats.studentized_range.sf(np.sqrt(2) * table["statistic"].abs(), n_means, df)
        distinct, which = np.unique(df.round(3), return_inverse=True)  # each quantile takes a moment
        reach = stats.studentized_range.ppf(level, n_means, distinct)[which] / np.sqrt(2)
    estimate, se = table["estimate"], table["se"]
    return table.assign(p_value=p_values, lower=estimate - reach * se, upper=estimate + reach * se)
