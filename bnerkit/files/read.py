"""The public reader, `read_table`: check the arguments, and pass the file to its format's reader.

The readers are imported only when they are needed, because they load large libraries.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, noting
from .paths import as_path
from .request import ColumnChooser, Request

if TYPE_CHECKING:
    import pandas as pd

PARQUET_SUFFIXES = (".parquet", ".pq")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PACKAGE_SUFFIXES = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt")  # Stata, SPSS and SAS
READING_NOTES = "bnerkit_notes"  # the key, in a data frame's attrs, of the warnings from reading it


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
    r"""Read a text, Excel, Parquet, Stata, SPSS or SAS file.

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
        If the reading rests on an assumption, such as a guessed code page. The frame keeps the
        messages in ``attrs["bnerkit_notes"]``, from where they reach the ``notes`` of estimates.

    Notes
    -----
    Without ``header_row``, the header is the row with the needed names, or the fullest row of words
    above the data. Without ``sheet``, it is the only visible sheet with content, or with the needed
    columns.

    - Titles above the header, blank rows and spaces around cells are skipped. A last row labelled
      ``Total`` is kept, with a warning.
    - A second header, with words above two or more columns of numbers, is skipped with a warning.
    - A column without a name is dropped if it is empty, or if it comes first and holds distinct
      whole numbers, as R's and pandas' row numbers do. Any other is named by position:
      ``column_1``.
    - A line with too few or too many fields is an error, as is a stray quotation mark that would
      swallow the lines after it. One inside a field is text.
    - Lines may end in LF, CR LF or CR. A line break inside quotation marks is read as LF.
    - Dates in text files and workbooks stay text. Accents are composed (NFC).
    - Labels that differ only in case, spacing or a final full stop stay distinct, with a warning.
      Repeated cells such as ``1.1`` and ``1.10`` are one number, also with a warning.
    - Up to 30 whole numbers beside classes such as ``4+`` or ``5-9`` on several rows are text. So
      are they, with a warning, beside words that each fill 5 rows and together 1%.

    These spellings, in any case, are missing among numbers, and with a warning among words: ``NA``,
    ``N/A``, ``#N/A``, ``#NA``, ``<NA>``, ``NaN``, ``-NaN``, ``NULL``, ``#NULL!``, ``.``, and a
    backslash before ``N``. But ``NA`` stays a label if all the others are two capital letters.
    These are missing only among numbers: ``None``, ``missing``, ``n.a.``, ``?``, ``..``, ``...``
    and dashes.

    Stata files before format 118 (Stata 14), SAS transport files, and some old SPSS and SAS files
    do not say how they are encoded. Their text and value labels are judged as a text file is. So is
    Stata's long text (``strL``). Empty strings in those programs are missing. SAS format catalogues
    are not read.

    In ``.xlsx`` and ``.xlsm`` an error cell reads as its text, so ``#N/A`` is missing and
    ``#DIV/0!`` among numbers is an error. In other workbooks every error cell is missing. A named
    pandas index in a Parquet file is a column.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bnerkit as bk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "survey.csv")
    ...     _ = path.write_text("province;food\n07;1.234,5\n12;980,0\n")
    ...     survey = bk.read_table(path, codes=["province"])
    >>> survey.to_dict("list")
    {'province': ['07', '12'], 'food': [1234.5, 980.0]}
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
    with noting() as notes:
        table = read_request(request)
    if notes:
        table.attrs[READING_NOTES] = notes
    return table


def reading_notes(table: pd.DataFrame) -> list[str]:
    """Return the warnings that `read_table` gave for a table, or for the one that it came from."""
    return list(table.attrs.get(READING_NOTES, ()))


def request_for(
    path: Path,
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
) -> Request:
    """Check the arguments of `read_table`, and gather them in a `Request`."""
    if columns is not None and not callable(columns):
        columns = _distinct_strings("columns", columns)
    codes = _distinct_strings("codes", codes)
    if missing is not None:
        missing = _distinct_strings("missing", missing)
    if sep in ("tab", r"\t"):
        sep = "\t"
    return Request(
        path=path,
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


def is_text(path: Path) -> bool:
    """Say whether a file is read as delimited text, as it is unless its suffix names a format."""
    other_formats = (*_WORKBOOK_SUFFIXES, *PARQUET_SUFFIXES, *_PACKAGE_SUFFIXES)
    return path.suffix.lower() not in other_formats


def read_request(request: Request) -> pd.DataFrame:
    """Read a whole file, with the reader that its suffix calls for."""
    suffix = request.path.suffix.lower()
    if suffix in _WORKBOOK_SUFFIXES:
        from .workbook import read_workbook

        return read_workbook(request)
    if suffix in PARQUET_SUFFIXES:
        from .stored.parquet import read_parquet

        return read_parquet(request)
    if suffix in _PACKAGE_SUFFIXES:
        from .stored.packages import read_package_file

        return read_package_file(request)
    from .text import read_text

    return read_text(request)


def readable(path: str | os.PathLike[str], *, or_folder: bool = False) -> Path:
    """Return the path, after checking that it leads to a file that opens and is not empty.

    With ``or_folder``, a folder is accepted too.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = as_path(path)
    try:
        if file.is_dir() and not or_folder:
            raise InputError(f"'{file}' is a folder, not a file.")
        if not file.exists():
            raise InputError(f"The file '{file}' does not exist.")
        # A pipe can be read only once, so only ordinary files are tried.
        if file.is_file():
            with file.open("rb") as stream:
                if not stream.read(1):
                    raise InputError(f"'{file}' is empty.")
    except OSError as error:
        raise InputError(f"Cannot read '{file}': {error.strerror}.") from error
    return file


def _distinct_strings(argument: str, values: object) -> tuple[str, ...]:
    """Turn one value or a list of values into strings, in their order and without repeats."""
    if values is None:
        raise InputError(f"{argument} must be a list, not None.")
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (str(values),)
    return tuple(dict.fromkeys(str(value) for value in values))
