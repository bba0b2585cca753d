"""Turn a reading, at one point, into the design and the problem that the rest of the package works on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.companion.observed import KnownVariance
from bayesmix.companion.reading import Point, Reading, program
from bayesmix.companion.recovery import Layout, Predictor, free_blocks, groupings, is_close, labels, with_shared_levels
from bayesmix.companion.unscaling import unit_point
from bayesmix.components.families import Gaussian
from bayesmix.components.family import Likelihood
from bayesmix.components.student_t import StudentT
from bayesmix.design.basis import orthonormalize
from bayesmix.design.design import Design, Response
from bayesmix.design.formula import Formula
from bayesmix.design.recipe import Predictors
from bayesmix.messages import listing
from bayesmix.problem.problem import Problem, State, build_problem


@dataclass(frozen=True, eq=False)
class GraphDesign(Design):
    """A design that came from a graph, and so has no recipe for new data."""

    names: tuple[str, ...] = ()

    @property
    def fixed_names(self) -> list[str]:
        return [self.names[column] for column in self.fixed.kept]


class Linearized(NamedTuple):
    """``members`` has, for each grouping, the positions of its variables among the layouts."""

    design: GraphDesign
    problem: Problem
    members: list[list[int]]


class Translation:
    """``blocks`` is None unless the model is one that a formula could state."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.origin, rng = reading, unit_point(reading), np.random.default_rng(2)
        found, typical = [], reading.typical_point(np.random.default_rng(0))
        for link in reading.observation.links:
            predictor, origin = Predictor(reading, link), self.origin
            if not np.isfinite(predictor(origin)).all() or link in ("inverse", "sqrt"):  # zero is at the domain's edge
                origin = origin | {name: np.ones(reading.shapes[name]) for name in reading.fixed}
            generic = origin | {name: typical[name] for name in reading.fixed}
            if not np.isfinite(predictor(generic)).all():
                generic = origin | {
                    name: origin[name] + 1e-3 * rng.uniform(0.5, 1, reading.shapes[name]) for name in reading.fixed
                }
            layouts = with_shared_levels([predictor.layout(generic, name) for name in reading.effects])
            found.append((free_blocks(predictor, origin, generic, layouts), predictor, origin, layouts))
            if found[-1][0] is not None:
                break
        self.blocks, self.predictor, self.origin, self.layouts = found[0] if found[-1][0] is None else found[-1]
        self.family, self.precision = self._family(rng)

    def _family(self, rng: np.random.Generator) -> tuple[Likelihood, Floats | None]:
        """The family, and the rows' precisions if the dispersion differs among them by known factors."""
        reading, name = self.reading, self.reading.observed.name
        family, precision = reading.observation.family(self.predictor.link), None
        one, other = (
            reading.evaluate(self.origin | {n: reading.random_point(rng)[n] for n in reading.dispersion})[1:]
            for _ in range(2)
        )
        for parameter, first, second in zip(reading.observation.dispersion, one, other, strict=True):
            is_known, is_shared = is_close(first, second), is_close(first, np.full_like(first, first[0]))
            if not is_close(first / first[0], second / second[0]) or not (is_shared or parameter == "sigma"):
                raise ValueError(
                    f"The {parameter} of {name!r} varies among rows, through {listing(reading.dispersion)}."
                )
            if parameter == "sigma" and is_known and isinstance(family, Gaussian) and family.link == "identity":
                family, precision = KnownVariance(), first**-2.0
            elif parameter == "nu" and is_known and isinstance(family, StudentT):
                family = StudentT(float(first[0]))
            elif is_known:
                raise ValueError(f"The {parameter} of {name!r} is a constant, and from_pymc needs it to be a variable.")
            elif not is_shared:
                # With its variables at one, sigma is the known factor itself.
                ones = {n: np.ones(reading.shapes[n]) for n in reading.dispersion}
                precision = reading.evaluate(self.origin | ones)[1] ** -2.0
        return family, precision

    def parameters(self, point: Point) -> Floats:
        """The family's parameters at a point."""
        values = dict(zip(self.reading.observation.dispersion, self.reading.evaluate(point)[1:], strict=True))
        if self.precision is not None:
            values["sigma"] = values["sigma"] * np.sqrt(self.precision)
        return np.array([values[name][0] for name in self.family.parameters])

    def linearize(self, point: Point, *, is_exact: bool) -> Linearized:
        """The model that has this one's value and derivatives at the point. If exact, its covariance is free."""
        reading, predictor, n_rows = self.reading, self.predictor, self.reading.response.size
        names = [
            label for name in reading.fixed for label in labels(reading, name, list(range(len(reading.shapes[name]))))
        ]
        x = np.hstack([np.zeros((n_rows, 0)), *(predictor.columns(point, name) for name in reading.fixed)])
        loadings, offset = predictor.covariates(point, self.layouts), predictor(point) - x @ self.coefficients(point)
        for layout in self.layouts:
            offset = offset - np.sum(
                predictor.loadings(point, layout) * self.effects(point, layout)[layout.codes], axis=1
            )
        groups, members = groupings(reading, self.layouts, loadings, self.blocks if is_exact else None)
        trials = reading.observation.trials
        if trials is not None:
            trials = 1.0 * np.broadcast_to(program([], [trials])()[0], reading.response.shape).ravel()
        response = Response(reading.observed.name, reading.response.ravel(), trials, self.precision, None)
        formula = Formula(f"{response.name}, from a PyMC model", response.name, None, "", (), (), ())
        parts = (
            np.ones(n_rows, bool),
            pd.RangeIndex(n_rows),
            response,
            Predictors(offset, x, loadings, []),
            orthonormalize(x),
        )
        design = GraphDesign(formula, None, *parts, tuple(groups), {}, tuple(names))  # type: ignore[arg-type]
        return Linearized(design, build_problem(design, self.family), members)

    def state(self, point: Point, linearized: Linearized) -> State:
        """The point in the linearised problem's coordinates."""
        problem, design, structure = linearized.problem, linearized.design, linearized.problem.structure
        covariance, (effects, dual) = np.zeros((structure.size,) * 2), np.zeros((2, structure.n_effects))
        for factor, (grouping, members) in enumerate(zip(design.groupings, linearized.members, strict=True)):
            layouts, span = [self.layouts[position] for position in members], structure.blocks[factor]
            root = np.linalg.solve(grouping.transform, self.predictor.root(point, layouts))
            spherical = np.hstack(
                [self.effects(point, layout)[grouping.levels.combinations[:, 0]] for layout in layouts]
            )
            covariance[span, span] = root @ root.T
            structure.split(effects)[factor][:] = spherical @ root.T
            structure.split(dual)[factor][:] = spherical @ np.linalg.pinv(root)
        predictor = self.predictor(point)
        fixed = (predictor - problem.offset - structure.matrix @ effects) @ problem.fixed / problem.n_rows
        return State(fixed, effects, dual, covariance, self.parameters(point), predictor)

    def coefficients(self, point: Point) -> Floats:
        return np.concatenate([np.zeros(0), *(np.ravel(point[name]) for name in self.reading.fixed)])

    def effects(self, point: Point, layout: Layout) -> Floats:
        return self.predictor.folded(layout, point[layout.name])
