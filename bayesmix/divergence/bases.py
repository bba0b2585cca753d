"""What the divergence needs of the family that the bulk of the data follow.

A row's term is its log-density, less the log of that density's norm of order 1 + gamma. The norm makes the estimating
equations unbiased. Each row has its own, as in Kawashima and Fujisawa's regression of type II.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmix.core.family import ResponseFamily
from bayesmix.core.kernel import RowFit
from bayesmix.divergence.scores import gamma_score, h_terms
from bayesmix.divergence.sums import Counts
from bayesmix.numerics.differences import central_difference
from bayesmix.support.arrays import Booleans, Floats

_STEP = 1e-5  # relative, which balances a central difference's bias against its rounding error
_LARGEST_MEAN = 1e15  # not far beyond it, floats cannot tell whole numbers apart
_TINY = 1e-300  # keeps a ratio finite for a row that has no variance
_PRICE = 0.05  # of gamma squared in the H-score, for each row, where a gross outlier costs about 0.5


@dataclass(frozen=True)
class Base(ABC):
    """A row has a predictor, "e", and at most one dispersion, "A". Derivatives are named as in `Kernel`.

    The dispersion may be an array, by row.
    """

    family: ResponseFamily

    @property
    def letters(self) -> str:
        return "eA" if self.family.parameters else "e"

    # The objective

    @abstractmethod
    def _log_norms(self, fit: RowFit, power: float, orders: Sequence[str]) -> list[Floats]: ...

    def terms(self, fit: RowFit, power: float, *orders: str) -> list[Floats]:
        """Those of one count of each row."""
        fit = once(fit)
        own = self.family.kernel.derivatives(*fit, *orders)
        return [logp - norm for logp, norm in zip(own, self._log_norms(fit, power, orders), strict=True)]

    def moments(self, fit: RowFit) -> tuple[Floats, Floats]:
        """Each response's mean and variance."""
        kernel = self.family.kernel
        return fit.rows.trials * kernel.expectation(*fit), np.maximum(kernel.variance(*fit), _TINY)

    def pearson_residuals(self, fit: RowFit) -> Floats:
        means, variances = self.moments(fit)
        return (fit.rows.response - means) / np.sqrt(variances)

    def tempered(self, fit: RowFit, power: float, *orders: str) -> list[Floats]:
        """The log-likelihood's derivatives for Laplace's determinant, with each outlier drawn back to its mean.

        A curvature that depends on the response would otherwise let outliers pull the estimate after all.
        """
        means, variances = self.moments(fit)
        residuals = fit.rows.response - means
        drawn_back = means + residuals * np.exp(-power * residuals**2 / variances / 2)
        rows = fit.rows._replace(response=drawn_back)
        return self.family.kernel.derivatives(fit.predictor, rows, fit.parameters, *orders)

    def tempered_slopes(self, fit: RowFit, power: float, *orders: str) -> Floats:
        """How `tempered` moves with each of a row's own `letters`, which are along the first axis."""

        def in_predictor(shift: Floats) -> Floats:
            return np.array(self.tempered(fit._replace(predictor=fit.predictor + shift), power, *orders))

        def in_dispersion(shift: Floats) -> Floats:
            return np.array(self.tempered(fit._replace(parameters=fit.parameters + shift), power, *orders))

        slopes = [central_difference(in_predictor, _STEP * self.predictor_units(fit))]
        if self.family.parameters:
            slopes.append(central_difference(in_dispersion, _STEP * fit.parameters[0]))
        return np.array(slopes)

    def predictor_units(self, fit: RowFit) -> Floats:
        return np.ones(len(fit.predictor))

    def is_inside(self, fit: RowFit) -> Booleans:
        """Which responses are not at an end of their range."""
        return np.ones(len(fit.predictor), bool)

    # The conditional criterion

    @abstractmethod
    def costs(self, fit: RowFit, power: float) -> tuple[Floats | float, float]:
        """Takeuchi's ratios under the model: for each unit of a row's weighted influence, and for the dispersion."""

    # The choice of gamma

    @abstractmethod
    def error_score(self, fit: RowFit, power: float, pilot: RowFit | None) -> float:
        """The rows' H-score, in the units of the ``pilot`` if there is one."""

    @abstractmethod
    def error_power(self, own: float, largest: float) -> float:
        """The rows' gamma, from the one that their ``own`` score chooses, and the ``largest`` that any score does."""


def once(fit: RowFit) -> RowFit:
    return fit._replace(rows=fit.rows._replace(counts=np.ones(len(fit.predictor))))


