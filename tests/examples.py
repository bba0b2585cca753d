"""Run the examples of the manual and of the docstrings. As a script, it rewrites the manual's outputs and figures.

A ```python block shows what it prints, and the value of its last line, in the ```text block after it. If that value
is a figure, the picture that follows is its own.
"""

import ast
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import bayesmix as bmx

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```(?:\n\n```text\n(?P<text>.*?)\n```)?(?P<picture>\n\n!\[[^]]*\]\((?P<file>[^)]+)\))?",
    re.S,
)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
# On another machine, rounding error can turn a few of a seeded sampler's steps the other way.
SEEDED_SHARE = 0.02
SEEDED_MOST = 0.2  # a tenth of the 2 that decides a choice


@contextlib.contextmanager
def as_shown():
    """The settings under which the outputs were made, in a folder that may be written to."""
    layout = "display.width", 120, "display.max_columns", 20, "display.precision", 3, "display.max_colwidth", 70
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*layout),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        yield
    plt.close("all")


def run(code, namespace):
    """The text that a block shows, and its figure."""
    statements = ast.parse(code).body
    value = None
    last = statements.pop().value if isinstance(statements[-1], ast.Expr) else None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(ast.Module(statements, []), "example", "exec"), namespace)
        if last:
            value = eval(compile(ast.Expression(last), "example", "eval"), namespace)
        if value is not None and not isinstance(value, Figure):
            print(repr(value))
    text = "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")
    return text, value if isinstance(value, Figure) else None


def agree(shown, found, code):
    """The words and whole numbers must be equal, and the other numbers to their last digit."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", found).split():
        return False
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(found), strict=True):
        _, point, decimals = old.partition("e")[0].partition(".")
        slack = 1.5 * 10.0 ** (int(old.partition("e")[2] or 0) - len(decimals)) if point else 0
        if point and "random_seed" in code:
            slack += min(SEEDED_SHARE * abs(float(old)), SEEDED_MOST)
        if abs(float(old) - float(new)) > slack:
            return False
    return True


def rewrite(page):
    namespace = {}

    def renewed(example):
        text, figure = run(example["code"], namespace)
        if figure:
            figure.savefig(page.parent / example["file"], dpi=110)
        return (
            f"```python\n{example['code']}```" + f"\n\n```text\n{text}\n```" * bool(text) + (example["picture"] or "")
        )

    with as_shown():
        page.write_text(EXAMPLE.sub(renewed, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for page in PAGES:
        rewrite(page)
