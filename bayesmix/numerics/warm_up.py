"""Compile the solver's loops at the first fit, so that no later formula or data set has to wait for one."""

import functools

import numpy as np

from bayesmix.numerics.linalg.least_squares import by_system, least_squares
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.minimizer import Trial, minimize


@functools.cache
def warm_up() -> None:
    """Run each loop once on a tiny problem. After the first time on a machine, this only reads Numba's cache."""
    ones = np.ones((2, 1))
    covariance = np.eye(1)
    structure = Structure([Factor("", np.arange(2), ones, 2)], 2)
    gram = structure.gram(np.ones(2), ones)
    least_squares(structure, gram, covariance, joint=False)
    system = System(structure, gram, covariance)
    by_system(system, joint=False)
    system.row_solutions(ones)
    structure.add_effects(structure.multiply(covariance, np.ones(2)), structure.quadratic_forms(gram.panels, gram.tail))
    minimize(lambda point: Trial(point @ point / 2, point, None), np.ones(1))
