"""NUTS on a Gaussian model's few parameters, with the effects integrated out and drawn exactly afterwards.

There is no funnel to diverge in, a step's cost does not grow with the rows, and no model has to be compiled.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.core.posterior import Approximation
from bayesmix.inference.pymc_run import run_pymc
from bayesmix.numerics.minimizer import attempt
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.pymc_adapter import QuadPotentialDiagAdapt
from bayesmix.support.pytensor_adapter import CustomOp

_TUNE = 300  # the chains start in the bulk of the posterior, on its own scales


class _LogDensity(CustomOp):
    """The log-density and its gradient, in coordinates where the normal approximation is standard."""

    def __init__(self, approximation: Approximation) -> None:
        self._approximation = approximation

    def output_symbols(self, *inputs: Tensor) -> list[Tensor]:
        return [pt.dscalar(), inputs[0].type()]

    def compute(self, *inputs: Floats) -> list[Floats]:
        if trial := attempt(self._approximation.exact, inputs[0]):
            return [np.array(-trial.value), -trial.gradient]
        return [np.array(-np.inf), np.zeros_like(inputs[0])]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
        return [weights[0] * outputs[1]]


def run_collapsed(
    approximation: Approximation, rng: np.random.Generator, step_options: dict[str, Any], options: dict[str, Any]
) -> ArvizGroups:
    """The groups that `pymc.sample` would give for the whole model with these options."""
    size = approximation.size
    interpreted = {"mode": "FAST_COMPILE"}
    with pm.Model(model=None):
        point = pm.Flat("standardized_parameters", shape=size)
        pm.Potential("density", _LogDensity(approximation)(point)[0])
        potential = QuadPotentialDiagAdapt(size, np.zeros(size), np.ones(size), 50)
        groups = run_pymc(
            step=pm.NUTS(potential=potential, compile_kwargs=interpreted, **step_options),
            initvals=[{point.name: start} for start in rng.standard_normal((options["chains"], size))],
            random_seed=int(rng.integers(2**31)),
            compile_kwargs=interpreted,
            **{"tune": _TUNE} | options,
        )
    for name in sorted({"posterior", "warmup_posterior"} & set(groups)):
        points = groups[name][point.name].to_numpy()
        groups[name] = approximation.draws(points, rng).assign_attrs(groups[name].attrs)
    return groups
