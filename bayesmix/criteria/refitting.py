"""What the penalties that refit have in common."""

from collections.abc import Callable

import numpy as np

from bayesmix.core.solution import Solution
from bayesmix.criteria.conventional import conventional
from bayesmix.criteria.penalty import Penalty, use_instead
from bayesmix.support.messages import NotAvailable


def plain_model_penalty(solution: Solution, *, is_simulated: bool = False) -> Penalty | None:
    """With every variance at zero the model is a plain one, and its penalty is the number of parameters."""
    if any(solution.ranks) or solution.estimator.method == "map":
        return None
    notes = ("No random effect varies, so the penalty is the number of parameters, with no refits.",)
    return conventional(solution)._replace(notes=notes, mc_se=0.0 if is_simulated else None)


def on_copies(solution: Solution, penalty: Callable[[Solution], Penalty]) -> Penalty:
    """Find a penalty with each row repeated as often as its weight says."""
    copies = solution.as_copies()
    if copies is None:
        raise NotAvailable(
            f"This penalty redraws observations, so weights must count them: whole, and modest. {use_instead(solution)}"
        )
    found = penalty(copies[0])
    return found if found.by_row is None else found._replace(by_row=np.bincount(copies[1], found.by_row))
