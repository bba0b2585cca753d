"""Bind an error structure to a design's rows, and check that they suit each other."""

import numpy as np

from bayesmix.arrays import Integers
from bayesmix.components.errors import ErrorStructure
from bayesmix.components.family import require
from bayesmix.design.clock import whole_times
from bayesmix.design.design import Design
from bayesmix.design.groups import find_levels
from bayesmix.design.recipe import numbers
from bayesmix.graph.whitening import Series, steps_of
from bayesmix.messages import listing, warn

_NEAR = 2  # steps


def bind_errors(component: ErrorStructure, design: Design) -> Series:
    """Find each row's series and position."""
    n_rows, columns, strata = len(design.index), design.extra_columns, []
    if component.stratum is not None:
        positions, levels = find_levels([columns[component.stratum]])
        strata = [str(label) for label in levels.labels[0]]
        if len(strata) < 2 or np.bincount(positions).min() < 2:
            raise ValueError(f"{component!r} needs at least two levels, with at least two rows in each.")
        return Series(component, np.arange(n_rows), 1.0 * positions, component.parameters(np.ones(1), strata, 1))
    codes, unit, step = _series_codes(component, design), "", ""
    positions = np.arange(n_rows, dtype=float)
    if component.time is not None:
        positions = numbers(columns[component.time], "The time")
        if component.has_whole_times:
            positions, unit = whole_times(columns[component.time], codes)
            since = positions - positions.min()
            wanted = "whole steps for an ARMA structure (ExponentialDecay takes any times)"
            require(component.time, positions, np.abs(since - np.round(since)) < 1e-6, wanted)
            positions = np.round(since)
    order = np.lexsort((positions, codes))
    steps = steps_of(codes[order], positions[order])
    if (steps == 0).any():
        raise ValueError(
            f"{component.time!r} repeats a time within a series, as in the rows "
            f"{listing(design.index[order[steps == 0]], 3)}. Each series needs distinct times: check group=."
        )
    if np.isinf(steps).all():
        raise ValueError(f"Every series of {component!r} has one row, so no errors are correlated.")
    if component.has_whole_times:  # weekly visits are one step apart, whether they are given in weeks or in days
        length = int(np.gcd.reduce(steps[np.isfinite(steps)].astype(np.int64)))
        positions, steps = positions // length, steps / length
        step = f"{length} {unit}{'s' * (length > 1)}" if unit else str(length) * (length > 1)
        if steps.min() > _NEAR:
            warn(
                f"The gaps in {component.time!r} are irregular, so {component!r} counts in steps of {step or 1}, "
                f"and no two rows are nearer than {steps.min():.0f} steps. Number the visits, or use ExponentialDecay."
            )
    for grouping in design.groups:
        if (np.diff(grouping.codes[order], prepend=0) != 0)[np.isfinite(steps)].any():
            raise ValueError(
                f"{grouping.name!r} changes within a series of {component!r}, and each series must lie within one "
                "level of every grouping factor. Make it a fixed effect, or choose a finer group=."
            )
        if component.time is None and grouping.n_levels == codes.max() + 1 and "Intercept" in grouping.effect_names:
            raise ValueError(f"{component!r} cannot be told from the random intercept of {grouping.name!r}. Keep one.")
    parameters = component.parameters(steps[np.isfinite(steps)], strata, int(np.bincount(codes).max()))
    series = Series(component, codes, positions, parameters, step)
    if not series.is_identified():
        raise ValueError(f"The lags within these series are too few to determine {component!r}. Lower its order.")
    return series


def _series_codes(component: ErrorStructure, design: Design) -> Integers:
    if component.group is not None:
        return find_levels([design.extra_columns[component.group]])[0]
    if len(design.groups) == 1:
        return design.groups[0].codes
    if design.groups or component.time is None:
        raise ValueError(f"Say with group= which column's levels are the series of {component!r}.")
    return np.zeros(len(design.index), int)
