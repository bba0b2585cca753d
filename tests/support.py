"""Reference figures, data sets and independent computations that several test files use."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmix as bmx
from bayesmix.datasets import SOURCES

# docs/validation.md says which program produced each section.
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())

INTERCEPT = "Reaction ~ Days + (1 | Subject)"
SLOPE = "Reaction ~ Days + (Days | Subject)"
HERDS = "p(incidence, size) ~ C(period) + (1 | herd)"
SEIZURES = "y ~ log(base) + trt + period + (1 | subject)"


def data_set(name):
    if name in SOURCES:
        return bmx.load_data(name)
    if not os.environ.get("BAYESMIX_REFERENCE_DATA"):
        pytest.skip(f"{name} is not bundled: set BAYESMIX_REFERENCE_DATA to a folder that has {name}.csv")
    return pd.read_csv(Path(os.environ["BAYESMIX_REFERENCE_DATA"]) / f"{name}.csv")


def simulated(seed, groups=8, size=5, intercept_sd=1.0, slope_sd=0.5):
    """Columns y, x, g, a crossed factor h, weights w, and the predictor eta."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=groups * size)
    eta = 1 + 0.5 * x + rng.normal(0, intercept_sd, groups)[g] + rng.normal(0, slope_sd, groups)[g] * x
    y = eta + rng.normal(size=len(g))
    h = rng.permutation(len(g)) % 4
    w = rng.uniform(0.3, 3, len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h, "w": w, "eta": eta})


def trace_by_refits(model, method="ml", response="y", step=1e-3, **options):
    """tr(d fitted / d y) by central differences of cold fits, through the public interface alone."""
    data = model.data
    total = 0.0
    for row in data.index:
        for sign in (1, -1):
            moved = data.assign(**{response: data[response] + sign * step * (data.index == row)})
            total += sign * model.replace(data=moved).fit(method, **options).fitted[row] / (2 * step)
    return total


def assert_same_fit(one, other, tolerance=1e-6):
    assert one.loglik == pytest.approx(other.loglik, abs=tolerance)
    assert_allclose(np.sort(one.fixed), np.sort(other.fixed), rtol=10 * tolerance, atol=tolerance)
    assert bmx.caic(one).value == pytest.approx(bmx.caic(other).value, abs=100 * tolerance)


def gradient(function, point, step=1e-5):
    point = np.asarray(point, float)
    return np.array(
        [(function(point + shift) - function(point - shift)) / (2 * step) for shift in step * np.eye(len(point))]
    )


def published(name):
    """A published model's case and its data. The test is skipped if they are not at hand."""
    folder = Path(os.environ.get("BAYESMIX_REFERENCE_DATA", "")).parent / "corpus"
    if not (folder / "cases.json").exists():
        pytest.skip("The published models are not bundled: they lie in corpus, beside BAYESMIX_REFERENCE_DATA")
    case = json.loads((folder / "cases.json").read_text())[name]
    data = pd.read_csv(folder / "data" / f"{case['data']}.csv", dtype=dict.fromkeys(case["factors"], str))
    factors = case["factors"].items()
    return case, data.assign(**{name: pd.Categorical(data[name], f["levels"], f["ordered"]) for name, f in factors})
