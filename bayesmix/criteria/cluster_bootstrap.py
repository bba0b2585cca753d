"""Overholser's penalty (1.5), from resampled clusters and resampled rows within them."""

from functools import partial

import numpy as np

from bayesmix.core.groups import Clusters, choose_clusters, counts_within
from bayesmix.core.solution import Solution
from bayesmix.criteria.penalty import Penalty, check_covers, use_instead
from bayesmix.criteria.refitting import on_copies, plain_model_penalty
from bayesmix.inference.refits import for_simulation, refit_on_rows, with_design
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.messages import check_choice, check_count, wherever
from bayesmix.support.parallel import Run, map_refits


def cluster_bootstrap(
    solution: Solution, run: Run, *, n: int = 500, resample_clusters: bool = True, group: str | None = None
) -> Penalty:
    """How much better a refit suits its resampled rows than the same clusters' original rows."""
    solution = with_design(solution)
    check_covers(solution, "bootstrap penalty")
    check_count("n", n, least=2)
    if group is not None and solution.problem.groups:
        check_choice("group", group, [factor.name for factor in solution.problem.groups])

    def penalty(copies: MixedSolution) -> Penalty:
        try:
            clusters = choose_clusters(copies.problem.groups, group)
        except ValueError as error:
            raise ValueError(f"{error} {use_instead(solution)}") from None
        n_alone = int(np.sum(np.bincount(clusters.factor.codes) == 1))
        if n_alone == clusters.factor.n_levels:
            raise ValueError(
                f"Each level of {clusters.factor.name!r} has one row, so none can be resampled. {use_instead(solution)}"
            )
        task = partial(_optimism, for_simulation(copies), clusters, resample_clusters)
        outcomes = map_refits(task, run.seeds(n), run, "Bootstrap", remedy=use_instead(solution))
        alone = f"{n_alone} clusters have one row, which resampling cannot vary, so the penalty is too small."
        values = np.array(outcomes.results)
        mc_se = float(values.std(ddof=1) / np.sqrt(len(values)))
        return Penalty(float(values.mean()), None, mc_se, outcomes.flags + wherever({alone: n_alone}))

    return plain_model_penalty(solution, is_simulated=True) or on_copies(solution, penalty)


def _optimism(solution: MixedSolution, clusters: Clusters, resample_clusters: bool, seed: int) -> float:
    rng = np.random.default_rng(seed)
    resample = clusters.draw(rng if resample_clusters else None)
    counts = counts_within(resample, rng)
    original = clusters.apply(solution.problem, resample)
    found = refit_on_rows(solution, original.with_counts(counts), resample.rows).state
    logp = original.kernel.logp(found.predictor, original.rows, found.parameters)
    # The original fit's log-likelihood has the same expectation on both sets of rows, and shares their noise.
    return float((counts - 1) @ (logp - solution.pointwise_loglik[resample.rows]))
