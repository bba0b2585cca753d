"""Which mixed model should I use? Conditional AIC next to WAIC and LOO, for PyMC.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from bayesmix.comparison.compare import compare
from bayesmix.comparison.difference import bootstrap_difference
from bayesmix.comparison.plot import plot_compare
from bayesmix.comparison.result import Comparison
from bayesmix.components.families import Bernoulli, Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from bayesmix.components.family import Family
from bayesmix.criteria.bayesian import loo, waic
from bayesmix.criteria.conditional import caic
from bayesmix.criteria.criterion import Criterion
from bayesmix.criteria.marginal import bic, maic
from bayesmix.datasets import load_data
from bayesmix.fitting.fit import Fit
from bayesmix.messages import BayesmixWarning, FitError
from bayesmix.model import Model
from bayesmix.resampling.bootstrap import Bootstrap, bootstrap

__version__ = "0.1.0"

__all__ = [
    "BayesmixWarning",
    "Bernoulli",
    "Binomial",
    "Bootstrap",
    "Comparison",
    "Criterion",
    "Family",
    "Fit",
    "FitError",
    "Gamma",
    "Gaussian",
    "Model",
    "NegativeBinomial",
    "Poisson",
    "bic",
    "bootstrap",
    "bootstrap_difference",
    "caic",
    "compare",
    "load_data",
    "loo",
    "maic",
    "plot_compare",
    "waic",
]
