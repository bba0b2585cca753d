"""An estimate, as either back end offers it: its terms, its sensitivity to the data, its errors and its refits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from bayesmix.core.family import ResponseFamily
from bayesmix.core.groups import Resample
from bayesmix.core.kernel import RowFit
from bayesmix.core.observations import Observations
from bayesmix.core.sampling_error import InnerError, InnerSlopes, Neighbours
from bayesmix.core.surface import Surface
from bayesmix.numerics.linalg.system import Noise
from bayesmix.numerics.minimizer import Record
from bayesmix.numerics.profile_limits import ProfileSpace
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import FitError, NotAvailable, listing

DEVIANCE = "deviance"
APPROXIMATE = "Approximate: the iterative solver estimates its traces from random probes. See mc_se."
NOT_CONVERGED = "The fit did not converge, so the estimates may not be the optimum."
NO_PROFILE = "A profile needs a maximised likelihood. Use method='wald', or bootstrap."
_METHODS = {"ml": "maximum likelihood", "reml": "REML", "map": "posterior mode", "joint": "joint likelihood"}

AnySolution = TypeVar("AnySolution", bound="Solution")
Quantities = Callable[[Any], Floats]  # some values that follow from a solution


class Score(NamedTuple):
    """What a conditional criterion corrects: a score for each row, in the role of its log-likelihood.

    A row's influence on its own fit costs ``row_costs``, and the dispersion costs ``dispersion_df``.
    """

    pointwise: Floats
    dispersion_df: float
    row_costs: Floats | float = 1.0
    scale: str = DEVIANCE
    is_by_row: bool = True  # if not, the rows' shares are a formality, and give no standard error
    flags: tuple[str, ...] = ()


class RobustScore(NamedTuple):
    """What stands in for a regression's log-likelihood, its penalty, and the name of their scale."""

    loglik: float
    df: float
    scale: str
    flags: tuple[str, ...]


class Assessed(NamedTuple):
    """The estimate that information criteria are taken from, and what they must say if it is not the fit's own."""

    solution: "Solution"
    flags: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class Arguments(NamedTuple):
    """The least that is `Fitted`."""

    predictor: Floats
    parameters: Floats


class Fitted(Protocol):
    """The arguments of the family's kernel at an estimate."""

    @property
    def predictor(self) -> Floats: ...

    @property
    def parameters(self) -> Floats: ...


class HeldOut(NamedTuple):
    """All rows, as a fit without some of them sees them.

    ``logp`` gives each row's log-density at a response, with the effects that no other row has shown integrated out.
    """

    fit: RowFit
    logp: Callable[[Floats], Floats]

    @classmethod
    def with_noise(cls, family: ResponseFamily, fit: RowFit, unseen_variances: Callable[[], Floats]) -> "HeldOut":
        """If those effects only add normal noise to each row's predictor."""

        def logp(response: Floats) -> Floats:
            scored = fit.rows._replace(response=response, counts=np.ones(len(response)))
            found = family.kernel.logp(fit.predictor, scored, fit.parameters)
            variances = unseen_variances()
            if len(noisy := np.flatnonzero(variances)):
                own = RowFit(fit.predictor[noisy], scored.at(noisy), fit.parameters)
                found[noisy] = family.noisy_logp(own, variances[noisy])
            return found * fit.rows.counts

        return cls(fit, logp)


