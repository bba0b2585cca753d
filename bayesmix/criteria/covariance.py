"""Efron's (2004) covariance penalty by the parametric bootstrap, in Cederbaum's (2011) forms."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmix.core.solution import Solution
from bayesmix.criteria.penalty import Penalty, check_covers, from_rows, use_instead
from bayesmix.criteria.refitting import on_copies, plain_model_penalty
from bayesmix.inference.refits import for_simulation, refit
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import check_choice, check_count
from bayesmix.support.parallel import Run, map_refits

_FRESH_RESPONSES = 10  # for each refit. They cost little beside it, and lessen the noise


class Form(NamedTuple):
    draws: str
    estimates_dispersion: bool
    has_variance_term: bool


class Replicate(NamedTuple):
    """A simulated response, the predictor behind it, and its deviation from its (estimated) mean."""

    response: Floats
    predictor: Floats
    deviation: Floats
    seed: int


def covariance(
    solution: Solution,
    run: Run,
    *,
    n: int = 500,
    draws: str = "conditional",
    n_inner: int | None = None,
    dispersion: str = "fixed",
    variance_term: bool | None = None,
) -> Penalty:
    """The covariance of each response with its own fitted natural parameter. See `caic` for the options."""
    check_covers(solution, "bootstrap penalty")
    check_count("n", n, least=2)
    check_choice("draws", draws, ("conditional", "joint", "nested"))
    check_choice("dispersion", dispersion, ("fixed", "estimated"))
    is_estimated = dispersion == "estimated"
    if is_estimated and not solution.problem.family.parameters:
        raise ValueError(f"{solution.problem.family!r} has no dispersion to estimate. Use dispersion='fixed'.")
    if variance_term and not is_estimated:
        raise ValueError("variance_term corrects for an estimated dispersion, so it needs dispersion='estimated'.")
    if n_inner is not None and draws != "nested":
        raise ValueError("n_inner is the number of responses for each draw of the effects, so it needs draws='nested'.")
    size = {"conditional": n, "joint": 1, "nested": 10 if n_inner is None else n_inner}[draws]
    if draws == "nested":
        check_count("n_inner", size, least=2)
        if n % size or n < 2 * size:
            raise ValueError(
                f"n counts all refits, so it must be at least twice n_inner ({size}) and a multiple of it."
            )
    form = Form(draws, is_estimated, is_estimated and variance_term is not False)
    plain = None if is_estimated else plain_model_penalty(solution, is_simulated=True)
    return plain or on_copies(solution, partial(_penalty, run=run, form=form, n=n, size=size))


def _penalty(solution: Solution, run: Run, form: Form, n: int, size: int) -> Penalty:
    replicates = [r for seed in run.seeds(n // size) for r in _simulate(solution, form.draws, size, seed)]
    outcomes = map_refits(
        partial(_contribution, for_simulation(solution), form),
        replicates,
        run,
        "Bootstrap",
        remedy=use_instead(solution),
    )
    totals = np.array([terms.sum() for terms in outcomes.results])
    by_row = np.mean(outcomes.results, axis=0)
    # Responses that share their effects are dependent, so the error comes from whole sets of them.
    sets = np.array(outcomes.positions) // (size if form.draws == "nested" else 1)
    deviations = np.bincount(sets, totals - totals.mean())
    mc_se = np.sqrt(deviations @ deviations * len(deviations) / (len(deviations) - 1)) / len(totals)
    n_counted = 0 if form.estimates_dispersion else solution.score.dispersion_df
    return from_rows(by_row, n_counted)._replace(mc_se=float(mc_se), flags=outcomes.flags)


def _simulate(solution: Solution, draws: str, size: int, seed: int) -> list[Replicate]:
    """Responses around one draw of the effects."""
    problem = solution.problem
    rng = np.random.default_rng(seed)
    predictor = solution.draw_predictor(rng, new_curves=True) if draws != "conditional" else solution.state.predictor
    responses = problem.kernel.draw(np.tile(predictor, (size, 1)), problem.rows, solution.state.parameters, rng)
    if not problem.kernel.is_exponential:
        deviations = responses  # never read
    elif size == 1:
        deviations = responses - problem.rows.trials * problem.kernel.mean(predictor)
    else:
        deviations = (responses - responses.mean(axis=0)) * size / (size - 1)
    seeds = rng.integers(2**63, size=size).tolist()
    return [Replicate(r, predictor, d, s) for r, d, s in zip(responses, deviations, seeds, strict=True)]


def _contribution(solution: Solution, form: Form, replicate: Replicate) -> Floats:
    """One refit's term for each row. Subtracting the same term at the truth removes noise, and no signal."""
    problem = solution.problem.with_response(replicate.response)
    kernel = solution.problem.kernel
    truth = solution.state
    found = refit(solution, problem, hold_zeros=True).state
    parameters = found.parameters if form.estimates_dispersion else truth.parameters
    # Measuring from the fixed part leaves the expectation alone, and frees the noise of the response's origin.
    origin = solution.fixed_predictor
    fresh = problem.rows
    if form.has_variance_term or not kernel.is_exponential:
        around = np.tile(replicate.predictor, (_FRESH_RESPONSES, 1))
        fresh = fresh._replace(
            response=kernel.draw(around, fresh, truth.parameters, np.random.default_rng(replicate.seed))
        )

    def optimism(predictor: Floats, parameters: Floats) -> Floats:
        return kernel.logp(predictor, problem.rows, parameters) - kernel.logp(predictor, fresh, parameters).mean(axis=0)

    def gain(predictor: Floats, parameters: Floats) -> Floats:
        if kernel.is_exponential:
            return replicate.deviation * kernel.natural(predictor, problem.rows, parameters)
        return optimism(predictor, parameters)

    terms = gain(found.predictor, parameters) - gain(replicate.predictor, truth.parameters)
    if form.estimates_dispersion:
        terms -= gain(origin, parameters) - gain(origin, truth.parameters)
    if form.has_variance_term:
        terms += optimism(origin, parameters) - optimism(origin, truth.parameters)
    return terms
