"""Spline bases as mixed models: a polynomial in the fixed part, and columns whose coefficients are i.i.d."""

import numpy as np
import scipy
from scipy.linalg import block_diag

from bayesmix.formula.smooth_terms import SmoothTerm
from bayesmix.support.arrays import Floats


class Spline:
    """The penalised columns of one curve. The knots, the range and the scaling come from the first ``x``."""

    def __init__(self, term: SmoothTerm, x: Floats, name: str) -> None:
        self.term = term
        distinct = np.unique(x)
        if len(distinct) < term.n_polynomial + 2:
            advice = f" If {term.by} is a number and not a factor, write by=I({term.by})." if term.by else ""
            raise ValueError(
                f"{name} needs at least {term.n_polynomial + 2} distinct values, and has {len(distinct)}.{advice}"
            )
        self.lower = distinct[0]
        self.upper = distinct[-1]
        if isinstance(term.knots, int):
            shares = np.linspace(0, 1, term.knots + 2)[1:-1]
            self.knots = np.quantile(distinct if term.spacing == "quantile" else distinct[[0, -1]], shares)
        else:
            self.knots = np.unique(term.knots)
            if self.knots[0] <= self.lower or self.knots[-1] >= self.upper:
                raise ValueError(f"The knots of {name} must lie inside its range, {self.lower:g} to {self.upper:g}.")
        transform = block_diag(self._to_independent(), np.zeros((term.n_polynomial, 0)))
        # Taking the polynomial out of the columns leaves REML and the curves' span alone, and the solver accurate.
        raw = self._raw(x)
        transform[-term.n_polynomial :] = -np.linalg.lstsq(raw[:, -term.n_polynomial :], raw @ transform)[0]
        _, sizes, turn = np.linalg.svd(np.linalg.qr(raw @ transform, mode="r"))
        if term.penalty == "l2":  # a rotation keeps the coefficients i.i.d., and grades the columns by size
            transform = transform @ (turn.T * np.where(turn.sum(axis=1) < 0, -1, 1))
        self._transform = transform * np.sqrt(len(x) / (sizes @ sizes))

    def _unit(self, x: Floats) -> Floats:
        return (x - self.lower) / (self.upper - self.lower)

    def _raw(self, x: Floats) -> Floats:
        return np.hstack([self._basis(x), np.vander(self._unit(x), self.term.n_polynomial)])

    def _basis(self, x: Floats) -> Floats:
        at = self._unit(x)
        knots = self._unit(self.knots)
        degree = self.term.degree
        if self.term.basis == "truncated":
            return np.maximum(at[:, None] - knots, 0) ** degree
        if self.term.basis == "radial":
            return np.abs(at[:, None] - knots) ** 3
        return scipy.interpolate.BSpline.design_matrix(at, self._extended_knots(), degree, extrapolate=True).toarray()

    def _extended_knots(self) -> Floats:
        knots = self._unit(self.knots)
        beyond = np.arange(self.term.degree + 1)
        return np.concatenate([-knots[0] * beyond[::-1], knots, 1 + (1 - knots[-1]) * beyond])

    def _to_independent(self) -> Floats:
        knots = self._unit(self.knots)
        if self.term.basis == "truncated":
            return np.eye(len(knots))
        if self.term.basis == "radial":  # Ruppert, Wand and Carroll (2003)
            values, axes = np.linalg.eigh(np.abs(knots[:, None] - knots) ** 3)
            return axes / np.sqrt(np.abs(values))
        # Differences divided by the spacing of the B-splines' centres leave exactly the lines unpenalised.
        centres = np.convolve(self._extended_knots()[1:-1], np.ones(self.term.degree), "valid")
        return np.linalg.pinv(np.diff(np.diff(np.eye(len(centres)), axis=0) / np.diff(centres)[:, None], axis=0))

    def _inside(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Two points in the range, and how far along from the second through the first each x is."""
        edge = np.clip(x, self.lower, self.upper)
        step = 1e-6 * (self.upper - self.lower) * np.where(x > self.upper, 1, -1)
        return edge, edge - step, (x - edge) / step

    def __call__(self, x: Floats) -> Floats:
        """The columns at x, continued as straight lines beyond the range."""
        edge, near, reach = self._inside(x)
        columns = self._raw(edge)
        if reach.any():
            columns = columns + reach[:, None] * (columns - self._raw(near))
        return columns @ self._transform

    def powers(self, x: Floats) -> Floats:
        """The polynomial's columns beyond the line, also continued as straight lines."""
        edge = np.clip(x, self.lower, self.upper)
        exponents = np.arange(2, self.term.n_polynomial)
        centred = 2 * self._unit(edge)[:, None] - 1
        beyond = 2 * (self._unit(x) - self._unit(edge))[:, None]
        return centred**exponents + exponents * centred ** (exponents - 1) * beyond
