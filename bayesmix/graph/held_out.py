"""Score the rows that a fit of a graph has not seen, with the effects that only they have integrated out."""

from collections.abc import Callable

import numpy as np

from bayesmix.core.kernel import RowFit
from bayesmix.graph.engine import Engine, GraphState
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.messages import NotAvailable
from bayesmix.support.pymc_adapter import has_separate_entries

_SIMULATIONS = 2000  # of the new effects. A row that is a hundred times as sharp as they are still has twenty


def unseen_effects(engine: Engine, counts: Floats) -> dict[str, Booleans]:
    """For each effect, the entries that reach only rows with no count."""
    return {name: (counts @ pattern == 0) & (pattern.sum(axis=0) > 0) for name, pattern in engine.reach.items()}


def simulated_logp(state: GraphState, fit: RowFit, unseen: dict[str, Booleans]) -> Callable[[Floats], Floats]:
    """Each row's log-density at a response, averaged over draws of the unseen effects."""
    engine = state.engine
    kernel = engine.observations.kernel

    def logp(response: Floats) -> Floats:
        rows = fit.rows._replace(response=response)
        if tied := [name for name, own in unseen.items() if own.any() and not _has_separate_entries(engine, name)]:
            raise NotAvailable(f"cv cannot draw the entries of {tied[0]!r} apart from each other. Use loo or logo.")
        n_draws = _SIMULATIONS if any(map(np.any, unseen.values())) else 1
        rng = np.random.default_rng(0)
        total = np.full(len(response), -np.inf)
        for _ in range(n_draws):
            new = engine.graph.with_new_effects(state.values, rng) if n_draws > 1 else state.values
            mixed = {
                name: np.where(own.reshape(new[name].shape), new[name], state.values[name])
                for name, own in unseen.items()
            }
            arguments = engine.arguments(state.values | mixed)
            total = np.logaddexp(total, kernel.logp(arguments.predictor, rows, arguments.parameters))
        return total - np.log(n_draws)

    return logp


def _has_separate_entries(engine: Engine, name: str) -> bool:
    return name in engine.graph.standard or has_separate_entries(engine.graph.variables[name].prior)
