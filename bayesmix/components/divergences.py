"""Divergences that take the place of the likelihood."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmix.components.families import Binomial, Gaussian, NegativeBinomial, Poisson
from bayesmix.components.family import Likelihood
from bayesmix.components.family_names import as_family
from bayesmix.components.robust import StandIn, without_smooths
from bayesmix.core.component import Use
from bayesmix.core.solution import Estimator
from bayesmix.divergence.bases import Base, CountBase, NormalBase
from bayesmix.divergence.estimator import GammaEstimator
from bayesmix.divergence.tuning import TunedGamma
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.density_power import DensityPowerEstimator
from bayesmix.structured.robust.gamma import LinearGamma, NormalGamma
from bayesmix.support.messages import check_choice, check_number, suggests_keywords

DEFAULT_GRID = tuple(np.round(np.arange(11) * 0.05, 2).tolist())
BASES: dict[str, Base] = {
    "gaussian": NormalBase(Gaussian()),
    "poisson": CountBase(Poisson(), most_per_trial=np.inf),
    "negativebinomial": CountBase(NegativeBinomial(), most_per_trial=np.inf),
    "bernoulli": CountBase(Binomial(), most_per_trial=1),  # whose density, unlike Bernoulli's, takes fractions
    "binomial": CountBase(Binomial(), most_per_trial=1),
}


class _Unstated(str):
    """A default that can be told from the same word, given on purpose."""


_UNSTATED = _Unstated("gaussian")


class GammaDivergence(StandIn):
    """The hierarchical gamma-divergence (Sugasawa, Hui and Welsh), which down-weights outlying rows and clusters.

    Parameters
    ----------
    gamma
        Zero gives maximum likelihood, and more gives more robustness. A pair sets it for the errors and for
        the effects. ``"auto"`` takes the largest of the values that minimise the H-scores, except that the
        rows of a discrete base keep their own.
    grid
        The values that ``"auto"`` tries; by default 0, 0.05, ..., 0.5.
    standardize
        Score in units that come from the maximum-likelihood fit, so that the choice does not depend on the
        data's units. False is the paper's rule.
    base
        The family that the bulk of the data follow: ``"gaussian"``, or, as this library's extension, ``"poisson"``,
        ``"negativebinomial"``, ``"bernoulli"`` or ``"binomial"``. By default it is Gaussian for a formula, and a PyMC
        model's own.
    """

    name = "gamma-divergence"
    cluster_bootstrap = "dirichlet"

    @suggests_keywords
    def __init__(
        self,
        gamma: float | tuple[float, float] | str = "auto",
        grid: Sequence[float] | None = None,
        standardize: bool = True,
        *,
        base: str = _UNSTATED,
    ) -> None:
        check_choice("base", base, tuple(BASES))
        super().__init__(as_family(base))
        self._is_base_given = base is not _UNSTATED
        self.gamma = gamma
        self.standardize = bool(standardize)
        self.powers: tuple[float, float] | None = None
        if isinstance(gamma, str):
            if gamma != "auto":
                raise ValueError(f"gamma must be 'auto', a number, or a pair of numbers, not {gamma!r}.")
        elif grid is not None or not standardize:
            raise ValueError("grid and standardize steer the choice of gamma, so they need gamma='auto'.")
        else:
            pair = tuple(gamma) if isinstance(gamma, tuple | list) else (gamma, gamma)
            if len(pair) != 2:
                raise ValueError(f"A pair of gammas is (errors, effects), not {gamma!r}.")
            self.powers = check_number("gamma", pair[0], least=0), check_number("gamma", pair[1], least=0)
        self.grid = sorted(
            {check_number("A gamma in the grid", g, least=0) for g in (DEFAULT_GRID if grid is None else grid)}
        )
        if not self.grid:
            raise ValueError("The grid of gammas is empty.")

    @property
    def default_penalty(self) -> str:
        return "analytic"  # from its own estimating equations, whatever the base

    def refusals(self) -> Mapping[Use, str]:
        return {use: reason for use, reason in super().refusals().items() if use != "draws"}

    def check(self, problem: Problem) -> None:
        self.check_has_levels(bool(problem.groups))

    def check_has_levels(self, has_levels: bool) -> None:
        if not has_levels and self.powers and self.powers[1] not in (0, self.powers[0]):
            raise ValueError(f"The second value in {self!r} is for random effects, and this model has none.")

    def own_estimator(self, problem: Problem) -> Estimator:
        return self.estimator_by(NormalGamma if self.is_location else LinearGamma)

    def estimator_by(self, back_end: Callable[..., GammaEstimator]) -> Estimator:
        base = BASES[self.base.name]
        if self.powers:
            return back_end(base=base, powers=self.powers)
        return TunedGamma(back_end(base=base), tuple(self.grid), self.standardize)

    def with_default_base(self, base: str) -> "GammaDivergence":
        """With this base, unless it was given one."""
        if self._is_base_given:
            return self
        return GammaDivergence(self.gamma, None if self.powers else self.grid, self.standardize, base=base)

    def settled(self, settings: Callable[[], pd.Series]) -> Likelihood:
        if self.powers:
            return self
        found = settings()
        gamma = (found["gamma"], found["gamma_effects"]) if "gamma_effects" in found else found["gamma"]
        return GammaDivergence(gamma, base=self.base.name)

    def __repr__(self) -> str:
        base = "" if self.base.name == "gaussian" else f", base={self.base.name!r}"
        return f"GammaDivergence(gamma={self.gamma!r}{base})"


class DensityPower(StandIn):
    """The density power divergence of each cluster's marginal distribution (Saraceno et al., 2023).

    It weights whole clusters. Densities are taken in units of a robust estimate of sigma.

    Parameters
    ----------
    alpha
        Near zero it gives maximum likelihood. Large clusters need a small value to keep any efficiency.
    """

    name = "density power divergence"

    @suggests_keywords
    def __init__(self, alpha: float = 0.5) -> None:
        super().__init__()
        self.alpha = check_number("alpha", alpha, least=0)
        self.settings = {"alpha": self.alpha}

    def refusals(self) -> Mapping[Use, str]:
        return {**super().refusals(), **without_smooths(self)}

    def check(self, problem: Problem) -> None:
        if (n_factors := len(problem.groups)) > 1:
            raise ValueError(
                f"{self!r} covers one grouping factor at most, and this model has {n_factors}. "
                "GammaDivergence() and StudentT() cover any structure."
            )

    def own_estimator(self, problem: Problem) -> Estimator:
        return DensityPowerEstimator(self.alpha)

    def __repr__(self) -> str:
        return f"DensityPower(alpha={self.alpha:g})"
