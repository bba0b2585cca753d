"""The result of fitting a model."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from bayesmix.core.naming import Naming
from bayesmix.core.solution import APPROXIMATE, Solution
from bayesmix.inference.uncertainty import Uncertainty
from bayesmix.numerics.minimizer import Record
from bayesmix.results import residuals, summary
from bayesmix.results.parameter_intervals import interval_table
from bayesmix.results.prediction_intervals import mean_intervals, response_intervals
from bayesmix.results.residuals import GivenOthers
from bayesmix.results.wald import t_table
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.bambi_adapter import is_graph
from bayesmix.support.messages import (
    check_choice,
    check_count,
    explained,
    listing,
    silenced,
    suggests_keywords,
    warn,
    wherever,
)
from bayesmix.support.reports import Report, Reported

AnyModel = TypeVar("AnyModel")  # `Model`, which makes fits, and so cannot be named here
SCALES = ("response", "link", "mean", "probabilities")
_SINGULAR = "Singular fit: a variance is zero, or effects are perfectly correlated."
_END_OF_GRID = "A tuning score is least at the end of its grid. See plot_tuning and plot_weights."


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Reported, Generic[AnyModel]):
    """A fitted model, as `Model.fit` returns it. It is frozen and picklable.

    Attributes
    ----------
    model
        The `Model` that was fitted.
    quadrature
        The number of quadrature nodes, or None.
    flags
        Whatever makes this fit unreliable, in words.
    """

    model: AnyModel
    quadrature: int | None
    flags: tuple[str, ...]
    _solution: Solution
    _naming: Naming

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._solution)

    def _coefficients_of(self, solution: Solution) -> Floats:
        return np.array(list(self._naming.coefficients(solution).values()), float)

    @cached_property
    def _coefficient_covariance(self) -> Floats:
        known = self._naming.coefficient_covariance(self._solution)
        with silenced():
            found = self._uncertainty.covariance(self._coefficients_of) if known is None else known
        is_known = found.diagonal() > 0  # one that is held at an edge has no curvature to go by
        return np.where(np.outer(is_known, is_known), found, np.nan)

    def _coefficient_table(self, level: float) -> pd.DataFrame:
        return t_table(self.fixed, self.fixed_se.to_numpy(), self._uncertainty.df(self._coefficients_of), level)

    @property
    def method(self) -> str:
        """``"ml"``, ``"reml"``, ``"map"``, ``"joint"``, or the name of a robust estimator."""
        return self._solution.estimator.method

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return len(self._naming.index)

    @property
    def loglik(self) -> float:
        """The log-likelihood with the effects integrated out; under REML, the restricted one.

        For a divergence or a robust loss it is the base family's, at the robust estimates.
        """
        return self._solution.loglik

    @property
    def mc_se(self) -> float | None:
        """The Monte Carlo standard error of `loglik` under the iterative solver, or None under an exact one."""
        noise = self._solution.noise
        return None if noise is None else noise.logdet / 2

    @property
    def conditional_loglik(self) -> float:
        """The log-likelihood given the predicted effects."""
        return float(self._solution.pointwise_loglik.sum())

    @property
    def converged(self) -> bool:
        return self._solution.record.converged

    @property
    def optimizer(self) -> Record:
        """The search's iterations, its evaluations, and the gain that its last step still expected."""
        return self._solution.record

    @property
    def singular(self) -> bool:
        """Whether a variance is exactly zero, or effects are perfectly correlated."""
        return self._solution.is_singular

    @property
    def sigma(self) -> float | None:
        """The scale of the errors, or None for a family that has none."""
        sigma = self._naming.parameters(self._solution).sigma
        return None if sigma is None else float(sigma)

    @property
    def family_parameters(self) -> pd.Series:
        """The parameters of the family and of the effects' distribution other than sigma, fixed or estimated."""
        return pd.Series(self._naming.parameters(self._solution).of_family | self._solution.settings, dtype=float)

    @property
    def error_parameters(self) -> pd.Series:
        """The parameters of the errors' structure, such as ``ar1``."""
        return pd.Series(self._naming.parameters(self._solution).of_errors, dtype=float)

    @property
    def hyperparameters(self) -> pd.Series:
        """The effects' SDs and correlations; for a fit on a graph itself, the variables that govern its effects."""
        return self._naming.hyperparameters(self._solution).rename("estimate")

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: its ``df``, which is 1 for a straight line, and its number of ``knots``."""
        knots = self.knots
        rows = {name: (df, len(knots[name])) for name, df in self._naming.smooth_df(self._solution).items()}
        return pd.DataFrame(rows.values(), list(rows), ["df", "knots"])

    @property
    def knots(self) -> dict[str, Floats]:
        """Each smooth's interior knots; with ``penalty="l1"``, those that the lasso kept."""
        return self._naming.knots(self._solution)

    @property
    def robustness_weights(self) -> pd.Series:
        """How much each row counts in the fit: about 1 as a rule, and near 0 for an outlier."""
        return pd.Series(self._solution.row_weights, self._naming.index, name="weight", copy=True)

    @property
    def cluster_weights(self) -> dict[str, pd.Series]:
        """The robustness weight of each level, by grouping factor."""
        pairs = zip(self.random.items(), self._naming.level_weights(self._solution), strict=False)
        return {name: pd.Series(weights, own.index, name="weight", copy=True) for (name, own), weights in pairs}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The scores that chose a tuning constant, such as the H-scores behind ``gamma="auto"``; else None."""
        scores = self._solution.tuning
        return None if scores is None else scores.copy()

    @property
    def fixed(self) -> pd.Series:
        """The fixed effects, with an ordinal response's cutpoints and the coefficients of any further formulas."""
        return pd.Series(self._naming.coefficients(self._solution), dtype=float, name="estimate")

    @property
    def fixed_covariance(self) -> pd.DataFrame:
        """The covariance of the fixed effects. For a linear model, it is given the other parameters."""
        names = self.fixed.index
        if (is_unknown := np.isnan(self._coefficient_covariance.diagonal())).any():
            warn(f"This fit gives no standard error for {listing(names[is_unknown])}, so that is NaN. Use bootstrap.")
        return pd.DataFrame(self._coefficient_covariance, names, names, copy=True)

    @property
    def fixed_se(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return pd.Series(np.sqrt(np.diag(self.fixed_covariance)), self.fixed.index, name="se")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed effects: ``estimate``, ``se``, ``df``, ``statistic``, ``p_value``, and 95% limits.

        A linear model has Satterthwaite's df. Those of any other are infinite, which gives a z test.
        """
        return self._coefficient_table(0.95)

    @suggests_keywords
    def interval(self, level: float = 0.95, method: str = "profile") -> pd.DataFrame:
        """An interval for every parameter: a row each, with ``estimate``, ``lower`` and ``upper``.

        Parameters
        ----------
        method
            ``"profile"`` has the values that a likelihood-ratio test accepts. As in lme4, that is the ML likelihood,
            whatever the fit's method. ``"wald"`` is quicker: it has the limits of `coefficients`, and for the other
            parameters normal ones on the log or log-odds scale. An estimate at an edge is profiled in any case.
        """
        check_choice("method", method, ("profile", "wald"))
        with explained("interval"):
            wald = None
            if method == "wald":
                with silenced():  # the table names what it lacks
                    variances = self._uncertainty.covariance(self._naming.values).diagonal()
                    wald = np.sqrt(variances), self._coefficient_table(level)
            return interval_table(self._solution, self._naming, level, wald)

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """The covariance of each grouping factor's effects.

        In a graph, a constant that multiplies an effect after its SD counts as part of its covariate. If the levels
        have different SDs, this and `random` are at an average of them, though the likelihood and the df are exact.
        """
        return {name: spread.covariance for name, spread in self._naming.spreads(self._solution).items()}

    @property
    def random(self) -> dict[str, pd.DataFrame]:
        """The predicted effects (conditional modes) of each grouping factor, a row a level."""
        return self._naming.random(self._solution)

    @property
    def random_covariances(self) -> dict[str, Floats]:
        """Each level's conditional covariance matrix, given the data and all parameters, in `random`'s order."""
        return self._naming.random_covariances(self._solution)

    @property
    def random_se(self) -> dict[str, pd.DataFrame]:
        """The conditional standard deviations of `random`."""
        sds = {name: np.sqrt(np.einsum("ljj->lj", blocks).clip(0)) for name, blocks in self.random_covariances.items()}
        return {name: pd.DataFrame(sds[name], own.index, own.columns) for name, own in self.random.items()}

    @property
    def fitted(self) -> pd.Series:
        """The mean of each used row given its effects; for a binomial response, the probability."""
        return self.predict().rename("fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response, or a binomial response's proportion, less `fitted`."""
        rows = self._solution.problem.rows
        return (rows.response / rows.trials - self.fitted).rename("residual")

    @property
    def pearson_residuals(self) -> pd.Series:
        """Each residual over the SD that the family gives it. Correlated errors are made independent first."""
        values = residuals.pearson(self._solution, np.random.default_rng(0))
        return pd.Series(values, self._naming.index, name="pearson", copy=True)

    def quantile_residuals(self, random_seed: Seed = None) -> pd.Series:
        """Randomised quantile residuals, each given the other rows. They are standard normal if the model is right."""
        return pd.Series(self._given_others(random_seed).residuals, self._naming.index, name="quantile")

    def _given_others(self, random_seed: Seed) -> GivenOthers:
        with silenced():  # a rough mean is enough
            fitted = self.fitted.to_numpy()
        return residuals.given_others(self._solution, fitted, np.random.default_rng(random_seed))

    @suggests_keywords
    def predict(
        self,
        new_data: Any = None,
        *,
        include_random: bool | Sequence[str] = True,
        include_errors: bool = False,
        scale: str = "response",
        parameter: str | None = None,
        interval: str | None = None,
        level: float = 0.95,
        random_seed: Seed = 0,
    ) -> Any:
        """Predict the mean, as a Series. That of an ordinal response with labels counts them from 1.

        Parameters
        ----------
        new_data
            A frame like the model's; by default the fitted rows. A new group gets the population's
            prediction, with its effects at zero, and a warning says so. For a hand-written graph, see `Model.predict`.
        include_random
            Whether to add the groups' predicted effects, or a list of the factors to add. Smooths are always included.
        include_errors
            With correlated errors, whether a new row of a fitted series gets what that series' errors say of its own.
            That makes a forecast. A row at a fitted time has that time's error.
        scale
            ``"response"``; ``"link"`` for the linear predictor; or ``"probabilities"``, for a frame with a column
            for each category of an ordinal response. ``"mean"`` differs from ``"response"`` only for a `Family` whose
            link gives something else.
        parameter
            One of the family's, such as ``"psi"`` or ``"sigma"``, to predict in place of the mean. A row's ``sigma``
            allows for its weight and for the error structure.
        interval
            ``"mean"`` or ``"response"``, for a frame of ``prediction``, ``se``, ``lower`` and ``upper``. Both allow
            for a new group's unknown effect. That of a new response also allows for the factors that are left out,
            and is simulated unless the errors are normal. Probabilities get a row for each category of each row.
        """
        _check_prediction(scale, interval, parameter)
        solution = self._solution
        target = self._naming.target(solution, new_data, include_random, for_responses=interval == "response")
        target = target.given_errors(include_errors)
        if interval == "response":
            return response_intervals(solution, self._uncertainty, target, scale, level, random_seed)
        if parameter is not None:
            predicted = target.parameter(parameter)
        elif scale == "probabilities":
            predicted = target.probabilities()
        elif interval is None:
            return target.predict(solution, scale).rename("prediction").copy()
        else:
            predicted = target.on_scale(solution, scale)
        if scale == "link" and parameter is not None:
            predicted = predicted._replace(value=lambda _, predictor: predictor)
        if interval is not None:
            return mean_intervals(solution, self._uncertainty, predicted, level)
        found = predicted.at(solution)
        if parameter is not None:
            return found.rename("prediction")
        categories = found.index.get_level_values(-1).unique().rename(None)
        return pd.DataFrame(found.to_numpy().reshape(-1, len(categories)), target.index, categories)

    @suggests_keywords
    def simulate(
        self, n: int = 1, *, new_data: Any = None, new_effects: bool = True, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Simulate responses, a column each, keeping offsets, trials and precisions.

        Parameters
        ----------
        n
            The number of responses.
        new_data
            A frame like the model's; by default the fitted rows. New rows are not censored.
        new_effects
            Draw new random effects each time. Otherwise use the predicted ones, and draw only a new group's.
        """
        check_count("n", n)
        rng = np.random.default_rng(random_seed)
        if new_data is None:
            responses = [self._solution.simulate(rng, new_effects=new_effects) for _ in range(n)]
            return pd.DataFrame(np.transpose(responses), self._naming.index)
        target = self._naming.target(self._solution, new_data, not new_effects, for_responses=True)
        return pd.DataFrame(target.draw(self._solution, n, rng).T, target.index)

    def summary(self) -> Report:
        """The estimates, laid out as in lme4. It prints as text, and shows as HTML in a notebook."""
        kind = "REML log-likelihood" if self.method == "reml" else "Log-likelihood"
        facts = self._naming.facts()
        error = "" if self.mc_se is None else f" (Monte Carlo s.e. {self.mc_se:.2f})"
        facts.append(f"{kind}: {self.loglik:.2f}{error}; conditional: {self.conditional_loglik:.2f}")
        with silenced():  # the table shows the NaN
            se = self.fixed_se
        sections = [
            summary.variance_section(self._naming.spreads(self._solution), self.sigma),
            summary.estimate_section(
                "Hyperparameters", self.hyperparameters if self._naming.lists_hyperparameters else pd.Series()
            ),
            ("Smooths", self.smooths.round(2)),
            summary.estimate_section("Error parameters", self.error_parameters),
            summary.estimate_section("Family parameters", self.family_parameters),
            summary.estimate_section("Fixed effects", self.fixed, se, "z value" if self.sigma is None else "t value"),
        ]
        tuning = self._solution.tuning
        is_at_end = tuning is not None and len(tuning) > 1 and tuning.index[-1] in tuning.idxmin().tolist()
        notes = wherever({_SINGULAR: self.singular, _END_OF_GRID: is_at_end, APPROXIMATE: error})
        return Report(
            self._solution.title(self.quadrature), facts, sections, [*notes, *self._solution.notes, *self.flags]
        )

    def _report(self) -> Report:
        return self.summary()

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}


def _check_prediction(scale: str, interval: str | None, parameter: str | None) -> None:
    check_choice("scale", scale, SCALES)
    if interval is not None:
        check_choice("interval", interval, ("mean", "response"))
    if interval == "response" and scale in ("link", "probabilities"):
        raise ValueError(f"interval={interval!r} does not go with scale={scale!r}.")
    if parameter is not None and (interval == "response" or scale == "probabilities"):
        raise ValueError("parameter= goes with interval='mean', and with scale='response' or 'link'.")


def checked_fit(fit: object, caller: str) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Call its fit() first." if hasattr(fit, "fit") else ""
        hint = " Use from_pymc(model).fit()." if is_graph(fit) else hint
        raise TypeError(f"{caller} takes a Fit, not {type(fit).__name__}.{hint}")
    return fit
