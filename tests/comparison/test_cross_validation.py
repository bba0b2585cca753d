"""Cross-validation against refits through the public interface."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import simulated

import bayesmix as bmx


def robust_deviance(errors):
    cap = 3 * np.median(np.abs(errors)) / stats.norm.ppf(0.75)
    return len(errors) * np.log(2 * np.pi * np.e * np.mean(np.minimum(np.square(errors), cap**2)))


def new_group_deviance(model, is_new):
    fit = model.replace(data=model.data[~is_new]).fit()
    new = model.data[is_new]
    nodes = np.linspace(-9, 9, 2001)
    weights = stats.norm.pdf(nodes)
    effects = np.sqrt(fit.covariances["g"].iloc[0, 0]) * nodes
    means = np.outer(fit.predict(new, include_random=False), np.exp(effects))
    return -2 * np.log(stats.poisson.pmf(new[["y"]], means) @ weights / weights.sum()).sum()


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
    error = 1e-4
    if (family, group) == ("poisson", "g"):
        expected = sum(new_group_deviance(model, data.g == level) for level in range(6))
        error = 0.01  # of the quadrature
    result = bmx.cv(model, folds=24, group=group)
    assert result.value == pytest.approx(expected, abs=error)
    assert result.predicts == ("new groups" if group else "the same groups")


def test_an_outlier_cannot_dominate_and_row_order_does_not_matter():
    data = simulated(0, 10, 8)
    model = bmx.Model("y ~ x + (1 | g)", data, bmx.GammaDivergence(0.3))
    variants = data, data.iloc[::-1], data.assign(y=data.y.mask(data.index == 3, 1e6))
    plain, shuffled, spoilt = (bmx.cv(model.replace(data=variant), 5, random_seed=1).value for variant in variants)
    assert shuffled == pytest.approx(plain)
    assert spoilt == pytest.approx(plain, abs=12)


def test_folds_of_ones_own():
    data = simulated(0, 12, 4).assign(fold=lambda frame: frame.g % 3)
    model = bmx.Model("y ~ x + (1 | g)", data)
    errors = [
        data.y[own.index] - model.replace(data=data.drop(own.index)).fit().predict(own, include_random=False)
        for _, own in data.groupby("fold")
    ]
    for folds in "fold", data.fold.to_numpy():
        found = bmx.cv(model, folds)
        assert (found.value, found.mc_se) == (pytest.approx(robust_deviance(np.concatenate(errors))), None)
    assert found.predicts == "new groups"
    assert found.se == pytest.approx(np.sqrt(12) * found.pointwise.groupby(data.g).sum().std(ddof=0))
    assert bmx.cv(model, "h").predicts == "the same groups"
    with pytest.raises(ValueError, match="cut through the groups"):
        bmx.cv(model, "h", group="g")


@pytest.mark.slow
@pytest.mark.parametrize(("family", "group"), [("gaussian", None), ("gaussian", "g"), ("poisson", None)])
def test_mc_se_is_the_spread_over_seeds(family, group):
    data = simulated(0, 20, 5).assign(y=lambda frame: np.round(np.exp(frame.y / 2)) if family == "poisson" else frame.y)
    fit = bmx.Model("y ~ x + (1 | g)", data, family).fit()
    found = [bmx.cv(fit, 4, group=group, random_seed=seed, n_jobs=1) for seed in range(25)]
    ratio = np.std([own.value for own in found], ddof=1) / np.sqrt(np.mean([own.mc_se**2 for own in found]))
    assert 1 / 1.5 < ratio < 1.5


@pytest.mark.slow
def test_a_general_graph_integrates_a_new_groups_effect_too():
    data = simulated(0, 9, 5).assign(y=lambda frame: np.round(np.exp(frame.y / 2)))
    with pm.Model() as graph:
        effects = pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("sd"), shape=9)[data.g.to_numpy()]
        pm.CustomDist(
            "y", effects, dist=lambda eta, size: pm.Poisson.dist(pm.math.exp(eta), size=size), observed=data.y
        )
    model = bmx.from_pymc(graph)
    assert not model._source._engine.named
    expected = bmx.cv(bmx.Model("y ~ (1 | g)", data, "poisson"), data.g % 3).value
    assert bmx.cv(model, data.g % 3).value == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("options", [{"folds": 2, "group": "g"}, {"folds": "half"}], ids=["groups", "own folds"])
def test_frequencies_of_a_continuous_response_are_its_rows(options):
    table = simulated(1, 6, 4).assign(
        y=lambda frame: np.exp(frame.y), w=np.tile([1, 3, 2], 8), half=np.tile([0, 1], 12)
    )
    rows = table.loc[table.index.repeat(table.w)].reset_index(drop=True)
    counted, listed = (
        bmx.cv(bmx.Model("y ~ x + (1 | g)", data, "weibull", weights=weights), **options, random_seed=1, n_jobs=1)
        for data, weights in ((table, "w"), (rows, None))
    )
    assert counted.value == pytest.approx(listed.value, abs=1e-3)
