"""Robust losses. Each is written once in PyTensor, as a function of r that starts like r^2 / 2."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy import special

from bayesmix.numerics.derivatives.graph_tools import BUILDING
from bayesmix.numerics.derivatives.scalar_density import Density
from bayesmix.support.arrays import Floats

_REJECTION = 0.01  # Rocke's (1996) share of normal vectors that get no weight
_NORMAL_MEDIAN = 0.6745  # of a standard normal's absolute value
_LONGEST_STEP = 0.7  # in log s, which about doubles or halves s: the loss is flat far out, and Newton overshoots
_TOLERANCE = 1e-13  # in log s
_REACH = 9  # a normal vector's length is never this far from the root of its dimension
_LEAST_DESCENT = 1e-6  # the translated biweight's c, which it divides by


def _quadratic(r: Any, c: Any, m: Any) -> Any:
    return r**2 / 2


def _huber(r: Any, c: Any, m: Any) -> Any:
    return pt.switch(pt.abs(r) <= c, r**2 / 2, c * pt.abs(r) - c**2 / 2)


def _bisquare(r: Any, c: Any, m: Any) -> Any:
    u = pt.switch(pt.abs(r) < c, r**2 / c**2, 1.0)
    return c**2 / 6 * u * (3 - 3 * u + u**2)


def _translated(r: Any, c: Any, m: Any) -> Any:
    """Quadratic up to m, and then with the bisquare's weight over a further c (Rocke, 1996)."""
    u = pt.switch(pt.abs(r) < m + c, (pt.abs(r) - m) / c, 1.0)
    return pt.switch(
        pt.abs(r) <= m, r**2 / 2, m**2 / 2 + m * c * (u - 2 * u**3 / 3 + u**5 / 5) + _bisquare(c * u, c, m)
    )


_GRAPHS: dict[str, Callable[..., Any]] = {
    "quadratic": _quadratic,
    "huber": _huber,
    "bisquare": _bisquare,
    "translated_biweight": _translated,
}


@functools.cache
def _density(name: str) -> Density:
    with BUILDING:
        symbols = {letter: pt.dscalar() for letter in "rcm"}
        return Density(symbols, _GRAPHS[name](*symbols.values()))


class Loss(NamedTuple):
    """A loss with its constants, which may be arrays. ``mean`` is its expectation under normality."""

    name: str
    c: Any
    m: Any
    mean: Any

    def __call__(self, r: Floats, *orders: str) -> list[Floats]:
        """The loss ("") or its derivatives ("r", "rr")."""
        found = _density(self.name)(orders, r, self.c, self.m)
        return [part if np.shape(part) == np.shape(r) else np.broadcast_to(part, np.shape(r)) for part in found]

    def weights(self, r: Floats) -> Floats:
        """psi(r) / r."""
        size = np.maximum(np.abs(r), 1e-100)
        return self(size, "r")[0] / size

    def scale(self, r: Floats, lost: float = 0, guess: Any = None, steps: int = 200) -> Any:
        """The M-scale along the last axis: the s at which the losses of r / s sum to their expectation.

        ``lost`` of the terms are taken to be used up by the fit.
        """
        target = np.mean(self.mean) * (r.shape[-1] - lost)
        scale = np.median(np.abs(r), axis=-1) / _NORMAL_MEDIAN if guess is None else guess
        scale = np.where(scale > 0, scale, np.abs(r).max(axis=-1) + 1e-300)
        for _ in range(steps):
            standardized = r / scale[..., None]
            total, slopes = self(standardized, "", "r")
            newton = (total.sum(axis=-1) - target) / (np.sum(slopes * standardized, axis=-1) + 1e-300)
            step = np.clip(newton, -_LONGEST_STEP, _LONGEST_STEP)
            scale = scale * np.exp(step)
            if np.max(np.abs(step)) < _TOLERANCE:
                break
        return scale


@functools.cache
def _radii(dimension: int) -> tuple[Floats, Floats]:
    """A fine rule for expectations over the length of a standard normal vector."""
    radii = np.linspace(max(np.sqrt(dimension) - _REACH, 0), np.sqrt(dimension) + _REACH, 20_001)
    radii = (radii[1:] + radii[:-1]) / 2
    return radii, special.softmax((dimension - 1) * np.log(radii) - radii**2 / 2)


def _with_mean(name: str, c: float, m: float, dimension: int) -> Loss:
    radii, masses = _radii(dimension)
    return Loss(name, c, m, float(Loss(name, c, m, np.nan)(radii, "")[0] @ masses))


@functools.cache
def for_breakdown(name: str, breakdown: float, dimension: int = 1) -> Loss:
    """The loss whose M-scale of normal vectors has this breakdown point."""
    if name == "quadratic":
        return Loss(name, np.inf, 0.0, dimension / 2)

    def excess(c: float, m: float) -> float:
        loss = _with_mean(name, c, m, dimension)
        return loss.mean / loss(np.array(c + m), "")[0] - breakdown

    reach = np.sqrt(special.chdtri(dimension, _REJECTION))
    # In few dimensions even the bisquare rejects sooner than Rocke asks, and the translation is then zero.
    if name == "translated_biweight" and excess(reach, 0) > 0 > excess(_LEAST_DESCENT, reach):
        m = scipy.optimize.brentq(lambda m: excess(reach - m, m), 0, reach - _LEAST_DESCENT)
        return _with_mean(name, reach - m, m, dimension)
    return _with_mean(name, scipy.optimize.brentq(excess, 0.1, 1e3, args=(0.0,)), 0.0, dimension)


def by_dimension(name: str, breakdown: float, dimensions: Floats) -> Loss:
    """One loss for lengths of vectors that differ in dimension."""
    distinct, position = np.unique(np.maximum(dimensions, 1).astype(int), return_inverse=True)
    constants = np.array([for_breakdown(name, breakdown, int(dimension))[1:] for dimension in distinct])
    return Loss(name, *constants[position].T)


@functools.lru_cache(maxsize=64)
def normal_moments(loss: Loss) -> tuple[float, float]:
    """The means of psi' and of psi squared, for standard normal errors."""
    radii, masses = _radii(1)
    (slopes,) = loss(radii, "r")
    return slopes * radii @ masses, slopes**2 @ masses


@functools.cache
def for_efficiency(name: str, efficiency: float) -> Loss:
    """The loss whose M-estimate of a normal mean has this efficiency."""
    if name == "quadratic":
        return for_breakdown(name, 0.5)

    def excess(c: float) -> float:
        bend, spread = normal_moments(Loss(name, c, 0.0, np.nan))
        return bend**2 / spread - efficiency

    return _with_mean(name, scipy.optimize.brentq(excess, 0.01, 100), 0.0, 1)
