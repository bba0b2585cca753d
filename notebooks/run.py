"""Run lessons, and then the code in their folded solutions. With --save, keep each lesson's fresh output in it."""

import argparse
import functools
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path, *, save: bool) -> str:
    """Return what the solutions print, to check their text by."""
    start = time.monotonic()
    notebook = nbformat.read(path, as_version=4)
    n_cells = len(notebook.cells)
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    folded = "\n".join(re.findall(r"<details>.*?</details>", text, re.DOTALL))
    notebook.cells += map(nbformat.v4.new_code_cell, re.findall(r"```python\n(.*?)```", folded, re.DOTALL))
    with tempfile.TemporaryDirectory() as folder:  # a lesson may write files
        place = {"metadata": {"path": folder}}
        NotebookClient(notebook, record_timing=False, coalesce_streams=True, resources=place).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells[n_cells:] for output in cell.outputs)
    if save:
        del notebook.cells[n_cells:]
        drop_progress_bars(notebook)
        nbformat.write(notebook, path)
    return f"{path.name} ran in {time.monotonic() - start:.0f} s. Its solutions print:\n{printed}"


def drop_progress_bars(notebook: nbformat.NotebookNode) -> None:
    """A finished bar leaves a widget that needs its kernel, and an empty output."""

    def is_bar(data: dict[str, str]) -> bool:
        return "application/vnd.jupyter.widget-view+json" in data or not data.get("text/plain", "text").strip()

    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_bar(output.get("data", {}))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lessons", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2) as workers:
        for report in workers.map(functools.partial(run, save=arguments.save), arguments.lessons):
            print(report, flush=True)
