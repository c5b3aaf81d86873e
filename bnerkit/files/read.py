"""The public reader: check the arguments and choose the format."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .paths import as_path
from .request import ColumnChooser, Request

if TYPE_CHECKING:
    import pandas as pd

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
PARQUET = (".parquet", ".pq")
_PACKAGES = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt")


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | ColumnChooser | None = None,
    codes: Iterable[str] = (),
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    missing: Iterable[str | float] | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, Stata, SPSS or SAS file.

    The separator, decimal mark, encoding and header row are found from the file. Where it
    could mean two things, an error names the cell and the option that settles it. Options that
    do not apply to the file's format are ignored. Nothing in a file is evaluated.

    Parameters
    ----------
    path : str or path-like
        A local file. The suffix gives the format; any unknown suffix means text, which may be
        compressed with gzip.
    columns : list of str or callable, optional
        The columns to return, or a function from the list of header names to those. Headers
        match whatever their case, spacing and Unicode form, and take the spelling given here.
        Faults in other columns do not matter.
    codes : list of str
        Columns of labels, such as the domain and the id. From text files and workbooks they
        stay text, and only an empty cell is missing.
    sheet : str or int, optional
        A sheet's name, or its position counted from 1.
    sep : str, optional
        The character between fields, or ``"tab"``.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'"}, optional
        The mark between groups of digits.
    encoding : str, optional
        The encoding of a file without a byte-order mark, such as ``"cp1250"``.
    header_row : int, optional
        The line or sheet row that holds the column names, counted from 1.
    missing : list of str or float, optional
        The values that mean missing outside ``codes``, in place of the usual spellings
        (``NA``, ``.``, ``NULL`` and others). An empty cell is always missing.
    value_labels : bool
        Whether Stata and SPSS columns in which every value has a label become categorical.
        Columns in ``codes`` keep their stored values.

    Returns
    -------
    pandas.DataFrame
        The index holds each record's line in a text file (and is named ``line``), or else its
        row (``row``), counted from 1.

    Raises
    ------
    InputError
        If the file is absent, damaged or ambiguous, lacks a needed column, or has a word in a
        column of numbers.

    Warns
    -----
    DataWarning
        If the reading rests on an assumption, such as a guessed code page.

    Examples
    --------
    >>> survey = bk.read_table("survey.csv", codes=["province"])  # doctest: +SKIP
    """
    request = request_for(
        readable(path),
        columns=columns,
        codes=codes,
        sheet=sheet,
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        encoding=encoding,
        header_row=header_row,
        missing=missing,
        value_labels=value_labels,
    )
    return read_request(request)


def request_for(
    path: Path,
    *,
    columns: Iterable[str] | ColumnChooser | None = None,
    codes: Iterable[str] = (),
    missing: Iterable[str | float] | None = None,
    sep: str | None = None,
    **others: Any,
) -> Request:
    """Check the arguments of `read_table`."""
    return Request(
        path=path,
        columns=columns if columns is None or callable(columns) else _strings("columns", columns),
        codes=_strings("codes", codes),
        sep="\t" if sep in ("tab", r"\t") else sep,
        missing=None if missing is None else _strings("missing", missing),
        **others,
    )


def is_text(path: Path) -> bool:
    """Say whether the suffix leaves a file to be read as delimited text."""
    return path.suffix.lower() not in (*_WORKBOOKS, *PARQUET, *_PACKAGES)


def read_request(request: Request) -> pd.DataFrame:
    """Read a whole file."""
    suffix = request.path.suffix.lower()
    if suffix in _WORKBOOKS:
        from .workbook import read_workbook

        return read_workbook(request)
    if suffix in PARQUET:
        from .typed import read_parquet

        return read_parquet(request)
    if suffix in _PACKAGES:
        from .packages import read_package_file

        return read_package_file(request)
    from .text import read_text

    return read_text(request)


def readable(path: str | os.PathLike[str], *, or_folder: bool = False) -> Path:
    """Return the path, once it is known that there is something to read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = as_path(path)
    try:
        if file.is_dir() and not or_folder:
            raise InputError(f"'{file}' is a folder, not a file.")
        if not file.exists():
            raise InputError(f"The file '{file}' does not exist.")
        # A pipe can be read only once, so it is not probed.
        if file.is_file():
            with file.open("rb") as stream:
                if not stream.read(1):
                    raise InputError(f"'{file}' is empty.")
    except OSError as error:
        raise InputError(f"Cannot read '{file}': {error.strerror}.") from error
    return file


def _strings(name: str, values: Any) -> tuple[str, ...]:
    if values is None:
        raise InputError(f"{name} must be a list, not None.")
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    return tuple(dict.fromkeys(str(value) for value in values))
