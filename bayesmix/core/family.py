"""What criteria and results ask of a response's distribution, be it a named family or a graph's own."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmix.core.component import Component, Use
from bayesmix.core.kernel import Kernel, RowFit, Rows
from bayesmix.numerics.line_integrals import adaptive_integral
from bayesmix.support.arrays import Floats

NEEDS_INDEPENDENT_NORMAL = "dispersion='estimated' needs independent normal errors."
CENSORED = "A censored response has no prediction error. Use caic or loo."
NOT_ORDINAL = "scale='probabilities' is for an ordinal response, with family='cumulative'."


class ResponseFamily(Component):
    name: str
    link: str
    is_likelihood = True  # and not an estimator that stands in for one
    is_location = False  # the density depends on the predictor only through the residual

    @property
    @abstractmethod
    def kernel(self) -> Kernel:
        """Its density, derivatives, means and draws, on arrays."""

    @property
    @abstractmethod
    def is_discrete(self) -> bool: ...

    @property
    def default_penalty(self) -> str:
        """The best corrected penalty of the conditional AIC that needs no refits."""
        return "analytic" if self.is_location else "yu_yau"

    @property
    def mean_range(self) -> tuple[float, float]:
        """The bounds of what it predicts, as far as its link keeps to them."""
        if self.link in ("logit", "probit", "cloglog"):
            return 0.0, 1.0
        return (0.0, np.inf) if self.link in ("log", "sqrt") else (-np.inf, np.inf)

    def refusals(self) -> Mapping[Use, str]:
        reasons: dict[Use, str] = {"numeric dispersion": NEEDS_INDEPENDENT_NORMAL}
        if self.default_penalty != "analytic":
            reasons["analytic"] = f"The analytic penalty is for linear models, not {self!r}."
        if not self.is_location:
            reasons["numeric"] = f"The numeric penalty is for linear and Gaussian models, not {self!r}."
        return reasons

    def term_kinds(self, rows: Rows) -> Floats | None:
        """0 where a row's term is a density, and another number for each kind of probability. None if unknown."""
        return np.full(len(rows.response), float(self.is_discrete))

    def stein_step(self, rows: Rows, mean: Floats) -> tuple[Floats, Floats] | None:
        """If the family has Stein's identity: each response's other value, and the factor on the change it makes."""
        return None

    def settled(self, settings: Callable[[], pd.Series]) -> "ResponseFamily":
        """The family with whatever it chooses from the data fixed, at the values that a fit reports."""
        return self

    def sigma(self, parameters: Floats) -> float:
        """The errors' scale; 1 if the precisions are the whole of it."""
        return float(dict(zip(self.parameters, parameters, strict=False)).get("sigma", 1.0))

    def default_bootstrap(self, is_crossed: Callable[[], bool]) -> str:
        return "parametric"

    def check_predicts_response(self, fit: RowFit) -> None:
        """Raise unless the fitted values are predictions of the response."""

    def error_scales(self, fit: RowFit) -> Floats:
        """Each row's own sigma, for a family that has one."""
        return self.sigma(fit.parameters) / np.sqrt(fit.rows.precision)

    def standardized_residuals(self, fit: RowFit) -> Floats:
        return (fit.rows.response - self.kernel.mean(fit.predictor)) / self.error_scales(fit)

    def pearson_residuals(self, fit: RowFit) -> Floats | None:
        """Each error over its SD, or over its scale in a location family. None if there is no formula for that."""
        return self.standardized_residuals(fit) if self.is_location else None

    def quantile_residuals(self, fit: RowFit, chances: Floats) -> Floats | None:
        """Dunn and Smyth's (1996), or None without a formula. ``chances`` place each probability in its step."""
        return None

    def row_weights(self, fit: RowFit) -> Floats:
        """How much each row counts in the estimating equations, against about one under normality."""
        return np.ones(len(fit.rows.response))

    def normal_variances(self, rows: Rows, parameters: Sequence[Floats]) -> Floats | None:
        """Those of the errors, if the response is its predictor plus a normal error."""
        return None

    @np.errstate(all="ignore")
    def noisy_logp(self, fit: RowFit, variances: Floats) -> Floats:
        """Each row's log-density, with normal noise of these variances in its predictor."""

        def joint(noise: Floats) -> Floats:
            predictor = fit.predictor + np.sqrt(variances) * noise
            return self.kernel.logp(predictor, fit.rows, fit.parameters) - noise**2 / 2

        return adaptive_integral(joint, np.zeros(len(variances)), np.ones(len(variances)))
