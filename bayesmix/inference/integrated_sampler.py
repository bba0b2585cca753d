"""Exact draws by many short chains that run side by side, in the coordinates of `Whitening`.

A step proposes new variances from their marginal approximation, with the effects' noise held, and then new noise.
Metropolis's rule corrects both.
"""

import math

import numpy as np

from bayesmix.core.posterior import Approximation, Placed, Unsuited, Whitening
from bayesmix.inference.proposal import Proposal
from bayesmix.inference.request import Request
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import Arrangement, numbered

_ROUNDS = 6  # of tuning, at most
_STEPS_PER_ROUND = 10
_KICKS = (0, 1, 2, 3, 5, 8, 12)  # the choices, tried in this order while too few moves are accepted
_GOOD_RATE = 0.7  # of acceptance, at which tuning may stop
_LEAST_RATE = 0.15  # below which NUTS is the better sampler
_MOST_PROPOSALS = 3  # of outer values, in one step
_GOOD_MEMORY = 4  # draws for one effective draw, beyond which the chains are thinned
_LONGEST_MEMORY = 15  # the same, beyond which they are given up
_MOST_THINNING = 6
_SEGMENTS = 40  # enough for the variance of their means


class Chains:
    """``count`` chains, whose present states are ``placed``."""

    def __init__(self, whitening: Whitening, rng: np.random.Generator) -> None:
        self.whitening = whitening
        self.count = whitening.n_chains
        self._rng = rng
        self._proposal = Proposal.around(whitening.centre, whitening.covariance)
        self._n_kicks = 0
        self._n_proposals = 1
        self._start(self._proposal.draw(self.count, rng), self._fresh_noise())

    def _start(self, outer: Floats, noise: Floats) -> None:
        self._given = self.whitening.given(outer)
        self.placed = self.whitening.place(self._given, noise)

    def _fresh_noise(self) -> Floats:
        return self._rng.standard_normal((self.count, self.whitening.n_noises))

    def _accept(self, placed: Placed, log_correction: Floats | float) -> Booleans:
        gain = placed.log_weight - self.placed.log_weight + log_correction
        is_taken = (gain > -self._rng.standard_exponential(self.count)) | np.isinf(self.placed.log_weight)
        for own, new in zip(self.placed, placed, strict=True):
            own[is_taken] = new[is_taken]
        return is_taken

    def _move_outer(self) -> Booleans:
        if not self._given.outer.size:
            return np.ones(self.count, bool)
        given = self.whitening.given(self._proposal.draw(self.count, self._rng))
        correction = self._proposal.logp(self._given.outer) - self._proposal.logp(given.outer)
        is_taken = self._accept(self.whitening.place(given, self.placed.noise), correction)
        self._given.adopt(given, is_taken)
        return is_taken

    def _move_noise(self) -> Booleans:
        """A quarter turn of Hamiltonian dynamics, in which the normal part is exact (Shahbaba et al., 2014).

        With no kicks from the weight, that is a fresh draw.
        """
        noise = self.placed.noise
        momentum = self._fresh_noise()
        gain = np.zeros(self.count)
        if not self._n_kicks:
            return self._accept(self.whitening.place(self._given, momentum), 0)
        angle = self._rng.uniform(0.8, 1.1, (self.count, 1)) * np.pi / 2 / self._n_kicks
        for turn in [angle / 2] + [angle] * (self._n_kicks - 1):
            noise, momentum = (
                np.cos(turn) * noise + np.sin(turn) * momentum,
                np.cos(turn) * momentum - np.sin(turn) * noise,
            )
            kick = angle * self.whitening.slope(self._given, noise)
            gain -= np.vecdot(kick, momentum) + np.vecdot(kick, kick) / 2
            momentum += kick
        noise = np.cos(angle / 2) * noise + np.sin(angle / 2) * momentum
        return self._accept(self.whitening.place(self._given, noise), gain)

    def step(self) -> Floats:
        """The two moves' rates of acceptance, for each chain."""
        return np.array([np.mean([self._move_outer() for _ in range(self._n_proposals)], axis=0), self._move_noise()])

    def refit_proposal(self, outer: Floats) -> None:
        if 0 < 40 * outer.shape[1] < len(outer):
            self._proposal = Proposal.fitted_to(outer)

    def tune(self) -> None:
        """Refit the approximations between rounds, until both moves are mostly accepted or the rounds run out."""
        seen: list[Floats] = []
        for done in range(_ROUNDS):
            rates = []
            for _ in range(_STEPS_PER_ROUND):
                rates.append(self.step())
                seen.append(self._given.outer.copy())
            outer_rate, noise_rate = np.mean(rates, axis=(0, 2))
            is_settled = done >= (1 if self.whitening.is_exact else 2) and min(outer_rate, noise_rate) > _GOOD_RATE
            if is_settled or done == _ROUNDS - 1:
                break
            if done < 2 and not self.whitening.is_exact:
                self.whitening.refit(self.placed)
                self._start(self._given.outer, self.placed.noise)
            if noise_rate < _GOOD_RATE:
                rung = _KICKS.index(self._n_kicks) + (2 if noise_rate < _LEAST_RATE else 1)
                self._n_kicks = _KICKS[min(rung, len(_KICKS) - 1)]
            self.refit_proposal(np.concatenate(seen[len(seen) // 3 :]))
            self._n_proposals = min(int(np.ceil(0.55 / max(outer_rate, 0.01))), _MOST_PROPOSALS) if done else 1
        if min(outer_rate, noise_rate) < _LEAST_RATE:
            raise Unsuited(f"only {min(outer_rate, noise_rate):.0%} of its proposals were accepted")

    def run(self, n_draws: int, thinning: int) -> Floats:
        """A row a draw, chain after chain: the rate of acceptance, density, outer values, values and coefficients."""
        parts = self.placed.values, self.placed.coefficients
        width = 2 + sum(part.shape[1] for part in (self._given.outer, *parts))
        table = np.empty((self.count, math.ceil(n_draws / self.count), width))
        for row in table.swapaxes(0, 1):
            rate = np.mean([self.step() for _ in range(thinning)], axis=(0, 1))
            row[:] = np.column_stack([rate, self.placed.log_density, self._given.outer, *parts])
        return table.reshape(-1, table.shape[2])[:n_draws]


@np.errstate(all="ignore")
def run_integrated(approximation: Approximation, request: Request, rng: np.random.Generator) -> ArvizGroups:
    """The draws, and their statistics. Each chain that the user sees is several short ones, end to end."""
    if approximation.has_rival:
        raise Unsuited("the posterior has two modes")
    n_values = approximation.size
    try:
        chains = Chains(approximation.whitening(), rng)
        n_outer = len(chains.whitening.centre)
        chains.tune()
        table = chains.run(request.n_draws, 1)
        if np.isfinite(table).all() and (memory := _memory(table[:, 1 : 2 + n_outer + n_values])) > _GOOD_MEMORY:
            chains.refit_proposal(table[:, 2 : 2 + n_outer])
            table = chains.run(request.n_draws, min(math.ceil(memory / _GOOD_MEMORY), _MOST_THINNING))
    except np.linalg.LinAlgError as error:
        raise Unsuited("its approximation broke down") from error
    if not np.isfinite(table).all() or _memory(table[:, 1:]) > _LONGEST_MEMORY:
        raise Unsuited("its chains did not mix")
    rate, log_density, _, values, coefficients = np.split(table, np.cumsum([1, 1, n_outer, n_values]), axis=1)
    statistics = {
        "acceptance_rate": rate.flatten(),
        "lp": log_density.flatten(),
        "diverging": np.zeros(len(rate), bool),
    }
    return {
        "posterior": chains.whitening.labelled(values.copy(), coefficients, request.chains, rng),
        "sample_stats": Arrangement({}, {}).labelled(statistics, numbered(len(rate), request.chains)),
    }


def _memory(draws: Floats) -> float:
    """The most draws that any column needs for one effective draw, by batch means."""
    length = len(draws) // _SEGMENTS
    if length < 2:
        return 1.0
    means = draws[: length * _SEGMENTS].reshape(_SEGMENTS, length, -1).mean(axis=1)
    return float(np.nan_to_num(length * means.var(axis=0) / draws.var(axis=0)).max())
