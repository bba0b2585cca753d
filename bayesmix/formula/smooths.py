"""A smooth term bound to data: one curve, one for each level of its ``by``, or the parts of an interaction."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmix.formula.expressions import Expression
from bayesmix.formula.groups import Levels, find_levels
from bayesmix.formula.sizes import check_size
from bayesmix.formula.smooth_terms import SmoothTerm
from bayesmix.formula.splines import Spline
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import listing, warn


class Curve(NamedTuple):
    """One curve on some rows. Its columns are zero where ``is_own`` is false.

    Each is multiplied by every column of ``multipliers``, if it has any.
    """

    name: str
    spline: Spline
    x: Floats
    is_own: Floats
    multipliers: Floats | None = None
    n_unpenalized: int = 0  # the fixed columns that count among its df
    unit: float = 1.0  # what a numeric ``by`` was divided by

    @property
    def knots(self) -> Floats:
        return self.spline.knots

    @property
    def penalized(self) -> Floats:
        return self._multiplied(self.spline(self.x))

    @property
    def powers(self) -> Floats:
        return self._multiplied(self.spline.powers(self.x))

    def _multiplied(self, columns: Floats) -> Floats:
        return columns * self.is_own[:, None] if self.multipliers is None else _products([columns, self.multipliers])

    @property
    def power_names(self) -> list[str]:
        return [f"{self.name}^{power}" for power in range(2, self.spline.term.n_polynomial)]

    def warn_of_empty_knots(self) -> None:
        """Warn if the data crowd between a few knots, and leave the others with none."""
        if self.spline.term.partners:  # its margins have been warned of, if they are terms
            return
        values = np.unique(self.x[self.is_own.astype(bool)])
        knots = self.spline.knots
        n_intervals = len(knots) + 1
        n_filled = len(np.unique(np.searchsorted(knots, values)))
        # Equal knots leave a few gaps in any tail, and more knots than values leave some wherever they are.
        least = 1 if isinstance(self.spline.term.knots, tuple) else n_intervals / 3
        if n_intervals - n_filled >= least and len(values) >= 2 * n_filled:
            count = min(len(knots), len(values) - 2)
            warn(
                f"{self.name} has no data in {n_intervals - n_filled} of the {n_intervals} intervals of its knots. "
                "The data do not determine the curve there, and it may be too stiff elsewhere. "
                f"Give it knots={count}, spacing='quantile', or check the covariate for outliers."
            )


def _products(matrices: list[Floats]) -> Floats:
    """Every product of one column from each."""
    return functools.reduce(lambda left, right: np.einsum("ij,ik->ijk", left, right).reshape(len(left), -1), matrices)


class Smooth:
    """The first frame fixes the levels, the bases and the scales.

    ``covariates`` has its own, and then its partners' or the number that multiplies it.
    """

    def __init__(self, term: SmoothTerm, covariates: list[Expression]) -> None:
        self.term = term
        self.covariates = covariates
        self._levels: Levels | None = None
        self._splines: list[Spline] = []
        self._scales: list[tuple[float, float]] = []

    def curves(self, frame: pd.DataFrame, values: list[Floats]) -> list[Curve]:
        term = self.term
        x = values[0]
        everywhere = np.ones(len(frame), bool)
        name = f"s({term.covariate})".replace("`", "")
        if not self._splines:
            n_curves = 1 if term.by is None else frame[term.by].nunique()
            n_columns = n_curves * math.prod(margin.n_columns for margin in (term, *term.partners))
            advice = "For many levels, write s(x, f, bs='fs')." if n_curves > 1 else "Give it fewer knots."
            check_size(f"The smooth of {listing(term.covariates)}", len(frame), n_columns, advice)
        if term.partners:
            return self._interaction(values)
        if term.by is not None:
            return self._by_level(name, term.by, frame, x)
        self._splines = self._splines or [Spline(term, x, name)]
        if term.group:
            return [Curve(f"{name[:-1]}, {term.group})", self._splines[0], x, everywhere)]
        if not term.times:
            return [Curve(name, self._splines[0], x, everywhere, None, term.n_polynomial - 1)]
        self._scales = self._scales or [(0.0, float(np.sqrt(np.mean(values[1] ** 2))) or 1.0)]
        name = f"{name}:{self.covariates[1].text}"
        multipliers = values[1][:, None] / self._scales[0][1]
        return [Curve(name, self._splines[0], x, everywhere, multipliers, term.n_polynomial, self._scales[0][1])]

    def _by_level(self, name: str, by: str, frame: pd.DataFrame, x: Floats) -> list[Curve]:
        self._levels = self._levels or find_levels([frame[by]])[1]
        codes = self._levels.locate([frame[by]])
        names = [f"{name}:{by}[{level}]" for level in self._levels.labels[0]]
        if (codes < 0).any():
            raise ValueError(f"{name} has no curve for {by} = {listing(frame[by][codes < 0].unique())}.")
        self._splines = self._splines or [Spline(self.term, x[codes == code], n) for code, n in enumerate(names)]
        return [
            Curve(name, spline, x, codes == code, None, self.term.n_polynomial - 1)
            for code, (name, spline) in enumerate(zip(names, self._splines, strict=True))
        ]

    def _interaction(self, values: list[Floats]) -> list[Curve]:
        """Each margin gives its line or its wiggles, and each such product has a variance (Wood et al., 2013)."""
        names = [covariate.text for covariate in self.covariates]
        margins = [self.term, *self.term.partners]
        self._splines = self._splines or [
            Spline(margin._replace(partners=self.term.partners), x, f"s({name})")
            for margin, x, name in zip(margins, values, names, strict=True)
        ]
        self._scales = self._scales or [(x.mean(), x.std()) for x in values]
        lines = [(x[:, None] - mean) / sd for x, (mean, sd) in zip(values, self._scales, strict=True)]
        curves = []
        for bends in list(itertools.product((False, True), repeat=len(values)))[1:]:
            name = ":".join(f"s({name})" if bends[j] else name for j, name in enumerate(names))
            first = bends.index(True)
            others = [self._splines[j](x) if bends[j] else lines[j] for j, x in enumerate(values) if j != first]
            is_own = np.ones(len(lines[0]), bool)
            curves.append(Curve(name, self._splines[first], values[first], is_own, _products(others), int(all(bends))))
        return curves
