"""Tell each variable's role by what it does to the distributions' arguments, at two points."""

from collections.abc import Iterable, Sequence

import numpy as np

from bayesmix.graph.distributions import leaves_of, read_arguments
from bayesmix.graph.snapshot import Snapshot, Variable
from bayesmix.graph.unbounded import UnboundedGraph
from bayesmix.numerics.derivatives.graph_tools import depends_on, evaluated
from bayesmix.support.arrays import Booleans, Tensor
from bayesmix.support.messages import check_choice, listing
from bayesmix.support.pymc_adapter import arguments_of, kind_of

LONG = 10  # a vector with a constant prior and this many entries may well be meant as effects


class Roles:
    """A variable is a random effect, a fixed effect, a parameter of the effects' ``covariance``, or a dispersion.

    ``reasons`` says why, and ``doubts`` has what the user should be warned of.
    """

    def __init__(self, snapshot: Snapshot, chosen: Sequence[str] | None) -> None:
        for name in chosen or ():
            check_choice("free variable", name, [variable.name for variable in snapshot.model.free_RVs])
        self.reasons = _guess_effects(snapshot) if chosen is None else dict.fromkeys(chosen, "named in random_effects")
        self.graph = graph = UnboundedGraph(snapshot, self.reasons)
        self.effects = graph.effects
        self.fixed = list[str]()
        self.covariance = list[str]()
        self.dispersion = list[str]()
        self.effect_potentials: dict[str, Tensor] = {}
        self.parameter_potentials: dict[str, Tensor] = {}
        for name, term in snapshot.potentials.items():
            reads_effects = set(snapshot.names_in([term])) & set(self.effects)
            (self.effect_potentials if reads_effects else self.parameter_potentials)[name] = term
        self.unscored = [name for name in snapshot.observed if name not in snapshot.scored]
        self.spare: list[str] = []  # further copies of effects, for clusters that a bootstrap draws again
        self.doubts: list[str] = []
        self.has_own_dispersion = True  # no effect, fixed or random, moves one
        self._assign()
        self._check_potentials()
        self.long = self.vectors(LONG)

    def vectors(self, least: int) -> list[str]:
        """The estimated variables with at least this many entries."""
        graph = self.graph
        return [name for name in self.estimated if graph.start[name].size >= least and not _is_matrix(graph, name)]

    @property
    def estimated(self) -> list[str]:
        """The variables that the likelihood chooses."""
        return [name for name in self.graph.others if name in self.reasons]

    @property
    def is_location(self) -> bool:
        """Whether every scored response is normal or Student-t, with a dispersion of its own."""
        snapshot = self.graph.snapshot
        kinds = {kind_of(snapshot.observed[name].distribution) for name in snapshot.scored}
        return self.has_own_dispersion and kinds <= {"normal", "t"}

    def _assign(self) -> None:
        graph = self.graph
        snapshot = self.graph.snapshot
        arguments = [one for name in snapshot.scored for one in read_arguments(snapshot.observed[name].distribution)]
        probes = _Probes(graph, [argument.graph for argument in arguments])
        is_mean, is_dispersion = (
            np.array([one.role == role for one in arguments], bool) for role in ("mean", "dispersion")
        )
        reach = [probes.moved(name, []) for name in self.effects]
        has_effects = np.any([np.zeros(len(arguments), bool), *reach], axis=0)
        is_main = is_mean | has_effects | (~is_dispersion & probes.vary_by_row(snapshot))
        self.has_own_dispersion = not (is_dispersion & has_effects).any()
        in_priors = snapshot.names_in(_prior_arguments(graph, self.effect_potentials.values(), self.unscored))
        for name in graph.others:
            alone = probes.moved(name, self.effects)
            with_effects = probes.moved(name, [])
            if (alone & is_mean).any() or (alone.any() and is_main[alone].all()):
                self._give(self.fixed, name, "moves the response when the effects are zero")
                self.has_own_dispersion &= not (alone & is_dispersion).any()
                continue
            if not alone.any() and name not in in_priors and self._carries_effects(name, probes):
                self._give(self.fixed, name, "is the coefficient of effects that another response has")
                continue
            if (with_effects & ~alone).any() or name in in_priors:
                self._give(self.covariance, name, "acts only through the effects")
            if alone.any():
                self._give(self.dispersion, name, "sets the response's spread or shape")
        in_likelihood = snapshot.names_in([argument.graph for argument in arguments])
        if idle := [name for name in graph.others if name in in_likelihood and name not in self.reasons]:
            self.doubts.append(
                f"{listing(idle)} does not move the mean at its initial value, so it is not estimated. Set initval=."
            )

    def _carries_effects(self, name: str, probes: "_Probes") -> bool:
        """Whether it takes an effect to some responses, while others have that effect without it."""
        graph = self.graph
        if graph.variables[name].is_bounded or not probes.moved(name, []).any():
            return False
        responses = graph.unbounded([own.distribution for own in graph.snapshot.observed.values()])
        others = [own for own in responses if not depends_on([own], [graph.free[name]])]
        elsewhere = [effect for effect in self.effects if depends_on(others, [graph.free[effect]])]
        return not probes.moved(name, elsewhere).any()

    def _give(self, role: list[str], name: str, reason: str) -> None:
        role.append(name)
        self.reasons[name] = reason

    def _check_potentials(self) -> None:
        snapshot = self.graph.snapshot
        advice = "If it is part of the likelihood, make it an observed variable, with pm.Censored or pm.CustomDist."
        for name, term in snapshot.potentials.items():
            used = set(snapshot.names_in([term]))
            of_effects = {parent for effect in self.effects for parent in snapshot.variables[effect].parents}
            outside = sorted(used & {*self.fixed, *self.dispersion} - of_effects)
            if name in self.effect_potentials and outside:
                raise ValueError(f"The potential {name!r} reads both random effects and {listing(outside)}. {advice}")
            if used & set(self.fixed) and used & set(self.dispersion):
                self.doubts.append(f"The potential {name!r} is taken as a prior, which ML and REML ignore. {advice}")


