"""What is to be compared: models that are seen to describe the same rows, the criteria, and their options."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from bayesmix.comparison.checks import align
from bayesmix.comparison.criteria_by_name import MARGINAL, OF_FITS, OwnCriterion, compute, name_of
from bayesmix.comparison.drawing import for_criteria
from bayesmix.comparison.jacobians import TRANSFORMS, Jacobian, on_one_scale
from bayesmix.comparison.leave_out import Sampled, check_can_score
from bayesmix.comparison.lfo import lfo_of
from bayesmix.comparison.logo import logo_of
from bayesmix.comparison.loo import loo_of, waic_of
from bayesmix.comparison.shared_labels import SharedLabels
from bayesmix.core.source import Subject
from bayesmix.criteria.criterion import Criterion
from bayesmix.model import Model, as_model, model_of
from bayesmix.results.fit import Fit
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.bambi_adapter import formulas_of, is_bambi_model
from bayesmix.support.messages import NotAvailable, listing, unknown, wherever
from bayesmix.support.parallel import Run

Criteria = Sequence[str | OwnCriterion] | str
Options = Mapping[str, Mapping[str, Any]]

_OF_DRAWS: dict[str, Callable[..., Criterion]] = {
    "waic": waic_of,
    "loo": loo_of,
    "logo": logo_of,
    "mwaic": partial(logo_of, method="waic"),
    "lfo": lfo_of,
}
CRITERIA = (*_OF_DRAWS, *OF_FITS)


class Contest:
    """The *shared* response is in the first model's order, and is the one that any transformed ones are of.

    Attributes
    ----------
    criteria, of_draws
        Each criterion by its name, and the names of those that need draws.
    subjects, jacobians
        What each model is a model of, with the shared response; and the Jacobians of those whose own is another.
    orders
        Each model's rows in the first one's order.
    parameters
        The names of each model's, with a:b and b:a spelt alike, so that nested models show as subsets.
    """

    def __init__(self, models: Mapping[str, Model], criteria: Criteria, options: Options | None) -> None:
        self.models = models
        self.criteria = {name_of(one, CRITERIA): one for one in ([criteria] if isinstance(criteria, str) else criteria)}
        self.of_draws = set(_OF_DRAWS) & set(self.criteria.values())
        self.options = options or {}
        if not self.criteria:
            raise ValueError("Name at least one criterion, such as 'caic'.")
        if "lfo" in self.of_draws and "time" not in self.options.get("lfo", {}):
            raise ValueError(
                "'lfo' needs the rows' times, as in options={'lfo': {'time': 'visit', 'group': 'patient'}}."
            )
        subjects = {name: model._source.subject for name, model in models.items()}
        self.subjects, self.jacobians = on_one_scale(subjects) if subjects else ({}, {})
        self.orders = align(self.subjects) if subjects else {}
        self.labels = SharedLabels({name: model._source for name, model in models.items()}, self.orders)
        self.parameters = {name: _parameter_set(subject) for name, subject in subjects.items()}

    @property
    def needs_fits(self) -> bool:
        return bool(set(self.criteria) - self.of_draws)

    def check_options(self, *, has_fitting: bool) -> None:
        steps = [*self.criteria, *wherever({"fit": has_fitting, "sample": self.of_draws})]
        for step in set(self.options) - set(steps):
            raise ValueError(unknown("step in options", step, steps))

    def sampling(self, run: Run) -> dict[str, Any]:
        """The keywords of `Model.sample`."""
        return for_criteria(run, self.options.get("sample", {}))

    def options_for(self, criterion: str, name: str) -> dict[str, Any]:
        own = self.labels.in_options(self.criteria[criterion], name, self.options.get(criterion, {}))
        if criterion == "cv":  # all on one scale
            own.setdefault("robust", not all(s.observations.fitted_as.is_likelihood for s in self.subjects.values()))
        return own

    def cell(
        self, criterion: str, name: str, model: Model, fit: Fit | None, draws: Any, run: Run
    ) -> Criterion | NotAvailable:
        """One model's criterion on the shared scale, or why it has none. The model may have another response."""
        options = self.options_for(criterion, name)
        try:
            if criterion in self.of_draws:
                check_can_score(model)
                result = _OF_DRAWS[criterion](Sampled(model, draws, self.sampling(run)), **options)
            else:
                assert fit is not None
                result = compute(self.criteria[criterion], fit, run._asdict(), options)
            if name not in self.jacobians:
                return result
            if criterion in MARGINAL and fit is not None and fit.method == "reml":
                raise NotAvailable("A REML likelihood has no Jacobian for its response. Fit with method='ml'.")
            return self.jacobian_at(name, model._source.subject.observations.rows.response).applied(result)
        except NotAvailable as reason:
            return reason

    def transform_of(self, name: str) -> str:
        return self.jacobians[name].transform if name in self.jacobians else ""

    def jacobian_at(self, name: str, own_responses: Floats) -> Jacobian:
        transform = self.transform_of(name)
        return Jacobian.at(transform, TRANSFORMS[transform].inverse(own_responses), self.subjects[name].observations)

    @np.errstate(all="ignore")
    def to_shared(self, name: str, responses: Floats) -> Floats:
        """From a model's own responses, which run along the last axis."""
        return TRANSFORMS[self.transform_of(name)].inverse(responses[..., self.orders[name]])

    @np.errstate(all="ignore")
    def to_own(self, name: str, responses: Floats) -> Floats:
        return TRANSFORMS[self.transform_of(name)].forward(responses[..., np.argsort(self.orders[name])])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"criteria": cloudpickle.dumps(self.criteria)}  # the user's own may be local functions

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, criteria=cloudpickle.loads(state["criteria"]))


def _parameter_set(subject: Subject) -> frozenset[str]:
    names = subject.parameters
    return frozenset(re.sub(r"[\w.]+(:[\w.]+)+", lambda match: ":".join(sorted(match[0].split(":"))), n) for n in names)


def concerning(name: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call the function, and let any error say which model it concerns."""
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        error.add_note(f"This concerns the model {name!r}.")
        raise


def by_name(models: Any, caller: str) -> dict[str, Any]:
    """Models, fits and bare posteriors."""
    is_named = isinstance(models, Mapping) and not arviz_adapter.is_container(models)
    items = list(models.values()) if is_named else models
    if not isinstance(items, list | tuple) or not items:
        raise TypeError(f"{caller} takes a dict or a list of at least one model or fit.")
    keys = [str(name) for name in models] if is_named else [""] * len(items)
    read = [concerning(key, as_model, item) if key else as_model(item) for key, item in zip(keys, items, strict=True)]
    for item in read:
        if not isinstance(item, Model | Fit) and not (is_named and arviz_adapter.groups_of(item)):
            raise TypeError(f"{caller} takes models and fits, not {type(item).__name__}. Name a posterior in a dict.")
    names = keys if is_named else list(map(_formula_of, items, read))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several models are called {listing(repeated)}. Name them in a dict.")
    return dict(zip(names, read, strict=True))


def _formula_of(given: Any, read: Model | Fit) -> str:
    return "; ".join(formulas_of(given)) if is_bambi_model(given) else model_of(read).formula
