"""A distribution's mean. PyMC 5 has the wrong formula for four."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean

from bayesmix.support.arrays import Tensor


def _rice(distance: Tensor, sigma: Tensor) -> Tensor:
    half = distance**2 / 4
    return sigma * np.sqrt(np.pi / 2) * ((1 + 2 * half) * pt.ive(0, half) + 2 * half * pt.ive(1, half))


def _skew_t(a: Tensor, b: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    ratio = pt.exp(pt.gammaln(a - 0.5) - pt.gammaln(a) + pt.gammaln(b - 0.5) - pt.gammaln(b))
    return mu + sigma * (a - b) * pt.sqrt(a + b) * ratio / 2


_MENDED: dict[type, Callable[..., Tensor]] = {
    pm.ExGaussian: lambda mu, sigma, nu: mu + nu,
    pm.Rice: _rice,
    pm.SkewStudentT: _skew_t,
    pm.Wald: lambda mu, lam, alpha: mu + alpha,
}


def _formula_for(variable: Tensor) -> Callable[..., Tensor] | None:
    op = getattr(variable.owner, "op", None)
    return next((formula for kind, formula in _MENDED.items() if isinstance(op, kind)), None)


def mean_of(variable: Tensor) -> Tensor:
    """It raises NotImplementedError or UndefinedMomentException if there is no formula."""
    node = variable.owner
    if formula := _formula_for(variable):
        return pt.broadcast_to(formula(*node.op.dist_params(node)), mean(variable).shape)
    if int(pm.__version__.partition(".")[0]) < 6 and any(map(_formula_for, node.inputs)):
        raise NotImplementedError("PyMC would get the mean of a mixture's component wrong.")
    return mean(variable)