class NormalBase(Base):
    """The paper's own, in closed form."""

    def _log_norms(self, fit: RowFit, power: float, orders: Sequence[str]) -> list[Floats]:
        """A row is taken at unit precision, so that a known precision is no reason for a weight."""
        sigma = fit.parameters[0]
        share = power / (1 + power)
        at_unit_precision = -(share * np.log(2 * np.pi * sigma**2) + np.log1p(power) / (1 + power)) / 2
        known = {"": at_unit_precision + np.log(fit.rows.precision) / 2, "A": -share / sigma, "AA": share / sigma**2}
        return [known.get(order, np.zeros(())) for order in orders]

    def predictor_units(self, fit: RowFit) -> Floats:
        return fit.parameters[0] / np.sqrt(fit.rows.precision)

    def costs(self, fit: RowFit, power: float) -> tuple[float, float]:
        one = 1 + power
        two = 1 + 2 * power
        of_log_sigma = one**3 / 2 / np.sqrt(two) * (3 / two**2 - 2 / (one * two) + 1 / one**2)
        return 1 / one, of_log_sigma

    def error_score(self, fit: RowFit, power: float, pilot: RowFit | None) -> float:
        variances = (fit.parameters[0] / (pilot.parameters[0] if pilot else 1)) ** 2
        lengths = self.pearson_residuals(fit) ** 2
        return float(
            fit.rows.counts @ h_terms(lengths, lengths / variances, 1 / variances, np.log(variances), 1, power)
        )

    def error_power(self, own: float, largest: float) -> float:
        return largest


@dataclass(frozen=True)
class CountBase(Base):
    """Counts or successes. The norm is a sum over the family's own density, and its derivatives are moments."""

    most_per_trial: float  # 1 for successes, and infinite for counts

    def _possible(self, fit: RowFit, *orders: str) -> tuple[Counts, dict[str, Floats]]:
        """The responses that each row might have had, with the log-density and these derivatives at each."""
        means, variances = self.moments(fit)
        counts = Counts(means.clip(_TINY, _LARGEST_MEAN), variances, self.most_per_trial * fit.rows.trials)
        rows = once(fit).rows.at(counts.rows)._replace(response=counts.values)
        parameters = [np.broadcast_to(own, means.shape)[counts.rows] for own in fit.parameters]
        orders = tuple(sorted({"", *orders, *"".join(orders)}))
        found = self.family.kernel.derivatives(fit.predictor[counts.rows], rows, parameters, *orders)
        return counts, dict(zip(orders, found, strict=True))

    def _log_norms(self, fit: RowFit, power: float, orders: Sequence[str]) -> list[Floats]:
        counts, logp = self._possible(fit, *orders)
        log_sums, shares = counts.normalized((1 + power) * logp.pop(""))
        found = {order: counts.total(shares * values) for order, values in logp.items()}
        centred = {order: logp[order] - found[order][counts.rows] for order in logp if len(order) == 1}
        for order in logp.keys() - centred.keys():
            found[order] += (1 + power) * counts.total(shares * centred[order[0]] * centred[order[1]])
        # Beyond the largest mean the sum is lost, and the row is an outlier in any case.
        found[""] = np.where(self.moments(fit)[0] < _LARGEST_MEAN, log_sums / (1 + power), _LARGEST_MEAN)
        return [found[order] for order in orders]

    def is_inside(self, fit: RowFit) -> Booleans:
        return (fit.rows.response > 0) & (fit.rows.response < self.most_per_trial * fit.rows.trials)

    def costs(self, fit: RowFit, power: float) -> tuple[Floats, float]:
        counts, logp = self._possible(fit, *self.letters)
        log_sums, shares = counts.normalized((1 + power) * logp[""])
        log_wider_sums, wider_shares = counts.normalized((1 + 2 * power) * logp[""])

        def squares(letter: str) -> tuple[Floats, Floats]:
            """The mean square of a row's slope, under its weight and under that weight's square."""
            slopes = logp[letter] - counts.total(shares * logp[letter])[counts.rows]
            return counts.total(shares * slopes**2), counts.total(wider_shares * slopes**2)

        weighted, twice_weighted = squares("e")
        of_rows = twice_weighted / np.maximum((1 + power) * weighted - power * twice_weighted, _TINY)
        if not self.family.parameters:
            return of_rows, 0.0
        weighted, twice_weighted = squares("A")
        weights = fit.rows.counts * np.exp(log_sums / (1 + power))
        squared_weights = fit.rows.counts * np.exp(log_wider_sums - 2 * power * log_sums / (1 + power))
        mean_weight = weights.sum() / fit.rows.counts.sum()
        return of_rows, float(squared_weights @ twice_weighted / (mean_weight * weights @ weighted))

    def error_score(self, fit: RowFit, power: float, pilot: RowFit | None) -> float:
        """Hyvärinen's (2007) ratio matching, which like his score for densities needs no normaliser.

        It is the squared chance that the pseudo-model gives to each neighbour of the response, against the response.
        A large gamma can gain by fitting a level's zeros alone and calling its other rows outliers, so it has a price.
        """
        counts = fit.rows.counts
        (own,) = self.terms(fit, power, "")
        rows = once(fit).rows

        def logp(step: int) -> Floats:
            return self.family.kernel.logp(fit.predictor, rows._replace(response=rows.response + step), fit.parameters)

        if power:  # weights average one, as a normal pseudo-model's do in units of sigma
            own = own - gamma_score(own, counts, power)[0] / counts.sum()
        normaliser = logp(0) - own
        score = _PRICE * power**2 * counts.sum()
        for step in (-1, 1):
            other = logp(step) - normaliser
            gaps = (np.exp(power * other) - np.exp(power * own)) / power if power else other - own
            score += counts @ np.where(np.isfinite(other), special.expit(gaps) ** 2, 0)
        return float(score)

    def error_power(self, own: float, largest: float) -> float:
        """For the same reason as that price, the rows take no more than they ask for."""
        return own
