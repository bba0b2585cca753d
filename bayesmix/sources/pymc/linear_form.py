"""Turn a reading, at one point, into the design and the problem that the rest of the package works on."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmix.formula.basis import orthonormalize
from bayesmix.formula.design import Design
from bayesmix.formula.parsing import Formula
from bayesmix.formula.recipe import Predictors
from bayesmix.graph.distributions import is_known
from bayesmix.graph.roles import Roles
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.sources.pymc.design_matrices import (
    Indexing,
    OtherForm,
    Predictor,
    free_blocks,
    groupings,
    with_shared_levels,
)
from bayesmix.sources.pymc.families import CANDIDATES
from bayesmix.sources.pymc.named_family import NamedFamily
from bayesmix.sources.pymc.observed_mean import ObservedMean, OwnValues
from bayesmix.sources.pymc.unscaling import unit_point
from bayesmix.structured.problem import Problem, build_problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class GraphDesign(Design):
    """A design that came from a graph, and so has no recipe for new data."""

    names: tuple[str, ...] = ()

    @property
    def fixed_names(self) -> list[str]:
        return [self.names[column] for column in self.fixed.kept]

    @property
    def columns_by_term(self) -> dict[str, list[int]]:
        return {name: [column] for column, name in enumerate(self.names)}


class Linearized(NamedTuple):
    """``members`` has, for each grouping, the layouts of its variables."""

    design: GraphDesign
    problem: Problem
    members: list[list[Indexing]]

    @property
    def to_kept(self) -> Floats:
        """The matrix that turns all coefficients into those of the design, which may have dropped collinear ones."""
        columns = self.design.predictors.fixed
        if columns.shape[1] == self.problem.n_fixed:
            return np.eye(self.problem.n_fixed)
        return self.problem.fixed_transform @ (columns.T @ self.problem.fixed).T / self.problem.n_rows


def translate(roles: Roles) -> tuple["LinearForm | None", NamedFamily | None]:
    """The graph as a model with grouping factors, and its likelihood as a named family, as far as it is either."""
    snapshot = roles.graph.snapshot
    (name, *others) = snapshot.observed
    if others or not roles.has_own_dispersion or not is_known(snapshot.observed[name].distribution):
        return None, None
    reading = ObservedMean(roles)
    typical = reading.typical_point(np.random.default_rng(0))
    # A ValueError is a formula's objection to the data, such as one effect for each row. A graph may have them.
    if all(map(roles.graph.is_normal, roles.effects)) and not roles.effect_potentials:
        with suppress(OtherForm, ValueError), np.errstate(all="ignore"):
            translation = LinearForm(reading, typical)
            return translation, translation.known
    with suppress(OtherForm, ValueError):
        predictor = Predictor(reading, CANDIDATES[reading.kind].links[0])
        return None, NamedFamily(predictor, typical) if np.isfinite(predictor(typical)).all() else None
    return None, None


class LinearForm:
    """A graph as a linear mixed model: exactly, if a formula could state it, and otherwise near a point."""

    def __init__(self, reading: ObservedMean, typical: OwnValues) -> None:
        self.reading = reading
        self.origin = unit_point(reading)
        rng = np.random.default_rng(2)
        found = []
        for link in CANDIDATES[reading.kind].links:
            predictor = Predictor(reading, link)
            origin = self.origin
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
        self.known = NamedFamily(self.predictor, self.origin)
        self.is_exact = self.blocks is not None
        if not self.is_exact and not np.isfinite(self.predictor(typical)).all():
            raise OtherForm
        self.first = self.linearize(self.origin if self.is_exact else typical)

    @property
    def places_all_rows(self) -> bool:
        """A row that a factor does not move is in any of its levels. A fit cannot feel that, but a user's groups do."""
        counts = (sum(layout.is_reached for layout in own) for own in self.first.members)
        return all(map(np.all, counts))

    def linearize(self, point: OwnValues) -> Linearized:
        """The model that has this one's value and derivatives at the point. With ``blocks``, its G is free."""
        reading = self.reading
        predictor = self.predictor
        n_rows = self.reading.response.size
        names = reading.graph.snapshot.all_labels(reading.fixed)
        x = predictor.fixed_columns(point)
        loadings = predictor.covariates(point, self.layouts)
        offset = predictor(point) - x @ self.coefficients(point)
        for layout in self.layouts:
            offset = offset - np.sum(
                predictor.loadings(point, layout) * self.effects(point, layout)[layout.codes], axis=1
            )
        groups, members = groupings(reading, self.layouts, loadings, self.blocks)
        response = self.known.response
        formula = Formula(f"{response.name}, from a PyMC model", response.name, None, "", (), (), ())
        parts = (
            np.ones(n_rows, bool),
            pd.RangeIndex(n_rows),
            response,
            Predictors(offset, x, loadings, []),
            orthonormalize(x),
        )
        design = GraphDesign(formula, None, *parts, tuple(groups), {}, tuple(names))  # type: ignore[arg-type]
        return Linearized(design, build_problem(design, self.known.family), members)

    def by_factor(self, point: OwnValues, linearized: Linearized) -> list[tuple[Floats, Floats]]:
        """For each grouping factor: its levels' standard normals, and the root that turns those into effects."""
        found = []
        for grouping, layouts in zip(linearized.design.groupings, linearized.members, strict=True):
            used = grouping.levels.combinations[:, 0]
            spherical = np.hstack([self.effects(point, layout)[used] for layout in layouts])
            found.append((spherical, self.predictor.root(point, layouts)))
        return found

    def state(self, point: OwnValues, linearized: Linearized) -> State:
        """The point in the linearised problem's coordinates."""
        problem = linearized.problem
        structure = problem.structure
        covariance = np.zeros((structure.size,) * 2)
        effects, dual = np.zeros((2, structure.n_effects))
        for factor, (spherical, root) in enumerate(self.by_factor(point, linearized)):
            span = structure.blocks[factor]
            root = np.linalg.solve(linearized.design.groupings[factor].transform, root)
            covariance[span, span] = root @ root.T
            structure.split(effects)[factor][:] = spherical @ root.T
            structure.split(dual)[factor][:] = spherical @ np.linalg.pinv(root)
        predictor = self.predictor(point)
        fixed = (predictor - problem.offset - structure.matrix @ effects) @ problem.fixed / problem.n_rows
        return State(fixed, effects, dual, covariance, self.known.parameters(point), predictor)

    def coefficients(self, point: OwnValues) -> Floats:
        return joined(point[name] for name in self.reading.fixed)

    def effects(self, point: OwnValues, layout: Indexing) -> Floats:
        return self.predictor.folded(layout, point[layout.name])
