"""A bootstrap interval for the difference in conditional AIC between two models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesmix.comparison.checks import align
from bayesmix.core.groups import Clusters
from bayesmix.core.solution import Solution
from bayesmix.criteria.conditional import WITHOUT_REFITS
from bayesmix.inference.refits import as_copies, refit, refit_on_rows, with_design
from bayesmix.results.bootstrap import Bootstrap, check_options, clusters_of, collect
from bayesmix.results.fit import Fit, tables_in
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats, Integers, Seed
from bayesmix.support.messages import FitError, check_choice, suggests_keywords
from bayesmix.support.parallel import Run, map_refits


@suggests_keywords
def bootstrap_difference(
    first: Fit,
    second: Fit,
    n: int = 500,
    *,
    kind: str = "cluster",
    method: str | None = None,
    group: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Bootstrap the first fit's conditional AIC less the second's. Below zero favours the first.

    Both models are refitted to each replicate. The other parameters are those of `bootstrap`.

    Parameters
    ----------
    kind
        ``"cluster"`` resamples whole clusters, and so assumes neither model. ``"parametric"`` simulates from
        the first fit, and shows what to expect if that model is true.
    method
        A method of `caic` that needs no refits.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> slope = fit.model.replace("Reaction ~ Days + (Days | Subject)").fit()
    >>> bmx.bootstrap_difference(slope, fit, 100, random_seed=1).interval().round()
                estimate  lower  upper
    difference     -55.0 -111.0   -8.0
    """
    one, other = (tables_in(fit, "bootstrap_difference").solution for fit in (first, second))
    check_choice("kind", kind, ("cluster", "parametric"))
    check_options(n, kind, group)
    if method is not None:
        check_choice("method without refits", method, WITHOUT_REFITS)
    subjects = {"first": first.model._source.subject, "second": second.model._source.subject}
    if one.score.scale != other.score.scale:
        raise ValueError(f"The fits' criteria are on different scales: {one.score.scale}, and {other.score.scale}.")
    pair = one, _reordered(other, align(subjects)["second"])
    estimate = pd.Series({"difference": _caic(one, method) - _caic(other, method)})
    if kind == "cluster":
        mixed = with_design(pair[0]), with_design(pair[1])
        factors = {factor.name: factor for solution in mixed for factor in solution.problem.groups}
        # With no factors, the clusters are the series of whichever model has them.
        units = list(factors.values()) or [min((s.problem.clusters() for s in mixed), key=lambda f: f.n_levels)]
        clusters = clusters_of(first, units, group)
        task = partial(_resampled, mixed, method, clusters)
    else:
        copies = [as_copies(solution) for solution in pair]
        if copies[0] is None or copies[1] is None:
            raise ValueError("Weights that are not counts leave no data to simulate. Use kind='cluster'.")
        task = partial(_simulated, (copies[0][0], copies[1][0]), method)
    run = Run(random_seed, n_jobs, progressbar)
    outcomes = map_refits(task, run.seeds(n), run, "Bootstrap")
    return collect(kind, estimate, outcomes.results, n, first.flags + second.flags + outcomes.flags)


def _reordered(solution: Solution, order: Integers) -> Solution:
    if (np.diff(order) > 0).all():
        return solution
    solution = with_design(solution)
    problem = solution.problem.take(order)
    return replace(solution, problem=problem, state=solution.state._replace(predictor=solution.state.predictor[order]))


def _caic(solution: Solution, method: str | None) -> float:
    return 2 * (WITHOUT_REFITS[method or solution.default_penalty](solution).df - float(solution.score.pointwise.sum()))


def _difference(refits: Sequence[Solution], method: str | None) -> Floats:
    try:
        return np.array([_caic(refits[0], method) - _caic(refits[1], method)])
    except (ValueError, ArithmeticError) as error:
        raise FitError(str(error)) from error


def _resampled(pair: tuple[MixedSolution, MixedSolution], method: str | None, clusters: Clusters, seed: int) -> Floats:
    resample = clusters.draw(np.random.default_rng(seed))
    return _difference([refit_on_rows(s, clusters.apply(s.problem, resample), resample.rows) for s in pair], method)


def _simulated(pair: tuple[Solution, Solution], method: str | None, seed: int) -> Floats:
    response = pair[0].simulate(np.random.default_rng(seed), new_effects=True)
    return _difference([refit(s, s.problem.with_response(response)) for s in pair], method)
