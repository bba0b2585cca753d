"""What was released keeps working: its names, its programs' results, and the posteriors that it saved."""

import json

import arviz as az
import pytest
from programs import PROGRAMS, STORED, criteria_of_draws
from record import HERE, interface, plain

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")


def recorded(name):
    return json.loads((HERE / name).read_text())


def assert_holds(found, pinned, where="", rel=2e-5):
    """Everything that was pinned is still there. More may have joined it."""
    if isinstance(pinned, dict):
        for label, entry in pinned.items():
            assert label in found, f"{where}/{label} is gone"
            assert_holds(found[label], entry, f"{where}/{label}", rel)
    elif isinstance(pinned, list):
        assert len(found) == len(pinned), where
        for position, pair in enumerate(zip(found, pinned, strict=True)):
            assert_holds(*pair, f"{where}/{position}", rel)
    else:
        assert found == (pytest.approx(pinned, rel=rel, abs=1e-5) if isinstance(pinned, float) else pinned), where


def test_names_and_arguments():
    found, pinned = interface(), recorded("interface.json")
    for name in ("AR", "ARMA"):  # an argument may gain a default
        pinned[name]["time"] = "keyword-only: None"
    assert_holds(found, pinned)
    for name, arguments in pinned.items():
        if isinstance(arguments, dict):
            added = [kind for argument, kind in found[name].items() if argument not in arguments]
            assert all("variadic" in kind or not kind.endswith("required") for kind in added), name


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.__name__)
def test_programs(program):
    assert_holds(plain(program()), recorded("results.json")[program.__name__])


@pytest.mark.parametrize("generation", [5, 6])
@pytest.mark.parametrize("name", STORED)
def test_stored_posteriors(name, generation):
    posterior = az.from_netcdf(HERE / "stored" / f"{name}_pymc{generation}.nc")
    # The two generations of ArviZ smooth the weights a little differently.
    pinned = recorded(f"stored/{name}_pymc{generation}.json")
    assert_holds(plain(criteria_of_draws(STORED[name](), posterior)), pinned, rel=1e-3)
