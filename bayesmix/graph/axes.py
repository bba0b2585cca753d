"""The axes of the effects' curvature at their mode, cluster by cluster."""

import numpy as np
from scipy import linalg, sparse

from bayesmix.graph.laplace import Peak
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Booleans, Floats, Integers

_WIDEST_BLOCK = 8  # effects. Measuring a block's curvature takes two gradients for each
_LARGEST_TURNED = 1500  # effects in a cluster, beyond which turning them costs more than it gains


class Axes:
    """Along each, the effects have an SD of one. They come in blocks, and a vector of them folds into ``shape``.

    If every cluster is small, each is a block, filled up with axes that ``is_spare``. Otherwise each axis is.
    """

    def __init__(self, peak: Peak, clusters: Integers) -> None:
        self._origin = peak.effects
        matrix, ranks = _scaled_eigenvectors(hessian_of(peak), clusters)
        width = ranks.max(initial=0) + 1
        if width <= _WIDEST_BLOCK:
            self.shape = width, clusters.max(initial=-1) + 1
            self.ranks, self.clusters = np.indices(self.shape).reshape(2, -1)
            places = ranks * self.shape[1] + clusters
        else:
            self.shape = 1, len(clusters)
            self.ranks = ranks
            self.clusters = clusters
            places = np.arange(len(clusters))
        self.is_spare = np.bincount(places, minlength=len(self.ranks)) == 0
        matrix = Matrix((matrix.data, places[matrix.indices], matrix.indptr), (len(clusters), len(self.ranks)))
        self._matrix = matrix.toarray() if matrix.nnz > len(clusters) ** 2 / 10 else matrix
        self._transposed = Matrix(matrix.T) if self._matrix is matrix else self._matrix.T
        self._squared_lengths = (matrix**2).sum(axis=0) + self.is_spare

    def effects(self, positions: Floats) -> Floats:
        return self._origin + times(self._matrix, positions)

    def positions(self, effects: Floats) -> Floats:
        """The inverse of `effects`, for one vector."""
        return self._transposed @ (effects - self._origin) / self._squared_lengths

    def shares(self, mask: Booleans) -> Floats:
        """How much of each axis lies among these effects."""
        return self._transposed**2 @ (1.0 * mask) / self._squared_lengths

    def pull_back(self, slopes: Floats) -> Floats:
        """Slopes along the axes, from those in the effects."""
        return times(self._transposed, slopes)

    def probes(self, rng: np.random.Generator) -> Floats:
        """Rows of signs, in which the axes of a block are orthogonal, and so are neighbours in a larger cluster."""
        count = 2 ** int(max(self.shape[0] - 1, self.ranks.any())).bit_length()
        return linalg.hadamard(count)[:, self.ranks % count] * rng.choice([-1.0, 1.0], len(self.ranks))


def times(matrix: Matrix | Floats, vectors: Floats) -> Floats:
    """The matrix times each row."""
    return (matrix @ vectors.T).T


def hessian_of(peak: Peak) -> Matrix:
    n_effects = len(peak.effects)
    matrix = peak.matrix[:, :n_effects] + peak.matrix[:, n_effects:] @ Matrix(peak.affine.sums)
    return Matrix(matrix.T @ sparse.block_diag(peak.curvatures, format="csr") @ matrix)


def _scaled_eigenvectors(hessian: Matrix, clusters: Integers) -> tuple[Matrix, Integers]:
    """Those of each cluster, as columns, and the rank of each within its cluster."""
    size = len(clusters)
    sizes = np.bincount(clusters)[clusters]
    order = np.argsort(clusters, kind="stable")
    ranks = np.zeros(size, int)
    axes = Matrix((size, size))
    for width in np.unique(sizes):
        members = order[sizes[order] == width].reshape(-1, width)
        ranks[members] = np.arange(width)
        members = members if width <= _LARGEST_TURNED else members.reshape(-1, 1)
        rows, columns = (part.ravel() for part in np.broadcast_arrays(members[:, :, None], members[:, None, :]))
        curvatures, vectors = np.linalg.eigh(hessian[rows, columns].reshape(*members.shape, -1))
        axes += Matrix(((vectors / np.sqrt(curvatures[:, None])).ravel(), (rows, columns)), (size, size))
    return axes, ranks