def _is_matrix(graph: UnboundedGraph, name: str) -> bool:
    return any(word in kind_of(graph.variables[name].prior) for word in ("lkj", "wishart"))


def _prior_arguments(graph: UnboundedGraph, potentials: Iterable[Tensor], unscored: Iterable[str]) -> list[Tensor]:
    """What the effects' own density reads."""
    snapshot = graph.snapshot
    distributions = [graph.standard.get(name, graph.variables[name].prior) for name in graph.effects]
    distributions += [snapshot.observed[name].distribution for name in unscored]
    return [*(leaf for one in distributions for leaf in leaves_of(one)), *potentials]


class _Probes:
    """Two points, since a link or a curve can be flat at either. Small coefficients suit a calendar year."""

    def __init__(self, graph: UnboundedGraph, arguments: Sequence[Tensor]) -> None:
        self._graph = graph
        self._evaluate = graph.program(arguments)
        self._rng = np.random.default_rng(0)
        small = {}
        typical = {}
        for name, start in graph.start.items():
            noise = self._rng.uniform(0.3, 1, np.shape(start))
            small[name] = noise * (0.3 if graph.variables[name].is_bounded else 3e-4)
            typical[name] = start * (1 + 1e-3 * noise) + 1e-3 * noise
        self._points = small, typical

    def moved(self, name: str, silenced: Sequence[str]) -> Booleans:
        """Which arguments the variable moves, with some variables at zero."""
        moved = []
        for point in self._points:
            point = point | {other: np.zeros_like(point[other]) for other in silenced}
            size = 1.0 if self._graph.variables[name].is_bounded else np.where(point[name] == 0, 1e-3, point[name])
            shift = size * self._rng.uniform(0.05, 0.1, np.shape(point[name]))
            pairs = zip(self._evaluate(point), self._evaluate(point | {name: point[name] + shift}), strict=True)
            moved.append([not np.allclose(*pair, rtol=1e-11, atol=0, equal_nan=True) for pair in pairs])
        return np.any(moved, axis=0)

    def vary_by_row(self, snapshot: Snapshot) -> Booleans:
        n_rows = min(len(np.atleast_1d(snapshot.observed[name].data)) for name in snapshot.scored)
        return np.array(
            [np.ndim(v) > 0 and len(v) >= n_rows and np.ptp(v, axis=0).any() for v in self._evaluate(self._points[1])],
            bool,
        )


def _guess_effects(snapshot: Snapshot) -> dict[str, str]:
    """The effects, each with its reason."""
    reasons = {}
    for name, variable in snapshot.variables.items():
        if variable.parents and (variable.start.size > 1 or name.endswith("_unobserved")):
            reasons[name] = f"its prior depends on {', '.join(variable.parents)}"
    graph = UnboundedGraph(snapshot, reasons)
    arguments = [one.graph for own in snapshot.observed.values() for one in read_arguments(own.distribution)]
    probes = _Probes(graph, arguments + _prior_arguments(graph, [], []))
    vectors = [name for name in graph.others if _is_centred_on_zero(snapshot.variables[name])]
    # A scale does nothing while the vectors are zero. An unbounded one, as a log SD is, counts only for standard ones.
    bounded = [name for name in graph.others if snapshot.variables[name].is_bounded]
    standard = [name for name in vectors if _is_standard(snapshot.variables[name])]
    for candidates, scales in (vectors, bounded), (standard, graph.others):
        candidates = [name for name in candidates if name not in reasons]
        quiet = candidates + list(reasons)
        unmoved = {name: ~probes.moved(name, quiet) for name in scales if name not in quiet and candidates}
        for name in candidates:
            others = [other for other in quiet if other != name]
            if found := [s for s, still in unmoved.items() if still.any() and (probes.moved(s, others) & still).any()]:
                reasons[name] = f"it has mean zero, and is scaled by {', '.join(found)}"
    return reasons


def _is_centred_on_zero(variable: Variable) -> bool:
    if variable.start.size < 2 or variable.is_bounded:
        return False
    return kind_of(variable.prior) != "normal" or not np.any(evaluated(arguments_of(variable.prior)[0], {}))


def _is_standard(variable: Variable) -> bool:
    """Whether a constant prior has unit scale, or is one that nobody gives to plain coefficients."""
    kind = kind_of(variable.prior)
    if kind in ("normal", "t"):
        return bool(np.all(evaluated(arguments_of(variable.prior)[-1], {}) == 1))
    return kind in ("zerosumnormal", "icar", "car", "randomwalk", "autoregressive")
