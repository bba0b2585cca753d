"""The trace of the hat matrix (Vaida and Blanchard, 2005), which takes the covariance parameters as known."""

import numpy as np

from bayesmix.core.solution import Solution
from bayesmix.criteria.penalty import Penalty, from_influence, from_rows
from bayesmix.support.messages import NotAvailable


def conventional(solution: Solution) -> Penalty:
    """tr(H), plus one for each of the family's parameters."""
    return from_influence(solution, solution.leverages())


def small_sample(solution: Solution) -> Penalty:
    """Hurvich and Tsai's (1989) correction, as Overholser (2.6) applies it to the conventional df."""
    plain = conventional(solution)
    n_rows = solution.problem.rows.counts.sum()
    if plain.df >= n_rows - 1:
        raise NotAvailable(
            f"The small-sample correction needs more rows ({n_rows:g}) than df + 1 ({plain.df + 1:.1f}). "
            "Use method='conventional'."
        )
    return from_rows(np.asarray(plain.by_row) * n_rows / (n_rows - plain.df - 1))
