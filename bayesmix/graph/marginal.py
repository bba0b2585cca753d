"""A graph's likelihood with its effects integrated out, as a function of the other variables' unbounded values."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesmix.core.kernel import Rows
from bayesmix.graph.density import JointDensity, data_of
from bayesmix.graph.laplace import Peak
from bayesmix.graph.response_density import lacks_constant, response_logp
from bayesmix.graph.roles import Roles
from bayesmix.numerics.derivatives.graph_tools import Folded, building, joined, stabilized, substituted
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.derivatives.log_density_terms import LogDensityTerms
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.support.arrays import Booleans, Floats, Integers, Tensor
from bayesmix.support.messages import listing, wherever
from bayesmix.support.pymc_adapter import arguments_of

MAX_PARAMETERS = 2000  # their Hessian is dense, and takes a gradient for each


class Located(NamedTuple):
    """Each row's mean and scale, for normal or Student-t responses."""

    means: Floats
    scales: Floats


class Marginal:
    """If ``restricted``, the unbounded fixed effects are integrated out too, under a flat prior."""

    def __init__(self, roles: Roles, restricted: bool) -> None:
        self.roles = roles
        graph = roles.graph
        snapshot = roles.graph.snapshot
        flat = [name for name in roles.fixed if restricted and not graph.variables[name].is_bounded]
        self._outer = [name for name in graph.others if name not in flat]
        if sum(graph.start[name].size for name in self._outer) > MAX_PARAMETERS:
            raise ValueError(
                f"The fit has more than {MAX_PARAMETERS:,} parameters that are not integrated out. If "
                f"{listing(roles.long)} are random effects, pass random_effects={roles.effects + roles.long!r}."
            )
        self.is_location = roles.is_location
        priors = [graph.log_densities(name) for name in roles.effects]
        potentials = list(roles.effect_potentials.values())
        self._given = effect_terms(roles)
        self.density = JointDensity(
            graph, self._outer, roles.effects + flat, snapshot.scored, self._given, is_location=self.is_location
        )
        self._check_curvature(np.cumsum([0, *map(len, priors)])[:-1])

        tied = snapshot.names_in(potentials)
        self.unnormalized = [n for n in roles.effects if n in tied or lacks_constant(graph.variables[n].prior)]
        self._mass: JointDensity | None = None
        self._constant = 0.0
        # Laplace's method misses a little of a prior that is not normal. Spare copies must not add that up.
        if normalized := self.unnormalized + [name for name in roles.spare if not graph.is_normal(name)]:
            terms = [term for name in normalized for term in graph.log_densities(name)] + graph.unbounded(potentials)
            self._normalize(JointDensity(graph, self._outer, normalized, [], terms))

    def _check_curvature(self, first_terms: Integers) -> None:
        in_likelihood, in_prior = self.density.straight_terms()
        straight = dict(zip(self.roles.graph.snapshot.scored, in_likelihood, strict=False))
        straight |= dict(zip(self.roles.effects, in_prior[first_terms] if len(in_prior) else (), strict=False))
        for name in wherever(straight):
            raise ValueError(
                f"The log-density of {name!r} is made of straight lines, so Laplace's method cannot integrate a random "
                "effect out of it. Use a smooth distribution, such as StudentT, or compare posteriors by LOO."
            )

    def _normalize(self, mass: JointDensity) -> None:
        """Find the prior's own integral, which is exact if it is Gaussian. Keep it if it follows the parameters."""
        rng = np.random.default_rng(0)
        try:
            peak = mass.laplace.peak(mass.start + rng.uniform(0, 0.1, len(mass.start)), mass.data, mass.guess)
            noise = rng.normal(size=peak.matrix.shape[1])
            diagonal = (peak.matrix * (peak.curvatures[1] @ peak.matrix)).sum(axis=0)
            is_proper = noise @ peak.factor.solve(noise) * np.median(diagonal) < 1e13
        except Infeasible:
            is_proper = False
        if not is_proper:
            raise ValueError(
                f"The prior of {listing(self.unnormalized)} is improper, so the model has no marginal likelihood. Give "
                "it a level, or each unconnected part of a map its own variable."
            )
        if np.abs(mass.laplace.gradient(peak, peak)[0]).max(initial=0) > 1e-6:
            self._mass = mass
        else:
            self._constant = peak.integral

    @property
    def has_moving_constant(self) -> bool:
        """Whether what a prior leaves out depends on the parameters, so that the model's posterior is wrong too."""
        return self._mass is not None

    def mask(self, names: Iterable[str]) -> Booleans:
        """Which parameters belong to these variables."""
        return self.density.parameters.mask(name for name in names if name in self._outer)

    @cached_property
    def is_coefficient(self) -> Booleans:
        """Which parameters are fixed effects that have no bounds."""
        return self.mask(name for name in self.roles.fixed if not self.roles.graph.variables[name].is_bounded)

    def peak(self, parameters: Floats, rows: Rows, guess: Floats) -> Peak:
        return self.density.laplace.peak(parameters, data_of(rows), guess)

    def guess_from(self, determinant: Peak, parameters: Floats) -> Floats:
        """A start for the effects at other parameters."""
        return determinant.effects

    def determinant(self, peak: Peak) -> Peak:
        """The peak with the curvature that Laplace's determinant takes."""
        return peak

    def rates(self, peak: Peak) -> Floats | float:
        """How fast the likelihood's entries in that curvature follow the true ones."""
        return 1.0

    def value(self, peak: Peak) -> float:
        """Minus the log-likelihood."""
        return self.determinant(peak).integral - (_peak_of(self._mass, peak).integral if self._mass else self._constant)

    def gradient(self, peak: Peak, frozen: Matrix | None = None) -> tuple[Floats, Floats]:
        """That of `value`, in the parameters and the data. The likelihood's curvature can be ``frozen``."""
        laplace = self.density.laplace
        if frozen is None:
            slope, pull = laplace.gradient(peak, self.determinant(peak), rates=self.rates(peak))
        else:
            slope, pull = laplace.gradient(
                peak, laplace.with_curvatures(peak, [frozen, peak.curvatures[1]]), slice(1, None)
            )
        if self._mass:
            own = _peak_of(self._mass, peak)
            slope = slope - self._mass.laplace.gradient(own, own)[0]
        return slope, pull

    def loglik(self, peak: Peak) -> float:
        """That of the scored variables, given any others."""
        if not self.roles.unscored:
            return -self.value(peak)
        given = self._unscored
        values = self.density.values(peak.parameters, peak.effects)
        parameters = joined(map(values.get, given.parameters.spans))  # under REML, with the fixed effects
        return given.laplace.peak(parameters, given.data, given.guess).integral - self.determinant(peak).integral

    @cached_property
    def _unscored(self) -> JointDensity:
        with building():
            return JointDensity(self.roles.graph, self.roles.graph.others, self.roles.effects, [], self._given)

    @cached_property
    def _priors(self) -> LogDensityTerms:
        graph = self.roles.graph
        potentials = list(self.roles.parameter_potentials.values())
        outer = graph.examples(self._outer)
        with building():
            terms = [*map(graph.log_prior, self._outer), *graph.unbounded(potentials)]
            held = {graph.free[name]: pt.as_tensor(graph.start[name]) for name in graph.effects}
            folded = Folded(substituted(terms, held), outer)
            return LogDensityTerms(stabilized(folded.outputs), folded.conditions, list(outer), [], [])

    def prior(self, parameters: Floats) -> tuple[float, Floats]:
        """Minus the log prior density of the variables' own values, with no Jacobian, and its gradient."""
        inputs = self._priors.inputs(parameters, parameters[:0], parameters[:0])
        return self._priors.total(inputs), self._priors.gradient(inputs)

    @cached_property
    def location_graphs(self) -> tuple[list[Tensor], Program]:
        """For normal or Student-t responses: the graphs of their means, and a program for the means and scales."""
        shapes = self.roles.graph.snapshot.scored_shapes.values()
        means = []
        scales = []
        with building():
            for distribution, shape in zip(self.density.distributions, shapes, strict=True):
                *_, mean, scale = arguments_of(distribution)
                means.append(pt.broadcast_to(mean, shape))
                scales.append(pt.broadcast_to(scale, shape))
        return means, Program(self.density.likelihood.symbols, means + scales)

    def located(self, inputs: list[Floats]) -> Located:
        """At these inputs of the likelihood."""
        return Located(*np.split(joined(self.location_graphs[1](*inputs)), 2))


def effect_terms(roles: Roles) -> list[Tensor]:
    """All that bears on the effects but the scored variables: their priors, then potentials, then other data."""
    graph = roles.graph
    terms = [term for name in roles.effects for term in graph.log_densities(name)]
    terms += graph.unbounded(list(roles.effect_potentials.values()))
    for distribution, data in (graph.snapshot.observed[name] for name in roles.unscored):
        terms.append(response_logp(graph.unbounded([distribution])[0], data))
    return terms


def parameter_terms(roles: Roles) -> list[Tensor]:
    """The rest of the posterior's log-density: the priors of the other variables' unbounded values."""
    graph = roles.graph
    potentials = list(roles.parameter_potentials.values())
    return [term for name in graph.others for term in graph.log_densities(name)] + graph.unbounded(potentials)


def _peak_of(density: JointDensity, at: Peak) -> Peak:
    return density.laplace.peak(at.parameters, density.data, density.guess)
