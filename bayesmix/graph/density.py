"""Hand a graph's log-densities to the Laplace engine."""

from collections.abc import Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesmix.core.kernel import Rows
from bayesmix.graph.laplace import GraphLaplace, Peak
from bayesmix.graph.response_density import response_logp
from bayesmix.graph.snapshot import reading_of
from bayesmix.graph.unbounded import UnboundedGraph, Values
from bayesmix.numerics.derivatives.affine import Affine, find_predictors
from bayesmix.numerics.derivatives.graph_tools import (
    Folded,
    Layout,
    depends_on,
    joined,
    stabilized,
    substituted,
    symbol_like,
)
from bayesmix.numerics.derivatives.log_density_terms import LogDensityTerms
from bayesmix.numerics.derivatives.sparse_jacobian import TooDense
from bayesmix.support.arrays import Booleans, Floats, Tensor
from bayesmix.support.messages import listing


class JointDensity:
    """The ``scored`` likelihoods times some further ``terms``, with some variables integrated out.

    Variables that are neither those nor ``parameters`` stay at their start. ``distributions`` has the scored
    variables as graphs of the likelihood's own symbols. ``data`` has each row's response, and then each row's count.
    ``uncut`` has the graph behind each predictor's symbol.
    """

    def __init__(
        self,
        graph: UnboundedGraph,
        parameters: Sequence[str],
        integrated: Sequence[str],
        scored: Sequence[str],
        terms: Sequence[Tensor],
        *,
        is_location: bool = False,
    ) -> None:
        self.parameters, self.effects = (
            Layout({name: graph.start[name].shape for name in part}) for part in (parameters, integrated)
        )
        outer = graph.examples(parameters)
        inner = graph.examples(integrated)
        held = {free: pt.as_tensor(graph.start[name]) for name, free in graph.free.items() if free not in outer | inner}
        observed = [graph.snapshot.observed[name] for name in scored]
        responses = {symbol_like(own.data): own.data for own in observed}
        counts = {symbol_like(own.data): np.ones(own.data.shape) for own in observed}
        data = responses | counts

        # The likelihood is cut in its arguments, before rewriting can mix the responses into them.
        folded = Folded(substituted(graph.unbounded([own.distribution for own in observed]), held), outer | inner)
        predictors, stand_ins, self.distributions = _cut(folded, inner)
        self.uncut = dict(zip(stand_ins, predictors, strict=True))
        logps = []
        for name, distribution, response, count in zip(scored, self.distributions, responses, counts, strict=True):
            value = response if is_location else disconnected_grad(response)
            with reading_of(name):
                logp = response_logp(distribution, value.astype("int64") if "int" in distribution.dtype else value)
            logps.append(logp * _count_of_each(logp, disconnected_grad(count)))
        likelihood = Folded(substituted(logps, {}), outer | data | stand_ins)
        with reading_of(", ".join(scored)):
            self.likelihood = LogDensityTerms(
                stabilized(likelihood.outputs), likelihood.conditions, list(outer), list(data), list(stand_ins)
            )

        unchecked = Folded(substituted(terms, held), outer | inner)
        conditions = [condition for condition in unchecked.conditions if not depends_on([condition], inner)]
        own_predictors, stand_ins, cut = _cut(Folded(stabilized(unchecked.outputs), outer | inner), inner)
        self.uncut |= dict(zip(stand_ins, own_predictors, strict=True))
        with reading_of(", ".join(integrated)):
            self.prior = LogDensityTerms(cut, conditions, list(outer), list(data), list(stand_ins))
            affine = Affine(predictors + own_predictors, outer, inner)
        self.data_symbols = list(data)
        self.start = joined(outer.values())
        self.guess = joined(inner.values())
        self.data = joined(data.values())
        self.n_rows = len(self.data) // 2
        try:
            self.laplace = GraphLaplace(affine, [self.likelihood, self.prior], self.start, self.data)
        except TooDense as error:
            raise ValueError(
                f"The effects {listing(integrated)} are mixed so densely that their Hessian has {error}. Use fewer, "
                "or a Markov form: pm.GaussianRandomWalk for a cumulative sum, or pm.gp.HSGP for a Gaussian process."
            ) from error

    def values(self, parameters: Floats, effects: Floats) -> Values:
        parts = (self.parameters, parameters), (self.effects, effects)
        return {
            name: value
            for layout, vector in parts
            for name, value in zip(layout.spans, layout.split(vector), strict=True)
        }

    def vectors(self, values: Values) -> tuple[Floats, Floats]:
        """The parameters and the effects: the inverse of `values`."""
        return joined(map(values.get, self.parameters.spans)), joined(map(values.get, self.effects.spans))

    def predictors(self, parameters: Floats, effects: Floats) -> Floats:
        """Those of the likelihood."""
        return self.laplace.affine.at(parameters)(effects)[: self.likelihood.size]

    def inputs(self, peak: Peak) -> list[Floats]:
        """Those of the likelihood."""
        return self.likelihood.inputs(peak.parameters, peak.responses, peak.predictors[0])

    def straight_terms(self) -> list[Booleans]:
        """For the likelihood's terms and the others, whether each has a slope in the effects but no curvature."""
        at = self.laplace.affine.at(self.start)
        rng = np.random.default_rng(0)
        centre = self.guess + rng.normal(0, 0.1, len(self.guess))
        step = rng.normal(0, 0.002, len(self.guess))
        sides = [np.split(at(centre + sign * step), [self.likelihood.size]) for sign in (-1, 0, 1)]
        found = []
        for position, terms in enumerate((self.likelihood, self.prior)):
            values = [terms.values(terms.inputs(self.start, self.data, side[position])) for side in sides]
            found.append(np.array([_is_straight(*own) for own in zip(*(v or [] for v in values), strict=False)], bool))
        return found


def data_of(rows: Rows) -> Floats:
    """The rows, as `JointDensity.data` has them."""
    return np.concatenate([rows.response, rows.counts])


def _count_of_each(terms: Tensor, counts: Tensor) -> Tensor:
    """A multivariate term has the count of its first entry. It may keep the summed axis, with a length of one."""
    counts = counts[(..., *[0] * (counts.ndim - terms.ndim))]
    lengths = terms.type.shape[terms.ndim - counts.ndim :]
    return counts[tuple(slice(1 if length == 1 else None) for length in lengths)]


@np.errstate(invalid="ignore")
def _is_straight(down: Floats, here: Floats, up: Floats) -> bool:
    rise = np.abs(up - down)
    bend = np.abs(up + down - 2 * here)
    is_sloped = rise > 1e-4
    return bool(np.any(is_sloped) and np.mean((bend < 1e-15 * (1 + 10 * np.abs(here)))[is_sloped]) > 0.8)


def _cut(folded: Folded, effects: Iterable[Tensor]) -> tuple[list[Tensor], dict[Tensor, Floats], list[Tensor]]:
    """The graphs' predictors; a symbol for each, with a value; and the graphs in those symbols."""
    predictors = find_predictors(folded.outputs, list(effects))
    stand_ins = {symbol_like(folded.examples[predictor]): folded.examples[predictor] for predictor in predictors}
    return predictors, stand_ins, substituted(folded.outputs, dict(zip(predictors, stand_ins, strict=True)))
