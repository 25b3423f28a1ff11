"""Tables and reports, as text and as HTML. Whatever a user named is escaped."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from pymc_mixbf._messages import condensed

_WIDTH = 96
_COLUMN = 8  # characters at the least, so that short columns stand apart
_CELL = "text-align:right;padding:3px 10px"
_LEGEND = "font-size:90%;opacity:0.8;max-width:60em"
# Translucent, and in the page's own text colour, so that it suits light and dark themes alike.
_ALERT = (
    "background:rgba(229,57,53,0.14);border:1px solid #e53935;border-left-width:8px;"
    "padding:8px 12px;margin:8px 0"
)


@dataclass(frozen=True)
class Report:
    """A table of text, with warnings above it and notes below."""

    cells: pd.DataFrame
    headline: str = ""
    gloss: str = ""  # follows the headline
    legend: str = ""
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    further: pd.DataFrame | None = None  # a second table

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [self.cells] if self.further is None else [self.cells, self.further]

    def _messages(self) -> tuple[list[str], list[str]]:
        return condensed(self.warnings, "warnings"), condensed(self.notes, "notes")

    def text(self) -> str:
        warnings, notes = self._messages()
        blocks = [
            _bullets("UNRELIABLE: these figures and their errors may be wrong.", warnings),
            "\n".join(filter(None, [self.headline, textwrap.fill(self.gloss, _WIDTH)])),
            *(cells.to_string(col_space=_COLUMN) for cells in self._tables),
            textwrap.fill(self.legend, _WIDTH),
            _bullets("Notes:", notes),
        ]
        return "\n\n".join(block for block in blocks if block)

    def html(self) -> str:
        warnings, notes = self._messages()
        parts = []
        if warnings:
            parts.append(
                f'<div role="alert" style="{_ALERT}"><strong>Unreliable: these figures and their '
                f"errors may be wrong.</strong>{_list(warnings)}</div>"
            )
        if self.headline:
            headline, gloss = html.escape(self.headline), html.escape(self.gloss)
            parts.append(f"<p><strong>{headline}</strong><br>{gloss}</p>")
        for table in self._tables:
            cells = table.to_html(border=0).replace("<th>", f'<th style="{_CELL}">')
            cells = cells.replace("<td>", f'<td style="{_CELL};white-space:nowrap">')
            parts.append(f'<div style="overflow-x:auto">{cells}</div>')
        if self.legend:
            parts.append(f'<p style="{_LEGEND}">{html.escape(self.legend)}</p>')
        if notes:
            parts.append(f"<div>Notes:{_list(notes)}</div>")
        # The classes keep Jupyter from reading a name such as "a$x ~ a$y" as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Table(pd.DataFrame):
    """A data frame that holds its numbers in full and prints them rounded to their errors.

    Anything derived from it is a plain data frame, and once changed it prints as one.
    """

    _metadata: ClassVar[list[str]] = ["_report", "_reported"]
    _report: Report | None = None
    _reported: pd.DataFrame | None = None

    @classmethod
    def of(cls, numbers: pd.DataFrame, report: Report) -> "Table":
        table = cls(numbers.copy())
        object.__setattr__(table, "_report", report)
        object.__setattr__(table, "_reported", numbers)
        return table

    def _current_report(self) -> Report | None:
        return self._report if self._reported is not None and self._reported.equals(self) else None

    def __repr__(self) -> str:
        report = self._current_report()
        return report.text() if report else super().__repr__()

    def _repr_html_(self) -> str | None:
        report = self._current_report()
        return report.html() if report else super()._repr_html_()


def _bullets(title: str, items: Sequence[str]) -> str:
    lines = [textwrap.fill(x, _WIDTH, initial_indent="- ", subsequent_indent="  ") for x in items]
    return "\n".join([title, *lines]) if items else ""


def _list(items: Sequence[str]) -> str:
    rows = "".join(f"<li>{html.escape(item)}</li>" for item in items)
    return f'<ul style="margin:4px 0">{rows}</ul>'
