"""The model: a formula, data and components. It ties the parts together and holds no numerics."""

import copy
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix import arviz_adapter
from bayesmix.arrays import Floats, Seed
from bayesmix.bayes.priors import Priors
from bayesmix.bayes.pymc_model import build_pymc
from bayesmix.components.errors import ErrorStructure
from bayesmix.components.families import as_family
from bayesmix.components.family import Likelihood
from bayesmix.components.student_t import StudentT, as_effects
from bayesmix.design.columns import as_frame
from bayesmix.design.design import Design, build_design
from bayesmix.design.formula import parse
from bayesmix.estimators import check_components, choose_estimator
from bayesmix.fitting.fit import Fit, find_flags
from bayesmix.fitting.problem import Problem, State, build_problem
from bayesmix.fitting.series import bind_errors
from bayesmix.fitting.summary import facts
from bayesmix.fitting.warm_up import warm_up
from bayesmix.messages import NotAvailable, check_keywords, explained, suggests_keywords, warn
from bayesmix.reports import Report, Reported
from bayesmix.sampling.bootstrap import bootstrap_draws
from bayesmix.sampling.draws import SAMPLE_DIMS, check_draws, pointwise_loglik, states_of
from bayesmix.sampling.sample import sample

NO_LASSO_POSTERIOR = "penalty='l1' selects knots, and has no posterior. penalty='l2' does."


