"""Student's t, for the errors, for the random effects, or for whole clusters."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayesmix.arrays import Floats
from bayesmix.components.family import Likelihood, Rows
from bayesmix.components.parameters import Parameter, as_parameter
from bayesmix.messages import check_choice, check_number, suggests_keywords


class StudentT(Likelihood):
    """Heavy tails. Pass it as ``family`` for the errors, or as ``effects`` for the random effects.

    ``sigma`` and the covariances are then scales: a variance is ``nu / (nu - 2)`` times as large.

    Parameters
    ----------
    nu
        The degrees of freedom, or None to estimate them.
    level
        ``"observation"`` makes each error a t variable. ``"cluster"`` gives a cluster's errors and effects
        one shared scale, so that its responses are multivariate t (Pinheiro, Liu and Wu, 2001).
    nu_bounds
        The range in which ``nu`` is estimated.
    """

    name, link = "student_t", "identity"
    weights_are_precision = is_location = is_robust = True

    @suggests_keywords
    def __init__(
        self, nu: float | None = 4, level: str = "observation", *, nu_bounds: tuple[float, float] | None = None
    ) -> None:
        check_choice("level", level, ("observation", "cluster"))
        self.nu, self.level, self.shares_precision = nu, level, level == "cluster"
        # A cluster's rows are normal once its precision is given.
        self.distribution = pm.Normal if self.shares_precision else pm.StudentT
        self.tails: dict[str, Parameter] = {}
        if nu is None:
            self.tails["nu"] = as_parameter("nu", nu_bounds or (2.0, 100.0))._replace(is_degrees=True)
            for bound in self.tails["nu"][:2]:
                check_number("A bound of nu", bound, above=0)
        elif nu_bounds is not None:
            raise ValueError("nu_bounds limits an estimated nu, so it needs nu=None.")
        else:
            check_number("nu", nu, above=0)
            self.settings = {"nu": float(nu)}
        self.parameters = {"sigma": Parameter(0.0, np.inf, has_units=True), **self.tails}

    @property
    def key(self) -> Hashable:
        return self.name, self.nu, self.level

    def degrees(self, parameters: Any) -> Any:
        """nu: the fixed one, or else the last of these parameters."""
        return parameters[-1] if self.nu is None else float(self.nu)

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        normal = {"mu": predictor, "sigma": parameters["sigma"] / rows.precision**0.5}
        return normal if self.shares_precision else normal | {"nu": self.degrees(list(parameters.values()))}

    def row_weights(self, standardized: Floats, parameters: Floats) -> Floats:
        nu = self.degrees(parameters[: len(self.parameters)])
        return (nu + 1) / (nu + standardized**2)

    def __repr__(self) -> str:
        level = ", level='cluster'" * self.shares_precision
        return f"StudentT(nu={self.nu}{level})"


def as_effects(effects: Any) -> StudentT | None:
    """Check the ``effects`` argument of a model."""
    if effects is not None and (not isinstance(effects, StudentT) or effects.shares_precision):
        raise TypeError(
            f"effects must be None, for normal effects, or bayesmix.StudentT(nu), not {effects!r}. "
            "level='cluster' belongs in the family."
        )
    return effects
