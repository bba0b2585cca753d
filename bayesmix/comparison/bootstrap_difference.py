"""A bootstrap interval for the difference in conditional AIC between two models."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayesmix.comparison.checks import align
from bayesmix.core.groups import Groups
from bayesmix.core.observations import Observations
from bayesmix.core.solution import Solution
from bayesmix.criteria.calibrated import default_penalty
from bayesmix.criteria.conditional import WITHOUT_REFITS
from bayesmix.inference.groups import clusters_to_resample
from bayesmix.inference.refits import refit, refit_resampled
from bayesmix.results.bootstrap import Bootstrap, check_options, collect
from bayesmix.results.fit import Fit, checked_fit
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
    one, other = (checked_fit(fit, "bootstrap_difference")._solution.assessed.solution for fit in (first, second))
    check_choice("kind", kind, ("cluster", "parametric"))
    check_options(n, kind, group)
    if method is not None:
        check_choice("method without refits", method, WITHOUT_REFITS)
    subjects = {"first": first.model._source.subject, "second": second.model._source.subject}
    if one.score.scale != other.score.scale:
        raise ValueError(f"The fits' criteria are on different scales: {one.score.scale}, and {other.score.scale}.")
    order = align(subjects)["second"]
    estimate = pd.Series({"difference": _caic(one, method) - _caic(other, method)})
    if kind == "cluster":
        clusters = _shared_clusters(first, other.problem, order, group)
        task = partial(_resampled, [(one, clusters), (other, clusters.reordered(order))], method)
    else:
        copies = one.as_copies(), other.as_copies()
        if copies[0] is None or copies[1] is None:
            raise ValueError("Weights that are not counts leave no data to simulate. Use kind='cluster'.")
        # Each of the second fit's rows, or copies of them, takes the response of its twin in the first.
        twins = np.argsort(np.argsort(np.argsort(order)[copies[1][1]], kind="stable"))
        task = partial(_simulated, copies[0][0], copies[1][0], twins, method)
    run = Run(random_seed, n_jobs, progressbar)
    outcomes = map_refits(task, run.seeds(n), run, "Bootstrap")
    return collect(kind, estimate, outcomes.results, n, first.flags + second.flags + outcomes.flags)


def _caic(solution: Solution, method: str | None) -> float:
    """The value that `caic` gives."""
    if method is None:
        solution = solution.for_new_rows()
        penalty = default_penalty(solution)[1]
    else:
        penalty = WITHOUT_REFITS[method](solution)
    return 2 * (penalty.df - float(solution.score.pointwise.sum()))


def _difference(refits: Sequence[Solution], method: str | None) -> Floats:
    try:
        return np.array([_caic(refits[0], method) - _caic(refits[1], method)])
    except (ValueError, ArithmeticError) as error:
        raise FitError(str(error)) from error


def _shared_clusters(first: Fit, other: Observations, order: Integers, group: str | None) -> Groups:
    """Those of both models, on the first one's rows. With no factors they are the series of whichever has them."""
    own = first._solution.problem
    *theirs, their_series = (groups._replace(codes=groups.codes[order]) for groups in [*other.row_groups, other.series])
    factors = {factor.name: factor for factor in [*own.row_groups, *theirs]}
    series = min(own.series, their_series, key=lambda groups: groups.n_levels)
    return clusters_to_resample(first.model._source, group, list(factors.values()), series)


def _resampled(fits: Sequence[tuple[Solution, Groups]], method: str | None, seed: int) -> Floats:
    return _difference([refit_resampled(solution, clusters, seed) for solution, clusters in fits], method)


def _simulated(one: Solution, other: Solution, twins: Integers, method: str | None, seed: int) -> Floats:
    response = one.simulate(np.random.default_rng(seed), new_effects=True)
    refits = refit(one, one.problem.with_response(response)), refit(other, other.problem.with_response(response[twins]))
    return _difference(refits, method)
