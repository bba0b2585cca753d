"""Structures for the errors of a linear model. Each states its covariance once, as a PyTensor graph."""

import copy
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmix.core.parameters import Parameter
from bayesmix.numerics.correlation import correlation_root
from bayesmix.support.arrays import Booleans, Floats, Integers, Tensor
from bayesmix.support.messages import check_count, suggests_keywords
from bayesmix.support.reports import printable

MAX_VISITS = 20  # which already have 190 correlations


class ErrorStructure:
    """The covariance of two rows of one series, over sigma squared, is a function of the pair's feature.

    A row's ``position`` is its time, or its stratum's number.
    """

    time: str | None = None
    group: str | None = None
    stratum: str | None = None
    has_whole_times = False
    has_visits = False  # whether the times are labels, and a position is the label's number
    holds_an_intercept = False  # whether it can do all that a random intercept of the series does

    def parameters(self, lags: Floats, strata: list[str], longest: int) -> dict[str, Parameter]:
        """The parameters, given the steps between neighbouring times, the strata, and the longest series."""
        raise NotImplementedError

    def covariance(self, features: Tensor, parameters: Tensor, largest: float) -> Tensor:
        """The graph of the covariance for each of a vector of features, none of them above ``largest``."""
        raise NotImplementedError

    def for_visits(self, count: int) -> "ErrorStructure":
        """If ``has_visits``, the structure for this many distinct times."""
        return self

    def features(self, one: Floats, other: Floats) -> Floats:
        """The feature of each pair of positions."""
        return np.abs(one - other)

    def memory(self, steps: Floats) -> Integers:
        """How many rows before each one matter, given each row's step from the last. A series starts at inf."""
        return _since(np.isinf(steps))

    def reported(self, names: list[str], parameters: Floats) -> dict[str, float]:
        """The parameters as users know them."""
        return dict(zip(names, parameters, strict=True))

    @property
    def key(self) -> Hashable:
        """Equal for structures that have the same graph."""
        return type(self).__module__, type(self).__qualname__

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.time, self.group, self.stratum) if name is not None]

    def _name_columns(self, **columns: str | None) -> None:
        optional = ("group", "time") if self.has_whole_times else ("group",)
        for role, name in columns.items():
            if not isinstance(name, str) and (name is not None or role not in optional):
                raise TypeError(f"{role} must be the name of a column, not {name!r}.")
            setattr(self, role, name)

    def _arguments(self) -> list[str]:
        return [f"{role}={name!r}" for role, name in (("time", self.time), ("group", self.group)) if name]

    def __repr__(self) -> str:
        return printable(f"{type(self).__name__}({', '.join(self._arguments())})")


def _since(is_start: Booleans) -> Integers:
    rows = np.arange(len(is_start))
    return rows - np.maximum.accumulate(np.where(is_start, rows, 0))


def _coefficients(partials: list[Any]) -> tuple[list[Any], list[Any]]:
    """Durbin and Levinson's recursion: AR coefficients and the first autocorrelations, from partial ones."""
    coefficients: list[Any] = []
    correlations = [1.0]
    unexplained = 1.0
    for partial in partials:
        correlations.append(
            partial * unexplained + sum(c * r for c, r in zip(coefficients, correlations[::-1], strict=False))
        )
        coefficients = [c - partial * r for c, r in zip(coefficients, coefficients[::-1], strict=True)] + [partial]
        unexplained = unexplained * (1 - partial**2)
    return coefficients, correlations


