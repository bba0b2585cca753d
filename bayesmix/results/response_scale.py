"""Undo what a formula does to its response, as ``log(y) ~ x`` does."""

import ast
import re

import numpy as np
import pandas as pd

from bayesmix.formula.expressions import Expression, resolve
from bayesmix.formula.recipe import read
from bayesmix.numerics.bisection import bisect
from bayesmix.support.arrays import Floats

_FACTORS = np.logspace(-40, 40, 161)  # of the data's own size, at which the inverse is bracketed
_HALVINGS = 60  # of a bracket, which leave only rounding error
_INNER = "_inner"


class ResponseScale:
    """The inverse of an expression of one variable, on the stretch around the data where it is monotone."""

    def __init__(self, outer: str, inner: Floats) -> None:
        self._outer = Expression(outer)
        self.responses = self._forward(inner)  # the first evaluation fixes any centre and scale
        low, high = inner.min(), inner.max()
        steps = (high - low) * _FACTORS
        grid = np.unique(np.concatenate([inner, low - steps, high + steps, low * _FACTORS, high * _FACTORS, [0]]))
        self._sign = np.sign(self.responses[inner.argmax()] - self.responses[inner.argmin()])
        heights = self._sign * self._forward(grid)
        # Neighbours may differ by rounding alone.
        breaks = np.flatnonzero(~(np.diff(np.nan_to_num(heights, nan=np.nan)) >= -1e-12 * np.ptp(self.responses)))
        first = breaks[grid[breaks] < low].max(initial=-1) + 1
        last = breaks[grid[breaks] >= low].min(initial=len(grid) - 1)
        if grid[last] < high:
            raise ValueError("It is not monotone.")
        self._grid = grid[first : last + 1]
        self._heights = heights[first : last + 1]

    def _forward(self, values: Floats) -> Floats:
        return self._outer.evaluate(pd.DataFrame({_INNER: values})).to_numpy(float)

    def __call__(self, values: Floats) -> Floats:
        """A value that the expression cannot reach, such as a negative root, gets the end of the range."""
        wanted = self._sign * values
        place = np.searchsorted(self._heights, wanted).clip(1, len(self._grid) - 1)
        low = self._grid[place - 1]
        high = self._grid[place]
        found = bisect(lambda at: self._sign * self._forward(at) < wanted, low, high, _HALVINGS)
        return np.where(np.isnan(values), np.nan, found)


def response_scale(text: str, data: pd.DataFrame, response: Floats) -> ResponseScale | None:
    """None if the response is no transform. A ValueError says that it is one, with no inverse to be found.

    What is transformed is the smallest part of the text that has all its columns, such as the ratio in ``log(y / n)``.
    """
    if text in data or "(" not in text:
        return None
    aliases = {name: f"_{position}" for position, name in enumerate(data.columns)}
    names = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])({names})(?![\w(])", lambda match: aliases[match[1]], text).replace("^", "**")
    try:
        whole = part = ast.parse(plain, mode="eval").body
    except SyntaxError as error:
        raise ValueError("It cannot be read.") from error
    while len(holders := [node for node in ast.iter_child_nodes(part) if _has_column(node)]) == 1:
        part = holders[0]  # type: ignore[assignment]
    if part is whole:
        return None
    renamed = data.rename(columns=aliases)
    inner = resolve(plain[part.col_offset : part.end_col_offset], renamed, is_expression=True)
    values = Expression(inner.text).evaluate(read(renamed, inner.columns)).to_numpy(float)
    scale = ResponseScale(plain[: part.col_offset] + _INNER + plain[part.end_col_offset :], values)
    if not np.allclose(scale.responses, response):
        raise ValueError("It does not give the response.")
    return None if np.array_equal(scale.responses, values) else scale


def _has_column(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) and re.fullmatch(r"_\d+", part.id) for part in ast.walk(node))
