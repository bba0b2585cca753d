"""Overholser's Table 3.3 for ten curves: the integrated squared error of L1 and L2 splines under AR(1) errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, mean_and_error, show, simulate

import bayesmix as bmx

M = 10
TIMES = np.arange(1, 71)
SMOOTHS = {
    "L1": "s(t, knots=34, penalty='l1')",
    "L2 (by 2)": "s(t, knots=34, basis='truncated')",
    "L2": "s(t, knots=68, basis='truncated')",
}


def haemodynamic() -> np.ndarray:
    """The double-gamma response to 30 seconds of activity after 10 of rest, scaled to a peak of one."""
    fine = np.arange(0, 70, 0.1)
    response = sum(c * (fine / (0.9 * a)) ** a * np.exp(a - fine / 0.9) for a, c in ((6, 1), (12, -0.35)))
    signal = np.convolve((fine >= 10) & (fine < 40), response)[:700:10]
    return signal / signal.max()


CURVES = {"sine": np.sin(10 * np.pi * TIMES / 70), "fMRI": haemodynamic()}


def sample(rng: np.random.Generator, curve: str) -> Iterator[dict[str, Any]]:
    errors = rng.multivariate_normal(np.zeros(70), 0.09 * 0.4 ** np.abs(np.subtract.outer(TIMES, TIMES)), M)
    data = pd.DataFrame({"y": np.ravel(CURVES[curve] + errors), "t": np.tile(TIMES, M), "g": np.repeat(range(M), 70)})
    for name, smooth in SMOOTHS.items():
        model = bmx.Model(f"y ~ {smooth}", data, errors=bmx.AR(1, time="t", group="g"))
        for smoothing in ("aic", "bic_groups", "bic"):
            fit = model.fit(smoothing=smoothing)
            error = np.sum((fit.fitted[:70] - CURVES[curve]) ** 2)
            yield {"spline": name, "smoothing": smoothing, "error": error, "converged": fit.converged}


if __name__ == "__main__":
    results = simulate(sample, [{"curve": name} for name in CURVES], arguments(__doc__, samples=50))
    errors = results.groupby(["curve", "spline", "smoothing"], sort=False)["error"].agg(mean_and_error, digits=3)
    show("Mean integrated squared error", errors.unstack(sort=False))
    print(f"Not converged: {(~results['converged']).sum()} of {len(results)}")
