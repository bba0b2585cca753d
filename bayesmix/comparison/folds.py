"""Which rows cross-validation holds out together."""

from typing import Any, NamedTuple

import numpy as np

from bayesmix.core.observations import outermost
from bayesmix.core.solution import Solution
from bayesmix.inference.groups import named_groups
from bayesmix.results.fit import Fit
from bayesmix.support.arrays import Integers
from bayesmix.support.messages import check_count


class Plan(NamedTuple):
    """Units are dealt into folds, unless each is one already.

    Attributes
    ----------
    solution, origins
        The fit to cut up, and the user's row that each of its rows is, or is a copy of.
    units
        Each of those rows' unit.
    clusters
        The groups that are held out whole, on the user's rows.
    """

    solution: Solution
    origins: Integers
    units: Integers
    n_folds: int
    description: str
    clusters: Integers | None = None
    is_by_row: bool = False

    @property
    def is_random(self) -> bool:
        return self.n_folds <= self.units.max()

    def draw(self, rng: np.random.Generator) -> list[Integers]:
        """The rows of each fold."""
        folds = (rng.permutation(self.units.max() + 1) % self.n_folds)[self.units]
        return [np.flatnonzero(folds == fold) for fold in range(self.n_folds)]


def plan_of(fit: Fit, folds: Any, group: Any) -> Plan:
    source = fit.model._source
    solution, origins = fit._solution.as_copies() or (fit._solution, np.arange(fit.n_obs))
    groups = None if group is None else named_groups(source, group).groups
    if isinstance(folds, str) or np.ndim(folds):
        own = named_groups(source, folds, "folds").groups
        if groups and not groups.nests_in(own):
            raise ValueError(f"The folds cut through the groups of {groups.name!r}, which group= says to keep whole.")
        groups = groups or outermost([factor for factor in source.factors if factor.nests_in(own)])
        description = f"{own.n_levels} given folds"
        return Plan(solution, origins, own.codes[origins], own.n_levels, description, groups and groups.codes)
    check_count("folds", folds, least=2)
    if groups:
        n_folds = min(folds, groups.n_levels)
        description = f"{n_folds} folds of {groups.name}"
        return Plan(solution, origins, groups.codes[origins], n_folds, description, groups.codes)
    # Folds follow the index, so that shuffling the rows changes nothing.
    index = fit._naming.index
    is_sortable = index.is_unique and index.inferred_type in ("integer", "string")
    ranks = np.argsort(index.argsort()) if is_sortable else np.arange(fit.n_obs)
    units = np.argsort(np.argsort(ranks[origins], kind="stable"))
    n_folds = min(folds, len(units))
    return Plan(solution, origins, units, n_folds, f"{n_folds} folds of rows", is_by_row=True)