class ARMA(ErrorStructure):
    """Stationary, invertible ARMA(p, q) errors: ``e[t] = ar1 * e[t-1] + ... + w[t] + ma1 * w[t-1] + ...``.

    Parameters
    ----------
    time
        A column of whole numbers or dates. Rows may come in any order, and times may be missed. One step is
        the greatest common divisor of the gaps within series, so weekly dates are one step apart. Dates on
        the same day of the month count in months. Without it, each series' complete rows are taken in the data's
        order, one step apart.
    group
        The column whose levels are the series. By default the model's one grouping factor, or all rows
        if it has none.
    """

    has_whole_times = True

    @suggests_keywords
    def __init__(self, p: int = 1, q: int = 1, *, time: str | None = None, group: str | None = None) -> None:
        check_count("p", p, least=0 if q else 1)
        check_count("q", q, least=0)
        self.p = p
        self.q = q
        self._name_columns(time=time, group=group)

    @property
    def key(self) -> Hashable:
        return "ARMA", self.p, self.q

    def parameters(self, lags: Floats, strata: list[str], longest: int) -> dict[str, Parameter]:
        # Partial autocorrelations range freely over (-1, 1). The first starts at 0.3 for a typical step.
        starts = {"ar": 0.3 ** (1 / np.median(lags)), "ma": 0.1}
        return {
            f"{'partial_' if order > 1 else ''}{part}{lag}": Parameter(
                -1.0, 1.0, typical=starts[part] if lag == 1 else 0.05
            )
            for part, order in (("ar", self.p), ("ma", self.q))
            for lag in range(1, order + 1)
        }

    def _polynomials(self, parameters: Any) -> tuple[list[Any], list[Any], list[Any]]:
        ar, correlations = _coefficients([parameters[j] for j in range(self.p)])
        negated, _ = _coefficients([-parameters[self.p + j] for j in range(self.q)])
        return ar, correlations, [-coefficient for coefficient in negated]

    def covariance(self, features: Tensor, parameters: Tensor, largest: float) -> Tensor:
        ar, correlations, ma = self._polynomials(parameters)

        def autoregressive(lags: Tensor) -> Tensor:
            if not ar:
                return pt.eq(lags, 0) * 1.0
            if self.p == 1:
                return ar[0] ** lags
            # Powers of the companion matrix by squaring, so that a long gap costs only its logarithm.
            power = pt.concatenate([pt.eye(self.p)[1:], pt.stack(ar[::-1])[None]])
            state = pt.ones_like(lags)[:, None] * pt.stack([r * pt.ones_like(ar[0]) for r in correlations[: self.p]])
            for bit in range(int(largest + self.q).bit_length()):
                state = pt.switch((pt.floor(lags / 2**bit) % 2)[:, None], state @ power.T, state)
                power = power @ power
            return state[:, 0]

        if not ma:
            return autoregressive(features)
        weights = [1.0, *ma]
        shifts = np.arange(-self.q, self.q + 1)
        filtered = pt.stack(
            [sum(a * b for a, b in zip(weights, weights[abs(shift) :], strict=False)) for shift in shifts]
        )
        lags = pt.abs(pt.concatenate([pt.zeros(1), features])[:, None] + shifts)
        covariances = autoregressive(lags.ravel()).reshape((-1, len(shifts))) @ filtered
        return covariances[1:] / covariances[0]

    def memory(self, steps: Floats) -> Integers:
        if self.q:
            return super().memory(steps)
        # The past is forgotten beyond the latest p consecutive times.
        rows = np.arange(len(steps))
        starts = _since(np.isinf(steps))
        ends_run = np.concatenate([[False], _since(steps != 1)[:-1] >= self.p - 1]) & (starts > 0)
        return np.minimum(starts, rows - np.maximum.accumulate(np.where(ends_run, rows - self.p, 0)))

    def reported(self, names: list[str], parameters: Floats) -> dict[str, float]:
        ar, _, ma = self._polynomials(parameters)
        return dict(zip((name.removeprefix("partial_") for name in names), [*ar, *ma], strict=True))

    def _arguments(self) -> list[str]:
        orders = (self.p, self.q) if type(self) is ARMA else (self.p,)
        return [*map(str, orders), *super()._arguments()]


class AR(ARMA):
    """Stationary autoregressive errors of order p. The arguments are those of `ARMA`."""

    @suggests_keywords
    def __init__(self, p: int = 1, *, time: str | None = None, group: str | None = None) -> None:
        super().__init__(p, 0, time=time, group=group)


class ExponentialDecay(ErrorStructure):
    """Errors with correlation ``exp(-distance / range)`` in continuous time. The arguments are those of `ARMA`."""

    @suggests_keywords
    def __init__(self, *, time: str, group: str | None = None) -> None:
        self._name_columns(time=time, group=group)

    def parameters(self, lags: Floats, strata: list[str], longest: int) -> dict[str, Parameter]:
        return {"range": Parameter(0.0, np.inf, typical=float(np.median(lags)))}

    def covariance(self, features: Tensor, parameters: Tensor, largest: float) -> Tensor:
        return pt.exp(-features / parameters[0])

    def memory(self, steps: Floats) -> Integers:
        return np.isfinite(steps).astype(int)


