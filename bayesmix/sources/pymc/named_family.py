"""Recognise a graph's likelihood as a named family."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmix.components.student_t import StudentT
from bayesmix.core.solution import Arguments
from bayesmix.formula.response import Response
from bayesmix.graph.unbounded import Values
from bayesmix.numerics.derivatives.graph_tools import evaluated
from bayesmix.sources.pymc.design_matrices import OtherForm, Predictor, is_close
from bayesmix.sources.pymc.families import CANDIDATES, KnownVariance
from bayesmix.sources.pymc.observed_mean import OwnValues
from bayesmix.support.arrays import Floats


class NamedFamily:
    """``rows`` has precisions if the dispersion differs among rows by known factors."""

    def __init__(self, predictor: Predictor, origin: OwnValues) -> None:
        self._predictor = predictor
        reading = predictor.reading
        rng = np.random.default_rng(2)
        self.family = CANDIDATES[reading.kind].with_link(predictor.link)
        self.precision = None
        one, other = (
            reading.evaluate(origin | {n: reading.random_point(rng)[n] for n in reading.dispersion})[1:]
            for _ in range(2)
        )
        for parameter, first, second in zip(reading.observation.dispersion, one, other, strict=True):
            is_known = is_close(first, second)
            is_shared = is_close(first, np.full_like(first, first[0]))
            if not is_close(first / first[0], second / second[0]) or not (is_shared or parameter == "sigma"):
                raise OtherForm
            if parameter == "sigma" and is_known and reading.kind == "normal" and predictor.link == "identity":
                self.family = KnownVariance()
                self.precision = first**-2.0
            elif parameter == "nu" and is_known and reading.kind == "t":
                self.family = StudentT(float(first[0]))
            elif is_known:
                raise OtherForm
            elif not is_shared:
                # With its variables at one, sigma is the known factor itself.
                ones = {n: np.ones(reading.shapes[n]) for n in reading.dispersion}
                self.precision = reading.evaluate(origin | ones)[1] ** -2.0
        trials = reading.observation.trials
        if trials is not None:
            if reading.graph.snapshot.names_in([trials]):
                raise OtherForm
            trials = 1.0 * np.broadcast_to(evaluated(trials, {}), reading.response.shape).ravel()
        self.response = Response(reading.name, reading.response.ravel(), trials, self.precision, None)
        self.rows = self.family.observe(self.response)

    def parameters(self, point: OwnValues) -> Floats:
        """The family's parameters at a point."""
        return np.array(self.parameters_among(self._predictor.reading.evaluate(point)[1:]))

    def parameters_among(self, dispersion: Sequence[Any]) -> list[Any]:
        """The same, from arrays or graphs of each row's dispersion."""
        names = self._predictor.reading.observation.dispersion
        values = {name: by_row[0] for name, by_row in zip(names, dispersion, strict=True)}
        if self.precision is not None:
            values["sigma"] = values["sigma"] * np.sqrt(self.precision[0])
        return [values[name] for name in self.family.parameters]

    def state(self, values: Values) -> Arguments:
        point = self._predictor.reading.point_at(values)
        return Arguments(self._predictor(point), self.parameters(point))
