"""What a call of `Model.sample` asks for."""

from typing import Any, NamedTuple

import joblib
import pymc as pm

from bayesmix.inference.nuts_options import by_name
from bayesmix.support.messages import check_count
from bayesmix.support.parallel import Run
from bayesmix.support.reports import printable

_IN_PYMCS_BAR = "\N{THIN SPACE}"


class Request(NamedTuple):
    """``options`` go to `pymc.sample`. A step among them comes with the ``graph`` that it was made for."""

    method: str
    draws: int | None
    chains: int
    log_likelihood: bool
    run: Run
    options: dict[str, Any]
    graph: pm.Model | None = None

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
            settings["initvals"] = by_name(settings["initvals"])
        return settings

    def with_default(self, draws: int) -> "Request":
        """The request with a number of draws, checked."""
        check_count("draws", draws := draws if self.draws is None else self.draws)
        check_count("chains", self.chains)
        return self._replace(draws=draws)

    @property
    def n_draws(self) -> int:
        return self.chains * (self.draws or 0)
