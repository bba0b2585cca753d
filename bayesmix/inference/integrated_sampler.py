"""Exact draws from many short chains, which check their own mixing."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.core.posterior import Posterior, Unsuited
from bayesmix.inference.chains import Chains
from bayesmix.inference.mixing import Mixing, mixing_of
from bayesmix.inference.request import Request
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import Arrangement, numbered
from bayesmix.support.messages import FitError

_GOOD = Mixing(memory=5, rhat=1.05)  # beyond which the chains run again, thinned
_WORST = Mixing(memory=10, rhat=1.1)  # beyond which they are given up. By default that leaves 400 effective draws
_MOST_THINNING = 6
_LEAST_STEPS = 32  # of a chain, however few draws are wanted. Fewer could not show the worst memory
_LEAST_STATES = 256  # of all chains, for an R-hat that does not pass its limit by chance
_CHECKED_EFFECTS = 50  # a sample of them. Their faults show in the density too


class _States(NamedTuple):
    """Chains by steps, and for the last three by columns."""

    rates: Floats
    log_densities: Floats
    outer: Floats
    values: Floats
    coefficients: Floats

    def mixing(self) -> Mixing:
        some = self.coefficients[..., :: 1 + self.coefficients.shape[-1] // _CHECKED_EFFECTS]
        return mixing_of(np.dstack([self.log_densities, self.values, some]))


@np.errstate(all="ignore")
def run_integrated(posterior: Posterior, request: Request, rng: np.random.Generator) -> ArvizGroups:
    """The draws, and their statistics. Each chain that the user sees is several short ones, end to end."""
    try:
        chains = Chains(posterior.whitening(rng), rng)
        chains.tune()
        states = _checked_run(chains, request.n_draws)
    except FitError as error:
        raise Unsuited("it found no mode") from error
    except np.linalg.LinAlgError as error:
        raise Unsuited("its approximation broke down") from error
    n_draws = request.n_draws
    n_steps = math.ceil(n_draws / chains.count)
    kept = np.linspace(0, states.rates.shape[1] - 1, n_steps).round().astype(int)
    rates, log_densities, _, values, coefficients = (_stacked(part[:, kept])[:n_draws] for part in states)
    statistics = {"acceptance_rate": rates, "lp": log_densities, "diverging": np.zeros(n_draws, bool)}
    return {
        "posterior": chains.whitening.labelled(values, coefficients, request.chains, rng),
        "sample_stats": Arrangement({}, {}).labelled(statistics, numbered(n_draws, request.chains)),
    }


def _checked_run(chains: Chains, n_draws: int) -> _States:
    n_steps = max(math.ceil(max(n_draws, _LEAST_STATES) / chains.count), _LEAST_STEPS)
    states = _run(chains, n_steps, 1)
    mixing = states.mixing()
    if np.isfinite(mixing.memory) and (mixing.memory > _GOOD.memory or mixing.rhat > _GOOD.rhat):
        chains.refit_proposal(_stacked(states.outer))
        states = _run(chains, n_steps, int(np.clip(math.ceil(mixing.memory / _GOOD.memory), 2, _MOST_THINNING)))
        mixing = states.mixing()
    if mixing.memory > _WORST.memory:
        raise Unsuited(f"its chains did not mix: a variable had only {1 / mixing.memory:.0%} of effective draws")
    if mixing.rhat > _WORST.rhat:
        raise Unsuited(f"its chains did not mix: R-hat was {mixing.rhat:.2f}")
    return states


def _run(chains: Chains, n_steps: int, thinning: int) -> _States:
    def present(rates: Floats) -> _States:
        placed = chains.placed
        return _States(rates, placed.log_densities.sum(axis=1), chains.outer, placed.values, placed.coefficients)

    states = _States(*(np.empty((len(part), n_steps, *part.shape[1:])) for part in present(np.zeros(chains.count))))
    for step in range(n_steps):
        rates = np.mean([chains.step() for _ in range(thinning)], axis=(0, 1))
        for stored, part in zip(states, present(rates), strict=True):
            stored[:, step] = part
    return states


def _stacked(states: Floats) -> Floats:
    """One chain after another."""
    return states.reshape(len(states) * states.shape[1], *states.shape[2:])
