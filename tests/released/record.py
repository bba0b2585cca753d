"""Record a release: run ``record.py COMMIT`` with that release installed, under PyMC 6 and then under PyMC 5.

It adds what is not yet recorded, and never changes a record. A corrected result is edited by hand, with its reason
in the commit.
"""

import argparse
import dataclasses
import inspect
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from programs import PROGRAMS, QUIET, STORED, criteria_of_draws

import bayesmix as bmx

HERE = Path(__file__).parent


def plain(value):
    """A result as JSON holds it, with its labels."""
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_dict()
    if isinstance(value, dict):
        return {str(label): plain(entry) for label, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and np.isnan(value) else value


def arguments(function):
    """Each argument's position, if it has one, and its default."""
    found = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        is_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        if not name.startswith("_"):
            found[name] = f"{position if is_positional else parameter.kind.description}: {default}"
    return found


def interface():
    """Every public name, with its arguments. A result has its attributes, and the arguments of its methods."""
    found = {}
    for name in bmx.__all__:
        public = getattr(bmx, name)
        is_result = dataclasses.is_dataclass(public)
        if inspect.isclass(public) and issubclass(public, Exception):
            found[name] = public.__base__.__name__
        elif not is_result:
            found[name] = arguments(public)
        if is_result or public is bmx.Model:
            for member in [*dir(public), *getattr(public, "__dataclass_fields__", ())]:
                value = getattr(public, member, None)
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = arguments(value) if inspect.isfunction(value) else "attribute"
    return found


def write(path, record):
    if not path.exists():
        lines = (f"{json.dumps(name)}: {json.dumps(plain(entry))}" for name, entry in record().items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def run(programs):
    return {program.__name__: program() for program in programs}


def store(folder, name, model, results, **options):
    path = folder / "stored" / f"{name}_pymc{pm.__version__[0]}.nc"
    if not path.exists():
        posterior = model.sample(50, chains=2, **options, **QUIET)
        posterior.to_netcdf(path)
        write(path.with_suffix(".json"), lambda: results(model, posterior))


def record_eb861bf():
    write(HERE / "interface.json", interface)
    write(HERE / "results.json", lambda: run(PROGRAMS))
    for name, build in STORED.items():
        options = {"method": "nuts", "tune": 200, "n_jobs": 1} if name in ("slope", "herds") else {"method": "laplace"}
        store(HERE, name, build(), criteria_of_draws, **options)


def record_9f16aa5():
    # Imported here, so that an earlier release need not be able to load them.
    import formulas_9f16aa5
    import graphs_9f16aa5
    import posteriors_9f16aa5

    folder = HERE / "9f16aa5"
    write(folder / "interface.json", interface)
    write(folder / "formulas.json", lambda: run(formulas_9f16aa5.PROGRAMS))
    write(folder / "graphs.json", lambda: run(graphs_9f16aa5.PROGRAMS))
    for name, build in posteriors_9f16aa5.STORED.items():
        results = partial(posteriors_9f16aa5.results_of_draws, name)
        store(folder, name, build(), results, method="integrated", n_jobs=1)


if __name__ == "__main__":
    releases = {"eb861bf": record_eb861bf, "9f16aa5": record_9f16aa5}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", choices=releases)
    warnings.simplefilter("ignore")
    releases[parser.parse_args().commit]()
