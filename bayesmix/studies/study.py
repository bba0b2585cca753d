"""Try the criteria on data that are simulated from the models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.comparison.compare import compare
from bayesmix.comparison.contest import Contest, Criteria, Options, by_name, concerning
from bayesmix.inference.refits import for_simulation
from bayesmix.model import Model, model_of
from bayesmix.results.fit import Fit
from bayesmix.studies.result import Study
from bayesmix.studies.trial import Outcome, Spoil, Trial
from bayesmix.studies.truths import Truth, from_fit, from_function
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import FitError, check_choice, check_count, silenced, suggests_keywords, warn
from bayesmix.support.parallel import Run, parallel_map


@suggests_keywords
def study(
    models: Mapping[str, Any] | Sequence[Model | Fit],
    criteria: Criteria = ("maic", "caic"),
    truth: str | Sequence[str] | Mapping[str, Callable[[np.random.Generator], Any]] | None = None,
    n: int = 200,
    spoil: Spoil | None = None,
    *,
    options: Options | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Study:
    """Find out how well the criteria choose among these models, on this design.

    It simulates responses from each model in turn, with fresh effects, and refits all the models to each. The truth is
    the fitted model, with its estimates taken as known.

    Parameters
    ----------
    models
        As in `compare`. A `Fit` is refitted by its own method.
    criteria
        As in `compare`. A criterion from draws samples every model for every response, so give it a small ``n``.
    options
        As in `compare`.
    truth
        The names of the models to simulate from; by default all. Or truths of your own, in a dict by name. Each is a
        function of a NumPy generator that draws any effects, and returns the SciPy distribution of the response given
        those, such as ``lambda rng: scipy.stats.norm(rng.normal(0, 0.5, 10)[groups], 1)``.
    n
        The number of samples from each truth.
    spoil
        A function of a simulated response and a generator, which returns it with outliers. The true errors are still
        those on clean data. Here and in a truth, the rows are the first model's.
    n_jobs
        The number of workers. It never changes the result.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> models = {"level": model, "slope": model.replace("Reaction ~ Days + (Days | Subject)")}
    >>> bmx.study(models, "caic", n=50, random_seed=1).chosen.round(1)
    model            level  slope
    criterion truth
    caic      level    0.9    0.1
              slope    0.0    1.0
    """
    check_count("n", n, least=2)
    if spoil is not None and not callable(spoil):
        raise TypeError(f"spoil must be a function of a response and a generator, not {type(spoil).__name__}.")
    named = by_name(models, "study")
    if not all(isinstance(item, Model | Fit) for item in named.values()):
        raise TypeError("study refits every model, so it takes no bare posterior.")
    contest = Contest({name: model_of(item) for name, item in named.items()}, criteria, options)
    if any((subject.observations.rows.counts != 1).any() for subject in contest.subjects.values()):
        raise ValueError("study simulates each observation, so it takes no frequency weights. Repeat the rows instead.")
    fitted_truths = _fitted_truths(truth, named)
    fits = _fits(contest, named, list(named) if contest.needs_fits else fitted_truths, progressbar)
    truths: dict[str, Truth] = {
        name: partial(from_fit, contest, name, fits[name]._solution.for_new_rows()) for name in fitted_truths
    }
    if isinstance(truth, Mapping):
        n_rows = len(next(iter(contest.orders.values())))
        truths = {str(name): partial(from_function, function, n_rows) for name, function in truth.items()}

    # On the real data, a mistake shows at once, and a failure is not mistaken for bad luck.
    own_options = {step: own for step, own in contest.options.items() if step != "fit"}
    real = compare(named | fits, criteria, options=own_options, random_seed=0, n_jobs=n_jobs, progressbar=False)

    starts = {name: replace(fit, _solution=for_simulation(fit._solution)) for name, fit in fits.items()}
    run = Run(random_seed, n_jobs, progressbar)
    tasks = list(zip(np.repeat(list(truths), n).tolist(), run.seeds(n * len(truths)), strict=True))
    outcomes = parallel_map(Trial(contest, starts, truths, spoil), tasks, run, "Study")
    if failure := next((own for own in outcomes if isinstance(own, FitError)), None):
        raise failure
    levels = {"truth": list(truths), "sample": range(n), "criterion": list(contest.criteria), "model": list(named)}
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    samples = pd.DataFrame([outcome for own in outcomes for outcome in own], index, Outcome._fields)
    found = Study(samples, real.predicts, is_fitted=not isinstance(truth, Mapping), is_spoilt=spoil is not None)
    for flag in found.flags:
        warn(flag)
    return found


def _fitted_truths(truth: Any, named: Mapping[str, Any]) -> list[str]:
    """The names of the models to simulate from."""
    if truth is not None and (not isinstance(truth, str | Sequence | Mapping) or not truth):
        raise ValueError(f"truth must name at least one model, or be a dict of functions, not {truth!r}.")
    if isinstance(truth, Mapping):
        if not all(map(callable, truth.values())):
            raise TypeError("A dict of truths holds functions. To simulate from a model, make it a candidate.")
        return []
    names = list(named) if truth is None else [truth] if isinstance(truth, str) else list(dict.fromkeys(truth))
    for name in names:
        check_choice("truth", name, named)
    return names


def _fits(contest: Contest, named: Mapping[str, Any], wanted: Sequence[str], progressbar: bool) -> dict[str, Fit]:
    to_fit = [name for name in wanted if not isinstance(named[name], Fit)]
    contest.check_options(has_fitting=bool(to_fit))
    options = {"progressbar": progressbar, **contest.options.get("fit", {})}
    with silenced():
        return {
            name: concerning(name, named[name].fit, **options) if name in to_fit else named[name] for name in wanted
        }
