"""The families that a name stands for."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bayesmix.components.bounded import Beta, LogNormal, Weibull
from bayesmix.components.custom_family import Family
from bayesmix.components.families import (
    Bernoulli,
    BetaBinomial,
    Binomial,
    Gamma,
    Gaussian,
    LinearNegativeBinomial,
    NegativeBinomial,
    Poisson,
)
from bayesmix.components.family import Likelihood
from bayesmix.components.ordinal import Cumulative
from bayesmix.components.zeros import GammaByAlpha, Hurdle, ZeroInflated
from bayesmix.support.messages import unknown

_PLAIN = (Gaussian, Bernoulli, Binomial, Poisson, NegativeBinomial, Gamma)
_FURTHER = (Beta, BetaBinomial, LogNormal, Weibull, Cumulative, LinearNegativeBinomial)
FAMILIES: dict[str, Callable[[], Likelihood]] = {
    **{family.name: family for family in _PLAIN + _FURTHER},
    **{
        f"zero_inflated_{f.name}": partial(ZeroInflated, f())
        for f in (Poisson, NegativeBinomial, Binomial, LinearNegativeBinomial)
    },
    **{f"hurdle_{f.name}": partial(Hurdle, f()) for f in (Poisson, NegativeBinomial, GammaByAlpha, LogNormal)},
}


def as_family(family: Any) -> Likelihood:
    """Accept a family, its class or its name."""
    if isinstance(family, str):
        if family not in FAMILIES:
            raise ValueError(
                f"{unknown('family', family, FAMILIES)} For t errors use bayesmix.StudentT(), and for another PyMC "
                "distribution bayesmix.Family, as in Family(pm.Logistic, parameters={'s': 'scale'})."
            )
        return FAMILIES[family]()
    if isinstance(family, type) and issubclass(family, Likelihood) and family is not Family:
        return family()
    if not isinstance(family, Likelihood):
        raise TypeError(
            f"family must be a name such as 'poisson', or an object such as bayesmix.Poisson(), not {family!r}. "
            "Wrap a PyMC distribution in bayesmix.Family."
        )
    return family
