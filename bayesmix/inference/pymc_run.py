"""Run `pymc.sample` so that Ctrl-C stops it. By itself it skips one chain, or returns what it has."""

import re
from collections import Counter
from importlib import metadata
from typing import Any

import pymc as pm

from bayesmix.support import arviz_adapter
from bayesmix.support.arviz_adapter import ArvizGroups

_NUTPIE = (0, 16, 10)  # the oldest that PyMC 6 takes
_NO_DRAWS = "Not enough samples"  # what PyMC says if no chain got beyond its tuning


class Interrupted(BaseException):
    """PyMC lets this one through, where it would catch a KeyboardInterrupt and go on."""


def has_nutpie() -> bool:
    try:
        return tuple(map(int, re.findall(r"\d+", metadata.version("nutpie"))[:3])) >= _NUTPIE
    except metadata.PackageNotFoundError:
        return False


def run_pymc(**options: Any) -> ArvizGroups:
    """A user's own callback may stop the chains early, as in PyMC."""
    is_watched = options.get("callback") is None
    sampler = options.get("nuts_sampler") or ("nutpie" if has_nutpie() and not options.get("step") else "pymc")
    kept = Counter[int]()

    def watch(trace: Any, draw: Any) -> None:
        kept[draw.chain] += not draw.tuning
        if draw.chain and kept[draw.chain - 1] < options["draws"]:
            raise Interrupted

    if is_watched and sampler == "pymc" and options.get("cores") == 1:
        options["callback"] = watch
    try:
        groups = arviz_adapter.groups_of(pm.sample(**options))
    except Interrupted:
        raise KeyboardInterrupt from None
    except ValueError as error:
        if is_watched and str(error).startswith(_NO_DRAWS):
            raise KeyboardInterrupt from None
        raise
    sizes = groups["posterior"].sizes
    if is_watched and (sizes["chain"] < options["chains"] or sizes["draw"] < options["draws"]):
        raise KeyboardInterrupt
    return groups
