"""Overholser's penalty (1.5), from resampled clusters and resampled rows within them."""

from functools import partial

import numpy as np

from bayesmix.core.groups import Groups, Resample
from bayesmix.core.observations import independent_groups
from bayesmix.core.solution import Solution
from bayesmix.criteria.penalty import Penalty, check_covers, use_instead
from bayesmix.criteria.refitting import on_copies, plain_model_penalty
from bayesmix.inference.groups import CHOOSE
from bayesmix.inference.refits import for_simulation, refit
from bayesmix.support.messages import check_choice, check_count, wherever
from bayesmix.support.parallel import Run, map_refits


def cluster_bootstrap(
    solution: Solution, run: Run, *, n: int = 500, resample_clusters: bool = True, group: str | None = None
) -> Penalty:
    """How much better a refit suits its resampled rows than the same clusters' original rows."""
    check_covers(solution, "bootstrap penalty")
    check_count("n", n, least=2)
    if group is not None and solution.problem.row_groups:
        check_choice("group", group, [factor.name for factor in solution.problem.row_groups])

    def penalty(copies: Solution) -> Penalty:
        factors = [factor for factor in copies.problem.row_groups if group in (None, factor.name)]
        if not factors:
            raise ValueError(
                f"The model has no grouping factor, and so no clusters to resample. {use_instead(solution)}"
            )
        clusters = independent_groups(factors, f"{CHOOSE} {use_instead(solution)}")
        n_alone = int(np.sum(np.bincount(clusters.codes) == 1))
        if n_alone == clusters.n_levels:
            raise ValueError(
                f"Each level of {clusters.name!r} has one row, so none can be resampled. {use_instead(solution)}"
            )
        task = partial(_optimism, for_simulation(copies), clusters, resample_clusters)
        outcomes = map_refits(task, run.seeds(n), run, "Bootstrap", remedy=use_instead(solution))
        alone = f"{n_alone} clusters have one row, which resampling cannot vary, so the penalty is too small."
        values = np.array(outcomes.results)
        mc_se = float(values.std(ddof=1) / np.sqrt(len(values)))
        return Penalty(float(values.mean()), None, mc_se, outcomes.flags + wherever({alone: n_alone}))

    return plain_model_penalty(solution, is_simulated=True) or on_copies(solution, penalty)


def _optimism(solution: Solution, clusters: Groups, resample_clusters: bool, seed: int) -> float:
    rng = np.random.default_rng(seed)
    resample = Resample.of(clusters, clusters.draw(rng) if resample_clusters else np.arange(clusters.n_levels))
    counts = resample.counts_within(rng)
    start, places = solution.on_resample(resample)
    found = refit(start, start.problem.with_counts(np.bincount(places, counts, start.problem.n_rows))).state
    logp = start.problem.kernel.logp(found.predictor, start.problem.rows, found.parameters)[places]
    # The original fit's log-likelihood has the same expectation on both sets of rows, and shares their noise.
    return float((counts - 1) @ (logp - solution.pointwise_loglik[resample.rows]))