class Estimator(ABC, Generic[AnySolution]):
    """A way to estimate."""

    method: str
    takes_probes = False  # whether it works with the iterative solver, whose traces come from random probes

    @abstractmethod
    def solve(self, problem: Any, warm: AnySolution | None = None, *, hold_zeros: bool = False) -> AnySolution:
        """With ``hold_zeros``, the variances that are zero in the warm start stay so."""

    @abstractmethod
    def surface(self, solution: AnySolution) -> Surface:
        """Its own equations, as the responses move them."""

    def sampling_surface(self, solution: AnySolution) -> Surface | None:
        """The likelihood whose curvature gives the estimates' errors, if there is one."""
        return self.surface(solution)

    def profile_space(self, solution: AnySolution) -> ProfileSpace:
        """The unrestricted likelihood, with the solution at each point."""
        raise NotAvailable(NO_PROFILE)

    def undetermined(self, solution: AnySolution) -> tuple[list[int], list[str]]:
        """The blocks' positions, and the names of the components' parameters, that the data say nothing of."""
        return [], []

    def for_simulation(self) -> "Estimator[AnySolution]":
        """The same, but free to stop once its error is far below any Monte Carlo error."""
        return self


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """The defaults are those of a likelihood. Other estimators override them.

    Attributes
    ----------
    problem, estimator
        What was fitted, and how.
    state
        The estimate, in the back end's own coordinates.
    loglik
        With the effects integrated out.
    ranks
        That of each covariance block.
    record
        How the search went.
    position
        Whatever the estimator needs to start warm.
    """

    problem: Observations
    estimator: Estimator
    state: Fitted
    loglik: float
    ranks: list[int]
    record: Record
    position: Any

    # What was found

    @abstractmethod
    def title(self, quadrature: int | None) -> str:
        """The kind of model, and how it was fitted."""

    def _fitted_by(self, kind: str, *, has_effects: bool) -> str:
        method = self.estimator.method
        return f"{kind} {'mixed model' if has_effects else 'model'} fitted by {_METHODS.get(method, method)}"

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """What a marginal criterion counts."""

    @property
    @abstractmethod
    def is_singular(self) -> bool: ...

    @property
    @abstractmethod
    def fixed_predictor(self) -> Floats:
        """The predictor with every effect at zero."""

    @property
    def noise(self) -> Noise | None:
        """The iterative solver's Monte Carlo errors, or None if the solver was exact."""
        return None

    @property
    def flags(self) -> tuple[str, ...]:
        """The estimator's own reasons for doubt."""
        return ()

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary should say of the estimator."""
        return ()

    @property
    def settings(self) -> dict[str, float]:
        """The components' constants, such as a fixed nu."""
        return {name: value for part in self.problem.components for name, value in part.settings.items()}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The scores behind a constant that was chosen from the data."""
        return None

    @abstractmethod
    def separation(self, names: Sequence[str] = ()) -> str | None:
        """Say so if the estimate of a fixed effect is infinite."""

    # The rows

    @property
    def row_fit(self) -> RowFit:
        return RowFit(self.state.predictor, self.problem.rows, self.state.parameters)

    @property
    def independent_rows(self) -> RowFit:
        """The same, with correlated errors made independent."""
        return self.row_fit

    @cached_property
    def pointwise_loglik(self) -> Floats:
        """Each row's log-density, given the effects."""
        return self.logp_at(self.given_effects())

    @property
    def error_scales(self) -> Floats:
        return self.problem.family.error_scales(self.row_fit)

    @property
    def standardized_residuals(self) -> Floats:
        return self.problem.family.standardized_residuals(self.independent_rows)

    @property
    def row_weights(self) -> Floats:
        return self.problem.family.row_weights(self.independent_rows)

    @property
    @abstractmethod
    def has_cavities(self) -> bool:
        """Whether it has `with_parabolas`, and a likelihood that those do not already describe."""

    @abstractmethod
    def with_parabolas(self, slopes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each independent row's predictor given the parameters, if its log-density gained this slope and precision.

        Returns how far it would move, and its variance.
        """

    @abstractmethod
    def draw_predictor(self, rng: np.random.Generator, *, new_curves: bool = False) -> Floats:
        """The predictor with new random effects. A smooth is part of the mean, unless ``new_curves``."""

    def given_effects(self, rng: np.random.Generator | None = None) -> RowFit:
        """The rows given the predicted effects; or, with a generator, given new ones."""
        return self.row_fit if rng is None else self.row_fit._replace(predictor=self.draw_predictor(rng))

    def draw_at(self, fit: RowFit, rng: np.random.Generator) -> Floats:
        """Draw a response. Here and in `logp_at`, the arrays may have a row for each of several."""
        return self.problem.kernel.draw(*fit, rng)

    def logp_at(self, fit: RowFit) -> Floats:
        return self.problem.kernel.logp(*fit)

    def simulate(self, rng: np.random.Generator, *, new_effects: bool) -> Floats:
        return self.draw_at(self.given_effects(rng if new_effects else None), rng)

    @abstractmethod
    def logliks_of(self, responses: Floats, n_nodes: int | None) -> Floats:
        """The unrestricted `loglik` of each of some other responses, at these estimates."""

    # Criteria

    @property
    def assessed(self) -> Assessed:
        return Assessed(self)

    @property
    def score(self) -> Score:
        return Score(self.pointwise_loglik, len(self.problem.family.parameters))

    @property
    def dispersion_df(self) -> float:
        """The part of the conventional df that belongs to the family's parameters."""
        return self.score.dispersion_df

    @property
    def marginal(self) -> tuple[float, str]:
        """What a marginal criterion corrects, and the name of its scale."""
        self.problem.require("likelihood", NotAvailable)
        return self.loglik, DEVIANCE

    @property
    @abstractmethod
    def marginal_notes(self) -> tuple[str, ...]:
        """What a marginal criterion should say of `marginal`."""

    def robust_score(self, kind: str, sigma: float | None) -> RobustScore:
        """See `robust_aic`."""
        raise NotAvailable("robust_aic is for a regression by an M, S or MM estimator. Use maic or caic.")

    @property
    def default_penalty(self) -> str:
        return self.problem.fitted_as.default_penalty

    def for_new_rows(self) -> "Solution":
        """Without any effects that have a level for each row. No new row shares those, so they count as noise."""
        return self

    @property
    def noise_notes(self) -> tuple[str, ...]:
        """What `for_new_rows` takes for noise."""
        return ()

    @abstractmethod
    def leverages(self, *, joint: bool = True) -> Floats:
        """The diagonal of the hat matrix; unless ``joint``, with beta held fixed."""

    @abstractmethod
    def working_influence(self) -> tuple[Floats, Surface]:
        """The leverages and the surface of the working linear model, whose weights are frozen at the fit."""

    def own_influence(self) -> tuple[Floats, Surface]:
        """The same for the estimator's own equations."""
        surface = self.estimator.surface(self)
        return self.leverages(joint=surface.profiles_fixed), surface

    @property
    @abstractmethod
    def n_group_effects(self) -> int:
        """How many rows the effects of groups could fit exactly."""

    @property
    def has_dispersion(self) -> bool:
        return bool(self.problem.family.parameters)

    def blurs(self) -> tuple[Floats, Floats]:
        """Each leverage times its predictor's variance, where that has no units, and each log-weight's slope."""
        return np.zeros(0), np.zeros(0)

    # Sampling error

    @abstractmethod
    def neighbours(self) -> Neighbours:
        """Those of the search. There are none if it has no likelihood's Hessian."""

    @abstractmethod
    def inner_slopes(self, quantities: Quantities, *, has_effects: bool) -> InnerSlopes:
        """``has_effects`` says whether the quantities may depend on the random effects."""

    @abstractmethod
    def inner_variances(self, slopes: InnerSlopes) -> InnerError: ...

    @abstractmethod
    def inner_covariance(self, slopes: InnerSlopes) -> InnerError:
        """For values that do not depend on the random effects."""

    @property
    def has_finite_df(self) -> bool:
        """Whether its tests take Satterthwaite's df."""
        return False

    # Other rows

    @property
    def default_bootstrap(self) -> str:
        return self.problem.fitted_as.default_bootstrap(lambda: self.problem.is_crossed)

    @abstractmethod
    def without_rows(self, rows: Integers) -> HeldOut:
        """Fit to the other rows. The start is cold: with several optima, a warm one would leak these rows into it."""

    @abstractmethod
    def on_resample(self, resample: Resample) -> tuple[Self, Integers]:
        """A warm start on resampled clusters, each with effects of its own, and where it has the resample's rows."""

    def as_copies(self) -> tuple[Self, Integers] | None:
        """The same fit with each row repeated as often as it counts, and the row that each copy is of.

        A row that counts three times stands for three observations, each with its own noise. Returns None if the
        counts are fractions, or too many, which leaves no data to simulate.
        """
        return (self, np.arange(self.problem.n_rows)) if (self.problem.rows.counts == 1).all() else None

    def reweighted(self, cluster_weights: Floats) -> "Solution":
        """The estimate with a weight on each cluster's part of the objective."""
        raise ValueError("kind='dirichlet' is for GammaDivergence, whose gamma may be 0. Use kind='cluster'.")

    def check_converged(self) -> None:
        """Raise the error that counts a refit as a failure."""
        if not self.record.converged:
            raise FitError("It did not converge.")

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}


def undetermined_flag(names: Sequence[str]) -> str:
    return f"The data do not determine {listing(names)}: other values fit as well. Drop a term, or use method='map'."
