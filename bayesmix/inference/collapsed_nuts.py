"""NUTS on a Gaussian model's few parameters, with the effects integrated out and drawn exactly afterwards.

There is no funnel to diverge in, a step's cost does not grow with the rows, and no model has to be compiled.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesmix.core.posterior import Approximation
from bayesmix.numerics.minimizer import attempt
from bayesmix.support import arviz_adapter
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.pymc_adapter import QuadPotentialDiagAdapt

_TUNE = 300  # the chains start in the bulk of the posterior, on its own scales


class _LogDensity(Op):
    """The log-density and its gradient, in coordinates where the normal approximation is standard."""

    def __init__(self, approximation: Approximation) -> None:
        self._approximation = approximation

    def make_node(self, point: Any) -> Any:
        return Apply(self, [point], [pt.dscalar(), point.type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        trial = attempt(self._approximation.exact, inputs[0])
        outputs[0][0] = np.array(-trial.value if trial else -np.inf)
        outputs[1][0] = -trial.gradient if trial else np.zeros_like(inputs[0])

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    L_op = pullback  # its name before PyTensor 3


def run_collapsed(
    approximation: Approximation, rng: np.random.Generator, step_options: dict[str, Any], options: dict[str, Any]
) -> ArvizGroups:
    """The groups that `pymc.sample` would give for the whole model with these options."""
    size, interpreted = approximation.size, {"mode": "FAST_COMPILE"}
    with pm.Model(model=None):
        point = pm.Flat("standardized_parameters", shape=size)
        pm.Potential("density", _LogDensity(approximation)(point)[0])
        potential = QuadPotentialDiagAdapt(size, np.zeros(size), np.ones(size), 50)
        result = pm.sample(
            step=pm.NUTS(potential=potential, compile_kwargs=interpreted, **step_options),
            initvals=[{point.name: start} for start in rng.standard_normal((options["chains"], size))],
            random_seed=int(rng.integers(2**31)),
            compile_kwargs=interpreted,
            **{"tune": _TUNE} | options,
        )
    groups = arviz_adapter.groups_of(result)
    assert groups is not None
    for name in sorted({"posterior", "warmup_posterior"} & set(groups)):
        points = groups[name][point.name].to_numpy()
        groups[name] = approximation.draws(points, rng).assign_attrs(groups[name].attrs)
    return groups
