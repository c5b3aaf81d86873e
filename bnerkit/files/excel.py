"""Write Excel workbooks in which text stays text, and codes keep all their digits."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError

_ROWS, _COLUMNS, _CHARACTERS = 1_048_576, 16_384, 32_767
_EXACT = 10**15  # Excel keeps 15 digits of a number
_CODE_DECIMALS = 6
_FEW_DIGITS = "[>=100]#,##0.0;[>=0.01]0.0000;General"


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: Path, *, readable: bool) -> None:
    """Write each table to a sheet of its name, without its index.

    If ``readable``, computed fractions show few digits. The cells hold them all.
    """
    from xlsxwriter.exceptions import FileCreateError

    prepared = {name: _prepared(frame) for name, frame in sheets.items()}
    try:
        with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
            for name, frame in prepared.items():
                sheet, above = writer.book.add_worksheet(name), frame.columns.nlevels - 1
                # The strings_to_formulas option would still let "{=...}" through as a formula.
                sheet.add_write_handler(str, _write_string)
                for row in range(above):
                    sheet.write_row(row, 0, map(str, frame.columns.get_level_values(row)))
                frame.set_axis(frame.columns.get_level_values(-1), axis=1).to_excel(
                    writer,
                    sheet_name=name,
                    index=False,
                    startrow=above,
                    freeze_panes=(above + 1, 0),
                )
                sheet.autofit()
                for position, (_, column) in enumerate(frame.items() if readable else ()):
                    if column.dtype.kind == "f" and (column % 1 > 0).any():
                        digits, width = _number_format(column)
                        style = writer.book.add_format({"num_format": digits})
                        sheet.set_column(position, position, width, style)
    except FileCreateError as error:
        raise OSError(str(error)) from error
    except ValueError as error:
        raise InputError(f"Excel cannot hold this table ({error}). Write a .csv file.") from error


def _prepared(frame: pd.DataFrame) -> pd.DataFrame:
    """Refuse what does not fit, and turn any column with a very long whole number into text."""
    if len(frame) + frame.columns.nlevels > _ROWS or frame.shape[1] > _COLUMNS:
        raise InputError(
            f"A table of {len(frame):,} rows and {frame.shape[1]:,} columns does not fit in an "
            "Excel sheet. Write a .csv or .parquet file."
        )
    frame = frame.rename(columns=lambda name: str(name) if _is_long(name) else name)
    for position, (name, column) in enumerate(frame.items()):
        distinct = column.dropna().tolist() if column.dtype.kind not in "fbmM" else []
        if any(map(_is_too_long, [*distinct, *(name if isinstance(name, tuple) else [name])])):
            raise InputError(
                f"The column {str(name)[:60]!r} holds text of over {_CHARACTERS:,} characters, "
                "which does not fit in an Excel cell. Write a .csv or .parquet file."
            )
        if any(map(_is_long, distinct)):
            cells = [str(int(x)) if _is_whole(x) else x for x in column.astype(object)]
            frame.isetitem(position, pd.Series(cells, frame.index, dtype=object))
    return frame


def _number_format(column: pd.Series) -> tuple[str, int]:
    """Return a format and a width. Values with few decimals may be codes, so they show in full."""
    if (column.round(_CODE_DECIMALS) == column)[column.notna()].all():
        return "0.0" + "#" * (_CODE_DECIMALS - 1), max(12, len(f"{column.abs().max():.0f}") + 8)
    return _FEW_DIGITS, 12


def _is_too_long(value: Any) -> bool:
    """Count as Excel does, to which an emoji is two characters."""
    text = "" if isinstance(value, int) else str(value)
    return (
        len(text) > _CHARACTERS // 2 and len(text.encode("utf-16-le", "replace")) > 2 * _CHARACTERS
    )


def _is_whole(value: Any) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite() and value == value.to_integral_value()
    return pd.api.types.is_integer(value)


def _is_long(value: Any) -> bool:
    return _is_whole(value) and abs(int(value)) >= _EXACT


def _write_string(sheet: Any, row: int, column: int, text: str, *style: Any) -> int:
    write = sheet.write_string if text else sheet.write_blank
    return write(row, column, text, *style)
