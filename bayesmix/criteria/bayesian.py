"""WAIC and leave-one-out cross-validation, from posterior draws."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.core.posterior import BOOTSTRAP, SEQUENTIAL
from bayesmix.criteria.criterion import SAME_GROUPS, Criterion
from bayesmix.inference.monte_carlo import batch_means_error, log_mean
from bayesmix.inference.psis import Psis, leave_out, tail_length
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS
from bayesmix.support.messages import NotAvailable, check_choice, listing, suggests_keywords, warn, wherever

DEPENDENT = {
    "waic": "With correlated errors, WAIC predicts each row from the earlier rows of its series.",
    "loo": "With correlated errors, LOO predicts each row from all others, so it is lower than cAIC and WAIC.",
}
_APPROXIMATE = "The draws come from a normal approximation to the posterior."
_BLOCK = 1_000_000  # terms that are smoothed at a time
_LARGEST_RHAT = 1.05  # beyond which the chains plainly disagree
_LARGEST_VARIANCE = 0.4  # Vehtari, Gelman and Gabry (2017)


class Sample(NamedTuple):
    groups: ArvizGroups
    values: Floats  # draws by points
    index: pd.Index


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
    return waic_of(stored_terms(posterior, var_name, "waic"), "points")


def waic_of(sample: Sample, units: str) -> Criterion:
    variances = sample.values.var(axis=0, ddof=1)
    n_high = int(np.sum(variances > _LARGEST_VARIANCE))
    flag = f"{units} have a posterior variance above {_LARGEST_VARIANCE}, where leaving out is safer than WAIC."
    return _of_sample("waic", sample, log_mean(sample.values) - variances, wherever({f"{n_high} {flag}": n_high}), None)


def plain_loo(posterior: Any, var_name: str | None = None) -> Criterion:
    """Pareto-smoothed importance sampling of the stored log-likelihood (Vehtari et al., 2017)."""
    sample = stored_terms(posterior, var_name, "loo")
    return psis_criterion(sample, plain_psis(sample), "points")


def plain_psis(sample: Sample) -> Psis:
    efficiency = arviz_adapter.relative_efficiency(sample.groups.get("posterior"))
    n_draws, n_points = sample.values.shape
    n_tail = arviz_adapter.rounded_tail(tail_length(n_draws, efficiency))
    blocks = np.array_split(sample.values, min(n_points, 1 + sample.values.size // _BLOCK), axis=1)
    parts = [leave_out(np.ascontiguousarray(block.T), n_tail)[0] for block in blocks]
    return Psis(joined(part.elpd for part in parts), joined(part.pareto_k for part in parts), parts[0].good_k)


def psis_criterion(sample: Sample, psis: Psis, units: str) -> Criterion:
    return _of_sample("loo", sample, psis.elpd, pareto_flags(psis, units), psis)


def pareto_flags(psis: Psis, units: str) -> tuple[str, ...]:
    n_high = int(np.sum(~(psis.pareto_k <= psis.good_k)))
    return wherever(
        {f"{n_high} {units} have a Pareto k above {psis.good_k:.2f}, so their terms are unreliable.": n_high}
    )


def stored_terms(posterior: Any, var_name: str | None, caller: str) -> Sample:
    groups = arviz_adapter.groups_of(posterior)
    if groups is None:
        raise TypeError(f"{caller} takes a posterior, such as model.sample() returns, not {type(posterior).__name__}.")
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
    array = groups[SEQUENTIAL if caller == "waic" and SEQUENTIAL in groups else "log_likelihood"][name].transpose(
        *SAMPLE_DIMS, ...
    )
    values = array.to_numpy().reshape(array.shape[0] * array.shape[1], -1)
    if len(values) < 2 or not np.isfinite(values).all():
        raise ValueError(f"{caller} needs at least two draws, and a finite log-likelihood in every one.")
    if array.ndim == len(SAMPLE_DIMS):
        raise ValueError(f"{caller} needs a log-likelihood for each row. Pass these draws to compare, as posteriors=.")
    index = array.get_index(array.dims[2]).rename(None) if array.ndim == 3 else pd.RangeIndex(values.shape[1])
    return Sample(groups, values, index)


def _of_sample(name: str, sample: Sample, elpd: Floats, flags: tuple[str, ...], psis: Psis | None) -> Criterion:
    terms = pd.Series(elpd, sample.index)
    loglik = float(log_mean(sample.values).sum())
    notes = wherever({DEPENDENT[name]: SEQUENTIAL in sample.groups})
    rest = {"mc_se": _monte_carlo_error(name, sample), "_n_draws": len(sample.values), "_psis": psis}
    return of_draws(name, sample.groups, terms, loglik, flags, notes, method=name, **rest)


def of_draws(
    name: str,
    groups: ArvizGroups,
    elpd: pd.Series,
    loglik: float,
    flags: tuple[str, ...],
    notes: tuple[str, ...],
    **rest: Any,
) -> Criterion:
    """A criterion from its terms, with whatever the sampler had to say."""
    flags = _sampler_flags(groups) + flags
    attributes = groups["posterior"].attrs if "posterior" in groups else {}
    for flag in flags:
        warn(flag)
    note = str(attributes.get("bayesmix_note", ""))
    return Criterion(
        name=name,
        value=-2 * float(elpd.sum()),
        df=loglik - float(elpd.sum()),
        loglik=loglik,
        n_obs=len(elpd),
        predicts=SAME_GROUPS,
        pointwise=(-2 * elpd).rename(name),
        flags=flags,
        notes=wherever({_APPROXIMATE: attributes.get("bayesmix_method") == "laplace", note: note}) + notes,
        **rest,
    )


def _monte_carlo_error(name: str, sample: Sample) -> float | None:
    """Linearise the criterion in the draws."""
    values = sample.values
    if name == "waic":
        influence = len(values) * special.softmax(values, axis=0) - (values - values.mean(axis=0)) ** 2
    else:
        influence = -len(values) * special.softmax(-values, axis=0)
    return batch_means_error(influence.sum(axis=1))


def _sampler_flags(groups: ArvizGroups) -> tuple[str, ...]:
    attributes = groups["posterior"].attrs if "posterior" in groups else {}
    flags = [attributes["bayesmix_flag"]] if "bayesmix_flag" in attributes else []
    if "diverging" in groups.get("sample_stats", ()) and (count := int(groups["sample_stats"]["diverging"].sum())):
        flags.append(f"{count} draws diverged. Sample again with a higher target_accept.")
    is_checked = attributes.get("bayesmix_method") == "integrated"  # more strictly, as it sampled
    if (
        "posterior" in groups
        and not is_checked
        and (rhat := arviz_adapter.largest_rhat(groups["posterior"])) > _LARGEST_RHAT
    ):
        flags.append(f"The chains have not mixed: R-hat reaches {rhat:.2f}. Take more draws.")
    return tuple(flags)
