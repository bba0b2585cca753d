"""Draws for a criterion: by the fast sampler unless the user asks for NUTS, and never from interrupted chains."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayesmix.model import Model
from bayesmix.support import arviz_adapter
from bayesmix.support.foreign_warnings import quiet_log
from bayesmix.support.parallel import Run

_OF_ANY_SAMPLER = {"draws", "chains", "log_likelihood", "log_prior", *Run._fields}


class _Interrupt(BaseException):
    """PyMC catches KeyboardInterrupt, and goes on with its next chain."""


def for_criteria(run: Run, options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `Model.sample`."""
    return {"method": "integrated" if _OF_ANY_SAMPLER.issuperset(options) else "nuts", **run._asdict(), **options}


def draw(model: Model, keywords: Mapping[str, Any]) -> Any:
    """Sample, with none of PyMC's log lines: what they report becomes a flag."""
    try:
        with quiet_log():
            posterior = model.sample(**keywords)
    except ValueError as error:
        if "Not enough samples to build a trace" in str(error):  # PyMC's words for an interrupt while tuning
            raise KeyboardInterrupt from None
        raise
    draws = (arviz_adapter.groups_of(posterior) or {})["posterior"]
    n_wanted = keywords.get("chains", 4) * (keywords.get("draws") or 1000)
    if keywords["method"] == "nuts" and draws.sizes["chain"] * draws.sizes["draw"] < n_wanted:
        raise KeyboardInterrupt
    return posterior


@contextmanager
def stopping_at_interrupt() -> Iterator[None]:
    """Let Ctrl-C through, whatever catches it on the way."""

    def interrupt(*_: object) -> None:
        raise _Interrupt

    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except _Interrupt:
        raise KeyboardInterrupt from None
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