class CompoundSymmetry(ErrorStructure):
    """One correlation ``rho``, which may be negative, between any two errors of a group."""

    holds_an_intercept = True

    @suggests_keywords
    def __init__(self, *, group: str | None = None) -> None:
        self._name_columns(group=group)

    def parameters(self, lags: Floats, strata: list[str], longest: int) -> dict[str, Parameter]:
        return {"rho": Parameter(-1 / (longest - 1), 1.0, typical=0.2)}

    def features(self, one: Floats, other: Floats) -> Floats:
        return 1.0 * (one != other)

    def covariance(self, features: Tensor, parameters: Tensor, largest: float) -> Tensor:
        return 1 + features * (parameters[0] - 1)


class Unstructured(ErrorStructure):
    """A variance for each visit, and a correlation for each pair of visits: the usual model of a clinical trial.

    ``sigma`` is the first visit's SD, and the others are ratios to it. Visits may be missed.

    Parameters
    ----------
    time
        The column whose values, numbers or labels, are the visits.
    group
        The column whose levels are the series. By default the model's one grouping factor.
    """

    has_visits = holds_an_intercept = True
    _n_visits = 0

    @suggests_keywords
    def __init__(self, *, time: str, group: str | None = None) -> None:
        self._name_columns(time=time, group=group)

    def for_visits(self, count: int) -> "Unstructured":
        if not 2 <= count <= MAX_VISITS:
            raise ValueError(
                f"{self!r} takes 2 to {MAX_VISITS} visits, and {self.time!r} has {count} distinct values. "
                "ExponentialDecay takes any times."
            )
        bound = copy.copy(self)
        bound._n_visits = count
        return bound

    @property
    def key(self) -> Hashable:
        return "Unstructured", self._n_visits

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(self._n_visits), 2))

    def parameters(self, lags: Floats, strata: list[str], longest: int) -> dict[str, Parameter]:
        ratios = {f"sd_ratio[{visit}]": Parameter(0.0, np.inf, typical=1.0) for visit in strata[1:]}
        partials = (f"partial_corr[{strata[one]}, {strata[other]}]" for one, other in self._pairs)
        return ratios | dict.fromkeys(partials, Parameter(-1.0, 1.0, typical=0.2))

    def features(self, one: Floats, other: Floats) -> Floats:
        return np.minimum(one, other) * self._n_visits + np.maximum(one, other)

    def covariance(self, features: Tensor, parameters: Tensor, largest: float) -> Tensor:
        size = self._n_visits
        earlier, later = np.transpose(self._pairs)
        # The root of `correlation_root`, by whole matrices, which keeps the graph small.
        partials = pt.zeros((size, size))[later, earlier].set(parameters[size - 1 :])
        remaining = pt.exp(pt.log1p(-(partials**2)) @ np.triu(np.ones((size, size)), 1) / 2)
        sds = pt.concatenate([pt.ones(1), parameters[: size - 1]])
        root = (partials + np.eye(size)) * remaining * sds[:, None]
        return (root @ root.T).ravel()[features.astype("int64")]

    def reported(self, names: list[str], parameters: Floats) -> dict[str, float]:
        root = correlation_root(parameters[self._n_visits - 1 :], self._pairs, self._n_visits)
        values = [*parameters[: self._n_visits - 1], *(root[one] @ root[other] for one, other in self._pairs)]
        return dict(zip((name.removeprefix("partial_") for name in names), values, strict=True))


class VarianceBy(ErrorStructure):
    """A variance for each level of a column. ``sigma`` is the first level's SD, and the others are ratios to it."""

    @suggests_keywords
    def __init__(self, column: str) -> None:
        self._name_columns(stratum=column)

    def parameters(self, lags: Floats, strata: list[str], longest: int) -> dict[str, Parameter]:
        return {f"sd_ratio[{stratum}]": Parameter(0.0, np.inf, typical=1.0) for stratum in strata[1:]}

    def features(self, one: Floats, other: Floats) -> Floats:
        return one + 0 * other

    def covariance(self, features: Tensor, parameters: Tensor, largest: float) -> Tensor:
        return pt.concatenate([pt.ones(1), parameters**2])[features.astype("int64")]

    def memory(self, steps: Floats) -> Integers:
        return np.zeros(len(steps), int)

    def _arguments(self) -> list[str]:
        return [repr(self.stratum)]
