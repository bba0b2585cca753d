"""The default penalty, less its own bias as a parametric bootstrap estimates it.

With few rows for each effect, the dispersion's error and the likelihood's skewness both matter, and the derivative
leaves them out. Simulation shows what is missed, since there the truth is known.
"""

from functools import partial

import numpy as np

from bayesmix.core.solution import Arguments, Fitted, Solution
from bayesmix.criteria.analytic import analytic, derivative
from bayesmix.criteria.conventional import conventional
from bayesmix.criteria.penalty import Penalty, check_covers, from_rows, use_instead
from bayesmix.criteria.refitting import on_copies
from bayesmix.criteria.yu_yau import yu_yau
from bayesmix.inference.refits import for_simulation, refit
from bayesmix.support.messages import FitError, check_count
from bayesmix.support.parallel import Run, map_refits

_FRESH_RESPONSES = 20  # for each refit. They cost little beside it, and lessen the noise


def default_penalty(solution: Solution) -> tuple[str, Penalty]:
    """The best method that needs no refits, and its result."""
    method = solution.default_penalty
    penalty = {"analytic": analytic, "yu_yau": yu_yau, "conventional": conventional}[method](solution)
    if method != "yu_yau" or not penalty.flags:
        return method, penalty
    note = "The Yu-Yau penalty is near its pole here, so the derivative of the estimator takes its place."
    return "derivative", derivative(solution)._replace(notes=(note,))


def calibrated(solution: Solution, run: Run, *, n: int = 400) -> Penalty:
    check_covers(solution, "bootstrap penalty")
    check_count("n", n, least=2)

    def corrected(copies: Solution) -> Penalty:
        task = partial(_shortfall, for_simulation(copies))
        outcomes = map_refits(task, run.seeds(n), run, "Bootstrap", remedy=use_instead(copies))
        shortfalls = np.array(outcomes.results)
        penalty = default_penalty(copies)[1]
        mc_se = float(shortfalls.std(ddof=1) / np.sqrt(len(shortfalls)))
        found = from_rows(np.asarray(penalty.by_row), float(shortfalls.mean()))
        return found._replace(mc_se=mc_se, flags=penalty.flags + outcomes.flags)

    return on_copies(solution, corrected)


def _shortfall(solution: Solution, seed: int) -> float:
    """A refit's true optimism, less its default penalty. The same optimism at the truth is noise, and is taken off."""
    rng = np.random.default_rng(seed)
    kernel = solution.problem.kernel
    rows = solution.problem.rows
    truth = Arguments(solution.draw_predictor(rng), solution.state.parameters)
    responses = kernel.draw(np.tile(truth.predictor, (1 + _FRESH_RESPONSES, 1)), rows, truth.parameters, rng)
    found = refit(solution, solution.problem.with_response(responses[0]))

    def optimism(fitted: Fitted) -> float:
        logliks = kernel.logp(fitted.predictor, rows._replace(response=responses), fitted.parameters).sum(axis=1)
        return float(logliks[0] - logliks[1:].mean())

    try:
        shortfall = optimism(found.state) - optimism(truth) - default_penalty(found)[1].df
    except ArithmeticError as error:
        raise FitError(str(error)) from error
    if not np.isfinite(shortfall):
        raise FitError("It gives a new response no density.")
    return shortfall
