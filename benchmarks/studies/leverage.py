"""The mixed S-estimator and cv, when some values of the covariate are miscoded and the groups vary much."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import arguments, show, simulate

import bayesmix as bmx

_RIGHT = 0.3  # the most that a slope may differ from that of the clean rows, near 2


def sample(rng: np.random.Generator, percent: int, random: str) -> Iterator[dict[str, Any]]:
    g = np.repeat(np.arange(30), 6)
    x = rng.normal(size=180)
    slopes = 2 + (0.5 * rng.normal(size=30) if random == "x" else np.zeros(30))
    y = 1 + slopes[g] * x + 3 * rng.normal(size=30)[g] + rng.normal(size=180)
    is_bad = rng.permutation(180) < 1.8 * percent
    x[is_bad] = rng.normal(10, 1, is_bad.sum())
    plain = bmx.Model(f"y ~ x + ({random} | g)", {"y": y, "x": x, "g": g})
    clean = plain.replace(data=plain.data[~is_bad]).fit().fixed["x"]
    robust, smooth = (plain.replace(family=bmx.SEstimator(reweight=flag)).fit() for flag in (True, False))
    ours, theirs = (bmx.cv(fit, random_seed=0, progressbar=False).value for fit in (robust, plain))
    yield {
        "S is right": abs(robust.fixed["x"] - clean) < _RIGHT,
        "with reweight=False": abs(smooth.fixed["x"] - clean) < 2 * _RIGHT,
        "cv prefers S to ML": ours < theirs,
    }


if __name__ == "__main__":
    settings = [{"percent": p, "random": r} for p, r in itertools.product((10, 20), ("1", "x"))]
    results = simulate(sample, settings, arguments(__doc__, samples=100)).drop(columns="sample")
    show("Percent of samples", (100 * results.groupby(["percent", "random"]).mean()).round())
