"""The free matrices of all the blocks of G, on one diagonal."""

from collections.abc import Sequence

import numpy as np

from bayesmix.numerics.linalg.structure import Structure
from bayesmix.structured.state import Block
from bayesmix.support.arrays import Floats


class FreeMatrices:
    """With smooths this is far smaller than G, which repeats their variances."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self.size = 0
        self._whole = blocks[-1].span.stop if blocks else 0
        self.spans = []
        for block in blocks:
            self.spans.append(slice(self.size, self.size + block.size))
            self.size += block.size
        if self.size < self._whole:
            cells = np.arange(self.size**2).reshape(self.size, -1)
            pairs = list(zip(blocks, self.spans, strict=True))
            self._sources = np.concatenate([np.tile(cells[own, own].ravel(), b.repeats) for b, own in pairs])
            places = [np.add(np.nonzero(b.expand(np.ones((b.size, b.size)))), b.span.start) for b in blocks]
            self._cells = np.ravel_multi_index(tuple(np.hstack(places)), (self._whole, self._whole))

    def expand(self, matrix: Floats) -> Floats:
        if self.size == self._whole:
            return matrix
        whole = np.zeros((self._whole, self._whole))
        whole.put(self._cells, matrix.take(self._sources))
        return whole

    def slope(self, gradient: Floats) -> Floats:
        """From the gradient in G."""
        if self.size == self._whole:
            return gradient
        return np.bincount(self._sources, gradient.take(self._cells), self.size**2).reshape(self.size, -1)

    def times(self, matrices: Floats, structure: Structure, effects: Floats) -> Floats:
        """The G of each of several matrices times the effects, a column for each. No G is formed."""
        products = np.zeros((len(matrices), structure.n_effects))
        sources = structure.split(effects)
        targets = structure.split(products)
        for block, span in zip(self._blocks, self.spans, strict=True):
            own = block.expand(matrices[:, span, span])
            targets[block.factor][..., block.columns] = sources[block.factor][:, block.columns] @ own.mT
        return products.T
