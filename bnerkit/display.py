"""How results print, as text in a terminal and as HTML in a notebook.

A result inherits from `Printable`, and describes itself once, as a `Summary`. Both forms are made
from that, so they cannot disagree.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

_SMALLEST_IN_THOUSANDS = 999.95  # the least number that rounds to 1,000 at four digits
_LARGEST_IN_FULL = 1e12  # from here on, numbers are shown with an exponent
_NOTE_WIDTH = 96  # characters in a line of a note
# Without these CSS classes, Jupyter's MathJax would typeset labels that hold dollar signs.
_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"


def number(value: float) -> str:
    """Show a number to four significant digits, or as a whole number from 1,000. NaN is a dash."""
    if np.isnan(value):
        return "-"
    if _SMALLEST_IN_THOUSANDS <= abs(value) < _LARGEST_IN_FULL:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def in_full(value: object) -> str:
    """Show a code or a count with all its digits."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _p_value(value: float) -> str:
    """Show a p-value to four decimals."""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _r_hat(value: float) -> str:
    """Show the convergence diagnostic R-hat, which is close to 1, to three decimals."""
    return f"{value:.3f}"


# The columns that `number` does not suit. Codes and counts are not measurements to be rounded.
_COLUMN_FORMATS: dict[str, Callable[[float], str]] = {
    "domain": in_full,
    "N": in_full,
    "p_value": _p_value,
    "r_hat": _r_hat,
}


def table_text(frame: pd.DataFrame, most: int | None = None) -> str:
    """Lay a table out as text. If it has over ``most`` rows, the middle ones are left out."""
    return str(frame.to_string(**_format_options(frame, most)))


def table_html(frame: pd.DataFrame, most: int | None = None) -> str:
    """Lay a table out as HTML, as `table_text` does as text. Every label is escaped."""
    options = _format_options(frame, most)
    with pd.option_context("display.max_colwidth", None):
        return str(frame.to_html(escape=True, border=0, classes=_NO_MATHJAX, **options))


def _format_options(frame: pd.DataFrame, most: int | None) -> dict[str, object]:
    """Return the arguments that pandas' ``to_string`` and ``to_html`` share for this table."""
    # An unnamed index of integers only numbers the rows, and is not shown.
    index_is_named = any(name is not None for name in frame.index.names)
    show_index = index_is_named or not pd.api.types.is_integer_dtype(frame.index)
    formatters = {name: show for name, show in _COLUMN_FORMATS.items() if name in frame.columns}
    return {
        "float_format": number,
        "formatters": formatters,
        "na_rep": "-",
        "index": show_index,
        "max_rows": most,
    }


class Summary(str):
    """Text that prints as it is in a terminal and as tables in a notebook."""

    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        facts: Mapping[str, object],
        tables: Mapping[str, pd.DataFrame] | None = None,
        notes: Sequence[str] = (),
        most: int | None = None,
    ) -> Summary:
        """Compose a summary from labelled facts, titled tables and closing notes.

        Each table shows at most ``most`` rows.
        """
        tables = tables or {}
        summary = cls(_summary_text(title, facts, tables, notes, most))
        summary._html = _summary_html(title, facts, tables, notes, most)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        """Return the HTML that Jupyter shows."""
        return self._html


def _summary_text(
    title: str,
    facts: Mapping[str, object],
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str],
    most: int | None,
) -> str:
    """Lay out the parts of a `Summary` as text, with the facts in two aligned columns."""
    lines = [title]
    label_width = max((len(label) for label in facts), default=0)
    for label, value in facts.items():
        lines.append(f"  {label:<{label_width}}  {value}")
    for heading, frame in tables.items():
        lines += ["", heading, table_text(frame, most)]
    for note in notes:
        lines += ["", textwrap.fill(f"Note: {note}", _NOTE_WIDTH, subsequent_indent="  ")]
    return "\n".join(lines)


def _summary_html(
    title: str,
    facts: Mapping[str, object],
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str],
    most: int | None,
) -> str:
    """Lay out the parts of a `Summary` as HTML, with all their text escaped."""
    fact_rows = "".join(
        f'<tr><th style="text-align:left;white-space:nowrap">{escape(label)}</th>'
        f'<td style="text-align:left">{escape(str(value))}</td></tr>'
        for label, value in facts.items()
    )
    html = f"<p><strong>{escape(title)}</strong></p><table>{fact_rows}</table>"
    for heading, frame in tables.items():
        html += f"<p><strong>{escape(heading)}</strong></p>{table_html(frame, most)}"
    for note in notes:
        html += f"<p><em>Note:</em> {escape(note)}</p>"
    return f'<div class="{_NO_MATHJAX}">{html}</div>'


class Printable:
    """A base class for results that print as a `Summary`, in a terminal and in Jupyter."""

    def _describe(self) -> Summary:
        """Return the summary to print. Each subclass defines this."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._describe())

    def _repr_html_(self) -> str:
        """Return the HTML that Jupyter shows."""
        return self._describe()._repr_html_()
