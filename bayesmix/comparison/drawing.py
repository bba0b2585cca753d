"""Draws for a criterion: by the fast sampler unless the user asks for NUTS, and never from interrupted chains."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayesmix.inference.pymc_run import Interrupted
from bayesmix.model import Model
from bayesmix.support.foreign_warnings import quiet_log
from bayesmix.support.parallel import Run

_OF_ANY_SAMPLER = {"draws", "chains", "log_likelihood", "log_prior", *Run._fields}


def for_criteria(run: Run, options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `Model.sample`."""
    return {"method": "integrated" if _OF_ANY_SAMPLER.issuperset(options) else "nuts", **run._asdict(), **options}


def draw(model: Model, keywords: Mapping[str, Any]) -> Any:
    """Sample, with none of PyMC's log lines: what they report becomes a flag."""
    with _stopping_at_interrupt(), quiet_log():
        return model.sample(**keywords)


@contextmanager
def _stopping_at_interrupt() -> Iterator[None]:
    """Let Ctrl-C through at once. `run_pymc` may see it only after the other chains, and not beside a callback."""

    def interrupt(*_: object) -> None:
        raise Interrupted

    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Interrupted:
        raise KeyboardInterrupt from None
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
