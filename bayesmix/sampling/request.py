"""What a call of `Model.sample` asks for."""

from typing import Any, NamedTuple

import joblib

from bayesmix.messages import check_count
from bayesmix.resampling.parallel import Run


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
        if self.run.n_jobs is not None:
            settings["cores"] = joblib.effective_n_jobs(self.run.n_jobs)
        return settings | self.options

    def with_default(self, draws: int) -> "Request":
        """The request with a number of draws, checked."""
        check_count("draws", draws := draws if self.draws is None else self.draws)
        check_count("chains", self.chains)
        return self._replace(draws=draws)

    @property
    def n_draws(self) -> int:
        return self.chains * (self.draws or 0)
