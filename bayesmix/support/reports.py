"""Titled tables that print as text and show as HTML, with the user's words kept as plain text."""

import html
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

Section = tuple[str, pd.DataFrame]
SLASH = "\N{DIVISION SLASH}"  # in the names of variables, where ArviZ would read a plain one as a path


@dataclass(frozen=True)
class Report:
    """A title, some lines of facts, tables of text under headings, and notes. An empty table is left out."""

    title: str
    facts: Sequence[str] = ()
    sections: Sequence[Section] = ()
    notes: Sequence[str] = ()

    @property
    def _shown(self) -> list[Section]:
        return [(heading, table) for heading, table in self.sections if len(table)]

    def __repr__(self) -> str:
        parts = ["\n".join([self.title, *self.facts])]
        for heading, table in self._shown:
            lines = [heading and f"{heading}:", *(line.rstrip() for line in table.to_string().splitlines())]
            parts.append("\n".join(line for line in lines if line))
        if self.notes:
            parts.append("\n".join(textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes))
        return printable("\n\n".join(parts))

    def _repr_html_(self) -> str:
        lines = [f"<strong>{html.escape(self.title)}</strong>", *map(html.escape, self.facts)]
        parts = [f"<p>{'<br>'.join(lines)}</p>"]
        for heading, table in self._shown:
            with pd.option_context("display.max_colwidth", None):
                parts += [heading and f"<p><strong>{html.escape(heading)}</strong></p>", table.to_html(border=0)]
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self.notes]
        # Jupyter would typeset whatever lies between two dollar signs, unless an element holds each.
        body = "".join(parts).replace("$", "<span>$</span>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


class Reported:
    """Gives a class both reprs from its `_report`."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def printable(text: str) -> str:
    """The text, with an escape for any character that the console cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.replace(SLASH, "/").encode(encoding, "backslashreplace").decode(encoding)


def number(value: float, pattern: str = ".5g") -> str:
    """Format a number, leaving a missing one blank."""
    return "" if value is None or np.isnan(value) else format(value + 0.0, pattern)
