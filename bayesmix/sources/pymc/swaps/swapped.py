"""Apply a set of swaps to the model that the user wrote, and choose the back end for the result."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from bayesmix.components.assembly import assemble
from bayesmix.components.divergences import BASES, GammaDivergence
from bayesmix.components.errors import ErrorStructure
from bayesmix.components.families import Named
from bayesmix.components.family import Likelihood
from bayesmix.components.student_t import StudentT
from bayesmix.core.component import Use
from bayesmix.core.solution import Estimator
from bayesmix.formula.design import Design
from bayesmix.graph.distributions import is_known
from bayesmix.graph.gamma.estimator import GraphGamma
from bayesmix.graph.gamma.marginal import GammaGraphs
from bayesmix.sources.pymc.linear_form import LinearForm
from bayesmix.sources.pymc.read_model import ReadModel
from bayesmix.sources.pymc.swaps.draft import Draft
from bayesmix.sources.pymc.swaps.effects import swap_effects
from bayesmix.sources.pymc.swaps.linear import add_cluster_precisions, add_error_structure
from bayesmix.sources.pymc.swaps.priors import swap_prior
from bayesmix.sources.pymc.swaps.responses import family_name_of, swap_response
from bayesmix.structured.problem import Problem
from bayesmix.support.messages import check_choice, listing, warn, wherever
from bayesmix.support.pymc_adapter import censored_parts, kind_of


class Swaps(NamedTuple):
    """See `Model.replace`. A mapping goes by the graph's variables."""

    family: Likelihood | Mapping[str, Likelihood] | None = None
    effects: StudentT | Mapping[str, StudentT] | None = None
    errors: ErrorStructure | None = None
    priors: Mapping[str, Any] | None = None


class Linear(NamedTuple):
    """A graph as the structured solver takes it.

    Attributes
    ----------
    engine
        A reading whose form is exact. With t effects or a component that joins rows, it is of the graph without them.
    design, problem
        With all components.
    further
        The graph's names for the parameters that the problem has beyond that form's. None if the posterior has more
        than parameters to add, and so comes from the graph.
    """

    engine: ReadModel
    design: Design
    problem: Problem
    further: list[str] | None

    @property
    def form(self) -> LinearForm:
        assert self.engine.form is not None
        return self.engine.form


class Swapped(NamedTuple):
    """``engine`` reads the PyMC model. A ``divergence`` on the graph itself takes the place of its likelihood."""

    engine: ReadModel
    linear: Linear | None
    divergence: GammaDivergence | None = None

    @classmethod
    def of(cls, engine: ReadModel) -> "Swapped":
        """With no component but the graph's own."""
        if not (engine.form and engine.form.is_exact):
            return cls(engine, None)
        return cls(engine, Linear(engine, engine.form.first.design, engine.form.first.problem, []))

    def divergence_estimator(self) -> Estimator:
        assert self.divergence is not None
        base = BASES[self.divergence.base.name]
        graphs = GammaGraphs(self.engine, base, self.divergence.base.linked)
        self.divergence.check_has_levels(bool(graphs.factors))
        return self.divergence.estimator_by(partial(GraphGamma, self.engine, graphs=graphs))


def swapped(read: ReadModel, swaps: Swaps, column: Callable[[str], pd.Series]) -> Swapped:
    """``column`` gives a label for each row, by name."""
    families = _by_response(read, swaps.family)
    scored = _scored(read, families)
    family = families.get(scored[0])
    priors = dict(swaps.priors or {})
    uses: dict[Use, object] = {"effects": swaps.effects, "errors": swaps.errors, "priors": priors}
    for own, use in itertools.product(families.values(), wherever(uses)):
        own.require(use)

    # First the rows' own family, after which the graph may be linear. Then whatever a linear form could not show.
    draft = Draft(read)
    for name, own in families.items():
        swap_response(draft, name, own.given_effects)
    joins_rows = bool(swaps.errors) or any(own.is_by_cluster for own in families.values())
    goes_on = joins_rows or swaps.effects is not None
    for name in [name for name in priors if name in draft.model.named_vars or not goes_on]:
        swap_prior(draft, name, priors.pop(name))
    found = Swapped.of(draft.finished(scored))

    linear = _with_components(found.linear, family, swaps, column)
    if linear is None and isinstance(family, GammaDivergence):
        return Swapped(found.engine, None, family)
    if linear is None and (joins_rows or (family and not family.is_likelihood)):
        raise ValueError(
            f"{swaps.errors or family!r} needs a graph that a formula could state, and that of {listing(scored)} is "
            "not one: it needs normal effects by level, in a linear mean with one unknown sigma. "
            "family=StudentT(nu) and GammaDivergence() take any mean."
        )
    if not goes_on:
        return Swapped(found.engine, linear)

    draft = Draft(found.engine)
    further = None
    if swaps.effects is not None:
        are_all_t = swap_effects(draft, swaps.effects)
        linear = linear if are_all_t else None
    elif linear and isinstance(family, StudentT) and family.is_by_cluster:
        add_cluster_precisions(draft, linear.form, family)
    elif linear:
        further = add_error_structure(draft, linear.form, linear.problem)
    for name, prior in priors.items():
        swap_prior(draft, name, prior)
    return Swapped(draft.finished(scored), linear and linear._replace(further=further))


