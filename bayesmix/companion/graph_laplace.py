"""The Laplace approximation on a graph's own Hessian, for models that are not linear in their effects."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from bayesmix.arrays import Floats
from bayesmix.companion.reading import Point, along, program
from bayesmix.companion.translation import Translation
from bayesmix.optimize.minimizer import Infeasible

MAX_EFFECTS = 2000


class Peak(NamedTuple):
    """Minus the Laplace log-likelihood and its gradients, with the mode and the inverse Hessian on the colours."""

    value: float
    gradient: Floats
    response_gradient: Floats
    effects: Floats
    solved: Floats
    log_prior: float
    prior_gradient: Floats


class GraphLaplace:
    """A function of the unbounded values of all variables but the effects, which it integrates out.

    Effects that never share a row have a block-diagonal Hessian. One product with a "colour", which picks one
    effect from each block, then gives a column of every block.
    """

    def __init__(self, translation: Translation) -> None:
        reading = self._reading = translation.reading
        self.others = [name for name in reading.variables if name not in reading.effects]
        self.spans, self.size = _spans({name: reading.free_shape(name) for name in self.others})
        effect_spans, self.n_effects = _spans({name: reading.shapes[name] for name in reading.effects})
        if self.n_effects > MAX_EFFECTS:
            raise ValueError(
                f"This fit needs a dense Hessian of {self.n_effects:,} effects, and the limit is {MAX_EFFECTS:,}."
            )
        free, u, y, v, w = (pt.dvector() for _ in range(5))
        values: dict[Any, Any] = {}
        for name, symbol in reading.symbols.items():
            part = u[effect_spans[name]] if name in reading.effects else free[self.spans[name]]
            value = _substituted([reading.constrained(name, part.reshape(reading.free_shape(name)))], values)[0]
            values[symbol] = symbol.type.filter_variable(value)
        observed = reading.observed
        logps = [pm.logp(observed, y.reshape(reading.response.shape), warn_rvs=False)]
        logps += [pm.logp(reading.variables[name], reading.symbols[name], warn_rvs=False) for name in self.others]
        loglik, *priors, predictor = _substituted([*reading.rewritten(logps), translation.predictor.graph], values)
        unchecked = in2out(local_remove_check_parameter)
        loglik = rewrite_graph(loglik.sum(), include=(), custom_rewrite=unchecked, clone=False)
        prior = sum((part.sum() for part in priors), 0 * free.sum())
        joint = u @ u / 2 - loglik + 0 * (free.sum() + y.sum())
        slope = pt.grad(joint, u)

        def gradients(scalar: Any) -> list[Any]:
            return list(pt.grad(scalar, [u, free, y], disconnected_inputs="ignore"))

        self._joint = program([u, free, y], [joint, slope])
        self._first = program([u, free, y], [*gradients(joint)[1:], prior, pt.grad(prior, free)])
        self._product = program([u, free, y, v], [pt.grad(slope @ v, u)])
        self._second = program([u, free, y, v], gradients(slope @ v)[1:])
        self._third = program([u, free, y, v, w], gradients(pt.grad(slope @ v, u) @ w))
        self._point = program([u, free], list(values.values()))
        self._predictor = program([u, free], [predictor])
        self._along = program([u, free, v], [along(predictor, [u], [v])])
        self._colour(translation, effect_spans)

    def _colour(self, translation: Translation, spans: dict[str, slice]) -> None:
        linked, touched = np.eye(self.n_effects, dtype=bool), [np.zeros((self._reading.response.size, 0), int)]
        for layout in translation.layouts:
            positions = np.arange(self.n_effects)[spans[layout.name]].reshape(self._reading.shapes[layout.name])
            touched.append(translation.predictor.folded(layout, positions)[layout.codes])
        by_row = np.hstack(touched)
        linked[by_row[:, :1], by_row] = True
        block = connected_components(linked, directed=False)[1] if self.n_effects else np.zeros(0, int)
        self._same_block = np.equal.outer(block, block)
        self._colour_of = np.tril(self._same_block, -1).sum(axis=1)
        self.colours = 1.0 * (np.arange(self._colour_of.max(initial=-1) + 1)[:, None] == self._colour_of)

    def point(self, effects: Floats, free: Floats) -> Point:
        return dict(zip(self._reading.symbols, self._point(effects, free), strict=True))

    def predictor(self, effects: Floats, free: Floats) -> Floats:
        return self._predictor(effects, free)[0]

    def predictor_variances(self, peak: Peak, free: Floats) -> Floats:
        """Each row's J H^-1 J', where J is the predictor's derivative in the effects."""
        pairs = zip(self.colours, peak.solved, strict=True)
        return sum(
            (self._along(peak.effects, free, v)[0] * self._along(peak.effects, free, w)[0] for v, w in pairs),
            np.zeros(()),
        )

    def _hessian(self, effects: Floats, free: Floats, response: Floats) -> Floats:
        products = np.reshape([self._product(effects, free, response, v)[0] for v in self.colours], self.colours.shape)
        return products[self._colour_of] * self._same_block

    def _mode(self, effects: Floats, free: Floats, response: Floats) -> tuple[float, Floats, Any]:
        (value, slope), previous = self._joint(effects, free, response), np.inf
        for _ in range(100):
            hessian = self._hessian(effects, free, response)
            if not np.isfinite(value + hessian.sum()):
                break
            try:
                factor = linalg.cho_factor(hessian)
                step = -linalg.cho_solve(factor, slope)
            except np.linalg.LinAlgError:
                curvatures, axes = np.linalg.eigh(hessian)
                factor, step = None, -axes @ (slope @ axes / np.maximum(np.abs(curvatures), 1))
            decrement = -step @ slope
            if factor is not None and (decrement < 1e-20 or previous / 2 < decrement < 1e-9):
                return float(value), effects, factor
            for _ in range(40):
                moved = self._joint(effects + step, free, response)
                if moved[0] < value + 1e-4 * (decrement < 1e-5):
                    break
                step = step / 3
            (value, slope), effects, previous = moved, effects + step, decrement
        raise Infeasible("The effects have no mode at these parameters.")

    def __call__(self, free: Floats, response: Floats, guess: Floats) -> Peak:
        value, effects, factor = self._mode(guess, free, response)
        solved = linalg.cho_solve(factor, self.colours.T).T
        in_free, in_response, log_prior, prior_gradient = self._first(effects, free, response)
        halves = [np.zeros(self.n_effects), np.zeros(self.size), np.zeros(len(response))]
        for v, w in zip(self.colours, solved, strict=True):  # half the derivative of log det H, which is tr(H^-1 dH)
            halves = [
                total + part / 2 for total, part in zip(halves, self._third(effects, free, response, v, w), strict=True)
            ]
        through_free, through_response = self._second(effects, free, response, linalg.cho_solve(factor, halves[0]))
        gradients = in_free + halves[1] - through_free, in_response + halves[2] - through_response
        return Peak(
            value + np.log(factor[0].diagonal()).sum(), *gradients, effects, solved, float(log_prior), prior_gradient
        )


def _spans(shapes: dict[str, tuple[int, ...]]) -> tuple[dict[str, slice], int]:
    stops = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes.values())])
    return dict(zip(shapes, map(slice, stops[:-1].tolist(), stops[1:].tolist()), strict=True)), int(stops[-1])


def _substituted(graphs: list[Any], values: dict[Any, Any]) -> list[Any]:
    return graph_replace(graphs, values, strict=False) if values else graphs
