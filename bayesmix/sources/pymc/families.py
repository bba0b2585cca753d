"""The named family and the links that each well-known distribution of a graph may have."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pymc as pm

from bayesmix.components.custom_family import Family
from bayesmix.components.families import Bernoulli, Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from bayesmix.components.family import Likelihood
from bayesmix.components.student_t import StudentT
from bayesmix.core.kernel import Rows


class KnownVariance(Likelihood):
    """Normal errors whose variances are given, as in a meta-analysis."""

    name = "gaussian with known variances"
    distribution = pm.Normal
    link = "identity"
    weights_are_precision = is_location = True

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {"mu": predictor, "sigma": rows.precision**-0.5}

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        return predictor * rows.precision


def _beta(link: str) -> Likelihood:
    return Family(pm.Beta, link=link, parameters={"nu": "positive"})


class Candidate(NamedTuple):
    with_link: Callable[[str], Likelihood]
    links: tuple[str, ...]


CANDIDATES = {
    "normal": Candidate(Gaussian, ("identity", "log")),
    "t": Candidate(lambda _: StudentT(None), ("identity",)),
    "poisson": Candidate(Poisson, Poisson.links),
    "bernoulli": Candidate(Bernoulli, Bernoulli.links),
    "binomial": Candidate(Binomial, Binomial.links),
    "negative_binomial": Candidate(NegativeBinomial, Poisson.links),
    "gamma": Candidate(Gamma, Gamma.links),
    "beta": Candidate(_beta, Bernoulli.links),
}
