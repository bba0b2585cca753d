"""The diagnostic figures draw the fit's own numbers."""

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
