"""Models of a response beside models of its transforms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmix as bmx

RIGHT = "~ Days + (1 | Subject)"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_a_normal_logarithm_is_a_lognormal_response(sleep):
    shuffled = sleep.sample(frac=1, random_state=0).assign(logged=np.log10(sleep.Reaction))
    models = {
        "log": bmx.Model(f"log(Reaction) {RIGHT}", sleep),
        "log10": bmx.Model(f"logged {RIGHT}", shuffled),
        "lognormal": bmx.Model(f"Reaction {RIGHT}", sleep, "lognormal"),
    }
    result = bmx.compare(models, ["maic", "caic", "loo", "logo", "cv"], random_seed=0, progressbar=False)
    for criterion, slack in {"maic": 1e-5, "caic": 1e-2, "loo": 1, "logo": 1.5}.items():
        assert result.details.loc[criterion, "delta"].max() < slack
    assert result.details.loc["caic", "delta_se"].max() < 0.1
    assert "no log-likelihood" in result.details.loc[("cv", "log"), "flags"]
    assert "Jacobian" in str(result)


def test_two_transforms_with_no_model_of_the_response_itself(sleep):
    fits = [bmx.Model(f"{left} ~ Days", sleep).fit() for left in ("sqrt(Reaction)", "log(Reaction)")]
    y = sleep.Reaction
    normals = [stats.norm(fit.fitted, fit.sigma) for fit in fits]
    expected = [
        np.log((normal.cdf(transform(y + 1e-4)) - normal.cdf(transform(y - 1e-4))) / 2e-4).sum()
        for normal, transform in zip(normals, (np.sqrt, np.log), strict=True)
    ]
    assert_allclose(bmx.compare(fits, "maic").table["maic"], 6 - 2 * np.array(expected), atol=1e-4)


def test_logged_counts_still_do_not_compare_with_counts(sleep):
    data = sleep.assign(count=sleep.Reaction.round())
    with pytest.raises(ValueError, match="probabilities and the other densities"):
        bmx.compare([bmx.Model("log(count) ~ Days", data), bmx.Model("count ~ Days", data, "poisson")])
