"""One summary drives both the text and the HTML of every printed result."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd


def number(value: float) -> str:
    """Round to four significant digits, for display only."""
    if np.isnan(value):
        return "-"
    if 999.95 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def table_text(frame: pd.DataFrame, most: int | None = None) -> str:
    """Lay a table out as text, eliding the middle beyond ``most`` rows."""
    return str(frame.to_string(**_layout(frame, most)))


def table_html(frame: pd.DataFrame, most: int | None = None) -> str:
    """Lay a table out as HTML, with every label escaped."""
    # Jupyter's MathJax would otherwise typeset labels that hold dollar signs.
    classes = "tex2jax_ignore mathjax_ignore"
    with pd.option_context("display.max_colwidth", None):
        return str(frame.to_html(escape=True, border=0, classes=classes, **_layout(frame, most)))


def _layout(frame: pd.DataFrame, most: int | None) -> dict[str, Any]:
    labelled = any(name is not None for name in frame.index.names) or not (
        pd.api.types.is_integer_dtype(frame.index)
    )
    # Codes and counts are not measurements, so they keep all their digits.
    special = {"domain": in_full, "N": in_full, "p_value": _p_value, "r_hat": "{:.3f}".format}
    return {
        "float_format": number,
        "formatters": {name: special[name] for name in special if name in frame.columns},
        "na_rep": "-",
        "index": labelled,
        "max_rows": most,
    }


def _p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def in_full(value: Any) -> str:
    """Show a code or a count with all its digits."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


class Summary(str):
    """Text that prints as it is in a terminal and as tables in a notebook."""

    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        facts: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame] | None = None,
        notes: Sequence[str] = (),
        most: int | None = None,
    ) -> Summary:
        """Compose a summary from labelled facts, titled tables and closing notes."""
        width = max(map(len, facts), default=0)
        text = [title, *(f"  {name:<{width}}  {value}" for name, value in facts.items())]
        rows = "".join(
            f'<tr><th style="text-align:left;white-space:nowrap">{escape(name)}</th>'
            f'<td style="text-align:left">{escape(str(value))}</td></tr>'
            for name, value in facts.items()
        )
        html = [f"<p><strong>{escape(title)}</strong></p><table>{rows}</table>"]
        for name, frame in (tables or {}).items():
            text += ["", name, table_text(frame, most)]
            html.append(f"<p><strong>{escape(name)}</strong></p>{table_html(frame, most)}")
        for note in notes:
            text += ["", textwrap.fill(f"Note: {note}", 96, subsequent_indent="  ")]
            html.append(f"<p><em>Note:</em> {escape(note)}</p>")
        summary = cls("\n".join(text))
        summary._html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(html)}</div>'
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Printable:
    """Prints through `_describe`, in a terminal and in Jupyter."""

    def _describe(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._describe())

    def _repr_html_(self) -> str:
        return self._describe()._repr_html_()
