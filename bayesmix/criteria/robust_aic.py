"""Robust versions of the AIC for regression (Tharmaratnam, 2011, chapter 3)."""

from bayesmix.criteria.criterion import NEW_GROUPS, Criterion
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.support.messages import check_choice, suggests_keywords

KINDS = ("scale", "uniform", "full", "count", "gic", "loss", "uniform_loss")


@suggests_keywords
def robust_aic(fit: Fit, kind: str = "scale", *, sigma: float | None = None) -> Criterion:
    """A robust AIC for a regression by `MEstimator`, `SEstimator` or `MMEstimator`.

    Parameters
    ----------
    kind
        The scale-based kinds are ``n log(2 pi e sigma**2) + 2 df``, and differ in ``df``:

        - ``"scale"``: Takeuchi's trace over the coefficients, plus one for sigma (3.12, 3.14, 3.15).
        - ``"uniform"``: the same, with the variance that holds over contamination neighbourhoods (3.16, 3.18).
        - ``"full"``: Takeuchi's trace over the coefficients and sigma together.
        - ``"count"``: the number of parameters.
        - ``"gic"``: Konishi and Kitagawa's (1996) trace, plus one for sigma.

        The loss-based kinds are twice the summed loss, plus twice the trace: ``"loss"`` (3.9, 3.13) and
        ``"uniform_loss"`` (3.17).
    sigma
        For the loss-based kinds, one scale for all models, usually the largest model's (Ronchetti, 1997).
        With each model's own scale the summed loss hardly varies, and the result is flagged.

    Examples
    --------
    >>> fit = bmx.Model("distance ~ Sex + age", bmx.load_data("orthodont"), bmx.MMEstimator()).fit()
    >>> round(bmx.robust_aic(fit).value, 1)
    472.6
    """
    solution = checked_fit(fit, "robust_aic")._solution
    check_choice("kind", kind, KINDS)
    loglik, df, scale, flags = solution.robust_score(kind, sigma)
    return Criterion(
        name="robust_aic",
        method=kind,
        value=float(2 * (df - loglik)),
        df=df,
        loglik=loglik,
        n_obs=fit.n_obs,
        predicts=NEW_GROUPS,
        scale=scale,
        flags=fit.flags + flags,
    )
