"""The lessons' form. `make notebooks` runs them."""

import json
import re

import pytest
from examples import ROOT

LESSONS = sorted(ROOT.glob("notebooks/*.ipynb"))


def cells_of(lesson):
    return json.loads(lesson.read_text("utf-8"))["cells"]


def prose_of(lesson):
    return ["".join(cell["source"]) for cell in cells_of(lesson) if cell["cell_type"] == "markdown"]


def test_the_manual_lists_every_lesson():
    listed = re.findall(r"^\d+\. \[.*\]\(\.\./notebooks/(.*?)\)", (ROOT / "docs/index.md").read_text("utf-8"), re.M)
    assert listed == [lesson.name for lesson in LESSONS]
    assert 0 < len(LESSONS) <= 11


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_has_its_frame(lesson):
    first, *middle, last = prose_of(lesson)
    assert first.startswith(f"# {LESSONS.index(lesson) + 1}. ")
    assert "This lesson assumes" in first
    assert "## Read next" in "".join(middle)
    assert "<details>" in "".join(middle)
    assert last.startswith("**On your own.**")
    assert "<details>" not in last


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_link_to_a_lesson_has_its_number(lesson):
    links = re.findall(r"\[[Ll]esson (\d+)\]\((.*?)\)", "".join(prose_of(lesson)))
    assert links
    assert [target for _, target in links] == [LESSONS[int(number) - 1].name for number, _ in links]


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_the_stored_output_is_whole_and_has_no_warning(lesson):
    code = [cell for cell in cells_of(lesson) if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert not [output for cell in code for output in cell["outputs"] if output.get("name") == "stderr"]
