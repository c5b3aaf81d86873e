"""Read Parquet, and what it shares with the other formats that store each column's type."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError
from .column import missing_numbers
from .header import Selection, select
from .request import Request, reading_as

_BUFFER = 2**20  # bytes, for each column
_PANDAS_ROW_LABELS = re.compile(r"__index_level_\d+__")


def read_parquet(request: Request) -> pd.DataFrame:
    """Read a Parquet file."""
    with open_parquet(request) as file:
        names = parquet_names(file)
        selection = select(names, request)
        with reading_as("Parquet", request):
            wanted, count = (
                {names[at] for at in selection.positions.values()},
                file.metadata.num_rows,
            )
            ranges = range_columns(file, 0, count)
            stored = file.read(sorted(wanted.difference(ranges)))
    table = dict(zip(stored.column_names, stored.columns, strict=True)) | ranges
    return from_arrow(table, names, selection, row_numbers(count, request), request)


def open_parquet(request: Request) -> Any:
    """Open a Parquet file, reading only its footer."""
    import pyarrow.parquet

    with reading_as("Parquet", request):
        # Without a buffer, a row group is read whole, however large it is.
        return pyarrow.parquet.ParquetFile(request.path, pre_buffer=False, buffer_size=_BUFFER)


def parquet_names(file: Any) -> list[str]:
    """List an open file's columns."""
    stored = [name for name in file.schema_arrow.names if not _PANDAS_ROW_LABELS.fullmatch(name)]
    return [*stored, *range_columns(file, 0, 0)]


def range_columns(file: Any, first: int, count: int) -> dict[str, pa.Array]:
    """Return some rows of a named index such as 1, 2, 3, of which pandas stores only the ends."""
    columns, taken = {}, (None, "line", "row", *file.schema_arrow.names)
    for column in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(column, dict) and column["name"] not in taken:
            values = range(column["start"], column["stop"], column["step"])
            # A program that filtered the rows may have left the note as it was.
            if len(values) == file.metadata.num_rows:
                columns[str(column["name"])] = pa.array(
                    values.start + values.step * np.arange(first, first + count)
                )
    return columns


def from_arrow(
    table: Any, names: list[str], selection: Selection, index: pd.Index, request: Request
) -> pd.DataFrame:
    """Convert the selected columns of an Arrow table."""
    columns = {}
    for name, position in selection.positions.items():
        cells = table[names[position]]
        is_code = name in selection.codes
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string() if is_code else pa.float64())
        # Floats, the default for integers with gaps, would merge long codes.
        exact = is_code and pa.types.is_integer(cells.type) and cells.null_count
        values = cells.to_pandas(types_mapper=pd.ArrowDtype if exact else None).set_axis(index)
        if exact:
            values = values.convert_dtypes()
        columns[name] = values if is_code else without_missing(values, request)
    return pd.DataFrame(columns, index=index, copy=False)


def row_numbers(count: int, request: Request) -> pd.Index:
    """Return the index of a table, which must have rows."""
    if not count:
        raise InputError(f"{request} has no data: it holds no rows.")
    return pd.RangeIndex(1, count + 1, name="row")


def without_missing(values: pd.Series, request: Request) -> pd.Series:
    """Mask the values that the caller says are missing."""
    if not request.missing:
        return values
    dtype = (
        values.cat.categories.dtype
        if isinstance(values.dtype, pd.CategoricalDtype)
        else values.dtype
    )
    if dtype.kind not in "iuf":
        return values.mask(values.isin(request.missing))
    # In single precision, -99.9 is another number than in double.
    with np.errstate(over="ignore"):
        marks = np.array(missing_numbers(request), dtype if dtype.kind == "f" else float)
    return values.mask(values.isin(marks))
