"""Laplace's method needs a likelihood that is smooth in the effects."""

from pytensor.graph.traversal import ancestors

from bayesmix.graph.distributions import leaves_of
from bayesmix.graph.roles import Roles
from bayesmix.support.messages import listing
from bayesmix.support.pytensor_adapter import kink_of

_ROUNDED = "as w * pt.softplus(x / w) does for maximum(x, 0), with w a small share of x's range"


def kink_in(roles: Roles) -> str | None:
    """Name any corner in the distributions' arguments that the effects move, and its cure."""
    snapshot = roles.graph.snapshot
    for name, observed in snapshot.observed.items():
        for part in ancestors(leaves_of(observed.distribution)):
            kind = kink_of(part.owner) if part.owner else None
            if kind and (effects := [own for own in snapshot.names_in([part]) if own in roles.effects]):
                return (
                    f"The {kind} behind {name!r} makes a kink that moves with {listing(effects)}, and Laplace's "
                    f"method needs a smooth curve. Round it off, {_ROUNDED}. Or sample with NUTS, and compare by LOO."
                )
    return None
