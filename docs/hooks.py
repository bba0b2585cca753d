"""What the site needs beyond plain Markdown: the lessons as pages, typeset maths, and a search from disk."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

LESSONS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[([](.*?)\\[])]</\1>', re.DOTALL)
# A page on disk may start no worker from a file, but it may from text.
_WORKER_FROM_TEXT = """if (location.protocol === "file:") {
    const source = URL.createObjectURL(new Blob([%s]));
    window.Worker = class extends Worker { constructor() { super(source); } };
}
"""


def on_config(config: Any) -> None:
    config.nav.insert(1, {"Lessons": [f"lessons/{lesson.stem}.md" for lesson in LESSONS]})


def on_files(files: Files, config: Any) -> None:
    for lesson in LESSONS:
        text, resources = MarkdownExporter().from_filename(str(lesson), {"output_files_dir": lesson.stem})
        text = text.replace("<details>", '<details markdown="1">').replace("](../docs/", "](../")
        text = re.sub(r"\]\(([\w-]+)\.ipynb\)", r"](\1.md)", text)
        # Without pandas's own class and border, the theme styles a table and lets it scroll.
        text = re.sub(r"<style scoped>.*?</style>", "", text, flags=re.DOTALL)
        text = re.sub(r"<table[^>]*>", "<table>", text).replace("![png](", "![The figure that this code draws](")
        text += f"\n\n[Download this lesson]({lesson.name}) to run it in Jupyter.\n"
        contents = {f"{lesson.stem}.md": text, lesson.name: lesson.read_bytes(), **resources["outputs"]}
        for name, content in contents.items():
            files.append(File.generated(config, f"lessons/{name}", content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./notebooks/([\w-]+)\.ipynb\)", r"](lessons/\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    # GitHub needs a pipe in a table escaped even inside code, and Python's Markdown keeps the backslash.
    content = re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), content)
    # Browsers draw MathML themselves, so the site needs no script from elsewhere.
    return _MATHS.sub(_typeset, content)


@event_priority(-100)  # after the search has written its index
def on_post_build(config: Any) -> None:
    """A page on disk can load scripts and nothing else, so the search's index and worker become scripts."""
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search*.js")
    (site / "search/from_disk.js").write_text(_WORKER_FROM_TEXT % json.dumps(worker.read_text("utf-8")), "utf-8")


def _typeset(maths: re.Match[str]) -> str:
    display = "block" if maths[1] == "div" else "inline"
    # The converter reads these two as letters, which get no space around them.
    mathml = convert(html.unescape(maths[2]), display=display).replace("<mi>&#x0007E;</mi>", "<mo>&#x223C;</mo>")
    mathml = mathml.replace("<mi>log</mi>", '<mo lspace="0.17em" rspace="0.17em">log</mo>')
    return f'<{maths[1]} class="arithmatex">{mathml}</{maths[1]}>'
