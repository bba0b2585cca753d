"""Compare models of a response with models of its logarithm, or the like, on the response's own scale."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmix.comparison.checks import is_same_response, row_orders
from bayesmix.core.observations import Observations
from bayesmix.core.solution import DEVIANCE
from bayesmix.core.source import Subject
from bayesmix.criteria.criterion import Criterion
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable


class _Transform(NamedTuple):
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


TRANSFORMS = {
    "": _Transform(np.positive, np.positive, np.ones_like),
    "log": _Transform(np.log, np.exp, np.reciprocal),
    "log2": _Transform(np.log2, np.exp2, lambda y: 1 / (y * np.log(2))),
    "log10": _Transform(np.log10, lambda z: 10**z, lambda y: 1 / (y * np.log(10))),
    "log1p": _Transform(np.log1p, np.expm1, lambda y: 1 / (1 + y)),
    "square root": _Transform(np.sqrt, np.square, lambda y: 0.5 / np.sqrt(y)),
    "reciprocal": _Transform(np.reciprocal, np.reciprocal, lambda y: 1 / y**2),
}


class Jacobian(NamedTuple):
    """``terms`` has what each row's log-density gains on the original scale."""

    transform: str
    terms: Floats

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, transform: str, original: Floats, observations: Observations) -> "Jacobian":
        kinds = observations.family.term_kinds(observations.rows)
        terms = np.where(0 if kinds is None else kinds, 0, np.log(TRANSFORMS[transform].slope(original)))
        return cls(transform, terms * observations.rows.counts)

    def applied(self, result: Criterion) -> Criterion:
        if result.scale != DEVIANCE:
            raise NotAvailable(f"Its response is the {self.transform} of the others', and this is no log-likelihood.")
        terms = result._units.summed(self.terms)
        total = float(terms.sum())
        note = f"The response is a {self.transform}, so the value has its Jacobian, {-2 * total:.2f}, added."
        return replace(
            result,
            value=result.value - 2 * total,
            loglik=result.loglik + total,
            pointwise=None if result.pointwise is None else result.pointwise - 2 * terms,
            notes=(*result.notes, note),
        )


@np.errstate(all="ignore")
def on_one_scale(subjects: Mapping[str, Subject]) -> tuple[dict[str, Subject], dict[str, Jacobian]]:
    """The subjects with one response, if theirs are known transforms of it, and the Jacobians of those that changed."""
    orders = row_orders(subjects)
    responses = {name: subject.observations.rows.response[orders[name]] for name, subject in subjects.items()}
    # A response that some model has comes first, and then one that lies behind the first model's.
    candidates = [*responses.values(), *(one.inverse(next(iter(responses.values()))) for one in TRANSFORMS.values())]
    for original in candidates:
        found = {name: _transform_of(original, response) for name, response in responses.items()}
        if None not in found.values():
            break
    else:
        return dict(subjects), {}
    shared = dict(subjects)
    jacobians = {}
    for name, transform in found.items():
        observations = subjects[name].observations
        if transform and not observations.family.is_discrete:
            own = original[np.argsort(orders[name])]
            if np.isfinite((jacobian := Jacobian.at(transform, own, observations)).terms).all():
                shared[name] = subjects[name]._replace(scored=own)
                jacobians[name] = jacobian
    return shared, jacobians


def _transform_of(original: Floats, response: Floats) -> str | None:
    return next((name for name, one in TRANSFORMS.items() if is_same_response(response, one.forward(original))), None)
