"""How often the gamma criterion and the ordinary cAIC find the true model under contamination."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import arguments, show, simulate
from contamination import FORMULA, generate

import bayesmix as bmx

MODELS = {
    "true": FORMULA,
    "x1 left out": "y ~ x2 + x3 + (x2 | g)",
    "slope left out": "y ~ x1 + x2 + x3 + (1 | g)",
    "extra covariate": f"{FORMULA} + I(x1**2)",
    "extra slope": "y ~ x1 + x2 + x3 + (x2 + x1 | g)",
}


def sample(rng: np.random.Generator, scenario: str) -> Iterator[dict[str, Any]]:
    data = generate(rng, scenario)
    for criterion, family in {"cAIC": "gaussian", "gamma 0.3": bmx.GammaDivergence(0.3)}.items():
        result = bmx.compare({name: bmx.Model(formula, data, family) for name, formula in MODELS.items()}, "caic")
        yield {"criterion": criterion, "minimum": result.best["caic"], "rule of two": result.rule_of_two["caic"]}


if __name__ == "__main__":
    results = simulate(sample, [{"scenario": name} for name in ("S1", "S7", "S9")], arguments(__doc__, samples=100))
    for rule in ("minimum", "rule of two"):
        counts = results.groupby(["scenario", "criterion"])[rule].value_counts().unstack(fill_value=0)
        show(f"Times chosen, by the {rule}", counts.reindex(columns=list(MODELS), fill_value=0))
