"""Cederbaum's study 6.2: how often each criterion prefers a random intercept to none."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import arguments, show, simulate

import bayesmix as bmx

GROUPS = 10


def sample(rng: np.random.Generator, size: int, variance: float) -> Iterator[dict[str, Any]]:
    groups = np.repeat(np.arange(GROUPS), size)
    y = rng.normal(0, np.sqrt(variance), GROUPS)[groups] + rng.normal(size=len(groups))
    models = [bmx.Model(formula, {"y": y, "g": groups}) for formula in ("y ~ 1", "y ~ 1 + (1 | g)")]
    for method in ("ml", "reml"):
        fits = [model.fit(method) for model in models]
        values = {"mAIC": [bmx.maic(fit).value for fit in fits]}
        values |= {name: [bmx.caic(fit, name).value for fit in fits] for name in ("analytic", "yu_yau")}
        if method == "ml":
            options = {"n": 100, "random_seed": rng, "progressbar": False}
            values["covariance"] = [bmx.caic(fit, "covariance", **options).value for fit in fits]
        values["conventional"] = [bmx.caic(fit, "conventional").value for fit in fits]
        for criterion, (smaller, larger) in values.items():
            yield {"fit": method, "criterion": criterion, "larger": 100 * (larger < smaller - 1e-6)}


if __name__ == "__main__":
    settings = [{"size": s, "variance": v} for s in (3, 6, 9, 12) for v in (0, 0.1, 0.2, 0.4, 0.8, 1.2, 1.6)]
    results = simulate(sample, settings, arguments(__doc__, samples=250))
    for columns in ("variance", "size"):
        shares = results.pivot_table("larger", ["fit", "criterion"], columns, sort=False)
        show(f"Percent of samples in which the random intercept wins, by {columns}", shares.round(1))
