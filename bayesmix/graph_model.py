"""Read a user's PyMC model."""

from collections.abc import Sequence

import pymc as pm

from bayesmix.graph.estimator import Engine
from bayesmix.graph.marginal import MAX_PARAMETERS
from bayesmix.model import Model
from bayesmix.sources.pymc.source import GraphSource
from bayesmix.support.bambi_adapter import bambi_graph, column_means, is_bambi_model
from bayesmix.support.messages import listing, suggests_keywords, warn
from bayesmix.support.pymc_adapter import own_copy


@suggests_keywords
def from_pymc(
    pm_model: pm.Model, random_effects: Sequence[str] | None = None, observed: Sequence[str] | None = None
) -> Model:
    """Read a PyMC model, so that it fits, samples and compares like a `Model`. The model itself is not changed.

    Its random effects are integrated out by Laplace's method. ML and REML ignore the priors on the other variables,
    and MAP uses them. Print the result to see each variable's role, and why it has it.

    A model that a formula could state goes to the fast solver. Any other, and every MAP fit, uses the graph's own
    Hessian, and starts from the model's initial values.

    Parameters
    ----------
    pm_model
        A `pymc.Model`, or a Bambi model.
    random_effects
        The names of the free variables to integrate out, in place of the guess.
    observed
        The names of the observed variables that the criteria score; by default all. The others still inform the fit.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as graph:
    ...     school = pm.Normal("school", pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 10), shape=4)
    ...     y = pm.Normal("y", school, [15, 10, 16, 11], observed=[28, 8, -3, 7])
    >>> bmx.from_pymc(graph).random_effects
    ['school']
    """
    means = None
    if is_bambi := is_bambi_model(pm_model):
        pm_model, means = bambi_graph(pm_model), column_means(pm_model)
    if not isinstance(pm_model, pm.Model):
        raise TypeError(f"from_pymc takes a PyMC or Bambi model, not {type(pm_model).__name__}.")
    chosen, scored = (
        [names] if isinstance(names, str) else names and list(names) for names in (random_effects, observed)
    )
    engine = Engine(own_copy(pm_model), chosen, scored)
    roles, source = engine.roles, GraphSource(engine, means, pm_model)
    for doubt in roles.doubts:
        warn(doubt)
    if roles.long and chosen is None and not is_bambi:
        warn(
            f"{listing(roles.long)} has a constant prior, so each entry is estimated freely. To integrate it out, pass "
            f"random_effects={roles.effects + roles.long!r}. To keep it so, pass random_effects={roles.effects!r}."
        )
    if not source.linear and sum(engine.graph.start[name].size for name in engine.graph.others) <= MAX_PARAMETERS:
        marginal = engine.marginal("ml")  # so that a graph outside the scope is refused now
        if marginal.has_moving_constant:
            warn(
                f"The prior of {listing(marginal.unnormalized)} lacks a constant that depends on other variables. Fits "
                "restore it, but sampling does not. Multiply an effect of unit scale by its SD instead."
            )
    return Model._of(source)
