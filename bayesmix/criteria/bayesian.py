"""WAIC and leave-out criteria, from each unit's log-density in each draw."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.core.posterior import BOOTSTRAP, FREQUENCY, SEQUENTIAL
from bayesmix.core.units import Units
from bayesmix.criteria.criterion import SAME_GROUPS, Criterion
from bayesmix.inference.leave_out.scores import Scores
from bayesmix.inference.monte_carlo import batch_means_error, log_mean
from bayesmix.inference.psis import tail_length
from bayesmix.inference.term_store import in_blocks
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS, flat, n_draws_of
from bayesmix.support.messages import NotAvailable, check_choice, listing, suggests_keywords, warn, wherever

DEPENDENT = {
    "waic": "With correlated errors, WAIC predicts each row from the earlier rows of its series.",
    "loo": "With correlated errors, LOO predicts each row from all others, so it is lower than cAIC and WAIC.",
}
_APPROXIMATE = "The draws come from a normal approximation to the posterior."
_NO_TERMS = "{} needs at least two draws, and a finite log-likelihood in every one."
_LARGEST_RHAT = 1.05  # beyond which the chains plainly disagree
_LARGEST_VARIANCE = 0.4  # Vehtari, Gelman and Gabry (2017)
_HEAVY_TAIL = 0.5  # the Pareto k beyond which weights have no variance
_MANY_DRAWS = 2000  # The integrated sampler's own, stricter check then holds for the chains that the user sees


class Scored(NamedTuple):
    """What is scored, and by which draws. ``kind`` is the units' name in the plural."""

    groups: ArvizGroups
    index: pd.Index
    kind: str
    units: Units
    notes: tuple[str, ...] = ()

    @property
    def copies(self) -> Floats:
        return np.ones(len(self.index)) if self.units.copies is None else self.units.copies

    def flags(self, values: Floats, limit: float, fault: str) -> tuple[str, ...]:
        """Name the units whose value is above the limit, the worst first."""
        worst = np.argsort(-values, kind="stable")[: np.sum(values > limit)]
        kind, verb = (self.kind.removesuffix("s"), "has") if len(worst) == 1 else (self.kind, "have")
        return wherever({f"{len(worst)} {kind} {verb} {fault}: {kind} {listing(self.index[worst])}.": len(worst)})


@suggests_keywords
def waic(posterior: Any, *, var_name: str | None = None) -> Criterion:
    """The widely applicable information criterion (Watanabe, 2010).

    Parameters
    ----------
    posterior
        What `Model.sample` returns, or any ArviZ object with a ``log_likelihood`` group.
    var_name
        The observed variable, if there are several.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> round(bmx.waic(model.sample(method="integrated", random_seed=1)).value, 1)
    1769.0
    """
    scored, values = stored_terms(posterior, var_name, "waic")
    return waic_of(scored, in_blocks(values, scored.copies))


def waic_of(scored: Scored, blocks: Iterable[Floats]) -> Criterion:
    """``blocks`` are as for `Scores`."""
    fits, variances = np.empty((2, len(scored.index)))
    influence = np.zeros(1)
    start = 0
    for (terms,) in blocks:
        if terms.shape[1] < 2 or not np.isfinite(terms).all():
            raise ValueError(_NO_TERMS.format("waic"))
        units = slice(start, start + len(terms))
        squares = (terms - terms.mean(axis=1, keepdims=True)) ** 2
        fits[units] = log_mean(terms.T)
        variances[units] = squares.sum(axis=1) / (terms.shape[1] - 1)
        influence = influence + scored.copies[units] @ (np.exp(terms - fits[units, None]) - squares)
        start = units.stop
    fault = f"a posterior variance above {_LARGEST_VARIANCE}, where leaving out is safer than WAIC"
    flags = scored.flags(variances, _LARGEST_VARIANCE, fault)
    rest = {"method": "waic", "mc_se": batch_means_error(influence), "_n_draws": len(influence)}
    return _of_draws("waic", scored, fits - variances, fits, flags, **rest)


def plain_loo(posterior: Any, var_name: str | None = None, copies: Floats | None = None) -> Criterion:
    """Pareto-smoothed importance sampling of the stored log-likelihood (Vehtari et al., 2017), as ArviZ does it."""
    scored, values = stored_terms(posterior, var_name, "loo", copies)
    efficiency = arviz_adapter.relative_efficiency(scored.groups.get("posterior"))
    n_tail = arviz_adapter.rounded_tail(tail_length(len(values), efficiency))
    scores = Scores.of(in_blocks(values, scored.copies), scored.copies, np.inf, n_tail)
    return of_scores("loo", scored, scores, method="loo", is_plain=True)


