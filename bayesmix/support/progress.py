"""Progress bars, which show in terminals and notebooks."""

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from importlib.util import find_spec

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

_PATIENCE = 2.0  # seconds
_ON_STEP: ContextVar[Callable[[], None] | None] = ContextVar("on_step", default=None)


@contextmanager
def _bar(title: str, total: int | None, is_wanted: bool) -> Iterator[Callable[..., None]]:
    console = Console(stderr=True)
    # Without ipywidgets, rich would print a warning in a notebook, and no bar.
    is_shown = is_wanted and (find_spec("ipywidgets") if console.is_jupyter else console.is_terminal)
    words = TextColumn("{task.description}", markup=False)  # a model's name may have brackets
    columns = [*Progress.get_default_columns()[1:], MofNCompleteColumn()]
    if total is None:
        columns = [columns[0], TextColumn("{task.completed} steps")]
    progress = Progress(words, *columns, console=console, transient=True)
    task = progress.add_task(title, total=total)
    with progress if is_shown else nullcontext():
        yield functools.partial(progress.update, task)


@contextmanager
def _at_each_step(action: Callable[[], None]) -> Iterator[None]:
    token = _ON_STEP.set(action)
    try:
        yield
    finally:
        _ON_STEP.reset(token)


@contextmanager
def progress_bar(title: str, total: int, is_wanted: bool) -> Iterator[Callable[..., None]]:
    """What it yields takes ``advance`` and ``description``. The fits inside it get no bar of their own."""
    with _at_each_step(lambda: None), _bar(title, total, is_wanted) as update:
        yield update


@contextmanager
def when_slow(title: str, is_wanted: bool) -> Iterator[None]:
    """A bar that counts the calls of `step`. It appears only if the work takes long."""
    deadline = time.monotonic() + _PATIENCE
    n_steps = 0
    update = None

    def count() -> None:
        nonlocal n_steps, update
        n_steps += 1
        if not update and time.monotonic() > deadline:
            update = stack.enter_context(_bar(title, None, is_wanted))
        if update:
            update(completed=n_steps)

    with ExitStack() as stack, _at_each_step(_ON_STEP.get() or count):
        yield


def step() -> None:
    """Say that an objective was evaluated."""
    if on_step := _ON_STEP.get():
        on_step()
