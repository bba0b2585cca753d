"""Run lessons, and then the code in their folded solutions. With --save, keep each lesson's fresh output in it."""

import argparse
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path, *, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    n_cells = len(notebook.cells)
    text = "\n".join(c.source for c in notebook.cells if c.cell_type == "markdown")
    folded = "\n".join(re.findall(r"<details>.*?</details>", text, re.DOTALL))
    solutions = re.findall(r"```python\n(.*?)```", folded, re.DOTALL)
    if not solutions:
        raise SystemExit(f"{path.name} has no folded solution.")
    notebook.cells += map(nbformat.v4.new_code_cell, solutions)
    with tempfile.TemporaryDirectory() as folder:  # a lesson may write files
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    if save:
        del notebook.cells[n_cells:]
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
    print(f"{path.name}: ran, with {len(solutions)} solutions", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lessons", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    for lesson in arguments.lessons:
        run(lesson, save=arguments.save)