class Model(Reported):
    """A mixed model. It is immutable, and keeps its own copy of the data.

    Parameters
    ----------
    formula
        An lme4 formula, such as ``"y ~ x + (x | group)"``. Its terms are evaluated as Python, so never
        pass text from an untrusted source.
    data
        A pandas or Polars frame, or a dict of arrays. Rows with missing values are dropped, with a warning.
    family
        ``"gaussian"``, ``"bernoulli"``, ``"binomial"``, ``"poisson"``, ``"negativebinomial"``, ``"gamma"``,
        the class of that name with a link, a `Family`, or a robust component such as `StudentT`.
    effects
        None for normal random effects, or `StudentT`.
    errors
        None for independent errors, or `AR`, `ARMA`, `CompoundSymmetry`, `ExponentialDecay` or `VarianceBy`.
    weights
        A column's name, or a number for each row. For Gaussian and gamma responses they are precisions, as
        in lme4; otherwise they multiply the log-density. Zero drops a row.
    priors
        Replacements for default priors, by the names that the model prints, such as
        ``{"sigma": pm.Exponential.dist(0.1)}``. A correlation's prior is a number, the LKJ shape.
    """

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        family: str | Likelihood = "gaussian",
        *,
        effects: StudentT | None = None,
        errors: ErrorStructure | None = None,
        weights: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(errors, ErrorStructure | None):
            raise TypeError(f"errors must be None, or a structure such as bayesmix.AR(1, time=...), not {errors!r}.")
        if not isinstance(priors, Mapping | None):
            raise TypeError(f"priors must be a dict from names to distributions, not {type(priors).__name__}.")
        parsed, frame, family = parse(formula), as_frame(data), as_family(family)
        if not isinstance(weights, str | None):
            weights = weights.copy() if isinstance(weights, pd.Series) else np.array(weights)
        self._arguments: dict[str, Any] = {
            "formula": formula,
            "data": frame,
            "family": family,
            "effects": effects,
            "errors": errors,
            "weights": weights,
            "priors": dict(priors or {}),
        }
        self._design = build_design(parsed, frame, weights, errors.columns if errors else ())
        self._problem = build_problem(
            self._design, family, as_effects(effects), bind_errors(errors, self._design) if errors else None
        )
        check_components(self._problem, self._design.lassos, bool(priors))
        if priors:
            _ = self._priors  # report a bad prior now, rather than at the first use

    @property
    def formula(self) -> str:
        return self._design.formula.text

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data, with every row."""
        return self._arguments["data"].copy()

    @property
    def family(self) -> Likelihood:
        return self._problem.family

    @cached_property
    def _priors(self) -> Priors:
        return Priors(self._design, self._problem, self._arguments["priors"])

    @property
    def priors(self) -> dict[str, str]:
        """A description of every prior, under the name that replaces it."""
        if not self.family.is_density or self._design.lassos:
            return {}
        return {
            v.key: v.description + ", at the covariates' means" * (v.key == self._priors.intercept)
            for v in self._priors.variables
        }

    @cached_property
    def pymc(self) -> pm.Model:
        """The model as an ordinary `pymc.Model`, for use with PyMC's own tools.

        For a divergence, a robust loss or an L1 penalty, it is the normal model that these depart from.
        """
        return build_pymc(self._design, self._problem, self._priors)

    def replace(self, formula: str | None = None, data: Any = None, family: Any = None, **changes: Any) -> "Model":
        """Return a model like this one, with some of `Model`'s arguments changed."""
        check_keywords(changes, self._arguments)
        changes |= {k: v for k, v in (("formula", formula), ("data", data), ("family", family)) if v is not None}
        return Model(**self._arguments | changes)

    @suggests_keywords
    def fit(self, method: str = "ml", *, quadrature: int | None = None, smoothing: str | None = None) -> Fit:
        """Estimate the parameters, with the random effects integrated out.

        Parameters
        ----------
        method
            ``"ml"``; ``"reml"``, which integrates the fixed effects out too; ``"map"``, the mode under the
            priors; or ``"joint"``, which takes the fixed effects from their joint mode with the random ones.
        quadrature
            The number of adaptive Gauss-Hermite nodes in each dimension, for one grouping factor. By
            default the integral is Laplace's, which is exact for a Gaussian response.
        smoothing
            What chooses the smooths' penalties: ``"aic"``, ``"bic"``, ``"bic_groups"``, which counts clusters and
            not rows, or ``"gcv"``. By default ``method`` does; for ``penalty="l1"`` the default is ``"bic"``.
        """
        options = self._design.lassos, method, quadrature, smoothing
        warm_up()
        with explained("fit"):
            solution = choose_estimator(self._problem, *options, lambda: self._priors).solve(self._problem)
        flags = find_flags(self._design, solution)
        for flag in flags:
            warn(flag)
        return Fit(self, quadrature, flags, self._design, solution)

    def sample(
        self,
        draws: int | None = None,
        *,
        method: str = "nuts",
        chains: int = 4,
        log_likelihood: bool = True,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **options: Any,
    ) -> Any:
        """Draw from the posterior.

        A `GammaDivergence` has none, and gives ``chains * draws`` Dirichlet-weighted bootstrap estimates instead.

        Parameters
        ----------
        draws
            The number of draws in each chain: by default 1000, or 125 for the bootstrap.
        method
            ``"nuts"``, or ``"laplace"`` for fast draws from a normal approximation.
        log_likelihood
            Whether to store each row's log-likelihood, which `waic` and `loo` need.
        n_jobs
            The number of chains to run at once.
        **options
            Passed to `pymc.sample`, such as ``tune`` and ``target_accept``. A Gaussian model's effects are
            integrated out and drawn afterwards, unless an option such as ``nuts_sampler`` needs the whole graph.

        Returns
        -------
        ArviZ's own container: a ``DataTree`` with PyMC 6, and an ``InferenceData`` with PyMC 5.
        """
        run = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
        if self._design.lassos:
            raise NotAvailable(NO_LASSO_POSTERIOR)
        if not self.family.is_density:
            return bootstrap_draws(self.fit, self._design, self._problem, method, chains, draws, run, options)
        return sample(
            self._design,
            self._problem,
            self._priors,
            method,
            chains,
            1000 if draws is None else draws,
            log_likelihood,
            run,
            options,
        )

    def _checked_draws(self, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """Draws from elsewhere, in this model's variables."""
        check_draws(self._design, self._problem, self._priors, groups)
        # PyMC sums the log-likelihood of correlated errors over the rows.
        is_summed = "log_likelihood" in groups and set(groups["log_likelihood"].dims) == set(SAMPLE_DIMS)
        return {name: group for name, group in groups.items() if not (is_summed and name == "log_likelihood")}

    def _with_log_likelihood(self, posterior: Any) -> Any:
        """The posterior, with each row's log-likelihood added to a copy if it lacks them."""
        groups = arviz_adapter.groups_of(posterior) or {}
        if "log_likelihood" in groups or "posterior" not in groups:
            return posterior
        return arviz_adapter.container(
            groups | pointwise_loglik(self._design, self._problem, self._priors, groups["posterior"])
        )

    def _states(self, draws: xr.Dataset, integrated: list[int]) -> Iterator[tuple[Floats, State]]:
        """For each draw, the predictor without these factors' effects, and the parameters."""
        return states_of(self._design, self._problem, self._priors, draws, integrated)

    def _without(self, counts: Floats, options: dict[str, Any]) -> Any:
        """Sample with the same priors, and without the rows that count zero."""
        reduced = copy.copy(self)
        reduced._problem, reduced.__dict__["_priors"] = self._problem.with_counts(counts), self._priors
        options = options | {"log_likelihood": False}
        return reduced.sample(**options)

    def _report(self) -> Report:
        priors = pd.DataFrame({"Prior": self.priors})
        return Report("Model", facts(self._design, self._problem), [("", priors)] * bool(len(priors)))

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A Model is immutable. Use replace() for a copy with another {name}.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pymc"}


def parts_of_model(model: Model) -> tuple[Design, Problem]:
    """A model's internals, for the package's own functions."""
    return model._design, model._problem
