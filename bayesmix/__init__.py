"""Which mixed model should I use? Conditional AIC next to WAIC and LOO, for PyMC.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from bayesmix.support import caches  # noqa: F401 - before any dependency is imported

# isort: split
from bayesmix.comparison.bootstrap_difference import bootstrap_difference
from bayesmix.comparison.compare import compare
from bayesmix.comparison.cross_validation import cv
from bayesmix.comparison.lfo import lfo
from bayesmix.comparison.logo import logo
from bayesmix.comparison.loo import loo
from bayesmix.comparison.result import Comparison
from bayesmix.comparison.search import Search, search
from bayesmix.components.bounded import Beta
from bayesmix.components.custom_family import Family
from bayesmix.components.divergences import DensityPower, GammaDivergence
from bayesmix.components.errors import AR, ARMA, CompoundSymmetry, ExponentialDecay, Unstructured, VarianceBy
from bayesmix.components.families import Bernoulli, BetaBinomial, Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from bayesmix.components.high_breakdown import MEstimator, MMEstimator, SEstimator
from bayesmix.components.ordinal import Cumulative
from bayesmix.components.student_t import StudentT
from bayesmix.criteria.bayesian import waic
from bayesmix.criteria.conditional import caic
from bayesmix.criteria.criterion import Criterion
from bayesmix.criteria.marginal import bic, maic
from bayesmix.criteria.robust_aic import robust_aic
from bayesmix.datasets import load_data
from bayesmix.documents.export import export
from bayesmix.model import Model, from_pymc
from bayesmix.plots.comparison import plot_compare
from bayesmix.plots.diagnostics import plot_leverage, plot_qq, plot_residuals, plot_tuning, plot_weights
from bayesmix.plots.estimates import plot_effects, plot_estimates, plot_random
from bayesmix.plots.explanations import plot_calibration, plot_differences
from bayesmix.plots.smooth import plot_smooth
from bayesmix.plots.study import plot_study
from bayesmix.results.bootstrap import Bootstrap, bootstrap
from bayesmix.results.explained import icc, r2
from bayesmix.results.fit import Fit
from bayesmix.results.means import contrasts, means
from bayesmix.results.smooth_curve import smooth_curve
from bayesmix.studies.result import Study
from bayesmix.studies.study import study
from bayesmix.support.messages import BayesmixWarning, FitError

__version__ = "0.1.0"

__all__ = [
    "AR",
    "ARMA",
    "BayesmixWarning",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Bootstrap",
    "Comparison",
    "CompoundSymmetry",
    "Criterion",
    "Cumulative",
    "DensityPower",
    "ExponentialDecay",
    "Family",
    "Fit",
    "FitError",
    "Gamma",
    "GammaDivergence",
    "Gaussian",
    "MEstimator",
    "MMEstimator",
    "Model",
    "NegativeBinomial",
    "Poisson",
    "SEstimator",
    "Search",
    "StudentT",
    "Study",
    "Unstructured",
    "VarianceBy",
    "bic",
    "bootstrap",
    "bootstrap_difference",
    "caic",
    "compare",
    "contrasts",
    "cv",
    "export",
    "from_pymc",
    "icc",
    "lfo",
    "load_data",
    "logo",
    "loo",
    "maic",
    "means",
    "plot_calibration",
    "plot_compare",
    "plot_differences",
    "plot_effects",
    "plot_estimates",
    "plot_leverage",
    "plot_qq",
    "plot_random",
    "plot_residuals",
    "plot_smooth",
    "plot_study",
    "plot_tuning",
    "plot_weights",
    "r2",
    "robust_aic",
    "search",
    "smooth_curve",
    "study",
    "waic",
]
