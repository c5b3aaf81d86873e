"""Read formats that store each column's type: Parquet, Stata, SPSS and SAS."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
import pyarrow as pa

from ..errors import DataWarning, InputError, listing, warn
from .column import Column, missing_numbers
from .header import Selection, select
from .numbers import widened
from .request import Request, option, reading_as, trimmed

_PACKAGE_READERS = {
    ".dta": ("a Stata file", "read_dta"),
    ".sav": ("an SPSS file", "read_sav"),
    ".zsav": ("an SPSS file", "read_sav"),
    ".por": ("an SPSS portable file", "read_por"),
    ".sas7bdat": ("a SAS data set", "read_sas7bdat"),
    ".xpt": ("a SAS transport file", "read_xport"),
}
_PANDAS_ROW_LABELS = re.compile(r"__index_level_\d+__")


def read_parquet(request: Request) -> pd.DataFrame:
    """Read a Parquet file."""
    with open_parquet(request) as file:
        names = parquet_names(file)
        selection = select(names, request)
        with reading_as("Parquet", request):
            table = file.read(sorted({names[at] for at in selection.positions.values()}))
    return from_arrow(table, names, selection, _row_numbers(table.num_rows, request), request)


def open_parquet(request: Request) -> Any:
    """Open a Parquet file, reading only its footer."""
    import pyarrow.parquet

    with reading_as("Parquet", request):
        return pyarrow.parquet.ParquetFile(request.path)


def parquet_names(file: Any) -> list[str]:
    """List an open file's columns."""
    return [name for name in file.schema_arrow.names if not _PANDAS_ROW_LABELS.fullmatch(name)]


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
        columns[name] = values if is_code else _without_missing(values, request)
    return pd.DataFrame(columns, index=index, copy=False)


def read_package_file(request: Request) -> pd.DataFrame:
    """Read a Stata, SPSS or SAS file."""
    _, described = _read_stat(request, metadataonly=True)
    names = described.column_names
    selection = select(names, request)
    stored, described = _read_stat(
        request, usecols=sorted({names[at] for at in selection.positions.values()})
    )
    stored.index = _row_numbers(len(stored), request)
    columns = {}
    for name, position in selection.positions.items():
        values = stored[names[position]]
        stored_as = described.readstat_variable_types[names[position]]
        if stored_as == "float" and values.dtype.kind == "f":
            values = pd.Series(widened(values.to_numpy("float32")), index=stored.index)
        if stored_as == "string":
            cells = pa.array(values.fillna("").astype(object), pa.large_string())
            column = Column(name, cells, stored.index, request)
            values = column.as_text(column.empty)
        else:
            values = _plain_numbers(values)
        if name not in selection.codes:
            values = _without_missing(values, request)
            labels = described.variable_value_labels.get(names[position])
            if labels and request.value_labels:
                values = _labelled(name, values, labels, request)
        columns[name] = values
    return pd.DataFrame(columns, index=stored.index, copy=False)


def _read_stat(request: Request, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    kind, reader = _PACKAGE_READERS[request.path.suffix.lower()]
    if request.encoding and reader != "read_por":
        options["encoding"] = request.encoding
    with reading_as(kind, request):
        try:
            return getattr(pyreadstat, reader)(str(request.path), **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeDecodeError) or re.search(
                "encod|character set", str(error)
            ):
                raise InputError(
                    f"The text in {request} cannot be decoded ({error}). Name its encoding, as in "
                    f"{option('encoding', 'cp1252')}."
                ) from error
            raise


def _row_numbers(count: int, request: Request) -> pd.Index:
    if not count:
        raise InputError(f"{request} has no data: it holds no rows.")
    return pd.RangeIndex(1, count + 1, name="row")


def _plain_numbers(values: pd.Series) -> pd.Series:
    """Give numbers the type they would have from a text file: SPSS and SAS store only floats."""
    values = values.infer_objects()
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        return values.astype("int64")
    return values


def _without_missing(values: pd.Series, request: Request) -> pd.Series:
    if not request.missing:
        return values
    marks = missing_numbers(request) if values.dtype.kind in "iuf" else request.missing
    return values.mask(values.isin(marks))


def _labelled(name: str, values: pd.Series, labels: dict[Any, str], request: Request) -> pd.Series:
    """Return categories in the order of their codes, if every value has a label of its own."""
    present = pd.Index(values.dropna().unique())
    used = {code: trimmed(labels[code]) for code in sorted(present.intersection(list(labels)))}
    if not used:
        return values
    if len(set(used.values())) == len(present):
        categories = pd.Categorical.from_codes(
            pd.Index(list(used)).get_indexer(values), list(used.values())
        )
        return pd.Series(categories, index=values.index)
    warn(
        f"Column {name!r} of {request} keeps its stored values, because not every one has a label "
        f"of its own ({listing(f'{code}: {label}' for code, label in used.items())}). If one "
        "stands for a missing answer, recode it or list it in missing=[...].",
        DataWarning,
    )
    return values
