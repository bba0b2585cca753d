"""The joint information about the effects and beta, at an estimate."""

import numpy as np
from scipy import sparse

from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.numerics.linalg.propagation import are_few, covering, selected_blocks, solved_blocks
from bayesmix.numerics.linalg.sparse import Factorizer, Matrix
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.numerics.linalg.system import Coefficients, System
from bayesmix.numerics.linalg.wide import system_of
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats

LEAST_LEVEL_WEIGHT = 1e-10


class Information:
    """An equivalent model with normal effects: Z is scaled by each level's weight, and a bend is an extra row."""

    def __init__(self, problem: Problem, state: State, curvature: Curvature) -> None:
        self._n_rows = problem.n_rows
        self._blocks = problem.blocks
        self.structure = problem.structure
        self.fixed = problem.fixed
        self.weights = curvature.rows
        self._roots = np.ones(problem.structure.n_effects)
        if curvature.level_weights is not None:
            level_weights = [np.maximum(weights, LEAST_LEVEL_WEIGHT) for weights in curvature.level_weights]
            self._roots = problem.structure.spread([np.sqrt(weights) for weights in level_weights])
            self.structure = problem.structure.rescaled([weights**-0.5 for weights in level_weights])
            if curvature.level_bends is not None:
                self._add_bends(state.dual, [b / w for b, w in zip(curvature.level_bends, level_weights, strict=True)])
        self.effects = state.effects * self._roots
        self.dual = state.dual * self._roots
        try:
            self.system = self._factor(state.covariance)
        except np.linalg.LinAlgError:  # separated or rejected rows carry no information at all
            self.weights = np.maximum(self.weights, 1e-10 * np.abs(self.weights).max())
            self.system = self._factor(state.covariance)

    def _add_bends(self, dual: Floats, bends: list[Floats]) -> None:
        factors = self.structure.factors
        duals = self.structure.split(dual)
        # Each extra row copies the labels of one of its level's rows, so that nested factors stay nested.
        examples = [np.unique(factor.codes, return_index=True)[1] for factor in factors]
        extended = [
            Factor(
                factor.name,
                np.concatenate([factor.codes, *(factor.codes[rows] for rows in examples)]),
                np.vstack(
                    [factor.values, *(a if g == f else np.zeros((len(a), factor.size)) for g, a in enumerate(duals))]
                ),
                factor.n_levels,
            )
            for f, factor in enumerate(factors)
        ]
        self.weights = np.concatenate([self.weights, *(-bend for bend in bends)])
        self.structure = Structure(extended, len(self.weights))
        self.fixed = ModelMatrix(np.pad(self.fixed.dense, [(0, len(self.weights) - self._n_rows), (0, 0)]))

    def _factor(self, covariance: Floats) -> System:
        system = system_of(self.structure, self.weights, self.fixed, covariance)
        system.logdet(joint=True)  # raises unless beta's block is positive definite too
        return system

    def leverages(self, *, joint: bool = True) -> Floats:
        """The diagonal of the hat matrix; unless ``joint``, with beta held fixed."""
        return (self.weights * self.system.predictor_variances(self.fixed, joint=joint))[: self._n_rows]

    def df_by_block(self) -> list[float]:
        """Each covariance block's part of the hat matrix's trace. The fixed effects have the rest, one each."""
        products = self.system.logdet_gradient(joint=True) * self.system.covariance
        return [float(products[block.span, block.span].sum()) for block in self._blocks]

    def effect_covariances(self) -> list[Floats]:
        """Each level's conditional covariance, by factor."""
        pairs = zip(self.system.effect_covariances(), self.structure.split(self._roots), strict=True)
        return [blocks / roots[:, :1, None] ** 2 for blocks, roots in pairs]

    @property
    def absorbed(self) -> Floats:
        """How far each effect falls as each fixed effect rises."""
        return self.system.absorbed[0] / self._roots[:, None]

    def variances(self, slopes: Matrix) -> Floats:
        """Those of some values, from their slopes in the effects, with beta held."""
        if are_few(slopes):
            return solved_blocks(lambda right: self.solve(right, None).effects, slopes, 1).ravel()
        # In spherical effects the precision is sparse, and regular even where G is not.
        structure = self.structure
        variances, axes = np.linalg.eigh(self.system.covariance)
        root = structure.by_level(axes * np.sqrt(variances.clip(0)) @ axes.T)
        loadings = structure.matrix @ root
        precision = loadings.T @ (sparse.diags_array(self.weights) @ loadings) + sparse.eye_array(structure.n_effects)
        spherical = Matrix(slopes @ sparse.diags_array(1 / self._roots) @ root)
        precision = covering(Matrix(precision), spherical, 1)
        return selected_blocks(Factorizer(precision)(precision).selected_inverse(), spherical, 1).ravel()

    def solve(self, right_effects: Floats, right_fixed: Floats | None) -> Coefficients:
        """Solve in the model's own coordinates. Without ``right_fixed``, beta is held."""
        roots = self._roots if right_effects.ndim == 1 else self._roots[:, None]
        found = self.system.solve(right_effects / roots, right_fixed)
        return Coefficients(found.fixed, found.effects / roots, found.dual / roots)
