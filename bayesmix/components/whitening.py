"""The sparse matrix L that makes correlated errors independent, from any error structure's covariance graph.

Row i of L standardises error i given the earlier errors that matter to it. Those form a small window, and
windows of the same shape share one Cholesky factor, so a Markov structure costs linear time.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from bayesmix.components.errors import ErrorStructure
from bayesmix.numerics.derivatives.graph_tools import BUILDING
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.linalg.sparse import add_outer
from bayesmix.structured.hooks import Whitener
from bayesmix.support.arrays import Floats, Integers, Tensor

MAX_CELLS = 20_000_000  # covariances, which is 160 MB an array
_NO_SLOPE = 1e-12  # the slopes are exact, so only rounding error is smaller
_PROGRAMS: dict[Hashable, tuple[Program, Program]] = {}
_SHORT = 8  # rows; windows this short cost about as much as the data, so the limit leaves them out


class Scale(NamedTuple):
    """The offset and the covariates of the log of each row's SD, less their means."""

    columns: Floats
    means: Floats

    def take(self, rows: Integers) -> "Scale":
        return self._replace(columns=self.columns[rows])


class Series:
    """An error structure bound to rows. ``codes`` say which series a row is in, and ``positions`` where."""

    def __init__(self, component: ErrorStructure, codes: Integers, positions: Floats, scale: Scale | None) -> None:
        self.component = component
        self.codes = codes
        self.positions = positions
        self.scale = scale
        self.n_slopes = scale.columns.shape[1] - 1 if scale else 0
        order = np.lexsort((positions, codes))
        firsts = np.arange(len(order)) - component.memory(steps_of(codes[order], positions[order]))
        # Rows whose memory starts at the same row share a window, which ends at the last of them.
        starts, window_of = np.unique(firsts, return_inverse=True)
        sizes = np.zeros(len(starts), int)
        sizes[window_of] = np.arange(len(order)) - firsts + 1
        if (cells := int(np.sum(np.where(sizes > _SHORT, sizes, 0).astype(float) ** 2))) > MAX_CELLS:
            raise ValueError(
                f"{component!r} needs {cells:,} covariances for these series, and the limit is {MAX_CELLS:,}. "
                "AR and ExponentialDecay have no such limit, nor has a random intercept."
            )
        shapes = []
        rows = []
        columns = []
        sources = []
        used = 0
        for size in np.unique(sizes):
            windows = np.flatnonzero(sizes == size)
            where = positions[order][starts[windows, None] + np.arange(size)]
            features = component.features(where[:, :, None], where[:, None, :]).reshape(len(windows), -1)
            distinct, shape_of = np.unique(features, axis=0, return_inverse=True)
            shapes.append(distinct.reshape(-1, size, size))
            own = np.flatnonzero(sizes[window_of] == size)
            depth = own - firsts[own]
            row, within = np.nonzero(np.arange(size) <= depth[:, None])
            rows.append(order[own[row]])
            columns.append(order[firsts[own[row]] + within])
            sources.append(
                used
                + (shape_of.ravel()[np.searchsorted(windows, window_of[own[row]])] * size + depth[row]) * size
                + within
            )
            used += distinct.size
        self.features = np.unique(np.concatenate([shape.ravel() for shape in shapes]))
        self._shapes = [np.searchsorted(self.features, shape) for shape in shapes]
        by_row = np.argsort(np.concatenate(rows), kind="stable")
        self.rows, self.columns, self._sources = (np.concatenate(part)[by_row] for part in (rows, columns, sources))
        self.n_entries = len(self.rows)
        self._row_starts = np.searchsorted(self.rows, np.arange(len(order) + 1))
        self._diagonal = self._sources[self._row_starts[1:] - 1]

    def _programs(self) -> tuple[Program, Program]:
        """The covariances, and the gradient in the parameters of a weighted sum of them."""
        largest = 2 ** int(self.features[-1] + 1).bit_length() if self.component.has_whole_times else np.inf
        if (key := (self.component.key, largest)) not in _PROGRAMS:
            with BUILDING:
                features, parameters, weights = inputs = [pt.dvector() for _ in range(3)]
                values = self.component.covariance(features, parameters, largest)
                gradient = pt.grad(values @ weights, parameters)
                _PROGRAMS[key] = Program([features, parameters], [values]), Program(inputs, [gradient])
        return _PROGRAMS[key]

    def is_identified(self, typical: Floats) -> bool:
        """Whether the covariances that occur determine every parameter. Random sums of them have the same rank."""
        weights = np.random.default_rng(0).standard_normal((len(typical), len(self.features)))
        slopes = [self._programs()[1](self.features, typical, own)[0] for own in weights]
        return bool(np.linalg.matrix_rank(np.array(slopes), tol=_NO_SLOPE) == len(typical))

    def variances(self, parameters: Floats) -> Floats:
        """Each row's own, for each row of the structure's parameters."""
        own, places = np.unique(self.component.features(self.positions, self.positions), return_inverse=True)
        return np.array([self._programs()[0](own, values)[0] for values in parameters])[:, places]

    def _inverse_roots(self, parameters: Floats) -> list[Floats]:
        program = self._programs()[0]
        values = np.array([program(self.features, own)[0] for own in np.atleast_2d(parameters)])
        return [np.linalg.inv(np.linalg.cholesky(values[:, shape])) for shape in self._shapes]

    def _assemble(self, blocks: list[Floats], precision: Floats) -> tuple[sparse.csr_array, Floats]:
        """The blocks start with an axis of draws, whose matrices follow each other down one diagonal."""
        entries = np.hstack([block.reshape(len(block), -1) for block in blocks])
        data = entries[:, self._sources] * np.sqrt(precision)[..., self.columns]
        n_rows = len(self.codes)
        draws = np.arange(len(entries))[:, None]
        columns = np.ravel(self.columns + n_rows * draws)
        starts = np.append(self._row_starts[:-1] + len(self.columns) * draws, data.size)
        matrix = sparse.csr_array((data.ravel(), columns, starts), (len(entries) * n_rows,) * 2)
        return matrix, entries[:, self._diagonal].ravel()

    def _split(self, parameters: Any, precision: Floats) -> tuple[Any, Any]:
        """The structure's own parameters, and the rows' precisions with the scale's part in them."""
        if not self.scale:
            return parameters, precision
        n_own = parameters.shape[-1] - self.n_slopes
        columns = self.scale.columns
        log_sds = columns[:, 0] + parameters[..., n_own:] @ columns[:, 1:].T
        return parameters[..., :n_own], precision * np.exp(-2 * log_sds)

    def whitener(self, parameters: Floats, precision: Floats) -> Whitener:
        """If the parameters have a row for each of some draws, it has a block for each."""
        parameters, precision = self._split(parameters, precision)
        matrix, diagonal = self._assemble(self._inverse_roots(parameters), precision)
        return Whitener(matrix, np.ravel(np.log(diagonal).reshape(-1, len(self.codes)) + np.log(precision) / 2))

    def gradient(self, parameters: Floats, precision: Floats, left: Floats, right: Floats, counts: Floats) -> Floats:
        """One pass backwards through `whitener`, however many parameters there are."""
        parameters, precision = self._split(parameters, precision)
        roots = self._inverse_roots(parameters)
        matrix, diagonal = self._assemble(roots, precision)
        to_matrix = np.zeros(self.n_entries)
        add_outer(left, right, matrix, to_matrix)
        ends = np.cumsum([root.size for root in roots])
        to_roots = np.bincount(self._sources, to_matrix * np.sqrt(precision)[self.columns], ends[-1])
        to_roots -= np.bincount(self._diagonal, counts / diagonal, ends[-1])
        to_values = np.zeros(len(self.features))
        for root, to_root, shape in zip(roots, np.split(to_roots, ends[:-1]), self._shapes, strict=True):
            # A change dS in a covariance moves its inverse root R by -half(R dS R') R.
            half = np.tri(root.shape[-1]) - np.eye(root.shape[-1]) / 2
            to_block = -root.mT @ (half * (to_root.reshape(root.shape) @ root.mT)) @ root
            to_values += np.bincount(shape.ravel(), to_block.ravel(), len(self.features))
        (gradient,) = self._programs()[1](self.features, parameters, to_values)
        if not self.scale:
            return gradient
        to_log_sds = counts - np.bincount(self.columns, to_matrix * matrix.data)
        return np.append(gradient, to_log_sds @ self.scale.columns[:, 1:])

    def graph(self, errors: Tensor, parameters: Tensor, precision: Floats) -> tuple[Tensor, Tensor]:
        """L times the errors, and the log of L's diagonal, in PyTensor."""
        parameters, precision = self._split(parameters, precision)
        values = self.component.covariance(pt.as_tensor(self.features), parameters, self.features[-1])
        blocks = []
        for shape in self._shapes:
            identity = np.broadcast_to(np.eye(shape.shape[1]), shape.shape)
            root = pt.linalg.cholesky(values[shape])
            blocks.append(pt.linalg.solve_triangular(root, identity, lower=True, b_ndim=2, check_finite=False).ravel())
        entries = pt.concatenate(blocks)
        terms = entries[self._sources] * (errors * np.sqrt(precision))[self.columns]
        return pt.zeros(len(self.codes))[self.rows].inc(terms), pt.log(entries[self._diagonal]) + np.log(precision) / 2


def steps_of(codes: Integers, positions: Floats) -> Floats:
    """For sorted rows, each one's distance from the last in its series, and inf where a series starts."""
    return np.where(np.diff(codes, prepend=-1) != 0, np.inf, np.diff(positions, prepend=0.0))
