"""M, S and MM estimators (Tharmaratnam, 2011), as components of a model."""

from bayesmix.components.robust import StandIn
from bayesmix.core.solution import Estimator
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.regression import RobustRegression
from bayesmix.structured.robust.smooth_s import mixed_estimator
from bayesmix.structured.robust.solution import LossSettings
from bayesmix.structured.robust.splines import RobustSpline
from bayesmix.support.messages import check_choice, check_count, check_number, suggests_keywords


class LossBased(StandIn):
    """An estimator that minimises a robust loss of the standardised residuals."""

    leverage_remedy = ""  # an S stage resists outlying covariates, and `MEstimator` says that it does not
    loss: str
    breakdown: float | None = None  # of the S stage, if there is one
    efficiency: float | None = None  # of the M stage, if there is one
    robust_effects = False
    level = "observation"
    n_starts = 0
    random_seed = 0
    reweight = True

    def _set_search(self, breakdown: float, n_starts: int, random_seed: int) -> None:
        self.breakdown = check_number("breakdown", breakdown, least=0.01, most=0.5)
        check_count("n_starts", n_starts)
        check_count("random_seed", random_seed, least=0)
        self.n_starts = n_starts
        self.random_seed = random_seed

    def _set_efficiency(self, efficiency: float) -> None:
        self.efficiency = check_number("efficiency", efficiency, least=0.65, most=0.9999)

    @property
    def _settings(self) -> LossSettings:
        return LossSettings(*(getattr(self, name) for name in LossSettings._fields))

    def own_estimator(self, problem: Problem) -> Estimator:
        if not problem.blocks:
            return RobustRegression(self._settings)
        if self.efficiency:
            return RobustSpline(self._settings, "cv")
        return mixed_estimator(self._settings)

    def own_smoother(self, problem: Problem, criterion: str) -> Estimator:
        if criterion != "gcv" or problem.groups:
            raise ValueError(f"{self!r} takes only smoothing='gcv', and only without groups. Leave smoothing out.")
        return RobustSpline(self._settings, criterion)

    def check(self, problem: Problem) -> None:
        n_factors = len(problem.groups)
        if n_factors and self.efficiency:
            raise ValueError(f"{self!r} is for regression and splines. With random effects, use SEstimator().")
        if n_factors != 1 and (self.robust_effects or self.level == "cluster"):
            raise ValueError(f"{self!r} needs exactly one grouping factor, not {n_factors}. SEstimator() takes any.")

    def __repr__(self) -> str:
        shown = {"breakdown": self.breakdown, "efficiency": self.efficiency, "loss": self.loss}
        shown |= {"robust_effects": self.robust_effects, "level": self.level if self.level == "cluster" else None}
        parts = [f"{name}={value!r}" for name, value in shown.items() if value]
        return f"{type(self).__name__}({', '.join(parts if self.reweight else [*parts, 'reweight=False'])})"


class MEstimator(LossBased):
    """M-estimation with the median absolute residual as scale, for regression and splines.

    It resists outlying responses, but not outlying covariates. A spline's smoothing is chosen by robust CV. A fit
    is flagged if its scale is over twice an S-estimate's, which shows that it has broken down.

    Parameters
    ----------
    efficiency
        Against least squares, under normal errors. It sets the loss's constant.
    loss
        ``"huber"``, ``"bisquare"``, or ``"quadratic"`` for least squares.
    """

    name = "M-estimation"

    @suggests_keywords
    def __init__(self, efficiency: float = 0.95, *, loss: str = "huber") -> None:
        super().__init__()
        check_choice("loss", loss, ("huber", "bisquare", "quadratic"))
        self.loss = loss
        self._set_efficiency(efficiency)


class SEstimator(LossBased):
    """S-estimation: the fit with the smallest robust scale, for regression, splines and mixed models.

    A spline or mixed model ends with maximum likelihood on the rows that the S-estimate does not reject. A
    regression's `maic` and `caic` are taken in the same way, so that all three compare. ``fit(smoothing="gcv")``
    gives the S-spline with robust GCV instead.

    Parameters
    ----------
    breakdown
        The share of outliers that it resists, at most 0.5.
    robust_effects
        Whether a group's effects may be outliers too (the S2 estimator), or only the errors (S1).
    level
        ``"observation"`` weights single rows, and ``"cluster"`` whole groups.
    loss
        ``"translated_biweight"``, which for single rows is the ``"bisquare"``, or ``"quadratic"`` for maximum
        likelihood.
    n_starts
        The number of random starts in the search.
    random_seed
        Their seed.
    reweight
        False gives the S-estimate itself, with its smooth weights. It is less efficient, and outliers inflate its
        scales. A regression's estimates are never reweighted.
    """

    name = "S-estimation"

    @suggests_keywords
    def __init__(
        self,
        breakdown: float = 0.5,
        robust_effects: bool = False,
        *,
        level: str = "observation",
        loss: str = "translated_biweight",
        n_starts: int = 500,
        random_seed: int = 0,
        reweight: bool = True,
    ) -> None:
        super().__init__()
        self.reweight = bool(reweight)
        check_choice("level", level, ("observation", "cluster"))
        check_choice("loss", loss, ("translated_biweight", "bisquare", "quadratic"))
        self.loss = loss
        self.level = level
        self.robust_effects = bool(robust_effects)
        self._set_search(breakdown, n_starts, random_seed)


class MMEstimator(LossBased):
    """An S-estimate, and then an efficient bisquare M-estimate at its scale (Yohai, 1987).

    It is for regression and splines. The parameters are those of `SEstimator` and `MEstimator`.
    """

    name = "MM-estimation"

    @suggests_keywords
    def __init__(
        self,
        breakdown: float = 0.5,
        efficiency: float = 0.95,
        *,
        loss: str = "bisquare",
        n_starts: int = 500,
        random_seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("loss", loss, ("bisquare", "quadratic"))
        self.loss = loss
        self._set_search(breakdown, n_starts, random_seed)
        self._set_efficiency(efficiency)
