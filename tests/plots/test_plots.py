"""The diagnostic figures draw the fit's own numbers."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SLOPE

import bayesmix as bmx


@pytest.fixture
def fit(sleep):
    data = sleep.assign(Subject=r"$\bad{" + sleep.Subject.astype(str) + "$")
    yield bmx.Model(SLOPE, data, bmx.GammaDivergence(grid=[0, 0.1, 0.2, 0.3])).fit()
    plt.close("all")


def test_weights(fit):
    figure = bmx.plot_weights(fit)
    assert_allclose(figure.axes[0].lines[-1].get_ydata(), fit.robustness_weights)
    assert_allclose(figure.axes[1].lines[-1].get_ydata(), fit.cluster_weights["Subject"])
    assert figure.axes[0].texts[0].get_text() == str(fit.robustness_weights.idxmin())
    figure.canvas.draw()


def test_quantiles(fit):
    figure = bmx.plot_qq(fit)
    assert_allclose(figure.axes[0].lines[-1].get_ydata(), np.sort(fit.residuals / fit.sigma))
    assert_allclose(figure.axes[2].lines[-1].get_ydata(), np.sort(fit.random["Subject"]["Days"]))
    figure.canvas.draw()


def test_estimates(fit):
    plain = fit.model.replace(family="gaussian").fit()
    figure = bmx.plot_estimates({r"$\bad{$": plain, "robust": fit})
    assert_allclose(figure.axes[-1].lines[0].get_xdata().astype(float), [plain.sigma, fit.sigma])
    figure.canvas.draw()


def test_tuning(fit):
    assert_allclose(bmx.plot_tuning(fit).axes[0].lines[0].get_ydata(), fit.tuning["errors"])
    with pytest.raises(ValueError, match="Nothing was tuned"):
        bmx.plot_tuning(fit.model.replace(family="gaussian").fit())


@pytest.mark.slow
def test_labels_of_many_long_names_do_not_overlap(sleep):
    fit = bmx.Model("Reaction ~ Days + (1 | Subject)", sleep).fit()
    poor = bmx.Model("Reaction ~ 1", sleep).fit()
    result = bmx.compare({f"{'a long name ' * 9}{n}": fit if n else poor for n in range(12)}, progressbar=False)
    for figure in (bmx.plot_estimates(result), bmx.plot_compare(result, sort=True, differences=True)):
        figure.canvas.draw()
        boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
        assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))
        assert min(axes.get_window_extent().width for axes in figure.axes) > figure.dpi
    assert figure.axes[0].get_yticklabels()[-1].get_text().endswith(" 0")
    assert figure.axes[0].get_xscale() == "symlog"


def test_effects_and_caterpillars_show_the_fits_numbers(sleep):
    model = bmx.Model(
        "Reaction ~ Days * arm + (Days | Subject)", sleep.assign(arm=np.where(sleep.Subject % 2, "_a", "b"))
    )
    fit = model.fit()
    draws = model.sample(200, method="integrated", random_seed=0)
    expected = fit.predict({"Days": [0, 9], "arm": "b"}, include_random=False)
    for source, posterior, slack in ((fit, None, 1e-8), (model, draws, 6)):
        (axes,) = bmx.plot_effects(source, "Days", by="arm", posterior=posterior).axes
        np.testing.assert_allclose(axes.lines[1].get_ydata()[[0, -1]], expected, atol=slack)
        assert [text.get_text() for text in axes.get_legend().get_texts()] == ["_a", "b"]
        first, _ = bmx.plot_random(source, posterior=posterior).axes
        np.testing.assert_allclose(first.lines[1].get_xdata(), np.sort(fit.random["Subject"]["Intercept"]), atol=slack)
    assert bmx.plot_effects(fit, "arm", ax=axes) is axes.figure


def test_residual_labels_point_at_their_rows(sleep):
    data = sleep.assign(Reaction=sleep.Reaction + 300 * (sleep.index == 17) - 250 * (sleep.index == 90))
    fit = bmx.Model("Reaction ~ Days + (1 | Subject)", data).fit()
    panels = bmx.plot_qq(fit).axes[0], bmx.plot_residuals(fit, "Days").axes[1]
    for axes, residuals in zip(panels, (fit.pearson_residuals, fit.quantile_residuals()), strict=True):
        heights = {text.get_text(): text.xy[1] for text in axes.texts}
        np.testing.assert_allclose([heights["17"], heights["90"]], residuals[[17, 90]])


def test_a_categorical_of_numbers_is_a_factor_in_means_and_effects():
    data = bmx.load_data("orthodont")
    declared = bmx.Model("distance ~ Sex + C(age) + (1 | Subject)", data).fit()
    fit = bmx.Model("distance ~ Sex + age + (1 | Subject)", data.astype({"age": "category"})).fit()
    for term, at in [("age", None), ("Sex", {"age": [12]})]:
        assert bmx.means(fit, term, at=at).to_numpy() == pytest.approx(bmx.means(declared, term, at=at).to_numpy())
    assert len(bmx.plot_effects(fit, "Sex", by="age").axes[0].lines) == 4
