"""One sample of a study: simulate it, refit every model, and set each criterion beside the error it estimates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesmix.comparison.contest import Contest, concerning
from bayesmix.comparison.criteria_by_name import MARGINAL
from bayesmix.comparison.drawing import draw
from bayesmix.comparison.ranking import Standing, choices
from bayesmix.core.solution import DEVIANCE
from bayesmix.criteria.criterion import SAME_GROUPS, Criterion
from bayesmix.inference.refits import refit
from bayesmix.model import Model
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.results.fit import Fit
from bayesmix.studies import true_errors, truths
from bayesmix.studies.truths import Simulated, Truth
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, NotAvailable, explained, silenced
from bayesmix.support.parallel import Run

Spoil = Callable[[Floats, np.random.Generator], Any]


class Outcome(NamedTuple):
    """One criterion of one model in one sample. `Study.samples` explains the fields."""

    value: float = np.nan
    df: float = np.nan
    error: float = np.nan
    bias: float = np.nan
    ranked: bool = False
    best: bool = False
    rule_of_two: bool = False
    flagged: bool = False
    failure: str = ""
    note: str = ""


class _Refitted(NamedTuple):
    model: Model
    fit: Fit | None
    draws: Any


@dataclass(frozen=True)
class Trial:
    """``fits`` are those to the real data, which give each refit its method and its start."""

    contest: Contest
    fits: Mapping[str, Fit]
    truths: Mapping[str, Truth]
    spoil: Spoil | None

    def __call__(self, task: tuple[str, int]) -> list[Outcome]:
        """For a truth and a seed, the outcomes of every model under one criterion after another."""
        truth, seed = task
        rng = np.random.default_rng(seed)
        with silenced():
            simulated = self.truths[truth](rng)
            response = self._spoilt(simulated.responses[truths.SAMPLE], rng)
            run = Run(int(rng.integers(2**31)), n_jobs=1, progressbar=False)
            refits = {name: _attempt(name, self._refitted, name, response, run) for name in self.contest.models}
            return [
                own for criterion in self.contest.criteria for own in self._judged(criterion, refits, simulated, run)
            ]

    def _spoilt(self, clean: Floats, rng: np.random.Generator) -> Floats:
        if self.spoil is None:
            return clean
        response = np.asarray(self.spoil(clean.copy(), rng), float)
        if response.shape != clean.shape or not np.isfinite(response).all():
            raise ValueError(f"spoil must return the whole response: {len(clean)} finite numbers.")
        return response

    def _refitted(self, name: str, shared: Floats, run: Run) -> _Refitted:
        contest = self.contest
        response = contest.to_own(name, shared)
        if not np.isfinite(response).all():
            raise FitError(f"A simulated response has no {contest.transform_of(name) or 'finite value'}.")
        model = Model._of(contest.models[name]._source.with_response(response))
        fit = self._fit(self.fits[name], model) if contest.needs_fits else None
        needs_draws = contest.of_draws and model.priors
        return _Refitted(
            model, fit, draw(model, {"log_likelihood": False} | contest.sampling(run)) if needs_draws else None
        )

    def _fit(self, real: Fit, model: Model) -> Fit:
        start = real._solution
        if start.tuning is not None:  # its constant is chosen from the data, and so must be again
            return model.fit(progressbar=False)
        problem = start.problem.with_response(model._source.subject.observations.rows.response)
        # A start that knows the clean data would flatter a robust estimator.
        is_cold = self.spoil is not None or not problem.fitted_as.is_likelihood
        return replace(real, model=model, flags=(), _solution=refit(start, problem, is_cold=is_cold))

    def _judged(
        self, criterion: str, refits: Mapping[str, _Refitted | FitError], simulated: Simulated, run: Run
    ) -> list[Outcome]:
        results = {
            name: own if isinstance(own, FitError) else _attempt(name, self.contest.cell, criterion, name, *own, run)
            for name, own in refits.items()
        }
        standing = Standing.of({name: own for name, own in results.items() if not isinstance(own, FitError)})
        has_winner = standing.ranked and not standing.is_unopposed
        best, simplest = choices(standing.ranked, self.contest.parameters) if has_winner else (None, None)

        def outcome(name: str, result: Any) -> Outcome:
            if isinstance(result, FitError):
                return Outcome(failure=str(result))
            note = standing.reasons.get(name, "")
            if isinstance(result, NotAvailable):
                return Outcome(note=note)
            try:
                error, bias = self._error_and_bias(criterion, name, result, refits[name], simulated)
            except (NotAvailable, FitError, Infeasible, np.linalg.LinAlgError) as reason:
                error = bias = np.nan
                note = note or f"It has no true error. {reason}"
            verdicts = name in standing.ranked, name == best, name == simplest, bool(result.flags)
            return Outcome(result.value, result.df, error, bias, *verdicts, note=note)

        return [outcome(*pair) for pair in results.items()]

    @np.errstate(all="ignore")
    def _error_and_bias(
        self, criterion: str, name: str, result: Criterion, refitted: Any, simulated: Simulated
    ) -> tuple[float, float]:
        contest = self.contest
        kind = truths.SAME_GROUPS if result.predicts == SAME_GROUPS else truths.NEW_GROUPS
        fresh = contest.to_own(name, simulated.responses[kind])
        if criterion in contest.of_draws:
            draws = arviz_adapter.groups_of(refitted.draws)["posterior"]
            errors = true_errors.of_draws(result, refitted.model._source, draws, fresh)
        else:
            errors = true_errors.of_fit(result, refitted.fit, fresh, contest.options_for(criterion, name))
        if name in contest.jacobians:
            errors = errors - 2 * result._units.summed(contest.jacobian_at(name, fresh).terms.mean(axis=0)).sum()
        error = float(errors.mean())
        if not np.isfinite(error):
            raise NotAvailable("It gives a fresh response no density.")
        is_restricted = criterion in MARGINAL and refitted.fit.method == "reml"
        if is_restricted or not (result.scale == DEVIANCE or result.name == "cv"):
            return error, np.nan
        # The sample's luck is zero on average, so taking it off removes only noise.
        luck = simulated.deviances[truths.SAMPLE] - simulated.deviances[kind].mean()
        return error, result.value - error - luck


def _attempt(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """A failure to fit takes the place of the result."""
    try:
        with explained("fit"):
            return concerning(name, function, *arguments)
    except (FitError, Infeasible) as error:
        return FitError(str(error))
