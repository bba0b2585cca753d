"""Give an observed variable another family. It keeps its mean, and any dispersion that both families have."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from bayesmix.components.family import Likelihood
from bayesmix.components.family_names import FAMILIES
from bayesmix.components.student_t import StudentT
from bayesmix.core.kernel import Rows
from bayesmix.formula.response import Response
from bayesmix.graph.distributions import Observation, is_readable, read_observation
from bayesmix.numerics.derivatives.graph_tools import evaluated
from bayesmix.sources.pymc.swaps.draft import Draft
from bayesmix.support.arrays import Tensor
from bayesmix.support.messages import listing
from bayesmix.support.pymc_adapter import arguments_of, censored_parts, inflated_parts, kind_of, with_size_of
from bayesmix.support.pytensor_adapter import rewired, with_dims_of

_FAMILY_OF_KIND = {"normal": "gaussian", "t": "gaussian", "negative_binomial": "negativebinomial"}


def family_name_of(distribution: Tensor) -> str:
    return _FAMILY_OF_KIND.get(kind_of(distribution), kind_of(distribution))


def swap_response(draft: Draft, name: str, family: Likelihood) -> None:
    """PyMC splits a response that has gaps in two, and its missing values get the same family."""
    shown = name.removesuffix("_observed")
    twins = [own for own in (name, f"{shown}_unobserved") if own in draft.model.named_vars]
    added: dict[str, Tensor] = {}
    for twin in twins:
        old, limits = censored_parts(draft.distribution(twin))
        if kind_of(old) == "multivariate_normal":
            new = _for_vectors(draft, shown, old, family, added)
        else:
            observation = _read(shown, old, family)
            if twin == name:
                _check_data(draft, name, family)
            new = _at_mean(draft, name, observation, family, added)
        new = with_size_of(inflated_parts(old)[0], new)
        draft.put(twin, pm.Censored.dist(new, *limits) if limits else new)


def _read(name: str, distribution: Tensor, family: Likelihood) -> Observation:
    """A distribution by its mean, once it is seen to have the family's support."""
    base, psi = inflated_parts(distribution)
    kind = kind_of(base)
    if not is_readable(base):
        raise ValueError(
            f"The distribution of {name!r}, {kind}, is none of the named families, so it has no mean to keep. Write "
            "the other model in PyMC."
        )
    support = FAMILIES[family_name_of(base)]().support
    if family.support != support:
        suitable = [repr(other) for other, make in FAMILIES.items() if make().support == support]
        suitable += ["StudentT(nu)"] * (StudentT().support == support)
        raise ValueError(
            f"{name!r} holds {support}, and {family.name} is for {family.support}. It takes {', '.join(suitable)}."
        )
    observation = read_observation(base)
    return observation if psi is None else observation._replace(dispersion=observation.dispersion | {"psi": psi})


def _check_data(draft: Draft, name: str, family: Likelihood) -> None:
    """Successes must suit the family's number of trials."""
    if family.support != "successes":
        return
    distribution, data = draft.read.snapshot.observed[name]
    trials = _read(name, censored_parts(distribution)[0], family).trials
    trials = np.broadcast_to(1 if trials is None else evaluated(trials, draft.read.snapshot.examples), data.shape)
    family.observe(Response(name, data.ravel(), None if (trials == 1).all() else 1.0 * trials.ravel(), None, None))


def _at_mean(draft: Draft, name: str, old: Observation, family: Likelihood, added: dict[str, Tensor]) -> Tensor:
    kept = {
        own: old.dispersion[own]
        for own, parameter in family.parameters.items()
        if own in old.dispersion and not parameter.is_degrees
    }
    new = {own: parameter for own, parameter in family.parameters.items() if own not in kept | added}
    added |= draft.add_parameters(new, name, lambda: float(draft.read.snapshot.observed[name].data.std()))
    rows = Rows(np.ones(()), pt.as_tensor(1 if old.trials is None else old.trials), np.ones(()), np.ones(()))
    mean = _free_of_dispersion(draft, old.mean if "float" in old.mean.dtype else 1.0 * old.mean)
    if family.link == "identity":
        return family.as_distribution(mean, rows, kept | added)
    # The family takes a predictor. Wherever it only turns that back into the mean, it gets the user's own.
    predictor = mean.type()
    distribution = family.as_distribution(predictor, rows, kept | added)
    unlinked = family.inverse_link(predictor)
    means = {own: mean for own in ancestors([distribution]) if own.owner and equal_computations([own], [unlinked])}
    return rewired(distribution, means | {predictor: family.linked(mean)})


def _free_of_dispersion(draft: Draft, mean: Tensor) -> Tensor:
    """PyMC mixes some dispersions into its arguments, and they cancel in the mean. Any value will then do."""
    snapshot = draft.read.snapshot
    roles = draft.read.roles
    held = {variable: variable for variable in draft.model.free_RVs}
    for name in set(roles.dispersion) - set(roles.covariance):
        variable = draft.model[name]
        value = pt.as_tensor(snapshot.examples[snapshot.variables[name].symbol].astype(variable.dtype))
        held[variable] = with_dims_of(variable, value)
    return rewired(mean, held)


def _for_vectors(draft: Draft, name: str, old: Tensor, family: Likelihood, added: dict[str, Tensor]) -> Tensor:
    if family.key == FAMILIES["gaussian"]().key:
        return old
    if not isinstance(family, StudentT):
        raise ValueError(f"{name!r} is multivariate normal, and takes only {listing(['gaussian'])} or StudentT(nu).")
    if old.ndim == 1:
        raise ValueError(
            f"{name!r} is one multivariate normal draw, so a t would scale it whole, and resist no outlier. Give it a "
            "latent mean, as pm.gp.Latent does, and normal errors around that."
        )
    added |= draft.add_parameters({own: tail for own, tail in family.tails.items() if own not in added}, name)
    mean, covariance = arguments_of(old)
    return pm.MvStudentT.dist(family.degrees(list(added.values())), mu=mean, scale=covariance)
