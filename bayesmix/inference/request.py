"""What a call of `Model.sample` asks for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import joblib

from bayesmix.support.messages import check_count
from bayesmix.support.parallel import Run
from bayesmix.support.reports import printable

_IN_PYMCS_BAR = "\N{THIN SPACE}"


class Request(NamedTuple):
    """``options`` go to `pymc.sample`."""

    method: str
    draws: int | None
    chains: int
    log_likelihood: bool
    run: Run
    options: dict[str, Any]

    def for_pymc(self) -> dict[str, Any]:
        """The keywords of `pymc.sample`, but for the seed."""
        settings: dict[str, Any] = {"draws": self.draws, "chains": self.chains, "progressbar": self.run.progressbar}
        if printable(_IN_PYMCS_BAR) != _IN_PYMCS_BAR:  # it would end the sampling with an error
            settings["progressbar"] = False
        if self.run.n_jobs is not None:
            settings["cores"] = joblib.effective_n_jobs(self.run.n_jobs)
        # PyMC writes into the dicts that it is given.
        settings |= {name: dict(value) if isinstance(value, dict) else value for name, value in self.options.items()}
        if "initvals" in settings:
            settings["initvals"] = _by_name(settings["initvals"])
        return settings

    def with_default(self, draws: int) -> "Request":
        """The request with a number of draws, checked."""
        check_count("draws", draws := draws if self.draws is None else self.draws)
        check_count("chains", self.chains)
        return self._replace(draws=draws)

    @property
    def n_draws(self) -> int:
        return self.chains * (self.draws or 0)


def _by_name(initvals: Any) -> Any:
    """Initial values may be keyed by the variables of one copy of a graph, when another is sampled."""
    if isinstance(initvals, Mapping):
        return {getattr(key, "name", key): value for key, value in initvals.items()}
    return [_by_name(own) for own in initvals] if isinstance(initvals, list | tuple) else initvals
