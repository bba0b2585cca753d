"""Recover X and Z from a user's graph by differentiation, as the design that a formula would have given."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from scipy.linalg import block_diag

from bayesmix.components.links import LINK_GRAPHS
from bayesmix.formula.basis import orthonormalize
from bayesmix.formula.design import Grouping
from bayesmix.formula.groups import Levels
from bayesmix.numerics.derivatives.graph_tools import along, substituted
from bayesmix.numerics.derivatives.interpreter import Derivative, Program
from bayesmix.sources.pymc.observed_mean import ObservedMean, OwnValues
from bayesmix.sources.pymc.unscaling import unscaled_mean
from bayesmix.support.arrays import Floats, Integers, Tensor
from bayesmix.support.pytensor_adapter import simplify

_MOST_DENSE = 300  # effects that belong to no factor. With more, the graph's own sparse solver is the quicker


class OtherForm(Exception):
    """The graph is not of the form that is being tried."""


class Indexing(NamedTuple):
    """How one random variable enters. With no ``axis`` its entries are the columns of a single level."""

    name: str
    axis: int | None
    codes: Integers
    n_levels: int
    size: int
    is_reached: Any = True  # a row whose covariates are all zero has no level of its own


class Predictor:
    """The linked mean, and its derivatives."""

    def __init__(self, reading: ObservedMean, link: str, mean: Any = None) -> None:
        self.reading = reading
        self.link = link
        symbols = list(reading.symbols.values())
        # Simplifying works in place, and would fold the constants of an SD into those of the covariates.
        self.graph = simplify(LINK_GRAPHS[link](clone_replace(reading.mean if mean is None else mean)))
        self._tangents = {name: symbol.type() for name, symbol in reading.symbols.items()}
        tangents = list(self._tangents.values())
        self._derivative = along([self.graph], symbols, tangents)
        self._value = Program(symbols, [self.graph])
        self._along = Derivative(symbols + tangents, self._derivative)

    def __call__(self, point: OwnValues) -> Floats:
        return self._value(*(point[name] for name in self.reading.symbols))[0]

    def along(self, point: OwnValues, name: str, tangent: Floats) -> Floats:
        tangents = self.reading.zeros(list(self.reading.symbols)) | {name: tangent}
        return np.array(self._along(*(point[key] for key in tangents), *tangents.values())[0], float)

    def columns(self, point: OwnValues, name: str) -> Floats:
        """The derivative in each entry of a variable."""
        shape = self.reading.shapes[name]
        return np.column_stack([self.along(point, name, unit.reshape(shape)) for unit in np.eye(int(np.prod(shape)))])

    def fixed_columns(self, point: OwnValues) -> Floats:
        """X, which has those of every fixed effect."""
        columns = (self.columns(point, name) for name in self.reading.fixed)
        return np.hstack([np.zeros((self.reading.response.size, 0)), *columns])

    def loadings(self, point: OwnValues, layout: Indexing, by_level: Floats | None = None) -> Floats:
        """Each row's derivatives in the effects of its own level, times that level's number if any are given."""
        if layout.axis is None:
            return self.columns(point, layout.name)
        by_level = np.ones((layout.n_levels, layout.size)) if by_level is None else by_level
        units = [self.unfolded(layout, by_level * unit) for unit in np.eye(layout.size)]
        return np.column_stack([self.along(point, layout.name, unit) for unit in units])

    def loading_graphs(self, layout: Indexing) -> list[Tensor]:
        """The columns of `loadings`, for a variable that has levels."""
        still = {tangent: pt.as_tensor(np.zeros(tangent.type.shape)) for tangent in self._tangents.values()}
        units = [self.unfolded(layout, np.tile(unit, (layout.n_levels, 1))) for unit in np.eye(layout.size)]
        moved = [still | {self._tangents[layout.name]: pt.as_tensor(unit)} for unit in units]
        return [substituted(self._derivative, tangents)[0] for tangents in moved]

    @cached_property
    def _unscaled(self) -> "Predictor":
        return Predictor(self.reading, self.link, unscaled_mean(self.reading))

    def root(self, point: OwnValues, layouts: list[Indexing]) -> Floats:
        """The matrix that turns a level's u into its effects, for variables that share their levels."""
        quiet = point | self.reading.zeros(self.reading.effects)
        unscaled, own = (
            np.hstack([one.loadings(quiet, layout) for layout in layouts]) for one in (self._unscaled, self)
        )
        sizes = np.linalg.norm(unscaled, axis=0).clip(1e-300)
        if len(layouts) > 1 and np.linalg.matrix_rank(unscaled / sizes) < len(sizes):  # nothing tells them apart
            return block_diag(*(self.root(point, [layout]) for layout in layouts))
        root = np.linalg.lstsq(unscaled / sizes, own)[0]
        is_real = np.abs(root) > 1e-10 * np.abs(root).max(axis=0)  # so that independent effects are exactly so
        return root * is_real / sizes[:, None]

    def covariates(self, point: OwnValues, layouts: list[Indexing]) -> list[Floats]:
        """The loadings of the effects themselves, so that G comes out in the user's units."""
        found: dict[int, Floats] = {}
        for group in sharing_levels(layouts):
            members = [layouts[position] for position in group]
            joint = np.hstack([self.loadings(point, one) for one in members]) @ np.linalg.pinv(
                self.root(point, members)
            )
            found |= dict(zip(group, np.hsplit(joint, np.cumsum([one.size for one in members])[:-1]), strict=True))
        return [found[position] for position in range(len(layouts))]

    def unfolded(self, layout: Indexing, by_level: Floats) -> Floats:
        shape = self.reading.shapes[layout.name]
        axis = layout.axis or 0
        return np.moveaxis(by_level.reshape(shape[axis], *shape[:axis], *shape[axis + 1 :]), 0, axis)

    def folded(self, layout: Indexing, values: Floats) -> Floats:
        """A variable's entries as levels by columns."""
        return np.moveaxis(values, layout.axis or 0, 0).reshape(layout.n_levels, layout.size)

    def layout(self, point: OwnValues, name: str) -> Indexing:
        """Find the axis along which every row uses one level: weighting the levels by their numbers shows which."""
        shape = self.reading.shapes[name] or (1,)
        n_rows = self.reading.response.size
        total = int(np.prod(shape))
        for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
            guess = Indexing(name, axis, np.zeros(n_rows, np.int64), shape[axis], total // shape[axis])
            if guess.size > _MOST_DENSE or guess.n_levels < 2:
                continue
            numbers = np.repeat(np.arange(guess.n_levels, dtype=float)[:, None], guess.size, axis=1)
            plain = self.loadings(point, guess)
            weighted = self.loadings(point, guess, numbers)
            codes = codes_from(plain, weighted, guess.n_levels)
            trial = np.cos(numbers)
            if is_close(self.loadings(point, guess, trial), plain * trial[codes]):
                return guess._replace(codes=codes, is_reached=plain.any(axis=1))
        if total > _MOST_DENSE:
            raise OtherForm
        return Indexing(name, None, np.zeros(n_rows, np.int64), 1, total)


def codes_from(plain: Floats, weighted: Floats, n_levels: int) -> Integers:
    """Each row's level, from its loadings, and from the same with each level weighted by its number."""
    codes = np.round(np.sum(plain * weighted, 1) / np.maximum(np.sum(plain**2, 1), 1e-300))
    return np.clip(np.nan_to_num(codes), 0, n_levels - 1).astype(np.int64)


def with_shared_levels(layouts: list[Indexing]) -> list[Indexing]:
    """Give each variable the levels of the most widely reaching one that agrees with it wherever it reaches."""
    widest = sorted(layouts, key=lambda layout: -np.mean(layout.is_reached))

    def agrees(own: Indexing, other: Indexing) -> bool:
        return own.n_levels == other.n_levels and not np.any((own.codes != other.codes) & own.is_reached)

    return [own._replace(codes=next(other.codes for other in widest if agrees(own, other))) for own in layouts]


def sharing_levels(layouts: list[Indexing]) -> list[list[int]]:
    """The layouts' positions, grouped by their codes."""
    members: list[list[int]] = []
    for position, layout in enumerate(layouts):
        same = [group for group in members if np.array_equal(layouts[group[0]].codes, layout.codes)]
        if same:
            same[0].append(position)
        else:
            members.append([position])
    return members


def is_close(one: Floats, other: Floats) -> bool:
    return bool(np.abs(one - other).max(initial=0) <= 1e-7 * np.abs(other).max(initial=0))


def free_blocks(
    predictor: Predictor, origin: OwnValues, typical: OwnValues, layouts: list[Indexing]
) -> list[list[slice]] | None:
    """Each variable's independent blocks, if the model is a linear one whose covariance is free within them."""
    reading = predictor.reading
    rng = np.random.default_rng(1)
    loadings = [predictor.loadings(origin, layout) for layout in layouts]
    base = predictor(origin)
    columns = {name: predictor.columns(origin, name) for name in reading.fixed}
    if any(layout.axis is None for layout in layouts) or not all(
        np.isfinite(c).all() for c in [base, *columns.values(), *loadings]
    ):
        return None
    # A curve can be flat, and so look straight, all around the origin.
    if not all(is_close(predictor.columns(typical, name), own) for name, own in columns.items()):
        return None
    loadings = predictor.covariates(origin, layouts)
    samples = []
    for _ in range(3 + sum(layout.size**2 for layout in layouts)):
        point = origin | {
            name: value for name, value in reading.random_point(rng, 1.0).items() if name in reading.covariance
        }
        for name, own in columns.items():
            point[name] = origin[name] + (
                rng.uniform(0.1, 1, own.shape[1]) / np.abs(own).max(axis=0).clip(1e-9) / own.shape[1]
            ).reshape(reading.shapes[name])
        expected = base + sum(own @ np.ravel(point[name] - origin[name]) for name, own in columns.items())
        roots = []
        for layout, own in zip(layouts, loadings, strict=True):
            moved = predictor.loadings(point | reading.zeros(reading.effects), layout)
            if not np.isfinite(moved).all():
                return None
            roots.append(np.linalg.lstsq(own, moved)[0])
            point[layout.name] = rng.uniform(-0.3, 0.3, reading.shapes[layout.name]) / np.abs(moved).max()
            expected = expected + np.sum(
                own @ roots[-1] * predictor.folded(layout, point[layout.name])[layout.codes], axis=1
            )
        if not is_close(predictor(point) - base, expected - base):
            return None
        samples.append([root @ root.T for root in roots])
    blocks = []
    free = []
    for layout, matrices in zip(layouts, map(np.array, zip(*samples, strict=True)), strict=False):
        is_diagonal = is_close(matrices * np.eye(layout.size), matrices)
        blocks.append([slice(j, j + 1) for j in range(layout.size)] if is_diagonal else [slice(0, layout.size)])
        free.append(matrices[:, *(np.diag_indices if is_diagonal else np.triu_indices)(layout.size)])
    entries = np.hstack([np.zeros((len(samples), 0)), *free])
    # A variance that is constant, or tied to another, leaves fewer directions than entries.
    is_free = (
        not layouts or np.linalg.matrix_rank((entries - entries[0]) / np.abs(entries).max(0), 1e-7) == entries.shape[1]
    )
    return blocks if is_free else None


def groupings(
    reading: ObservedMean, layouts: list[Indexing], loadings: list[Floats], blocks: list[list[slice]] | None
) -> tuple[list[Grouping], list[list[Indexing]]]:
    """Merge the variables that share their levels, and say which went where. Without blocks, nothing is rotated."""
    members = sharing_levels(layouts)
    found: list[Grouping] = []
    for group in members:
        sources: list[tuple[int, int]] = []
        first = layouts[group[0]]
        names = []
        spans = []
        values = []
        transforms = []
        for position in group:
            name, axis, _, _, size, _ = layouts[position]
            names += reading.graph.snapshot.labels(
                name, [other for other in range(len(reading.shapes[name])) if other != axis]
            )
            for block in blocks[position] if blocks else [slice(j, j + 1) for j in range(size)]:
                own = loadings[position][:, block]
                basis = orthonormalize(own) if blocks else None
                if basis and len(basis.kept) < own.shape[1]:
                    raise OtherForm
                spans.append(slice(len(sources), len(sources) + own.shape[1]))
                sources += [(position, column) for column in range(size)[block]]
                values.append(basis.values.dense if basis else own)
                transforms.append(basis.transform if basis else np.eye(1))
        index = pd.RangeIndex(1) if first.axis is None else reading.graph.snapshot.levels(first.name, first.axis)
        dim = index.name
        used, codes = np.unique(first.codes, return_inverse=True)
        levels = Levels((index.rename(None),), used[:, None])
        name = dim if dim and dim not in [other.name for other in found] else first.name
        found.append(
            Grouping(name, (name,), codes, levels, names, sources, spans, np.hstack(values), block_diag(*transforms))
        )
    return found, [[layouts[position] for position in group] for group in members]
