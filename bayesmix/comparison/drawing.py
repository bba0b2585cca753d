"""Draws for a criterion: by the fast sampler unless the user asks for NUTS, and never from interrupted chains."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.core.groups import Groups
from bayesmix.inference.psis import Psis
from bayesmix.model import Model
from bayesmix.support import arviz_adapter
from bayesmix.support.foreign_warnings import quiet_log
from bayesmix.support.messages import NotAvailable, check_number
from bayesmix.support.parallel import Run

_OF_ANY_SAMPLER = {"draws", "chains", "log_likelihood", *Run._fields}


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


def with_refits(
    model: Model,
    psis: Psis,
    refit: bool | float,
    units: Groups,
    sampling: Mapping[str, Any],
    exact: Callable[[int, xr.Dataset], float],
) -> tuple[Psis, int]:
    """Replace each doubtful term by the ``exact`` one, from draws that are made without its rows. Also count those."""
    threshold = np.inf if refit is False else psis.good_k if refit is True else check_number("refit", refit)
    doubtful = np.flatnonzero(psis.pareto_k > threshold).tolist()
    observations = model._source.subject.observations
    elpd = psis.elpd.copy()
    pareto_k = psis.pareto_k.copy()
    for unit in doubtful:
        if observations.has_correlated_rows and not observations.series.nests_in(units):
            raise NotAvailable("A row with correlated errors cannot be left out of a refit. Take more draws instead.")
        reduced = Model._of(model._source.with_counts(1.0 * (units.codes != unit)))
        groups = arviz_adapter.groups_of(draw(reduced, {**sampling, "log_likelihood": False})) or {}
        elpd[unit] = exact(unit, groups["posterior"])
        pareto_k[unit] = 0.0
    return psis._replace(elpd=elpd, pareto_k=pareto_k), len(doubtful)
