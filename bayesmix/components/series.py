"""An error structure bound to a design's rows, once they are seen to suit each other."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesmix.components.by_row import coefficients_of
from bayesmix.components.errors import ErrorStructure
from bayesmix.components.family import Likelihood, require
from bayesmix.components.leads import LinearNormal, NormalEffects
from bayesmix.components.new_errors import JoinedSeries, places_of, strata_of
from bayesmix.components.whitening import Scale, Series, steps_of
from bayesmix.core.component import Use
from bayesmix.core.family import NEEDS_INDEPENDENT_NORMAL
from bayesmix.core.kernel import single_rows
from bayesmix.core.parameters import Parameter
from bayesmix.formula.columns import pick
from bayesmix.formula.design import Design
from bayesmix.formula.groups import find_levels
from bayesmix.formula.new_rows import columns_of
from bayesmix.formula.recipe import numbers
from bayesmix.formula.time_steps import NEARLY_WHOLE, whole_times
from bayesmix.numerics.linalg.model_matrix import as_dense
from bayesmix.structured.hooks import ErrorSeries, NewErrors
from bayesmix.structured.integrals.correlated import Correlated, CorrelatedProfile, CorrelatedSolution
from bayesmix.structured.integrals.given_all_rows import given_all_rows, normal_given_all_rows
from bayesmix.structured.integrals.integrated import Integrated
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.objective import Objective
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats, Integers, Tensor
from bayesmix.support.messages import listing, warn

_NEAR = 2  # steps; if no rows are this near, the times probably lie on no grid
_REFUSALS: dict[Use, str] = {
    "bootstrap penalty": "A bootstrap penalty needs independent errors.",
    "numeric dispersion": NEEDS_INDEPENDENT_NORMAL,
    "linear whitening": "the errors have a structure",
}


class SeriesErrors(Series, NormalEffects, ErrorSeries[Problem]):
    """An error structure on its rows, whose standardised innovations follow the family.

    ``step`` says in words how long one is, unless that is a plain 1. If sigma has a formula, its slopes are the last
    parameters, and the family's own sigma is its value at the covariates' means.
    """

    solution_type = CorrelatedSolution
    has_rival_modes = True
    takes_probes = False  # whitening builds a new structure at each step

    def __init__(
        self,
        component: ErrorStructure,
        codes: Integers,
        positions: Floats,
        parameters: Mapping[str, Parameter],
        step: str,
        scale: Scale | None,
    ) -> None:
        super().__init__(component, codes, positions, scale)
        self.parameters = parameters
        self.step = step
        self.has_one_sigma = component.stratum is None and not scale
        self.correlates_rows = component.stratum is None

    @property
    def correlation(self) -> Hashable:
        return self.component.key, int(self.codes.max())

    def take(self, rows: Integers, draws: Integers | None) -> "SeriesErrors":
        codes = self.codes[rows] if draws is None else self.codes[rows] + draws * (self.codes.max() + 1)
        codes = np.unique(codes, return_inverse=True)[1]
        return type(self)(
            self.component,
            codes,
            self.positions[rows],
            self.parameters,
            self.step,
            self.scale and self.scale.take(rows),
        )

    def refusals(self) -> Mapping[Use, str]:
        return {**_REFUSALS, "joint mode": "An error structure with t innovations works with method='ml' or 'map'."}

    def check(self, problem: Problem) -> None:
        if not (self.component.time or self.component.stratum or self.component.has_whole_times):
            raise ValueError(f"The rows of {self.component!r} have no order, so they have no innovations to make t.")

    def reported(self, values: Sequence[float]) -> dict[str, float]:
        names = list(self.parameters)
        n_own = len(self.parameters) - self.n_slopes
        own = self.component.reported(names[:n_own], np.array(values[:n_own]))
        return own | dict(zip(names[n_own:], values[n_own:], strict=True))

    def recoded(self, fixed: dict[Any, float], parameters: dict[str, float]) -> dict[Any, float]:
        if not self.scale:
            return fixed
        slopes = super().recoded({}, parameters)
        with np.errstate(divide="ignore"):
            intercept = np.log(parameters.pop("sigma")) - self.scale.means @ [1, *slopes.values()]
        return fixed | {"sigma_Intercept": intercept} | slopes

    def relative_sds(self, design: Design, new_data: pd.DataFrame | None, parameters: Floats) -> Floats:
        sds = np.ones(1)
        name = self.component.stratum or (self.component.time if self.component.has_visits else None)
        if name is not None:
            codes = strata_of(design, name, design.extra_columns[name] if new_data is None else pick(new_data, name))
            sds = np.insert(parameters, 0, 1.0, axis=-1)[..., codes]
        if not self.scale:
            return sds
        columns = columns_of(design.further["sigma"], new_data, ())
        centred = np.column_stack([columns.offset, as_dense(columns.fixed)[:, 1:]]) - self.scale.means
        return sds * np.exp(centred[:, 0] + parameters[..., parameters.shape[-1] - self.n_slopes :] @ centred[:, 1:].T)

    def new_errors(self, design: Design, new_data: pd.DataFrame | None) -> NewErrors:
        if new_data is None:
            return JoinedSeries(self, self.codes + self.codes.max() + 1, self.positions)
        return JoinedSeries(self, *places_of(self, design, new_data))

    def is_continued(self, design: Design, new_data: pd.DataFrame) -> bool:
        try:
            codes, positions = places_of(self, design, new_data)
        except ValueError:
            return False
        fitted = pd.MultiIndex.from_arrays([self.codes, self.positions])
        return bool(np.any((codes <= self.codes.max()) & ~pd.MultiIndex.from_arrays([codes, positions]).isin(fitted)))

    def integral(self, problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
        if n_nodes and not self.is_exact:
            raise ValueError("An error structure with t innovations chooses its own integral. Leave quadrature out.")
        return Correlated(problem, guess)

    def standardizer(self, problem: Problem, parameters: Floats) -> sparse.csr_array:
        matrix = self.whitener(parameters[:, len(problem.family.parameters) :], problem.rows.precision).matrix
        matrix.data /= np.repeat(parameters[:, 0], self.n_entries)
        return matrix

    def add_response(self, name: str, dim: str, problem: Problem, predictor: Tensor, parameters: list[Tensor]) -> None:
        """One multivariate observation."""
        family = cast(Likelihood, problem.family)
        rows = problem.rows
        n_own = len(problem.family.parameters)
        unit = rows._replace(precision=np.ones(()))

        def logp(value: Tensor, mean: Tensor, values: Tensor) -> Tensor:
            innovations, log_diagonal = self.graph(value - mean, values[n_own:], rows.precision)
            named = {name: values[position] for position, name in enumerate(family.parameters)}
            density = family.distribution.dist(**family.arguments(pt.zeros(()), unit, named))
            return pt.sum(rows.counts * (pm.logp(density, innovations) + log_diagonal))

        def random(mean: Floats, values: Floats, rng: np.random.Generator, size: object) -> Floats:
            matrix = self.whitener(values[n_own:], rows.precision).matrix.tocsc()
            return mean + splu(matrix).solve(family.kernel.draw(0 * mean, unit, values, rng))

        inputs = (predictor, pt.stack(parameters))
        signature = "(n),(r)->(n)"
        pm.CustomDist(name, *inputs, logp=logp, random=random, signature=signature, observed=rows.response, dims=dim)

    def pointwise(self, problem: Problem, predictors: Floats, parameters: Floats) -> list[Floats]:
        """The terms for LOO, and those that sum to the log-likelihood, for WAIC."""
        matrix, log_diagonal = self.whitener(parameters[:, len(problem.family.parameters) :], problem.rows.precision)
        innovations = matrix @ np.ravel(problem.rows.response - predictors)
        by_row = np.repeat(parameters.T, problem.n_rows, axis=1)
        terms = [problem.kernel.logp(np.zeros(1), single_rows(innovations), by_row) + log_diagonal]
        if self.correlates_rows:
            terms.insert(0, self._given_all(problem.kernel, matrix, innovations, by_row))
        return [own.reshape(predictors.shape) for own in terms]

    _given_all = staticmethod(given_all_rows)

    def __repr__(self) -> str:
        return f"{self.component!r}, in steps of {self.step}" if self.step else repr(self.component)


class NormalSeries(SeriesErrors, LinearNormal):
    """With normal innovations, everything has a closed form."""

    has_rival_modes = is_collapsible = False
    _given_all = staticmethod(normal_given_all_rows)

    def refusals(self) -> Mapping[Use, str]:
        return _REFUSALS

    def check(self, problem: Problem) -> None:
        """Any structure suits."""

    def objective(self, problem: Problem, guess: State | None, method: str, n_nodes: int | None) -> Objective:
        return CorrelatedProfile(problem, restricted=method == "reml")


def bind_errors(component: ErrorStructure, design: Design, family: Likelihood) -> SeriesErrors:
    """Find each row's series and position."""
    bind = SeriesErrors if family.given_precision else NormalSeries
    n_rows = len(design.index)
    columns = design.extra_columns
    strata = []
    scale, slopes = _scale_of(design) if design.further else (None, {})
    if component.stratum is not None:
        positions, levels = find_levels([columns[component.stratum]])
        strata = [str(label) for label in levels.labels[0]]
        if len(strata) < 2 or np.bincount(positions).min() < 2:
            raise ValueError(f"{component!r} needs at least two levels, with at least two rows in each.")
        return bind(
            component,
            np.arange(n_rows),
            1.0 * positions,
            component.parameters(np.ones(1), strata, 1) | slopes,
            "",
            scale,
        )
    codes = _series_codes(component, design)
    unit = ""
    step = ""
    positions = np.arange(n_rows, dtype=float)
    if component.has_visits and component.time is not None:
        visits, levels = find_levels([columns[component.time]])
        positions = 1.0 * visits
        strata = [str(label) for label in levels.labels[0]]
        component = component.for_visits(len(strata))
    elif component.time is None and component.has_whole_times:
        positions = pd.Series(codes).groupby(codes).cumcount().to_numpy(float)
    elif component.time is not None:
        positions = numbers(columns[component.time], "The time")
        if component.has_whole_times:
            positions, unit = whole_times(columns[component.time], codes)
            since = positions - positions.min()
            wanted = "whole steps for an ARMA structure (ExponentialDecay takes any times)"
            require(component.time, positions, np.abs(since - np.round(since)) < NEARLY_WHOLE, wanted)
            positions = np.round(since)
    order = np.lexsort((positions, codes))
    steps = steps_of(codes[order], positions[order])
    if (steps == 0).any():
        raise ValueError(
            f"{component.time!r} repeats a time within a series, as in the rows "
            f"{listing(design.index[order[steps == 0]], 3)}. Each series needs distinct times: check group=."
        )
    if np.isinf(steps).all():
        raise ValueError(f"Every series of {component!r} has one row, so no errors are correlated.")
    if component.has_whole_times:  # weekly visits are one step apart, whether they are given in weeks or in days
        length = int(np.gcd.reduce(steps[np.isfinite(steps)].astype(np.int64)))
        positions = positions // length
        steps = steps / length
        if length > 1 or unit:
            step = f"{length} {unit}s" if length > 1 and unit else f"{length} {unit}".strip()
        if steps.min() > _NEAR:
            warn(
                f"The gaps in {component.time!r} are irregular, so {component!r} counts in steps of {step or 1}, "
                f"and no two rows are nearer than {steps.min():.0f} steps. Number the visits, or use ExponentialDecay."
            )
    for grouping in design.groups:
        if (np.diff(grouping.codes[order], prepend=0) != 0)[np.isfinite(steps)].any():
            raise ValueError(
                f"{grouping.name!r} changes within a series of {component!r}, and each series must lie within one "
                "level of every grouping factor. Make it a fixed effect, or choose a finer group=."
            )
        is_per_series = grouping.n_levels == codes.max() + 1
        if component.holds_an_intercept and is_per_series and "Intercept" in grouping.effect_names:
            raise ValueError(f"{component!r} cannot be told from the random intercept of {grouping.name!r}. Keep one.")
    parameters = component.parameters(steps[np.isfinite(steps)], strata, int(np.bincount(codes).max()))
    series = bind(component, codes, positions, parameters | slopes, step, scale)
    # Visits that no series has together leave only their own correlation unknown, and the fit flags that.
    if not (component.has_visits or series.is_identified(np.array([own.typical for own in parameters.values()]))):
        raise ValueError(f"The lags within these series are too few to determine {component!r}. Lower its order.")
    return series


def _scale_of(design: Design) -> tuple[Scale, dict[str, Parameter]]:
    """Sigma's formula, and its slopes."""
    own = design.further.get("sigma")
    if own is None or len(design.further) > 1 or own.groupings or own.fixed_names[:1] != ["Intercept"]:
        raise ValueError("Beside an error structure, only sigma can have a formula: an intercept and fixed terms.")
    columns = np.column_stack([own.predictors.offset, own.fixed_values[:, 1:]])
    slopes = list(coefficients_of("sigma", design, 0.0).items())[1:]
    return Scale(columns - columns.mean(axis=0), columns.mean(axis=0)), {n: p._replace(typical=0.0) for n, p in slopes}


def _series_codes(component: ErrorStructure, design: Design) -> Integers:
    if component.group is not None:
        return find_levels([design.extra_columns[component.group]])[0]
    if len(design.groups) == 1:
        return design.groups[0].codes
    if design.groups or component.holds_an_intercept:
        raise ValueError(f"Say with group= which column's levels are the series of {component!r}.")
    return np.zeros(len(design.index), int)
