"""The one parallel map. Every refit goes through it, so joblib's backends, such as Dask, serve them all."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from bayesmix.support.arrays import Seed
from bayesmix.support.messages import FitError
from bayesmix.support.progress import progress_bar

Item = TypeVar("Item")

MAX_FAILURES = 0.1  # share of the refits. With more, those that are left are a biased sample
_BATCHES_PER_WORKER = 8  # to even out the load, and keep the progress bar moving


class Run(NamedTuple):
    """How to carry out something long or random."""

    random_seed: Seed = None
    n_jobs: int | None = None
    progressbar: bool = True

    def seeds(self, n: int) -> list[int]:
        """A seed for each task, so that no result depends on which worker ran it."""
        return np.random.default_rng(self.random_seed).integers(2**63, size=n).tolist()


class Outcomes(NamedTuple):
    """The results that succeeded, where they were in the list, and what to say of the rest."""

    results: list[Any]
    positions: list[int]
    flags: tuple[str, ...]


def parallel_map(function: Callable[[Item], Any], items: Sequence[Item], run: Run, title: str) -> list[Any]:
    """Apply the function to each item, in order. A `FitError` takes the place of its item's result."""
    n_workers = joblib.effective_n_jobs(run.n_jobs)
    size = max(1, len(items) // (_BATCHES_PER_WORKER * n_workers if n_workers > 1 else 50))
    task: Callable[..., list[Any]] = functools.partial(_run_batch, function)
    try:
        parallel = joblib.Parallel(run.n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend returns all results at once, and cannot pickle a closure
        parallel = joblib.Parallel(run.n_jobs)
        task = functools.partial(_run_pickled, cloudpickle.dumps(function))
    batches = (joblib.delayed(task)(items[start : start + size]) for start in range(0, len(items), size))
    results: list[Any] = []
    with (
        _restoring_settings() if n_workers > 1 else nullcontext(),
        progress_bar(title, len(items), run.progressbar) as update,
    ):
        for batch in parallel(batches):
            results += batch
            update(advance=len(batch))
    return results


@contextmanager
def _restoring_settings() -> Iterator[None]:
    """Threads that each save and restore a setting of the process, as pandas does the filters, can leave it changed."""
    is_main = threading.current_thread() is threading.main_thread()  # so no two of these overlap
    with warnings.catch_warnings() if is_main else nullcontext(), _thread_pools().limit(limits=1):
        yield


def map_refits(
    function: Callable[[Item], Any],
    items: Sequence[Item],
    run: Run,
    title: str,
    most: float = MAX_FAILURES,
    remedy: str = "",
) -> Outcomes:
    """A `parallel_map` that counts failures, and raises if more than the share ``most`` fail."""
    results = parallel_map(function, items, run, title)
    positions = [position for position, result in enumerate(results) if not isinstance(result, FitError)]
    flags: tuple[str, ...] = ()
    if n_failed := len(items) - len(positions):
        reason = next(result for result in results if isinstance(result, FitError))
        if n_failed > most * len(items):
            raise FitError(
                f"{n_failed} of {len(items)} refits failed, which is too many. The first: {reason} {remedy}".strip()
            )
        flags = (f"{n_failed} of {len(items)} refits failed, and are left out. The first: {reason}",)
    return Outcomes([results[position] for position in positions], positions, flags)


def _run_batch(function: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    results = []
    # One BLAS thread: workers do not fight over cores, and sums are rounded alike for any number of them.
    with _thread_pools().limit(limits=1):
        for item in items:
            try:
                results.append(function(item))
            except (FitError, np.linalg.LinAlgError) as error:
                results.append(FitError(str(error)))
    return results


def _run_pickled(function: bytes, items: Sequence[Item]) -> list[Any]:
    return _run_batch(cloudpickle.loads(function), items)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
