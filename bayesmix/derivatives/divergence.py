"""The hierarchical gamma-divergence, as a PyTensor graph of PyMC's normal log-densities."""

import functools

import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesmix.arrays import Tensor
from bayesmix.derivatives.interpreter import Program
from bayesmix.derivatives.kernels import BUILDING


def gamma_score(logp: Tensor, counts: Tensor, logdet: Tensor, power: Tensor, is_zero: bool) -> Tensor:
    """The gamma-score of normal densities with this log-determinant. It tends to their log-likelihood."""
    total = counts.sum()
    if is_zero:
        return pt.sum(counts * logp)
    top = disconnected_grad(logp.max())
    log_mean = pt.log(pt.sum(counts * pt.exp(power * (logp - top))) / total)
    return total * (top + log_mean / power + power / (1 + power) * logdet / 2)


def hierarchical_objective(
    errors: Tensor,
    spherical: Tensor,
    counts: Tensor,
    level_counts: Tensor,
    log_sigma: Tensor,
    logdet_effects: Tensor,
    logdet_relative: Tensor,
    powers: Tensor,
    zeros: tuple[bool, bool],
) -> tuple[Tensor, Tensor, Tensor]:
    """Sugasawa, Hui and Welsh's (4), with the rows' and the levels' log-densities inside it.

    ``spherical`` has each level's effects times R^(-1/2), and ``logdet_relative`` is the sum over clusters of
    log det(Sigma / sigma^2). A constant makes it the marginal log-likelihood at gamma = 0.
    """
    standard = pm.Normal.dist()
    row_logp = pm.logp(standard, errors / pt.exp(log_sigma)) - log_sigma
    level_logp = pt.sum(pm.logp(standard, spherical) - pm.logp(standard, 0.0), axis=1) - logdet_effects / 2
    rows = gamma_score(row_logp, counts, 2 * log_sigma, powers[0], zeros[0])
    levels = gamma_score(level_logp, level_counts, logdet_effects, powers[1], zeros[1])
    return rows + levels + (level_counts.sum() * logdet_effects - logdet_relative) / 2, row_logp, level_logp


@functools.cache
def objective_and_weights(zeros: tuple[bool, bool]) -> Program:
    """The objective, and its derivatives in the log-densities, which are the paper's weights w and u."""
    with BUILDING:
        inputs = [pt.dvector(), pt.dmatrix(), pt.dvector(), pt.dvector(), pt.dscalar(), pt.dscalar(), pt.dscalar()]
        powers = [pt.dscalar(), pt.dscalar()]
        objective, *densities = hierarchical_objective(*inputs, powers, zeros)  # type: ignore[call-arg]
        return Program([*inputs, *powers], [objective, *pt.grad(objective, densities)])
