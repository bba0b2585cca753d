"""A comparison's method in words, with its citations, as a paper would state it."""

from bayesmix.comparison.result import Comparison
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.results.fit import Fit
from bayesmix.support import arviz_adapter
from bayesmix.support.labels import n_draws_of

_LEFT_OUT = "by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)"
_CRITERIA = {
    "maic": "Akaike's (1973) criterion of the likelihood with the random effects integrated out",
    "bic": "Schwarz's (1978) criterion of the likelihood with the random effects integrated out",
    "caic": "the conditional AIC (Vaida and Blanchard, 2005)",
    "waic": "the widely applicable information criterion (Watanabe, 2010)",
    "mwaic": "Watanabe's (2010) criterion of whole groups, with their effects integrated out",
    "loo": f"leave-one-out cross-validation {_LEFT_OUT}",
    "logo": f"leave-one-group-out cross-validation {_LEFT_OUT}",
    "lfo": "leave-future-out cross-validation (Bürkner, Gabry and Vehtari, 2020)",
    "cv": "K-fold cross-validation of the point predictions",
    "robust_aic": "a robust AIC (Tharmaratnam, 2011)",
}
_PENALTIES = {
    "conventional": "the trace of the hat matrix",
    "small_sample": "the trace of the hat matrix with Hurvich and Tsai's (1989) correction",
    "analytic": "the derivative of the fitted values (Greven and Kneib, 2010)",
    "derivative": "the derivative of the fitted values in the working response",
    "yu_yau": "that of Yu and Yau (2012)",
    "calibrated": "calibrated by a parametric bootstrap",
    "numeric": "a numerical derivative (Liang, Wu and Zou, 2008)",
    "stein": "Stein's (Säfken et al., 2014)",
    "covariance": "Efron's (2004) covariance penalty",
    "cluster_bootstrap": "Overholser's bootstrap of clusters",
}
_SAMPLERS = {
    "nuts": "the No-U-Turn sampler (Hoffman and Gelman, 2014)",
    "integrated": "bayesmix's integrated sampler",
    "laplace": "a normal approximation",
}
_ROBUST = {
    "GammaDivergence": "The gamma-divergence is that of Sugasawa, Hui and Welsh.",
    "SEstimator": "The S-estimator is that of Tharmaratnam and Claeskens (2011).",
}


def paragraph(result: Comparison) -> str:
    """It says only what this comparison did."""
    sentences = [
        f"We compared {len(result.table)} models with bayesmix and PyMC (Abril-Pla et al., 2023).",
        *_by_kind({name: _fitted(fit) for name, fit in result.fits.items()}),
        *_by_kind({name: _drawn(posterior) for name, posterior in result.posteriors.items()}),
    ]
    families = {type(model.family).__name__ for model in result._contest.models.values()}
    sentences += [words for family, words in _ROBUST.items() if family in families]
    sentences += [_criterion(name, list(row.values())) for name, row in result.results.items() if row]
    sentences.append("Smaller values are better.")
    if result.details["delta_se"].gt(0).any():
        sentences.append(
            "The standard error of a difference is from its terms, and is rough for small ones (Sivula et al., 2025)."
        )
    if result.details["stacking_weight"].notna().any():
        sentences.append("The stacking weights are those of Yao et al. (2018).")
    return " ".join(sentences)


def _by_kind(words: dict[str, str]) -> list[str]:
    """A sentence for each way, which names its models unless it is that of all."""
    names = {own: [repr(name) for name in words if words[name] == own] for own in words.values()}
    return [f"{own}." if len(names) == 1 else f"{own} ({', '.join(models)})." for own, models in names.items()]


def _fitted(fit: Fit) -> str:
    return f"The estimates are by {fit._solution.title(fit.quadrature).partition(' fitted by ')[2] or fit.method}"


def _drawn(posterior: object) -> str:
    draws = arviz_adapter.groups_of(posterior).get("posterior")
    if draws is None:
        return "The draws were given"
    sampler = _SAMPLERS.get(draws.attrs.get("bayesmix_method", ""))
    return f"The posterior has {n_draws_of(draws):,} draws, {f'from {sampler}' if sampler else 'which were given'}"


def _criterion(name: str, results: list[Criterion]) -> str:
    first = results[0]
    is_ours = name.startswith(first.name) and first.name in _CRITERIA
    words = f"{label(name)} is {_CRITERIA[first.name] if is_ours else 'a criterion of our own'}"
    methods = list(dict.fromkeys(own.method for own in results))
    if is_ours and first.name == "caic":
        words += f", whose penalty is {' or '.join(_PENALTIES[method] for method in methods)}"
    elif is_ours and first.name in ("cv", "lfo"):
        words += f" ({', '.join(methods)})"
    elif "integrated" in methods:
        words += ", with the random effects integrated out of each term"
    return f"{words}; it judges predictions for {first.predicts}."
