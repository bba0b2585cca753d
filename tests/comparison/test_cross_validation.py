"""Cross-validation against refits through the public interface."""

import numpy as np
import pytest
from scipy import stats
from support import simulated

import bayesmix as bmx


def robust_deviance(errors):
    cap = 3 * np.median(np.abs(errors)) / stats.norm.ppf(0.75)
    return len(errors) * np.log(2 * np.pi * np.e * np.mean(np.minimum(np.square(errors), cap**2)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*new levels")
@pytest.mark.parametrize("group", [None, "g"])
@pytest.mark.parametrize("family", ["gaussian", bmx.GammaDivergence(0.2), "poisson"])
def test_leave_one_out_matches_refits(family, group):
    data = simulated(1, 6, 4).assign(y=lambda frame: np.round(np.exp(frame.y / 2)) if family == "poisson" else frame.y)
    model = bmx.Model("y ~ x + offset(w / 9) + (1 | g)", data, family)
    units = data[group] if group else data.index
    predicted = np.concatenate(
        [model.replace(data=data[units != u]).fit().predict(data[units == u]) for u in units.unique()]
    )
    expected = (
        -2 * stats.poisson.logpmf(data.y, predicted).sum()
        if family == "poisson"
        else robust_deviance(data.y - predicted)
    )
    result = bmx.cv(model, folds=24, group=group)
    assert result.value == pytest.approx(expected, abs=1e-4)
    assert result.predicts == ("new groups" if group else "the same groups")


def test_an_outlier_cannot_dominate_and_row_order_does_not_matter():
    data = simulated(0, 10, 8)
    model = bmx.Model("y ~ x + (1 | g)", data, bmx.GammaDivergence(0.3))
    variants = data, data.iloc[::-1], data.assign(y=data.y.mask(data.index == 3, 1e6))
    plain, shuffled, spoilt = (bmx.cv(model.replace(data=variant), 5, random_seed=1).value for variant in variants)
    assert shuffled == pytest.approx(plain)
    assert spoilt == pytest.approx(plain, abs=12)
