"""Read one Parquet file, through the library Arrow.

Only the selected columns are read. ``pieces.py`` uses the same helpers to read a file in parts.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ..grid.header import ColumnSelection, select_columns
from ..request import Request, reading_as
from .shared import mask_missing, row_numbers

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

_BUFFER_BYTES = 2**20  # for each column
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # what pandas calls an index without a name


def read_parquet(request: Request) -> pd.DataFrame:
    """Read the selected columns of a whole Parquet file."""
    with open_parquet(request) as file:
        names = parquet_names(file)
        selection = select_columns(names, request)
        wanted = {names[position] for position in selection.positions.values()}
        with reading_as("Parquet", request):
            n_rows = file.metadata.num_rows
            index_columns = range_index_columns(file, start=0, n_rows=n_rows)
            table = file.read(sorted(wanted.difference(index_columns)))
    arrays = dict(zip(table.column_names, table.columns, strict=True))
    arrays |= index_columns
    return from_arrow(arrays, names, selection, row_numbers(n_rows, request), request)


def open_parquet(request: Request) -> ParquetFile:
    """Open a Parquet file, reading only the footer that describes it."""
    import pyarrow.parquet

    with reading_as("Parquet", request):
        # Without a buffer, a row group is read whole, however large it is.
        return pyarrow.parquet.ParquetFile(
            request.path, pre_buffer=False, buffer_size=_BUFFER_BYTES
        )


def parquet_names(file: ParquetFile) -> list[str]:
    """List an open file's columns. A pandas index counts as one only if it has a name."""
    stored = [name for name in file.schema_arrow.names if not _UNNAMED_INDEX.fullmatch(name)]
    index_columns = range_index_columns(file, start=0, n_rows=0)
    return [*stored, *index_columns]


def pandas_notes(file: ParquetFile, key: str) -> list:
    """Return a list from the notes that pandas leaves in a file, or an empty one if it has none."""
    notes = file.schema_arrow.pandas_metadata or {}
    return notes.get(key, [])


def range_index_columns(file: ParquetFile, start: int, n_rows: int) -> dict[str, pa.Array]:
    """Rebuild ``n_rows`` rows of any named index such as 1, 2, 3, from row ``start`` (from 0) on.

    pandas does not store such an index as a column. It only notes its start, stop and step.
    """
    # The names "line" and "row" are those of our own row numbers.
    skipped_names = (None, "line", "row", *file.schema_arrow.names)
    columns = {}
    for note in pandas_notes(file, "index_columns"):
        is_range = isinstance(note, dict)
        if not is_range or note["name"] in skipped_names:
            continue
        whole_index = range(note["start"], note["stop"], note["step"])
        # A program that filtered the rows may have left the note as it was.
        if len(whole_index) == file.metadata.num_rows:
            rows = np.arange(start, start + n_rows)
            columns[str(note["name"])] = pa.array(whole_index.start + whole_index.step * rows)
    return columns


def from_arrow(
    arrays: Mapping[str, pa.Array],
    names: list[str],
    selection: ColumnSelection,
    index: pd.Index,
    request: Request,
) -> pd.DataFrame:
    """Make a data frame of the selected columns.

    ``arrays`` go by the file's own ``names``, and the selection gives positions among those.
    """
    columns = {}
    for name, position in selection.positions.items():
        array = arrays[names[position]]
        if name in selection.codes:
            columns[name] = _as_codes(array).set_axis(index)
            continue
        if pa.types.is_decimal(array.type):
            array = array.cast(pa.float64())
        values = array.to_pandas().set_axis(index)
        columns[name] = mask_missing(values, request)
    return pd.DataFrame(columns, index=index, copy=False)


def _as_codes(array: pa.Array) -> pd.Series:
    """Convert a column of codes without passing through floats, which would merge long ones."""
    if pa.types.is_decimal(array.type):
        return array.cast(pa.string()).to_pandas()
    if pa.types.is_integer(array.type) and array.null_count:
        # By default, integers with missing values become floats.
        return array.to_pandas(types_mapper=pd.ArrowDtype).convert_dtypes()
    return array.to_pandas()
