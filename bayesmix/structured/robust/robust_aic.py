"""The traces behind the robust versions of the AIC (Tharmaratnam, 2011, chapter 3)."""

import numpy as np

from bayesmix.core.solution import RobustScore
from bayesmix.structured.robust.fast_s import descend
from bayesmix.structured.robust.losses import Loss
from bayesmix.structured.robust.s_stage import losses_of
from bayesmix.structured.robust.solution import ScaleSolution, regression_arrays
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, check_number


def robust_score(solution: ScaleSolution, first_residuals: Floats, kind: str, sigma: float | None) -> RobustScore:
    """For a regression. ``first_residuals`` are the S stage's."""
    first, loss = losses_of(solution.family)
    is_by_loss = kind.endswith("loss")
    flags: tuple[str, ...] = ()
    if sigma is not None and not is_by_loss:
        raise ValueError("sigma is the common scale of the loss-based kinds, so it needs kind='loss'.")
    if is_by_loss and loss is first and not solution.is_quadratic:
        raise NotAvailable("An S-estimate's summed loss is the same for every model. Use kind='scale'.")
    if "uniform" in kind and first is None:
        raise NotAvailable("The uniform kinds need an S or MM estimate. Use kind='scale'.")
    (x, y, origin) = regression_arrays(solution.problem)
    r = solution.standardized_residuals
    if sigma is not None:
        scale = check_number("sigma", sigma, above=0)
        r = (y - x @ descend(x, y, solution.state.fixed - origin, loss, lambda *_: scale)[0]) / scale
    elif is_by_loss:
        flags += ("With each model's own scale, the loss-based criterion cannot tell models apart. Pass sigma=.",)

    losses, slopes, bends = loss(r, "", "r", "rr")
    curvature = x.T * bends @ x
    scores = slopes[:, None] * x
    if "uniform" in kind:
        assert first is not None
        first_losses, first_slopes = first(first_residuals, "", "r")
        through_scale = np.outer(first_losses - first_losses.mean(), bends * r @ x) / (first_slopes @ first_residuals)
        scores = scores - through_scale
    if is_by_loss:
        loglik = -float(losses.sum())
        df = _trace(curvature, scores, scores)
    else:
        loglik = float(solution.score.pointwise.sum())
        df = _scale_df(kind, x, r, loss, curvature, scores)
    if not df > 0:
        flags += ("The loss is not convex at this estimate, so the penalty is unreliable.",)
    name = f"summed loss of {solution.problem.family!r}" + ("" if sigma is None else f" at sigma = {sigma:.6g}")
    return RobustScore(loglik, df, name if is_by_loss else solution.score.scale, flags)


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
