"""A smooth term bound to data: one curve, or one for each level of its ``by``."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.design.expressions import Expression
from bayesmix.design.formula import SmoothTerm
from bayesmix.design.groups import Levels, find_levels
from bayesmix.design.splines import Spline
from bayesmix.messages import listing, warn


class Curve(NamedTuple):
    """One curve on some rows. Its columns are zero where ``is_own`` is false."""

    name: str
    spline: Spline
    x: Floats
    is_own: Floats

    @property
    def penalized(self) -> Floats:
        return self.spline(self.x) * self.is_own[:, None]

    @property
    def powers(self) -> Floats:
        return self.spline.powers(self.x) * self.is_own[:, None]

    @property
    def power_names(self) -> list[str]:
        return [f"{self.name}^{power}" for power in range(2, self.spline.term.n_polynomial)]

    def warn_of_empty_knots(self) -> None:
        """Warn if the data crowd between a few knots, and leave the others with none."""
        values, knots = np.unique(self.x[self.is_own.astype(bool)]), self.spline.knots
        n_intervals, n_filled = len(knots) + 1, len(np.unique(np.searchsorted(knots, values)))
        # Equal knots leave a few gaps in any tail, and more knots than values leave some wherever they are.
        least = 1 if isinstance(self.spline.term.knots, tuple) else n_intervals / 3
        if n_intervals - n_filled >= least and len(values) >= 2 * n_filled:
            count = min(len(knots), len(values) - 2)
            warn(
                f"{self.name} has no data in {n_intervals - n_filled} of the {n_intervals} intervals of its knots. "
                "The data do not determine the curve there, and it may be too stiff elsewhere. "
                f"Give it knots={count}, spacing='quantile', or check the covariate for outliers."
            )


class Smooth:
    """The first frame fixes the levels and the bases."""

    def __init__(self, term: SmoothTerm, covariate: Expression) -> None:
        self.term, self.covariate = term, covariate
        self._levels: Levels | None = None
        self._splines: dict[str, Spline] = {}

    def curves(self, frame: pd.DataFrame, x: Floats) -> list[Curve]:
        by, name, codes = self.term.by, f"s({self.term.covariate})".replace("`", ""), np.zeros(len(x), int)
        names = [name]
        if by is not None:
            if frame[by].dtype.kind == "f" and (frame[by] % 1).any():
                raise ValueError(f"by= takes a factor, and {by!r} holds fractions.")
            self._levels = self._levels or find_levels([frame[by]])[1]
            codes = self._levels.locate([frame[by]])
            names = [f"{name}:{by}[{level}]" for level in self._levels.labels[0]]
            if (codes < 0).any():
                raise ValueError(f"{name} has no curve for {by} = {listing(frame[by][codes < 0].unique())}.")
        self._splines = self._splines or {n: Spline(self.term, x[codes == code], n) for code, n in enumerate(names)}
        return [Curve(name, self._splines[name], x, codes == code) for code, name in enumerate(names)]
