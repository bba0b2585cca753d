"""The model: a formula or a PyMC graph, behind one interface. It holds no numerics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from bayesmix.components.errors import ErrorStructure
from bayesmix.components.family import Likelihood
from bayesmix.components.family_names import as_family
from bayesmix.components.student_t import StudentT
from bayesmix.core.family import ResponseFamily
from bayesmix.core.source import SOLVERS, FitOptions, Source
from bayesmix.formula.columns import as_frame
from bayesmix.formula.shorthand import as_text, updated
from bayesmix.inference.request import Request
from bayesmix.inference.sample import sample
from bayesmix.numerics.warm_up import warm_up
from bayesmix.results.bootstrap import bootstrap_draws
from bayesmix.results.fit import Fit
from bayesmix.sources.formula.source import FormulaSource
from bayesmix.sources.pymc.source import read_pymc
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Seed
from bayesmix.support.bambi_adapter import is_graph
from bayesmix.support.messages import check_choice, check_keywords, explained, suggests_keywords, warn
from bayesmix.support.parallel import Run
from bayesmix.support.progress import when_slow
from bayesmix.support.reports import Report, Reported


class Model(Reported):
    """A mixed model. It is immutable, and keeps its own copy of the data.

    Parameters
    ----------
    formula
        An lme4 formula, such as ``"y ~ x + (x | group)"``. In a list, any after the first are for the family's
        parameters, such as ``"sigma ~ x"``. Terms are evaluated as Python, so never pass text from an untrusted source.
    data
        A pandas or Polars frame, or a dict of arrays. Rows with missing values are dropped, with a warning.
    family
        A name, such as ``"binomial"``, ``"beta"``, ``"cumulative"`` or ``"zero_inflated_poisson"``; a class with a
        link, such as ``Binomial("probit")``; a `Family`; or a robust component such as `StudentT`.
    effects
        None for normal random effects, or `StudentT`.
    errors
        None for independent errors, or `AR`, `ARMA`, `CompoundSymmetry`, `ExponentialDecay`, `Unstructured` or
        `VarianceBy`.
    weights
        A column's name, or a number for each row. For Gaussian and gamma responses they are precisions, as
        in lme4; otherwise they multiply the log-density. Zero drops a row.
    priors
        Replacements for default priors, by the names that the model prints, such as
        ``{"sigma": pm.Exponential.dist(0.1)}``. A correlation's prior is a number, the LKJ shape.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> model.fit().fixed.round(1).to_dict()
    {'Intercept': 251.4, 'Days': 10.5}
    """

    @suggests_keywords
    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        family: str | Likelihood = "gaussian",
        *,
        effects: StudentT | None = None,
        errors: ErrorStructure | None = None,
        weights: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        _check_kinds(errors, priors)
        if not isinstance(weights, str | None):
            weights = weights.copy() if isinstance(weights, pd.Series) else np.array(weights)
        parts = {"family": as_family(family), "effects": effects, "errors": errors, "priors": dict(priors or {})}
        self._source: Source = FormulaSource(
            {"formula": as_text(formula), "data": as_frame(data), "weights": weights, **parts}
        )

    @classmethod
    def _of(cls, source: Source) -> "Model":
        model = cls.__new__(cls)
        model._source = source
        return model

    @property
    def formula(self) -> str:
        """Several have semicolons between them, which `Model` reads too."""
        return self._source.subject.formula

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data, with every row."""
        self._source.check_data_are_its_own()
        return self._source.data.copy()

    @property
    def family(self) -> ResponseFamily:
        arguments = self._source.arguments
        return arguments["family"] if arguments else self._source.subject.observations.fitted_as

    @property
    def random_effects(self) -> list[str]:
        """What a fit integrates out: a graph's variables, or a formula's grouping factors and smooths."""
        return list(self._source.random_effects)

    @property
    def priors(self) -> dict[str, str]:
        """A description of every prior, under the name that replaces it."""
        return self._source.describe_priors()

    @property
    def pymc(self) -> pm.Model:
        """The model as an ordinary `pymc.Model`, for use with PyMC's own tools.

        Its inputs are ``pm.Data``, such as ``x_data`` for a fixed term and ``g_index`` for a factor's levels.

        For a divergence, a robust loss or an L1 penalty, it is the normal model that these depart from.
        """
        return self._source.pymc

    def replace(
        self, formula: str | Sequence[str] | None = None, data: Any = None, family: Any = None, **changes: Any
    ) -> "Model":
        """Return a model like this one, with some of `Model`'s arguments changed.

        A dot in the formula stands for the old one's side, as in ``". ~ . - x"``.

        A model from PyMC takes ``family``, ``effects``, ``errors`` and ``priors``, and its `pymc` is rewritten to suit.
        A response keeps its mean. ``family`` and ``effects`` may be dicts by the graph's variables, as ``priors`` is.
        The criteria of a gamma-divergence score only the responses that have it. A matrix of t effects with its levels
        along the last axis becomes the transpose of a new variable, such as ``z_by_level``.
        """
        self._source.check_data_are_its_own()
        if (arguments := self._source.arguments) is None:
            if formula is not None or data is not None or "weights" in changes:
                raise ValueError(
                    "A model from PyMC has no formula, data or weights to change. Change the graph, and call from_pymc "
                    "again."
                )
            _check_kinds(changes.get("errors"), changes.get("priors"))
            if isinstance(family, Mapping):
                changes["family"] = {name: as_family(own) for name, own in family.items()}
            elif family is not None:
                changes["family"] = as_family(family)
            return Model._of(self._source.with_components(changes))
        check_keywords(changes, arguments)
        formula = formula and updated(arguments["formula"], as_text(formula))
        changes |= {k: v for k, v in (("formula", formula), ("data", data), ("family", family)) if v is not None}
        return Model(**arguments | changes)

    @suggests_keywords
    def fit(
        self,
        method: str = "ml",
        *,
        quadrature: int | None = None,
        smoothing: str | None = None,
        solver: str = "auto",
        random_seed: Seed = 0,
        progressbar: bool = True,
    ) -> "Fit[Model]":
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
            M, S and MM estimators take only ``"gcv"``, which is then robust GCV.
        solver
            ``"exact"``, or ``"iterative"``, which is approximate, and far faster where thousands of effects are crossed
            at random. ``"auto"`` chooses from the design. `Fit.mc_se` tells which it was.
        random_seed
            For the iterative solver.
        progressbar
            Whether a fit that takes more than two seconds shows its progress.
        """
        check_choice("solver", solver, SOLVERS)
        warm_up()
        with explained("fit"), when_slow("Fitting", progressbar):
            solution, naming = self._source.solve(FitOptions(method, quadrature, smoothing, solver, random_seed))
            flags = naming.flags(solution)
        for flag in flags:
            warn(flag)
        return Fit(self, quadrature, flags, solution, naming)

    def sample(
        self,
        draws: int | None = None,
        *,
        method: str = "nuts",
        chains: int = 4,
        log_likelihood: bool = True,
        log_prior: bool = False,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **options: Any,
    ) -> Any:
        """Draw from the posterior.

        A `GammaDivergence` has none, and gives ``chains * draws`` bootstrap estimates instead.

        Parameters
        ----------
        draws
            The number of draws in each chain: by default 1000, or 125 for the bootstrap. For a very large model,
            ``"integrated"`` takes fewer, down to 64.
        method
            ``"nuts"``; ``"integrated"``, which is as exact and much faster, and hands over to NUTS where it does not
            suit; or ``"laplace"``, for draws from a normal approximation.
        log_likelihood
            Whether to store each row's log-likelihood, which `waic` needs, and `loo` without the model.
        log_prior
            Whether to store each parameter's log prior density, for ArviZ's sensitivity analysis. The distribution of
            the random effects is part of the model, and no prior.
        n_jobs
            The number of chains to run at once.
        **options
            Passed to `pymc.sample`, such as ``tune`` and ``target_accept``. A Gaussian model's effects are
            integrated out and drawn afterwards, unless an option such as ``nuts_sampler`` needs the whole graph.

        Returns
        -------
        DataTree or InferenceData
            ArviZ's own container: the first with PyMC 6, and the second with PyMC 5.
        """
        request = Request(method, draws, chains, log_likelihood, Run(random_seed, n_jobs, progressbar), options)
        source = self._source
        if source.subject.observations.fitted_as.is_likelihood:
            return arviz_adapter.container(sample(source, request, log_prior=log_prior))
        if log_prior:
            raise ValueError(f"{self.family!r} has no priors, so leave log_prior out.")
        return arviz_adapter.container(bootstrap_draws(source, self.fit, request))

    @suggests_keywords
    def predict(
        self,
        posterior: Any,
        new_data: Any = None,
        *,
        include_random: bool | Sequence[str] = True,
        include_errors: bool = False,
        random_seed: Seed = None,
    ) -> Any:
        """Draw a new response for each draw of the posterior.

        Parameters
        ----------
        new_data
            A frame like the model's; by default the fitted rows. The rows of a new group share an effect, which is
            drawn afresh. For a hand-written graph, a dict or frame of new values for its ``pm.Data``, in which an
            index beyond the fitted levels is a new group.
        include_random
            Whether seen groups keep their own effects, or a list of the factors that do. The others count as new.
        include_errors
            With correlated errors, whether each fitted series goes on from its own, and new rows are drawn jointly.
            Without ``new_data``, whole series are drawn afresh. A graph predicts as it is written.

        Returns
        -------
        DataTree or InferenceData
            The posterior's groups, and ``predictions``. For a formula, that also has the mean, as in ``y_mean``.
        """
        draws = self._source.own_draws(posterior)
        rng = np.random.default_rng(random_seed)
        predictions = self._source.predictions(draws, new_data, include_random, include_errors, rng)
        return arviz_adapter.container(arviz_adapter.groups_of(posterior) | {"predictions": predictions})

    def _report(self) -> Report:
        return self._source.report()

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A Model is immutable. Use replace() for a copy with another {name}.")
        super().__setattr__(name, value)


def _check_kinds(errors: Any, priors: Any) -> None:
    if not isinstance(errors, ErrorStructure | None):
        raise TypeError(f"errors must be None, or a structure such as bayesmix.AR(1, time=...), not {errors!r}.")
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be a dict from names to distributions, not {type(priors).__name__}.")


@suggests_keywords
def from_pymc(
    pm_model: pm.Model,
    random_effects: Sequence[str] | None = None,
    observed: Sequence[str] | None = None,
    *,
    data: Any = None,
) -> Model:
    """Read a PyMC model, so that it fits, samples and compares like a `Model`. The model itself is not changed.

    Its random effects are integrated out by Laplace's method. ML and REML ignore the priors on the other variables,
    and MAP uses them. Print the result to see each variable's role, and why it has it.

    A model that a formula could state goes to the fast solver. Any other, and every MAP fit, uses the graph's own
    Hessian, and starts from the model's initial values.

    Parameters
    ----------
    pm_model
        A `pymc.Model`, or a Bambi model.
    random_effects
        The names of the free variables to integrate out, in place of the guess.
    observed
        The names of the observed variables that the criteria score; by default all. The others still inform the fit.
    data
        A frame with a row for each scored entry, in their order, whose columns can then serve as ``group=``. It may
        keep the rows whose response is missing. A Bambi model has its own.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as graph:
    ...     school = pm.Normal("school", pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 10), shape=4)
    ...     y = pm.Normal("y", school, [15, 10, 16, 11], observed=[28, 8, -3, 7])
    >>> bmx.from_pymc(graph).random_effects
    ['school']
    """
    effects, scored = (
        [names] if isinstance(names, str) else names and list(names) for names in (random_effects, observed)
    )
    return Model._of(read_pymc(pm_model, effects, scored, data))


def as_model(item: Any) -> Any:
    """A PyMC or Bambi model as `from_pymc` reads it, and anything else as it is."""
    return from_pymc(item) if is_graph(item) else item


def model_of(item: Any) -> Any:
    """The same, but a fit gives its model."""
    return item.model if isinstance(item, Fit) else as_model(item)
