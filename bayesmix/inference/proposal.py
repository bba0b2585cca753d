"""A skewed, heavy-tailed distribution that is fitted to draws, and proposes new ones."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmix.support.arrays import Floats

_DEGREES = 7  # of freedom, for tails that are heavier than the posterior's
_WIDER = 1.25  # so that what is fitted at typical draws holds in the tails too
_MOST_SKEW = 0.7  # at 1, the map would no longer be one to one


class Proposal(NamedTuple):
    """Each axis is ``centre + scale * (t + skew * sqrt(1 + t^2))``, for a multivariate t with this ``root``.

    The log of a variance has a long left tail and a short right one.
    """

    centre: Floats
    scale: Floats
    skew: Floats
    root: Floats

    @classmethod
    def around(cls, centre: Floats, covariance: Floats) -> "Proposal":
        scale = np.sqrt(covariance.diagonal())
        return cls(centre, scale, 0 * scale, np.linalg.cholesky(covariance / np.outer(scale, scale)))

    @classmethod
    def fitted_to(cls, draws: Floats) -> "Proposal":
        """Regress each axis's quantiles on the t's."""
        t = special.stdtrit(2 * _DEGREES, (np.arange(len(draws)) + 0.5) / len(draws))
        columns = np.column_stack([np.ones(len(t)), t, np.hypot(1, t)])
        centre, scale, bend = np.linalg.lstsq(columns, np.sort(draws, axis=0))[0]
        skew = np.clip(bend / scale, -_MOST_SKEW, _MOST_SKEW)
        unit = cls(centre + (bend - skew * scale) * columns[:, 2].mean(), scale, skew, np.eye(len(scale)))
        t = unit._straightened(draws)
        return unit._replace(root=np.linalg.cholesky(t.T @ t / len(t)))

    def _straightened(self, points: Floats) -> Floats:
        bent = (points - self.centre) / self.scale
        return (bent - self.skew * np.sqrt(bent**2 + 1 - self.skew**2)) / (1 - self.skew**2)

    def standardized(self, points: Floats) -> Floats:
        """In the coordinates where the distribution is spherical."""
        return np.linalg.solve(self.root, self._straightened(points).T).T

    def placed(self, standard: Floats) -> Floats:
        """The inverse of `standardized`."""
        t = standard @ self.root.T
        return self.centre + self.scale * (t + self.skew * np.hypot(1, t))

    def log_stretch(self, standard: Floats) -> Floats:
        """The log of that map's Jacobian, up to a constant."""
        t = standard @ self.root.T
        return np.log1p(self.skew * t / np.hypot(1, t)).sum(axis=1)

    def pull_back(self, standard: Floats, slopes: Floats) -> Floats:
        """The slopes of a log-density in the spherical coordinates, from those in its own."""
        t = standard @ self.root.T
        stretch = 1 + self.skew * t / np.hypot(1, t)
        return (slopes * self.scale * stretch + self.skew / np.hypot(1, t) ** 3 / stretch) @ self.root

    def typical(self, n: int, rng: np.random.Generator) -> Floats:
        """Draws that are a little wider, but without the heavy tails."""
        return self.placed(_WIDER * rng.standard_normal((n, len(self.root))))

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((n, len(self.root)))
        return self.placed(normal / np.sqrt(rng.chisquare(_DEGREES, (n, 1)) / _DEGREES))

    def logp(self, points: Floats) -> Floats:
        """Up to a constant."""
        standard = self.standardized(points)
        lengths = np.vecdot(standard, standard)
        return -(_DEGREES + len(self.root)) / 2 * np.log1p(lengths / _DEGREES) - self.log_stretch(standard)
