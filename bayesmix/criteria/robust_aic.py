"""Robust versions of the AIC for regression (Tharmaratnam, 2011, chapter 3)."""

import numpy as np

from bayesmix.criteria.criterion import NEW_GROUPS, Criterion
from bayesmix.results.fit import Fit, tables_in
from bayesmix.structured.robust.fast_s import descend
from bayesmix.structured.robust.losses import Loss
from bayesmix.structured.robust.regression import RegressionSolution, regression_arrays
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, check_choice, check_number, suggests_keywords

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
    solution = tables_in(fit, "robust_aic").solution
    check_choice("kind", kind, KINDS)
    if not isinstance(solution, RegressionSolution):
        raise NotAvailable("robust_aic is for a regression by an M, S or MM estimator. Use maic or caic.")
    (first, loss), is_by_loss, flags = solution.losses, kind.endswith("loss"), fit.flags
    if sigma is not None and not is_by_loss:
        raise ValueError("sigma is the common scale of the loss-based kinds, so it needs kind='loss'.")
    if is_by_loss and loss is first and not solution.is_quadratic:
        raise NotAvailable("An S-estimate's summed loss is the same for every model. Use kind='scale'.")
    if "uniform" in kind and first is None:
        raise NotAvailable("The uniform kinds need an S or MM estimate. Use kind='scale'.")
    (x, y, origin), r, n_rows = regression_arrays(solution.problem), solution.standardized_residuals, fit.n_obs
    if sigma is not None:
        scale = check_number("sigma", sigma, above=0)
        r = (y - x @ descend(x, y, solution.state.fixed - origin, loss, lambda *_: scale)[0]) / scale
    elif is_by_loss:
        flags += ("With each model's own scale, the loss-based criterion cannot tell models apart. Pass sigma=.",)

    losses, slopes, bends = loss(r, "", "r", "rr")
    curvature, scores = x.T * bends @ x, slopes[:, None] * x
    if "uniform" in kind:
        assert first is not None
        first_losses, first_slopes = first(solution.first_residuals, "", "r")
        scores = scores - np.outer(first_losses - first_losses.mean(), bends * r @ x) / (
            first_slopes @ solution.first_residuals
        )
    if is_by_loss:
        loglik, df = -float(losses.sum()), _trace(curvature, scores, scores)
    else:
        loglik, df = float(solution.score.pointwise.sum()), _scale_df(kind, x, r, loss, curvature, scores)
    if not df > 0:
        flags += ("The loss is not convex at this estimate, so the penalty is unreliable.",)
    name = f"summed loss of {solution.problem.family!r}" + ("" if sigma is None else f" at sigma = {sigma:.6g}")
    return Criterion(
        name="robust_aic",
        method=kind,
        value=float(2 * (df - loglik)),
        df=df,
        loglik=loglik,
        n_obs=n_rows,
        predicts=NEW_GROUPS,
        scale=name if is_by_loss else solution.score.scale,
        flags=flags,
    )


def _trace(curvature: Floats, left: Floats, right: Floats) -> float:
    return float(np.trace(np.linalg.solve(curvature, left.T @ right)))


def _scale_df(kind: str, x: Floats, r: Floats, loss: Loss, curvature: Floats, scores: Floats) -> float:
    if kind == "count":
        return x.shape[1] + 1.0
    if kind == "gic":  # the estimator's influence against the normal likelihood's score
        return _trace(curvature, scores, r[:, None] * x) + 1
    # n log sigma moves with the loss over the mean of psi(r) r. Without that factor, as printed, the penalty
    # would change with the constant that the loss happens to be multiplied by.
    slopes, bends = loss(r, "r", "rr")
    factor = np.mean(slopes * r)
    if kind != "full":
        return _trace(curvature, scores, scores) / factor + 1
    cross = (bends * r + slopes) @ x
    whole = np.block([[curvature, cross[:, None]], [cross[None], np.sum(bends * r**2 + slopes * r)]])
    both = np.column_stack([scores, slopes * r - factor])
    return _trace(whole, both, both) / factor
