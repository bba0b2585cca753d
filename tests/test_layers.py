"""The package has the layout that its architecture page shows. Imports for typing alone count like any other."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "bayesmix"
BACK_ENDS = {"structured", "graph"}
CALLED_BY_USERS = {
    "documents",
    "studies",
    "comparison",
    "criteria",
    "results",
    "plots",
    "inference",
    "model",
    "__init__",
    "__main__",
}


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_of(path): path for path in PACKAGE.rglob("*.py")}


def imported_by(source):
    """The package's modules that this text imports, wherever in it."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "A relative import would hide from these tests."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & set(FILES)


IMPORTS = {module: imported_by(path.read_text("utf-8")) for module, path in FILES.items()}


def part_of(module):
    """The folder, or the file at the top, that a module is in."""
    return module.split(".")[1] if "." in module else "__init__"


def imports_of(parts):
    return [(module, other) for module, others in IMPORTS.items() if part_of(module) in parts for other in others]


def documented_layers():
    """From the top. The parts in one row stand side by side."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8").partition("## Layers")[2].partition("\n## ")[0]
    return [name for cell in re.findall(r"^\| (`[^|]*)", page, re.M) for name in re.findall(r"`(\w+)", cell)]


def test_hidden_imports_are_seen():
    source = "if TYPE_CHECKING:\n    from bayesmix.model import Model\ndef f():\n    from bayesmix.core import groups"
    assert imported_by(source) == {"bayesmix.model", "bayesmix.core.groups"}


def test_no_files_import_each_other_in_a_circle():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())  # which raises, and names the circle
    assert len(order) == len(FILES)


def test_each_part_imports_only_from_those_below_it():
    layers = ["__main__", "__init__", *documented_layers()]
    assert sorted(layers) == sorted({part_of(module) for module in FILES})
    upward = [pair for pair in imports_of(layers) if layers.index(part_of(pair[0])) > layers.index(part_of(pair[1]))]
    assert not upward


def test_the_back_ends_stand_side_by_side():
    assert not [pair for pair in imports_of(BACK_ENDS) if set(map(part_of, pair)) == BACK_ENDS]


def test_nothing_that_a_user_calls_imports_a_back_end():
    assert not [pair for pair in imports_of(CALLED_BY_USERS) if part_of(pair[1]) in BACK_ENDS]


def test_only_the_model_reaches_the_place_that_chooses_one():
    assert {module for module, other in imports_of(CALLED_BY_USERS) if part_of(other) == "sources"} == {
        "bayesmix.model"
    }


def test_no_code_reads_a_refusal_to_learn_a_components_kind():
    readers = {
        module for module, path in FILES.items() if re.search(r"(?<!super\(\))\.refusals\(\)", path.read_text("utf-8"))
    }
    assert {module for module in readers if part_of(module) != "components"} == {"bayesmix.core.component"}


@pytest.mark.parametrize("page", sorted((ROOT / "docs").glob("*.md")), ids=lambda page: page.name)
def test_the_files_that_the_manual_names_exist(page):
    named = re.findall(r"`((?:\w+/)+\w+\.py)`", page.read_text("utf-8"))
    assert not [name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()]
