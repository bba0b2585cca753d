"""The result that every criterion returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.solution import DEVIANCE
from bayesmix.core.units import INDEPENDENT_ROWS, Units
from bayesmix.inference.leave_out.calibration import Calibration
from bayesmix.inference.leave_out.sets import Sets
from bayesmix.inference.psis import reliable_k
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import Broken, warn
from bayesmix.support.reports import Report, Reported, number

LABELS = {
    "maic": "mAIC",
    "bic": "BIC",
    "caic": "cAIC",
    "waic": "WAIC",
    "loo": "LOO",
    "logo": "LOGO",
    "lfo": "LFO",
    "mwaic": "mWAIC",
    "cv": "CV",
    "robust_aic": "robust AIC",
}
SAME_GROUPS = "the same groups"
NEW_GROUPS = "new groups"
THE_FUTURE = "later times"


def label(criterion: str) -> str:
    """The printed name of a criterion such as ``"caic_yu_yau"``."""
    return f"cAIC ({criterion[5:]})" if criterion.startswith("caic_") else LABELS.get(criterion, criterion)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Criterion(Reported):
    """An information criterion on the deviance scale, where smaller is better.

    Attributes
    ----------
    name, method
        Which criterion it is, and how its penalty was found.
    value
        ``-2 * loglik + 2 * df``; for BIC, ``-2 * loglik + log(n) * df``.
    df
        The effective number of parameters.
    loglik
        The log-likelihood that the penalty corrects.
    predicts
        ``"the same groups"``, ``"new groups"`` or ``"later times"``.
    scale
        ``"deviance"``, or the name of another scale. Only values on one scale compare.
    pointwise
        Each row's part of ``value`` (for LOGO, each group's), or None if it does not split.
    mc_se
        The Monte Carlo standard error of ``value``, or None if nothing was simulated.
    df_by_term
        The parts of ``df``, or None.
    flags
        Reasons not to trust the value.
    notes
        Anything else worth knowing.
    """

    name: str
    method: str
    value: float
    df: float
    loglik: float
    n_obs: int
    predicts: str
    scale: str = DEVIANCE
    pointwise: pd.Series | None = None
    mc_se: float | None = None
    df_by_term: pd.Series | None = None
    flags: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _n_draws: int | None = None
    _pareto_k: Floats | None = None
    _units: Units = INDEPENDENT_ROWS
    _is_plain: bool = False  # whether it reweights draws of the effects, which makes it optimistic
    _optimism: float = 0.0  # how much too low that may make the value
    _sets: Sets | None = None  # of rows that it leaves out together
    _calibration: Calibration | None = None

    @property
    def se(self) -> float | None:
        """The standard error of ``value`` over rows, or over groups if they were left out whole."""
        return None if self.pointwise is None else self._units.standard_error(self.pointwise.to_numpy())

    @property
    def pareto_k(self) -> pd.Series | None:
        """For LOO, LOGO and LFO, each term's Pareto shape. It is NaN where the weights have no tail to speak of."""
        if self._pareto_k is None or self.pointwise is None:
            return None
        return pd.Series(self._pareto_k, self.pointwise.index, name="pareto_k")

    @property
    def pit(self) -> pd.Series | None:
        """For a model's LOO and LFO, each row's chance of a lower response, as predicted without that row.

        These values are uniform if the model is right. A discrete response takes a random place within its own step.
        """
        if self._calibration is None or self.pointwise is None:
            return None
        return pd.Series(self._calibration.values(), self.pointwise.index, name="pit")

    @property
    def _is_broken(self) -> bool:
        return any(isinstance(flag, Broken) for flag in self.flags)

    def __float__(self) -> float:
        return float(self.value)

    def to_arviz(self) -> Any:
        """An ``ELPDData`` for `arviz.compare`, on ArviZ's log scale: ``elpd = -value / 2``.

        ArviZ pairs the rows of two models by position, so fit them to rows in one order. ArviZ 0.x accepts only
        the criteria that come from draws. `Comparison.to_arviz` serves any.
        """
        terms = np.full(self.n_obs, self.value / self.n_obs) if self.pointwise is None else self.pointwise.to_numpy()
        se = (self.se or 0.0) / 2
        psis = None if self.pareto_k is None else (self.pareto_k, reliable_k(self._n_draws or 0))
        result = arviz_adapter.elpd_data(self.name, -terms / 2, se, self.df, self._n_draws, bool(self.flags), psis)
        if self.scale != DEVIANCE:
            warn(
                f"This {label(self.name)} is on the scale of the {self.scale}, and ArviZ will take it for a "
                "log-density. Set it only beside others on that scale, and ignore ArviZ's weights."
            )
        if self.pointwise is None:
            warn(
                f"This {label(self.name)} does not split by row, so ignore ArviZ's standard errors and weights for it."
            )
        return result

    def _report(self) -> Report:
        error = f" (Monte Carlo s.e. {self.mc_se:.2f})" if self.mc_se else ""
        method = "" if self.method == self.name else f" ({self.method})"
        title = f"{label(self.name)}{method}: {self.value:.2f}{error}"
        fit = "log-likelihood" if self.scale == DEVIANCE else self.scale
        parts = f"df {self.df:.2f}; {fit}: {self.loglik:.2f}; " if np.isfinite(self.df) else f"Scale: {self.scale}; "
        facts = [f"{parts}predicts for {self.predicts}"]
        by_term = self.df_by_term
        sections = [] if by_term is None else [("", by_term.map(lambda df: number(df, ".2f")).to_frame("df"))]
        return Report(title, facts, sections, [*self.flags, *self.notes])