def _by_response(read: ReadModel, family: Likelihood | Mapping[str, Likelihood] | None) -> dict[str, Likelihood]:
    """Each family under the graph's name for its variable, which PyMC changes if that has missing values."""
    snapshot = read.snapshot
    names = {name.removesuffix("_observed"): name for name in snapshot.observed} | {n: n for n in snapshot.observed}
    if isinstance(family, Likelihood):
        if len(snapshot.scored) > 1:
            raise ValueError(
                f"The model has several responses, {listing(snapshot.scored)}. Name those that change, as in "
                f"family={{{snapshot.scored[0]!r}: ...}}."
            )
        family = {snapshot.scored[0]: family}
    found = {}
    for name, own in (family or {}).items():
        check_choice("observed variable", name, names)
        if isinstance(own, Named) and own.link != own.links[0]:
            raise ValueError(f"{name!r} keeps the mean that its graph gives it, so leave out the link {own.link!r}.")
        found[names[name]] = _with_own_base(read, names[name], own) if isinstance(own, GammaDivergence) else own
    return found


def _with_own_base(read: ReadModel, name: str, divergence: GammaDivergence) -> GammaDivergence:
    distribution = read.snapshot.observed[name].distribution
    if is_known(distribution) and family_name_of(distribution) in BASES:
        return divergence.with_default_base(family_name_of(distribution))
    is_normal = kind_of(censored_parts(distribution)[0]) in ("normal", "multivariate_normal")
    raise ValueError(
        f"The gamma-divergence is for a plain normal, Poisson, negative binomial or binomial response, and that of "
        f"{name!r} is {kind_of(distribution).replace('_', ' ')}. "
        + ("Use family=StudentT(nu)." if is_normal else "Use effects=StudentT(nu), or another family.")
    )


def _scored(read: ReadModel, families: Mapping[str, Likelihood]) -> list[str]:
    """What stands in for a likelihood has a scale of its own, so the criteria cannot add other responses to it."""
    scored = read.snapshot.scored
    standing_in = [name for name, own in families.items() if not own.is_likelihood]
    if not standing_in:
        return scored
    if unscored := [name for name in standing_in if name not in scored]:
        raise ValueError(f"{families[unscored[0]]!r} is for a scored response. Add {listing(unscored)} to observed=.")
    if len({repr(families[name]) for name in standing_in}) > 1:
        raise ValueError(f"A fit has one objective, so {listing(standing_in)} need the same robust family.")
    if set(standing_in) != set(scored):
        warn(
            f"The criteria now score only {listing(standing_in)}, and the other responses inform the fit through their "
            f"own likelihood. To compare, read the other models with observed={standing_in!r}."
        )
    return standing_in


def _with_components(
    linear: Linear | None, family: Likelihood | None, swaps: Swaps, column: Callable[[str], pd.Series]
) -> Linear | None:
    """With the components that its graph does not show. None if no formula would be the same model."""
    errors = swaps.errors
    effects = swaps.effects
    if linear is None or not (family or errors or effects):
        return linear
    # A formula's t effects have one scale for each level, and separate variables would each have their own.
    if isinstance(effects, Mapping) or (effects and any(len(own) > 1 for own in linear.form.first.members)):
        return None
    known = linear.form.known.family
    if family is None or family.given_effects.key != known.key:  # as when the graph has a link of its own
        if family and family.given_effects is not family:
            return None
        family = known
    columns = {name: column(name).reset_index(drop=True) for name in (errors.columns if errors else ())}
    design = replace(linear.design, extra_columns=columns)
    return linear._replace(design=design, problem=assemble(design, family, effects, errors, has_priors=False))
