"""What each method of the conditional AIC returns, and what several of them share."""

from typing import NamedTuple

from bayesmix.core.component import Use
from bayesmix.core.solution import Solution
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable


class Penalty(NamedTuple):
    """Degrees of freedom, with each row's share if it has one, and their Monte Carlo standard error."""

    df: float
    by_row: Floats | None
    mc_se: float | None = None
    flags: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def use_instead(solution: Solution) -> str:
    """The end of an error that refuses a method."""
    return f"Use method={solution.default_penalty!r}."


def check_covers(solution: Solution, use: Use, error: type[Exception] = NotAvailable) -> None:
    """Raise if a component refuses this, and name a method that works."""
    solution.problem.require(use, error, use_instead(solution))


def from_rows(by_row: Floats, n_counted: float = 0) -> Penalty:
    """Sum the rows' shares, and add the df of parameters that belong to no row."""
    return Penalty(float(by_row.sum() + n_counted), by_row + n_counted / len(by_row))


def from_influence(solution: Solution, influence: Floats) -> Penalty:
    """The penalty for each row's influence on its own fit, and for the dispersion."""
    score = solution.score
    return from_rows(score.row_costs * influence, score.dispersion_df)
