"""The result of fitting a model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Seed
from bayesmix.design.design import Design
from bayesmix.design.prediction import predict_linear
from bayesmix.messages import check_choice, check_count, suggests_keywords, wherever
from bayesmix.optimize.minimizer import Record
from bayesmix.reports import Report, Reported
from bayesmix.results import summary
from bayesmix.solutions import estimates
from bayesmix.solutions.mixed import MixedSolution

if TYPE_CHECKING:
    from bayesmix.model import Model

_SINGULAR = "Singular fit: a variance is zero, or effects are perfectly correlated."
_END_OF_GRID = "A tuning score is least at the end of its grid. See plot_tuning and plot_weights."


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Reported):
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

    model: "Model"
    quadrature: int | None
    flags: tuple[str, ...]
    _design: Design
    _solution: MixedSolution

    @property
    def method(self) -> str:
        """``"ml"``, ``"reml"``, ``"map"``, ``"joint"``, or the name of a robust estimator."""
        return self._solution.estimator.method

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return len(self._design.index)

    @property
    def loglik(self) -> float:
        """The log-likelihood with the effects integrated out; under REML, the restricted one.

        For a divergence or a robust loss it is the normal model's, at the robust estimates.
        """
        return self._solution.loglik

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
    def _parameters(self) -> pd.Series:
        return pd.Series(
            estimates.named_parameters(self._solution.problem, self._solution.state.parameters), dtype=float
        )

    @property
    def sigma(self) -> float | None:
        """The scale of the errors, or None for a family that has none."""
        return float(self._parameters["sigma"]) if "sigma" in self._parameters else None

    @property
    def family_parameters(self) -> pd.Series:
        """The parameters of the family and of the effects' distribution other than sigma, fixed or estimated."""
        own = self._parameters.drop(["sigma", *self.error_parameters.index], errors="ignore")
        return pd.Series(own.to_dict() | self._solution.settings, dtype=float)

    @property
    def error_parameters(self) -> pd.Series:
        """The parameters of the errors' structure, such as ``ar1``."""
        return self._parameters.iloc[1:] if self._solution.problem.errors else pd.Series(dtype=float)

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: its ``df``, which is 1 for a straight line, and its number of ``knots``."""
        rows, knots = {}, self.knots
        for block, df in zip(self._solution.problem.blocks, self._solution.df_by_block(), strict=True):
            if curve := self._design.groupings[block.factor].curve:
                rows[curve.name] = df + curve.spline.term.n_polynomial - 1.0, len(knots[curve.name])
        return pd.DataFrame(rows.values(), list(rows), ["df", "knots"])

    @property
    def knots(self) -> dict[str, Floats]:
        """Each smooth's interior knots; with ``penalty="l1"``, those that the lasso kept."""
        kept, groupings = self._solution.kept_knots, enumerate(self._design.groupings)
        return {g.name: g.curve.spline.knots[kept.get(factor, ...)].copy() for factor, g in groupings if g.curve}

    @property
    def robustness_weights(self) -> pd.Series:
        """How much each row counts in the fit: about 1 as a rule, and near 0 for an outlier."""
        return pd.Series(self._solution.row_weights, self._design.index, name="weight", copy=True)

    @property
    def cluster_weights(self) -> dict[str, pd.Series]:
        """The robustness weight of each level, by grouping factor."""
        pairs = zip(self._design.groups, self._solution.level_weights, strict=False)
        return {g.name: pd.Series(weights, g.levels.named(g.name), name="weight", copy=True) for g, weights in pairs}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The scores that chose a tuning constant, such as the H-scores behind ``gamma="auto"``; else None."""
        scores = self._solution.tuning
        return None if scores is None else scores.copy()

    @property
    def fixed(self) -> pd.Series:
        """The fixed effects."""
        values = self._solution.problem.fixed_transform @ self._solution.state.fixed
        return pd.Series(values, self._design.fixed_names, name="estimate")

    @property
    def fixed_covariance(self) -> pd.DataFrame:
        """The covariance of the fixed effects, given the other parameters."""
        transform, names = self._solution.problem.fixed_transform, self._design.fixed_names
        return pd.DataFrame(transform @ self._solution.fixed_covariance @ transform.T, names, names)

    @property
    def fixed_se(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return pd.Series(np.sqrt(np.diag(self.fixed_covariance)), self._design.fixed_names, name="se")

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """The covariance of each grouping factor's effects."""
        matrices = estimates.covariances(self._solution.problem, self._solution.state)
        pairs = zip(self._design.groups, matrices, strict=False)
        return {g.name: pd.DataFrame(matrix, g.effect_names, g.effect_names) for g, matrix in pairs}

    @property
    def random(self) -> dict[str, pd.DataFrame]:
        """The predicted effects (conditional modes) of each grouping factor, a row a level."""
        return self._by_level(estimates.effects(self._solution.problem, self._solution.state.effects))

    @property
    def random_covariances(self) -> dict[str, Floats]:
        """Each level's conditional covariance matrix, given the data and all parameters, in `random`'s order."""
        problem = self._solution.problem
        transforms = [problem.effect_transform[span, span] for span in problem.structure.blocks]
        parts = zip(self._design.groups, transforms, self._solution.information.effect_covariances(), strict=False)
        return {grouping.name: transform @ blocks @ transform.T for grouping, transform, blocks in parts}

    @property
    def random_se(self) -> dict[str, pd.DataFrame]:
        """The conditional standard deviations of `random`."""
        variances = [np.diagonal(blocks, axis1=1, axis2=2) for blocks in self.random_covariances.values()]
        return self._by_level([np.sqrt(np.maximum(variance, 0)) for variance in variances])

    def _by_level(self, arrays: list[Floats]) -> dict[str, pd.DataFrame]:
        pairs = zip(self._design.groups, arrays, strict=False)
        return {g.name: pd.DataFrame(values, g.levels.named(g.name), g.effect_names) for g, values in pairs}

    @property
    def fitted(self) -> pd.Series:
        """The mean of each used row given its effects; for a binomial response, the probability."""
        return self.predict().rename("fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response, or a binomial response's proportion, less `fitted`."""
        rows = self._solution.problem.rows
        return (rows.response / rows.trials - self.fitted).rename("residual")

    @suggests_keywords
    def predict(self, new_data: Any = None, *, include_random: bool = True, scale: str = "response") -> pd.Series:
        """Predict the mean.

        Parameters
        ----------
        new_data
            A frame like the model's; by default the fitted rows. A new group gets the population's
            prediction, with its effects at zero, and a warning says so.
        include_random
            Whether to add the groups' predicted effects. Smooths are always included.
        scale
            ``"response"``, or ``"link"`` for the linear predictor.
        """
        check_choice("scale", scale, ("response", "link"))
        if not isinstance(include_random, bool | np.bool_ | int):
            raise TypeError(f"include_random must be True or False, not {include_random!r}.")
        problem, state = self._solution.problem, self._solution.state
        if new_data is None:
            linear = pd.Series(
                problem.predictor(state.fixed, state.effects * (problem.is_smooth | include_random)), self._design.index
            )
        else:
            effects = estimates.effects(problem, state.effects)
            linear = predict_linear(self._design, new_data, self.fixed.to_numpy(), effects, include_random)
        values = linear.to_numpy() if scale == "link" else problem.kernel.mean(linear.to_numpy())
        return pd.Series(values, linear.index, name="prediction")

    @suggests_keywords
    def simulate(self, n: int = 1, *, new_effects: bool = True, random_seed: Seed = None) -> pd.DataFrame:
        """Simulate responses for the fitted rows, a column each, keeping offsets, trials and precisions.

        Parameters
        ----------
        n
            The number of responses.
        new_effects
            Draw new random effects each time. Otherwise use the predicted ones.
        """
        check_count("n", n)
        rng = np.random.default_rng(random_seed)
        responses = [self._solution.simulate(rng, new_effects=new_effects) for _ in range(n)]
        return pd.DataFrame(np.transpose(responses), self._design.index)

    def summary(self) -> Report:
        """The estimates, laid out as in lme4. It prints as text, and shows as HTML in a notebook."""
        solution, design = self._solution, self._design
        kind = "REML log-likelihood" if self.method == "reml" else "Log-likelihood"
        facts = summary.facts(design, solution.problem)
        facts.append(f"{kind}: {self.loglik:.2f}; conditional: {self.conditional_loglik:.2f}")
        sections = [
            summary.variance_section(design, self.covariances, self.sigma),
            ("Smooths", self.smooths.round(2)),
            summary.estimate_section("Error parameters", self.error_parameters),
            summary.estimate_section("Family parameters", self.family_parameters),
            summary.estimate_section(
                "Fixed effects", self.fixed, self.fixed_se, "z value" if self.sigma is None else "t value"
            ),
        ]
        tuning = solution.tuning
        is_at_end = tuning is not None and len(tuning) > 1 and tuning.index[-1] in tuning.idxmin().tolist()
        notes = wherever({_SINGULAR: self.singular, _END_OF_GRID: is_at_end})
        return Report(summary.title(solution, self.quadrature), facts, sections, [*notes, *self.flags])

    def _report(self) -> Report:
        return self.summary()


def parts_of(fit: object, caller: str) -> tuple[Design, MixedSolution]:
    """A fit's internals, for the package's own functions."""
    if not isinstance(fit, Fit):
        hint = " Call its fit() first." if hasattr(fit, "fit") else ""
        raise TypeError(f"{caller} takes a Fit, not {type(fit).__name__}.{hint}")
    return fit._design, fit._solution
