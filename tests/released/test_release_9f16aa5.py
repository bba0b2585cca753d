"""What release 9f16aa5 added keeps working: its names, its programs' results, and the posteriors that it saved."""

import arviz as az
import formulas_9f16aa5 as formulas
import graphs_9f16aa5 as graphs
import pytest
from posteriors_9f16aa5 import STORED, results_of_draws
from record import HERE, interface, plain
from test_released import assert_holds, recorded

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")

# The relative tolerances of the results that are held loosely.
LOOSE = {"rough": 0.15, "simulated": 0.02}
SLOW = ["positive_families", "proportions", "count_families", "overdispersed_zeros", "censoring"]
SLOW += ["error_structures", "intervals", "effects_in_sigma", "latent_walk", "bambi_model"]


def case(name):
    return pytest.param(name, marks=[pytest.mark.slow] if name in SLOW or name.endswith("_graph") else [])


def assert_results_hold(found, pinned, rel=2e-5):
    found = plain(found)
    for label, entry in pinned.items():
        assert_holds(found, {label: entry}, rel=LOOSE.get(label, rel))


def test_names_and_arguments():
    found = interface()
    pinned = recorded("9f16aa5/interface.json")
    assert_holds(found, pinned)
    for name, arguments in pinned.items():
        if isinstance(arguments, dict):
            added = [kind for argument, kind in found[name].items() if argument not in arguments]
            assert all("variadic" in kind or not kind.endswith("required") for kind in added), name


@pytest.mark.parametrize("name", [case(program.__name__) for program in formulas.PROGRAMS])
def test_formulas(name):
    assert_results_hold(getattr(formulas, name)(), recorded("9f16aa5/formulas.json")[name])


@pytest.mark.parametrize("name", [case(program.__name__) for program in graphs.PROGRAMS])
def test_graphs(name):
    assert_results_hold(getattr(graphs, name)(), recorded("9f16aa5/graphs.json")[name])


@pytest.mark.slow
@pytest.mark.parametrize("generation", [5, 6])
@pytest.mark.parametrize("name", STORED)
def test_stored_posteriors(name, generation):
    stem = f"9f16aa5/stored/{name}_pymc{generation}"
    posterior = az.from_netcdf(HERE / f"{stem}.nc")
    # The two generations of ArviZ smooth the weights a little differently.
    assert_results_hold(results_of_draws(name, STORED[name](), posterior), recorded(f"{stem}.json"), rel=1e-3)
