"""Correlated errors: whiten the rows, and the rest is a model with independent ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import splu

from bayesmix.core.kernel import RowFit
from bayesmix.core.parameters import FreeParameters
from bayesmix.core.solution import Score
from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.linalg.wide import regression
from bayesmix.structured.integrals.gaussian_profile import GaussianProfile
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.objective import Evaluation, Start
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats


class Whitened:
    """The problem at given error parameters, with beta measured from ``origin`` so that no large mean is whitened."""

    def __init__(self, raw: Problem, parameters: Floats, origin: Floats) -> None:
        assert raw.errors is not None
        self._raw = raw
        self._errors = raw.errors
        self._parameters = parameters
        self._origin = origin
        self.matrix, self.log_diagonal = raw.errors.whitener(parameters, raw.rows.precision)
        response = self.matrix @ (raw.rows.response - raw.offset - raw.fixed @ origin)
        self.problem = replace(
            raw,
            rows=raw.rows._replace(response=response, precision=np.ones(raw.n_rows)),
            offset=np.zeros(raw.n_rows),
            fixed=ModelMatrix(self.matrix @ raw.fixed),
            structure=raw.structure.with_values([self.matrix @ factor.values for factor in raw.structure.factors]),
            errors=None,
        )

    @classmethod
    def at(cls, raw: Problem, state: State) -> "Whitened":
        return cls(raw, state.parameters[len(raw.family.parameters) :], state.fixed)

    def state(self, raw: State) -> State:
        fixed = raw.fixed - self._origin
        parameters = raw.parameters[: len(self.problem.parameters)]
        return raw._replace(fixed=fixed, parameters=parameters, predictor=self.problem.predictor(fixed, raw.effects))

    def raw_state(self, white: State) -> State:
        fixed = white.fixed + self._origin
        parameters = np.append(white.parameters, self._parameters)
        return white._replace(fixed=fixed, parameters=parameters, predictor=self._raw.predictor(fixed, white.effects))

    def gradient(self, slopes: list[Floats], columns: list[Floats]) -> Floats:
        """That of minus a log-likelihood in the error parameters, from its slopes in these columns once whitened."""
        rows = self._raw.rows
        sides = np.column_stack(slopes), np.column_stack(columns)
        return self._errors.gradient(self._parameters, rows.precision, *sides, rows.counts)

    def normal_gradients(self, white: State, *, restricted: bool) -> tuple[Floats, Floats]:
        """Minus the normal log-likelihood's gradients in the error parameters, and in each row's offset."""
        raw = self._raw
        problem = self.problem
        weights = raw.rows.counts / white.parameters[0] ** 2
        n_integrated = restricted * raw.n_fixed
        dense = problem.fixed.dense[:, :n_integrated]
        system = System(problem.structure, problem.structure.gram(weights, dense), white.covariance)
        at_effects, at_dense = system.row_solutions(dense)
        in_logdet = [weights[:, None] * own for own in (*problem.structure.by_factor(at_effects), at_dense)]
        columns = [*(factor.values for factor in raw.structure.factors), raw.fixed.dense[:, :n_integrated]]
        in_residuals = weights * (problem.rows.response - white.predictor)
        residuals = raw.rows.response - self.raw_state(white).predictor
        return self.gradient([*in_logdet, in_residuals], [*columns, residuals]), -(in_residuals @ self.matrix)


class CorrelatedProfile:
    """`GaussianProfile`, whose other unknowns are now the error parameters on an unbounded scale."""

    profiles_fixed = profiles_scale = True
    has_information = False

    def __init__(self, problem: Problem, *, restricted: bool) -> None:
        assert problem.errors is not None
        self.problem = problem
        self._restricted = restricted
        self._ranges = problem.errors.parameters.values()
        self._coordinates = FreeParameters(self._ranges)
        self._origin = regression(problem.fixed, np.ones(problem.n_rows), problem.rows.response - problem.offset)
        self._variance = GaussianProfile(problem, restricted=restricted).typical_variance  # it refuses an exact fit

    def start(self) -> Start:
        return Start(
            self._variance,
            self._coordinates.free(np.array([r.typical for r in self._ranges])),
            np.ones(len(self._ranges)),
        )

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation:
        parameters, jacobian = self._coordinates.constrain(others)
        whitened = Whitened(self.problem, parameters, self._origin)
        try:
            found = GaussianProfile(whitened.problem, restricted=self._restricted)(covariance, others[:0])
        except RuntimeError as error:  # a correlation so near one that the whitened rows vanish
            raise np.linalg.LinAlgError(error) from error
        white = found.state()
        gradient, offset = whitened.normal_gradients(white, restricted=self._restricted)
        value = found.value - whitened.log_diagonal @ self.problem.rows.counts
        weights = self.problem.rows.precision
        return Evaluation(
            value, found.covariance_gradient, gradient @ jacobian, weights, lambda: whitened.raw_state(white), offset
        )


class Correlated(Integrated):
    """The likelihood with nothing profiled, as priors and t innovations need it."""

    def __init__(self, problem: Problem, guess: State | None) -> None:
        super().__init__(problem, guess)
        whitened = Whitened.at(problem, self.first)
        self._inner = whitened.problem.lead.integral(whitened.problem, whitened.state(self.first), None)

    def integrate(self, guess: State) -> Integral:
        problem = self.problem
        whitened = Whitened.at(problem, guess)
        found = self._inner.on(whitened.problem).integrate(whitened.state(guess))
        assert found.in_values
        residuals = problem.rows.response - problem.offset - problem.fixed @ guess.fixed
        values = [factor.values for factor in problem.structure.factors]
        gradient = whitened.gradient([*found.in_values(), -found.offset], [*values, residuals])
        mode = found.mode
        return found._replace(
            value=found.value - whitened.log_diagonal @ problem.rows.counts,
            offset=whitened.matrix.T @ found.offset,
            parameters=np.append(found.parameters, gradient),
            state=whitened.raw_state(found.state),
            in_values=None,
            mode=mode and (lambda: whitened.raw_state(mode())),
        )

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        whitened = Whitened.at(self.problem, guess)
        return self._inner.on(whitened.problem).draw_effects(whitened.state(guess), rng)


@dataclass(frozen=True, eq=False)
class CorrelatedSolution(MixedSolution):
    """A row's log-density is conditional on the earlier rows of its series."""

    @cached_property
    def _whitened(self) -> Whitened:
        return Whitened.at(self.problem, self.state)

    @property
    def independent(self) -> tuple[Problem, State]:
        return self._whitened.problem, self._whitened.state(self.state)

    def decorrelated(self, columns: Floats) -> Floats:
        return self._whitened.matrix @ columns

    def draw_at(self, fit: RowFit, rng: np.random.Generator) -> Floats:
        white, state = self.independent
        innovations = white.kernel.draw(0 * fit.predictor, white.rows, state.parameters, rng)
        return fit.predictor + splu(self._whitened.matrix.tocsc()).solve(innovations.T).T

    def logp_at(self, fit: RowFit) -> Floats:
        white, state = self.independent
        innovations = self.decorrelated((fit.rows.response - fit.predictor).T).T
        rows = white.rows._replace(response=innovations)
        return white.kernel.logp(0 * innovations, rows, state.parameters) + self._whitened.log_diagonal

    @property
    def score(self) -> Score:
        return Score(self.pointwise_loglik, len(self.state.parameters))

    @cached_property
    def curvature(self) -> Curvature:
        return self.problem.family.curvature(*self.independent)