def of_scores(name: str, scored: Scored, scores: Scores, *, is_plain: bool, **rest: Any) -> Criterion:
    """``is_plain`` says that the effects were reweighted, and not integrated out."""
    fault = f"a Pareto k above {scores.good_k:.2f}, which makes a term unreliable"
    remedy = "Give the model as well as its draws, with refit=True." if is_plain else "Try refit=True."
    flags = tuple(f"{flag} {remedy}" for flag in scored.flags(scores.pareto_k, scores.good_k, fault))
    rest |= {"mc_se": scores.mc_se, "_n_draws": scores.n_draws, "_pareto_k": scores.pareto_k}
    if is_plain:
        # Where its weights have a heavy tail, plain PSIS can miss as much again as the penalty that it finds.
        penalties = 2 * scored.copies * (scores.fits - scores.elpd)
        rest |= {"_is_plain": True, "_optimism": float(penalties[scores.pareto_k > _HEAVY_TAIL].sum())}
    return _of_draws(name, scored, scores.elpd, scores.fits, flags, **rest)


def stored_terms(
    posterior: Any, var_name: str | None, caller: str, copies: Floats | None = None
) -> tuple[Scored, Floats]:
    """The terms are draws by points. ``copies`` are the model's, for draws that do not record them."""
    if not arviz_adapter.is_container(posterior):
        raise TypeError(f"{caller} takes a posterior, such as model.sample() returns, not {type(posterior).__name__}.")
    groups = arviz_adapter.groups_of(posterior)
    if "posterior" in groups and groups["posterior"].attrs.get("bayesmix_method") == BOOTSTRAP:
        raise NotAvailable(
            f"These are bootstrap estimates, not posterior draws, so they give no {caller}. Use caic or cv."
        )
    if "log_likelihood" not in groups:
        raise ValueError(f"{caller} needs a log_likelihood group. Add one with pymc.compute_log_likelihood.")
    names = [str(name) for name in groups["log_likelihood"].data_vars]
    if var_name is None and len(names) != 1:
        raise ValueError(f"Choose one of the observed variables {listing(names)} with var_name=.")
    name = names[0] if var_name is None else var_name
    check_choice("observed variable", name, names)
    stored = groups[SEQUENTIAL if caller == "waic" and SEQUENTIAL in groups else "log_likelihood"]
    array = stored[name].transpose(*SAMPLE_DIMS, ...)
    values = flat(stored, name)
    if len(values) < 2 or not np.isfinite(values.sum()):
        raise ValueError(_NO_TERMS.format(caller))
    if array.ndim == len(SAMPLE_DIMS):
        raise ValueError(f"{caller} needs a log-likelihood for each row. Pass these draws to compare, as posteriors=.")
    index = array.get_index(array.dims[2]).rename(None) if array.ndim == 3 else pd.RangeIndex(values.shape[1])
    if FREQUENCY in array.coords:
        copies = array[FREQUENCY].to_numpy()
    units = Units(copies=copies if copies is not None and len(copies) == len(index) else None)
    return Scored(groups, index, "points", units, wherever({DEPENDENT[caller]: SEQUENTIAL in groups})), values


def _of_draws(name: str, scored: Scored, elpd: Floats, fits: Floats, flags: tuple[str, ...], **rest: Any) -> Criterion:
    """A criterion from its terms, with whatever the sampler had to say."""
    flags = _sampler_flags(scored.groups) + flags
    attributes = scored.groups["posterior"].attrs if "posterior" in scored.groups else {}
    for flag in flags:
        warn(flag)
    note = str(attributes.get("bayesmix_note", ""))
    pointwise = pd.Series(-2 * scored.copies * elpd, scored.index, name=name)
    return Criterion(
        name=name,
        value=float(pointwise.sum()),
        df=float(scored.copies @ (fits - elpd)),
        loglik=float(scored.copies @ fits),
        n_obs=len(elpd),
        pointwise=pointwise,
        flags=flags,
        notes=wherever({_APPROXIMATE: attributes.get("bayesmix_method") == "laplace", note: note}) + scored.notes,
        _units=scored.units,
        **{"predicts": SAME_GROUPS, **rest},
    )


def _sampler_flags(groups: ArvizGroups) -> tuple[str, ...]:
    if "posterior" not in groups:
        return _divergence_flags(groups)
    draws = groups["posterior"]
    flags = wherever({draws.attrs.get("bayesmix_flag", ""): "bayesmix_flag" in draws.attrs}) + _divergence_flags(groups)
    if draws.attrs.get("bayesmix_method") == "integrated" and n_draws_of(draws) >= _MANY_DRAWS:
        return flags
    rhats = arviz_adapter.rhats(draws).sort_values(ascending=False)
    names = listing(rhats.index[rhats > _LARGEST_RHAT])
    return flags + wherever(
        {f"The chains have not mixed: R-hat reaches {rhats.max():.2f}, for {names}. Take more draws.": names}
    )


def _divergence_flags(groups: ArvizGroups) -> tuple[str, ...]:
    count = int(groups["sample_stats"]["diverging"].sum()) if "diverging" in groups.get("sample_stats", ()) else 0
    return wherever({f"{count} draws diverged. Sample again with a higher target_accept.": count})
