"""Cederbaum's study 6.1 for f1: how often each criterion prefers a penalised spline to a line."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import arguments, show, simulate

import bayesmix as bmx


def sample(rng: np.random.Generator, n: int, d: float) -> Iterator[dict[str, Any]]:
    x = np.linspace(0, 1, n)
    data = {"x": x, "y": -2.5 + x + 5 * d * (0.3 - x) ** 2 + rng.normal(size=n)}
    models = [bmx.Model(formula, data) for formula in ("y ~ x", "y ~ s(x, knots=10)")]
    for method in ("ml", "reml"):
        fits = [model.fit(method) for model in models]
        values = {"mAIC": [bmx.maic(fit).value for fit in fits]}
        values |= {name: [bmx.caic(fit, name).value for fit in fits] for name in ("analytic", "yu_yau", "conventional")}
        for criterion, (line, curve) in values.items():
            yield {"fit": method, "criterion": criterion, "curve": 100 * (curve < line - 1e-6)}


if __name__ == "__main__":
    settings = [{"n": n, "d": d} for n in (30, 200) for d in (0, 0.1, 0.2, 0.4, 0.8, 1.2, 1.6)]
    results = simulate(sample, settings, arguments(__doc__, samples=250))
    shares = results.pivot_table("curve", ["n", "fit", "criterion"], "d", sort=False)
    show("Percent of samples in which the spline wins, by the curvature d", shares.round().astype(int))
