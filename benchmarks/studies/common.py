"""What the simulation studies share: their command line, their seeds and their tables."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayesmix as bmx

SEED = 2011
Sample = Callable[..., Iterable[dict[str, Any]]]


def arguments(description: str | None, samples: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=samples, help="data sets for each setting (%(default)s)")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; they do not change the result")
    return parser.parse_args()


def simulate(sample: Sample, settings: list[dict[str, Any]], options: argparse.Namespace) -> pd.DataFrame:
    """Call ``sample(rng, **setting)`` for every setting and data set, and stack the rows that it yields."""
    tasks = [
        joblib.delayed(_run)(sample, setting, [SEED, position, number], number)
        for position, setting in enumerate(settings)
        for number in range(options.samples)
    ]
    return pd.DataFrame([row for rows in joblib.Parallel(options.jobs)(tasks) for row in rows])


def _run(sample: Sample, setting: dict[str, Any], seed: list[int], number: int) -> list[dict[str, Any]]:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        return [{**setting, "sample": number, **row} for row in sample(np.random.default_rng(seed), **setting)]


def study(models: dict[str, Any], criteria: Any, truths: Any, run: argparse.Namespace, **others: Any) -> bmx.Study:
    """`bayesmix.study`, as the command line asks for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        return bmx.study(models, criteria, truths, run.samples, **{"random_seed": SEED, "n_jobs": run.jobs} | others)


def with_errors(values: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    return values.map("{:.1f}".format) + errors.map(" ({:.1f})".format)


def mean_and_error(values: pd.Series, digits: int = 1) -> str:
    """The mean, with its standard error in brackets."""
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown."""
    table = table.reset_index()
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in table.columns]
    rows = [header, ["---"] * len(header), *table.astype(str).to_numpy().tolist()]
    print(title, "", *(f"| {' | '.join(map(str, row))} |" for row in rows), "", sep="\n", flush=True)
