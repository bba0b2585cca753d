"""Student's t, for the errors, for the random effects, or for whole clusters."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from bayesmix.components.families import Gaussian
from bayesmix.components.family import Likelihood
from bayesmix.components.leads import NEEDS_LINEAR_NORMAL, NormalEffects
from bayesmix.components.robust import Resistant, without_row_likelihood, without_smooths
from bayesmix.core.component import Use
from bayesmix.core.kernel import RowFit, Rows
from bayesmix.core.parameters import Parameter, as_parameter
from bayesmix.structured.hooks import Lead
from bayesmix.structured.integrals.clusterwise import MultivariateT, MultivariateTSolution
from bayesmix.structured.integrals.integrated import Integrated
from bayesmix.structured.integrals.radial_densities import student_density
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.reweighting import check_scale
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import NotAvailable, check_choice, check_number, suggests_keywords


class StudentT(Resistant):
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

    name = "student_t"
    link = "identity"
    weights_are_precision = is_location = has_rival_modes = True

    @suggests_keywords
    def __init__(
        self, nu: float | None = 4, level: str = "observation", *, nu_bounds: tuple[float, float] | None = None
    ) -> None:
        check_choice("level", level, ("observation", "cluster"))
        self.nu = nu
        self.level = level
        self.is_by_cluster = level == "cluster"
        # A cluster's rows are normal once its precision is given.
        self.distribution = pm.Normal if self.is_by_cluster else pm.StudentT
        self.given_precision = None if self.is_by_cluster else Gaussian()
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

    @property
    def given_effects(self) -> Likelihood:
        return Gaussian() if self.is_by_cluster else self

    def degrees(self, parameters: Any) -> Any:
        """nu: the fixed one, or else the last of these parameters."""
        return parameters[-1] if self.nu is None else float(self.nu)

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        normal = {"mu": predictor, "sigma": parameters["sigma"] / rows.precision**0.5}
        # PyTensor 2 would keep a plain number in single precision, where a large nu's log-gamma terms do not cancel.
        nu = pt.as_tensor(self.degrees(list(parameters.values())), dtype="float64")
        return normal if self.is_by_cluster else normal | {"nu": nu}

    @property
    def lead(self) -> Lead[Problem]:
        return StudentClusters(self) if self.is_by_cluster else self

    def refusals(self) -> Mapping[Use, str]:
        if not self.is_by_cluster:
            return {use: reason for use, reason in super().refusals().items() if use != "errors"}
        return {**super().refusals(), **self.lead.refusals(), **without_row_likelihood(self), **without_smooths(self)}

    def check(self, problem: Problem) -> None:
        if self.is_by_cluster and (n_factors := len(problem.groups)) != 1:
            raise ValueError(
                f"{self!r} needs exactly one grouping factor, and this model has {n_factors}. "
                "family=StudentT() covers any structure."
            )

    def check_estimate(self, problem: Problem, state: State, warm: State | None) -> None:
        check_scale(problem, state, "A larger nu avoids this.")

    @property
    def is_normal(self) -> bool:
        return False

    def row_weights(self, fit: RowFit) -> Floats:
        nu = self.degrees(fit.parameters[: len(self.parameters)])
        return (nu + 1) / (nu + self.standardized_residuals(fit) ** 2)

    def quantile_residuals(self, fit: RowFit, chances: Floats) -> Floats | None:
        return None if self.is_by_cluster else super().quantile_residuals(fit, chances)

    def link_variance(self, rows: Rows, parameters: Sequence[Floats], typical: Callable[[], Floats]) -> float:
        return float(np.mean(parameters[0] ** 2 / rows.precision * _variance_over_scale(self.degrees(parameters))))

    def __repr__(self) -> str:
        return f"StudentT(nu={self.nu}, level='cluster')" if self.is_by_cluster else f"StudentT(nu={self.nu})"


class _GammaPrecisions(NormalEffects):
    """A t variable is a normal one whose precision has a gamma distribution. Here each level has one."""

    def __init__(self, student: StudentT) -> None:
        self._student = student
        self._degrees = student.degrees

    def refusals(self) -> Mapping[Use, str]:
        return {
            **NEEDS_LINEAR_NORMAL,
            "joint mode": "t effects and t clusters work with method='ml' or 'map'.",
            "linear whitening": "each level has a precision of its own",
        }

    def effect_inflation(self, parameters: Floats) -> float:
        return float(_variance_over_scale(self._degrees(parameters)))

    def add_precision(self, name: str, dim: str, parameters: list[Tensor]) -> Tensor:
        return pm.Gamma(name, self._degrees(parameters) / 2, self._degrees(parameters) / 2, dims=dim)

    def __repr__(self) -> str:
        return repr(self._student)


class StudentClusters(_GammaPrecisions):
    """A cluster's errors share its effects' precision. That has a closed form, so every quadrature rule is exact."""

    solution_type = MultivariateTSolution
    is_exact = True

    def refusals(self) -> Mapping[Use, str]:
        return {**super().refusals(), "new responses": "With t clusters, only the fitted rows can be simulated."}

    def integral(self, problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
        return MultivariateT(problem, guess)

    def given_precisions(self, problem: Problem, precisions: Floats | Tensor) -> Problem:
        by_row = problem.rows.precision * precisions[..., problem.groups[0].codes]
        return replace(problem, rows=problem.rows._replace(precision=by_row))


class StudentEffects(_GammaPrecisions):
    has_rival_modes = True

    def __init__(self, student: StudentT) -> None:
        if not isinstance(student, StudentT) or student.is_by_cluster:
            raise TypeError(
                f"effects must be None, for normal effects, or bayesmix.StudentT(nu), not {student!r}. "
                "level='cluster' belongs in the family."
            )
        super().__init__(student)
        self.parameters = {f"{name}_effects": limits for name, limits in student.tails.items()}
        self.settings = {"nu_effects": student.nu} if student.nu else {}

    def check(self, problem: Problem) -> None:
        if not problem.groups:
            raise ValueError("t effects need a grouping factor, and this model has none.")

    def effect_degrees(self, parameters: list[Tensor]) -> Tensor | float:
        return self._degrees(parameters)

    def level_density(self, orders: tuple[str, ...], lengths: Floats, size: int, parameters: Floats) -> list[Floats]:
        return student_density()(orders, lengths, 0.0, size, self._degrees(parameters))

    def curvature(self, problem: Problem, state: State) -> Curvature:
        """A smooth's coefficients stay normal."""
        factors = problem.structure.factors
        lengths = problem.lengths(state)
        weights = [np.ones(f.n_levels) for f in factors]
        bends = [np.zeros(f.n_levels) for f in factors]
        for position, factor in enumerate(problem.groups):
            slope, bend = self.level_density(("q", "qq"), lengths[position], factor.size, state.parameters)
            weights[position] = -2 * slope
            bends[position] = 4 * bend
        return Curvature(super().curvature(problem, state).rows, weights, bends)

    def scale_new_effects(self, problem: Problem, normal: Floats, parameters: Floats, rng: Generator) -> Floats:
        nu = self._degrees(parameters)
        precisions = [np.ones(f.n_levels) for f in problem.structure.factors]
        precisions[: len(problem.groups)] = [rng.gamma(nu / 2, 2 / nu, f.n_levels) for f in problem.groups]
        return normal / np.sqrt(problem.structure.spread(precisions))

    def new_precisions(self, shape: tuple[int, ...], parameters: Floats, rng: Generator) -> Floats:
        nu = self._degrees(parameters.T[..., None])
        return rng.gamma(nu / 2, 2 / nu, shape)

    def draw_precisions(self, problem: Problem, lengths: list[Floats], parameters: Floats, rng: Generator) -> Floats:
        nu = self._degrees(parameters)
        pairs = zip(problem.groups, lengths, strict=False)
        return np.concatenate([rng.gamma((nu + factor.size) / 2, 2 / (nu + own)) for factor, own in pairs])


def _variance_over_scale(nu: Any) -> Any:
    if np.any(nu <= 2):
        raise NotAvailable("A t distribution with nu of 2 or less has no variance to divide.")
    return 1 / (1 - 2 / nu)
