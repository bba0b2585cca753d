"""Many short Markov chains that run side by side, in the coordinates of a `Whitening`.

A step moves the outer values with the effects' noise held, and then the noise of each cluster. Either move is a quarter
turn of Hamiltonian dynamics, in which a normal approximation is followed exactly (Shahbaba et al., 2014). What it
misses gives a few kicks on the way. With none, the move is a fresh draw. On a graph, each also has a leap with heavy
tails. Metropolis's rule corrects them all.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesmix.core.posterior import Placed, Unsuited, Whitening
from bayesmix.inference.proposal import Proposal
from bayesmix.support.arrays import Booleans, Floats

_ROUNDS = 6  # of tuning, at most
_STEPS_PER_ROUND = 10
_KICKS = (0, 1, 2, 3, 5, 8, 12)  # the choices, tried in this order while too few moves are accepted
_GOOD_RATE = 0.7  # of acceptance, at which tuning may stop
_LEAST_RATE = 0.15  # below which NUTS is the better sampler
_MOST_PROPOSALS = 3  # of outer values, in one step
_DRAWS_PER_AXIS = 20  # the fewest that a proposal is fitted to
_NEAR = 2.0  # SDs. Ordinary moves soon make up for a centre that is no further out
_LEAP = 1.5  # SDs, as the scale of a t
_LEAP_DEGREES = 3  # so that one leap in thirteen or so is beyond 4 SDs
_MOST_SHIFTS = 12
_MANY_EFFECTS = 300  # the mode's error, in SDs, grows as the root of their number


class Chains:
    """``count`` chains, whose present states are ``outer`` and ``placed``."""

    def __init__(self, whitening: Whitening, rng: np.random.Generator) -> None:
        self.whitening = whitening
        self.count = whitening.n_chains
        self._rng = rng
        self._proposal = Proposal.around(whitening.centre, whitening.covariance)
        self._outer_kicks = 2 * whitening.has_outer_slope
        self._noise_kicks = 1 * whitening.has_outer_slope
        self._n_proposals = 1
        self._clusters = np.zeros(1, int) if whitening.clusters is None else whitening.clusters
        if whitening.has_outer_slope:
            self._recentre()
        else:
            self._start(self._proposal.draw(self.count, rng), self._fresh_noise())

    @property
    def outer(self) -> Floats:
        return self._given.outer

    def _start(self, outer: Floats, noise: Floats) -> None:
        self._given = self.whitening.given(outer)
        self.placed = self.whitening.place(self._given, noise)

    def _fresh_noise(self) -> Floats:
        return self._rng.standard_normal((self.count, self.whitening.n_noises))

    def _refit(self) -> None:
        self.whitening.refit(self.placed, lambda count: self._proposal.typical(count, self._rng))
        self._start(self.outer, self.placed.noise)

    def _recentre(self) -> None:
        """With many effects, Laplace's mode can be many SDs out. The true slope there is the chains' mean."""
        noise = self._fresh_noise()
        for _ in range(_MOST_SHIFTS):
            self._start(np.tile(self._proposal.centre, (self.count, 1)), noise)
            for _ in range(3):
                self._move_noise(self._turned_noise)
            noise = self.placed.noise
            if self.whitening.n_noises < _MANY_EFFECTS:
                return
            slope = np.nanmedian(self.whitening.outer_slope(self._given, noise), axis=0)
            shift = self.whitening.covariance @ slope
            if not slope @ shift > _NEAR**2 + len(slope) / 2:
                return
            self._proposal = self._proposal._replace(centre=self._proposal.centre + shift)
            self._refit()

    def _turn(self, start: Floats, n_kicks: int, slope: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The end of a quarter turn, and the energy that each coordinate's kicks took out."""
        momentum = self._rng.standard_normal(start.shape)
        gains = np.zeros(start.shape)
        if not n_kicks:
            return momentum, gains
        angle = self._rng.uniform(0.8, 1.1, (self.count, 1)) * np.pi / 2 / n_kicks
        position = start
        for turn in [angle / 2] + [angle] * (n_kicks - 1):
            position, momentum = (
                np.cos(turn) * position + np.sin(turn) * momentum,
                np.cos(turn) * momentum - np.sin(turn) * position,
            )
            kick = angle * slope(position)
            gains -= kick * (momentum + kick / 2)
            momentum += kick
        return np.cos(angle / 2) * position + np.sin(angle / 2) * momentum, gains

    def _is_taken(self, gains: Floats, old: Floats) -> Booleans:
        return (gains > -self._rng.standard_exponential(gains.shape)) | np.isinf(old)

    def _move_outer(self, propose: Callable[[], tuple[Floats, Floats]]) -> Floats:
        """``propose`` gives new values, and the log of Hastings's ratio."""
        if not self.outer.size:
            return np.ones(self.count)
        outer, correction = propose()
        given = self.whitening.given(outer)
        placed = self.whitening.place(given, self.placed.noise)
        old = self.placed.log_weights.sum(axis=1)
        is_taken = self._is_taken(placed.log_weights.sum(axis=1) - old + correction, old)
        for own, new in zip(self.placed, placed, strict=True):
            own[is_taken] = new[is_taken]
        self._given.adopt(given, is_taken)
        return 1.0 * is_taken

    def _drawn_outer(self) -> tuple[Floats, Floats]:
        outer = self._proposal.draw(self.count, self._rng)
        return outer, self._proposal.logp(self.outer) - self._proposal.logp(outer)

    def _leapt_outer(self) -> tuple[Floats, Floats]:
        """One coordinate is drawn with heavy tails. A turn would seldom reach that of a small variance's log."""
        proposal = self._proposal
        start = proposal.standardized(self.outer)
        chosen = np.arange(self.count), self._rng.integers(start.shape[1], size=self.count)
        end = start.copy()
        end[chosen] = _LEAP * self._rng.standard_t(_LEAP_DEGREES, self.count)

        def log_weight(standard: Floats) -> Floats:
            squares = (standard[chosen] / _LEAP) ** 2
            return proposal.log_stretch(standard) + (_LEAP_DEGREES + 1) / 2 * np.log1p(squares / _LEAP_DEGREES)

        return proposal.placed(end), log_weight(end) - log_weight(start)

    def _turned_outer(self) -> tuple[Floats, Floats]:
        proposal = self._proposal

        def slope(standard: Floats) -> Floats:
            given = self.whitening.given(proposal.placed(standard))
            return proposal.pull_back(standard, self.whitening.outer_slope(given, self.placed.noise)) + standard

        def log_weight(standard: Floats) -> Floats:
            return proposal.log_stretch(standard) + np.vecdot(standard, standard) / 2

        start = proposal.standardized(self.outer)
        end, gains = self._turn(start, self._outer_kicks, slope)
        return proposal.placed(end), gains.sum(axis=1) + log_weight(end) - log_weight(start)

    def _move_noise(self, propose: Callable[[], tuple[Floats, Floats]]) -> Floats:
        """``propose`` gives new noise, and the log of each cluster's Hastings's ratio."""
        if not self.whitening.n_noises:
            return np.ones(self.count)
        old = self.placed
        noise, corrections = propose()
        new = self.whitening.place(self._given, noise)
        is_taken = self._is_taken(new.log_weights - old.log_weights + corrections, old.log_weights)
        by_noise = is_taken[:, self._clusters]
        masks = Placed(by_noise, by_noise, is_taken[:, :1], is_taken, is_taken)
        self.placed = Placed(*map(np.where, masks, new, old))
        return is_taken.mean(axis=1)

    def _by_cluster(self, terms: Floats) -> Floats:
        if len(self._clusters) == 1:
            return terms.sum(axis=1, keepdims=True)
        return np.array([np.bincount(self._clusters, own) for own in terms])

    def _turned_noise(self) -> tuple[Floats, Floats]:
        noise, gains = self._turn(self.placed.noise, self._noise_kicks, partial(self.whitening.slope, self._given))
        return noise, self._by_cluster(gains)

    def _leapt_noise(self) -> tuple[Floats, Floats]:
        """Each cluster is drawn from a t. A turn would seldom leave a tail that is heavier than the normal's."""
        sizes = np.bincount(self._clusters)
        precisions = self._rng.chisquare(_LEAP_DEGREES, (self.count, len(sizes))) / _LEAP_DEGREES
        noise = self._fresh_noise() / np.sqrt(precisions)[:, self._clusters]

        def log_weight(noise: Floats) -> Floats:
            squares = self._by_cluster(noise**2)
            return (_LEAP_DEGREES + sizes) / 2 * np.log1p(squares / _LEAP_DEGREES) - squares / 2

        return noise, log_weight(noise) - log_weight(self.placed.noise)

    def step(self) -> Floats:
        """The two moves' rates of acceptance, for each chain."""
        if self._outer_kicks:
            self._move_outer(self._leapt_outer)
        if self._clusters.any():
            self._move_noise(self._leapt_noise)
        propose = self._turned_outer if self._outer_kicks else self._drawn_outer
        rates = [self._move_outer(propose) for _ in range(self._n_proposals)]
        return np.array([np.mean(rates, axis=0), self._move_noise(self._turned_noise)])

    def refit_proposal(self, outer: Floats) -> None:
        if 0 < _DRAWS_PER_AXIS * outer.shape[1] < len(outer):
            self._proposal = Proposal.fitted_to(outer)

    def tune(self) -> None:
        """Refit the approximations between rounds, until both moves are mostly accepted or the rounds run out."""
        seen: list[Floats] = []
        for done in range(_ROUNDS):
            rates = []
            for _ in range(_STEPS_PER_ROUND):
                rates.append(self.step())
                seen.append(self.outer.copy())
            outer_rate, noise_rate = np.mean(rates, axis=(0, 2))
            is_settled = done >= (1 if self.whitening.is_exact else 2) and min(outer_rate, noise_rate) > _GOOD_RATE
            if is_settled or done == _ROUNDS - 1:
                break
            self.refit_proposal(np.concatenate(seen[len(seen) // 3 :]))
            if done < 2 and not self.whitening.is_exact:
                self._refit()
            self._noise_kicks = _more_kicks(self._noise_kicks, noise_rate)
            if self._noise_kicks > self.whitening.most_kicks:
                raise Unsuited("it has too many effects to move them all at once")
            if self._outer_kicks:
                self._outer_kicks = _more_kicks(self._outer_kicks, outer_rate)
            elif done:
                self._n_proposals = min(int(np.ceil(0.55 / max(outer_rate, 0.01))), _MOST_PROPOSALS)
        if min(outer_rate, noise_rate) < _LEAST_RATE:
            raise Unsuited(f"only {min(outer_rate, noise_rate):.0%} of its proposals were accepted")


def _more_kicks(n_kicks: int, rate: float) -> int:
    rung = _KICKS.index(n_kicks) + int(rate < _GOOD_RATE) + int(rate < _LEAST_RATE)
    return _KICKS[min(rung, len(_KICKS) - 1)]
