"""What LOO, LOGO and LFO share: the draws, the scores of any sets of rows, and refits where those are in doubt."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.comparison.checks import checked_posterior
from bayesmix.comparison.drawing import draw, for_criteria
from bayesmix.core.units import Units
from bayesmix.criteria.bayesian import Scored
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.inference.leave_out.calibration import Calibration
from bayesmix.inference.leave_out.scores import Scores
from bayesmix.inference.leave_out.sets import Sets
from bayesmix.inference.leave_out.terms import Terms
from bayesmix.inference.psis import reliable_k
from bayesmix.model import Model, model_of
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Integers
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import n_draws_of
from bayesmix.support.messages import NotAvailable, check_number, wherever
from bayesmix.support.parallel import Run
from bayesmix.support.progress import when_slow

_NOT_INTEGRATED = "The effects are too closely tied to be integrated out, so this is plain PSIS."


class Sampled(NamedTuple):
    """A model, draws that are known to be its own, and the keywords with which to sample it again."""

    model: Model
    posterior: Any
    sampling: Mapping[str, Any]

    @property
    def groups(self) -> ArvizGroups:
        if not arviz_adapter.is_container(self.posterior):
            raise TypeError(f"posterior must be what sample() returns, not {type(self.posterior).__name__}.")
        return arviz_adapter.groups_of(self.posterior)


def model_with_posterior(given: Any, caller: str) -> Model:
    model = model_of(given)
    if not isinstance(model, Model):
        raise TypeError(f"{caller} takes a Model, not {type(model).__name__}. Pass its draws as posterior=.")
    check_can_score(model)
    return model


def check_can_score(model: Model) -> None:
    """Raise unless the model has draws, and terms for them to score."""
    if not model.priors:
        raise NotAvailable("This estimator has no posterior. Use cv.")
    vectors = model._source.posterior.vectors
    if vectors is not None and not vectors.any():
        raise NotAvailable("The response is one vector, so no part of it can be scored or left out. Use maic.")


def with_draws(
    score: Callable[[Sampled], Criterion], model: Model, posterior: Any, sample: Mapping[str, Any] | None, run: Run
) -> Criterion:
    """Score the user's draws, or else new ones."""
    sampling = for_criteria(run, sample or {})
    if posterior is None:
        posterior = draw(model, sampling | {"log_likelihood": False})
    else:
        posterior = checked_posterior("posterior", model, posterior)
    with when_slow("Leaving out", run.progressbar):
        return score(Sampled(model, posterior, sampling))


class LeftOut:
    """A model's draws, with some sets of its rows left out."""

    def __init__(self, sampled: Sampled, sets: Sets) -> None:
        self._model = sampled.model
        self._sampling = sampled.sampling
        self._groups = sampled.groups
        source = sampled.model._source
        if "posterior" not in self._groups:
            raise NotAvailable("There are no draws of the parameters.")
        self.draws = self._groups["posterior"]
        if n_draws_of(self.draws) < 2:
            raise ValueError("Leaving rows out needs at least two draws.")
        vectors = source.posterior.vectors
        self._of_entries = slice(None) if vectors is None else vectors
        self.sets = sets.of_vectors(vectors)
        self.terms = Terms(source, self.sets, self.draws)
        self.is_plain = not self.terms.is_integrated
        self._refits: list[tuple[xr.Dataset, Integers]] = []

    def threshold(self, refit: bool | float) -> float:
        """The Pareto k above which a unit is refitted."""
        if isinstance(refit, bool):
            return reliable_k(n_draws_of(self.draws)) if refit else np.inf
        return check_number("refit", refit)

    def scores(self, threshold: float) -> Scores:
        return Scores.of(self.terms.blocks(), self.sets.unit_copies, threshold)

    def refit(self, scores: Scores, threshold: float, sampling: Mapping[str, Any] | None = None) -> None:
        """Sample again without each doubtful set. The new draws serve the later sets of its line, while they can."""
        sets = self.sets
        lines = sets.lines[sets.leaders]
        steps = sets.steps[sets.leaders]
        keywords = {**(sampling or self._sampling), "log_likelihood": False, "progressbar": False}
        while scores.doubtful:
            units = np.array(sorted(scores.doubtful, key=lambda unit: (lines[unit], steps[unit])))
            reduced = self._model._source.with_counts(sets.counts_without(units[0])[self._of_entries])
            draws = arviz_adapter.groups_of(draw(Model._of(reduced), keywords))["posterior"]
            peers = units[lines[units] == lines[units[0]]]
            self._refits.append((draws, scores.refit(peers, self.terms.refitted(draws, peers), threshold)))

    def calibration(self) -> Calibration:
        seed = int(np.random.default_rng(copy.deepcopy(self._sampling["random_seed"])).integers(2**63))
        return Calibration(self._model._source, self.sets, self.draws, self._refits, seed)

    def scored(self, name: str, index: pd.Index, kind: str, *notes: str, clusters: Any = None) -> Scored:
        """For the criterion of this ``name``. ``index`` labels the units."""
        n_refits = len(self._refits)
        refitted = f"Where a Pareto k of {label(name)} was high, the model was sampled again ({n_refits} in all)."
        own = wherever({refitted: n_refits, _NOT_INTEGRATED: self.is_plain})
        units = Units(self.sets.units[self._of_entries], self.sets.unit_copies, clusters)
        return Scored(self._groups, index, kind, units, own + notes)


def term_labels(model: Model) -> pd.Index:
    """Those of the rows, or of the vectors if the response has such."""
    subject = model._source.subject
    vectors = model._source.posterior.vectors
    if vectors is None:
        return subject.index
    first = pd.Index(next(iter((subject.axes or {}).values()), ()), tupleize_cols=False)
    return first if len(first) == vectors.max() + 1 else pd.RangeIndex(vectors.max() + 1)
