"""Read the files of the statistical packages Stata, SPSS and SAS, through the library pyreadstat.

These files store each column's type. Stata and SPSS may also store *value labels*, which give a
name to each numeric code, such as 1 for "rural". Reading a file *byte for byte* puts off the
decoding of its text, as ``package_text.py`` explains.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from ...errors import DataWarning, InputError, listing, warn
from ..grid.column import ColumnInterpreter
from ..grid.evidence import DistinctTexts
from ..grid.header import select_columns
from ..numbers import widened
from ..request import Request, reading_as, trimmed
from .package_text import (
    BYTE_FOR_BYTE,
    decode_name,
    decode_texts,
    read_long_texts,
    states_its_encoding,
    undecodable_error,
)
from .shared import mask_missing, row_numbers

if TYPE_CHECKING:
    from pyreadstat import metadata_container

# For each suffix: what messages call the format, and pyreadstat's function for it.
_READERS = {
    ".dta": ("a Stata file", "read_dta"),
    ".sav": ("an SPSS file", "read_sav"),
    ".zsav": ("an SPSS file", "read_sav"),
    ".por": ("an SPSS portable file", "read_por"),
    ".sas7bdat": ("a SAS data set", "read_sas7bdat"),
    ".xpt": ("a SAS transport file", "read_xport"),
}
_LARGEST_EXACT_INTEGER = 2**53  # in double precision


@dataclass
class _StoredColumns:
    """Some columns as a file stores them, under the file's own names.

    Attributes
    ----------
    frame
        The values.
    types
        pyreadstat's word for each column's type, such as "string", or "float" for single precision.
    value_labels
        For each column that has labels, the label of each code. In SPSS a code may be text too.
    utf8_columns
        The columns that pyreadstat decoded as UTF-8, even if it read the others byte for byte.
    """

    frame: pd.DataFrame
    types: dict[str, str]
    value_labels: dict[str, dict[float, str]]
    utf8_columns: list[str]


def read_package_file(request: Request) -> pd.DataFrame:
    """Read the selected columns of a Stata, SPSS or SAS file."""
    must_guess = not request.encoding and not states_its_encoding(request)
    encoding = BYTE_FOR_BYTE if must_guess else request.encoding

    _, metadata = _call_pyreadstat(request, encoding, metadataonly=True)
    header = metadata.column_names
    legible_header = [decode_name(name) for name in header] if must_guess else header
    selection = select_columns(legible_header, request)
    stored_names = {name: header[position] for name, position in selection.positions.items()}

    stored = _read_columns(sorted(set(stored_names.values())), metadata, encoding, request)
    stored.frame.index = row_numbers(len(stored.frame), request)
    # Labels that will not be used are dropped, so that their encoding cannot matter.
    wanted_labels = []
    if request.value_labels:
        wanted_labels = [stored_names[name] for name in stored_names if name not in selection.codes]
    stored.value_labels = {
        name: labels for name, labels in stored.value_labels.items() if name in wanted_labels
    }
    if must_guess:
        _decode_in_place(stored, request)

    columns = {}
    for name, stored_name in stored_names.items():
        values = _tidy_values(name, stored.frame[stored_name], stored.types[stored_name], request)
        if name not in selection.codes:
            values = mask_missing(values, request)
            labels = stored.value_labels.get(stored_name)
            if labels:
                values = _apply_labels(name, values, labels, request)
        columns[name] = values
    return pd.DataFrame(columns, index=stored.frame.index, copy=False)


def _call_pyreadstat(
    request: Request, encoding: str | None, **options: object
) -> tuple[pd.DataFrame, metadata_container]:
    """Call pyreadstat's reader for the file's format, and return its table and its metadata."""
    import pyreadstat

    kind, reader_name = _READERS[request.path.suffix.lower()]
    reader = getattr(pyreadstat, reader_name)
    if encoding and reader_name != "read_por":  # that reader takes no encoding
        options["encoding"] = encoding
    with reading_as(kind, request):
        try:
            return reader(str(request.path), **options)
        except UnicodeDecodeError as error:
            raise undecodable_error(request, error) from error
        except pyreadstat.ReadstatError as error:
            if re.search("encod|character set", str(error)):
                raise undecodable_error(request, error) from error
            raise


def _read_columns(
    names: list[str], metadata: metadata_container, encoding: str | None, request: Request
) -> _StoredColumns:
    """Read some columns. If Stata's long texts among them are not UTF-8, pandas reads those."""
    long_texts = []
    if request.path.suffix.lower() == ".dta":
        # pyreadstat shows them as columns without a width.
        long_texts = [name for name in names if metadata.variable_storage_width.get(name) == 0]
    try:
        frame, details = _call_pyreadstat(request, encoding, usecols=names)
    except InputError as error:
        if not long_texts or not isinstance(error.__cause__, UnicodeDecodeError):
            raise
    else:
        types = details.readstat_variable_types
        return _StoredColumns(frame, types, details.variable_value_labels, utf8_columns=long_texts)

    # Some long text is not UTF-8, so those columns and the others are read separately.
    positions = {name: metadata.column_names.index(name) for name in long_texts}
    frame = pd.DataFrame(read_long_texts(positions, encoding or "utf-8", request))
    value_labels = {}
    other_names = [name for name in names if name not in long_texts]
    if other_names:
        other_columns, details = _call_pyreadstat(request, encoding, usecols=other_names)
        frame = other_columns.join(frame)
        value_labels = details.variable_value_labels
    return _StoredColumns(frame, metadata.readstat_variable_types, value_labels, utf8_columns=[])


def _decode_in_place(stored: _StoredColumns, request: Request) -> None:
    """Decode the cells and the value labels that were read byte for byte.

    They are judged together, along with the columns' names, since one encoding serves them all.
    """
    frame = stored.frame
    text_columns = [
        name for name in frame if stored.types[name] == "string" and name not in stored.utf8_columns
    ]
    places = {str(name): "the header" for name in frame}
    for name in text_columns:
        places |= dict.fromkeys(frame[name].dropna().unique(), f"the column {name!r}")
    for name, labels in stored.value_labels.items():
        places |= dict.fromkeys(labels.values(), f"the labels of {name!r}")
    decoded_texts = decode_texts(places, request)
    if not decoded_texts:
        return

    def decode(text: str) -> str:
        return decoded_texts.get(text, text)

    for name in text_columns:
        frame[name] = frame[name].map(decode)
    for name, labels in stored.value_labels.items():
        decoded_labels = {}
        for code, label in labels.items():
            decoded_code = decode(code) if isinstance(code, str) else code
            decoded_labels[decoded_code] = decode(label)
        stored.value_labels[name] = decoded_labels


def _tidy_values(name: str, values: pd.Series, stored_type: str, request: Request) -> pd.Series:
    """Give a column the values and the type that it would have had from a text file."""
    if stored_type == "string":
        cells = pa.array(values.fillna("").astype(object), pa.large_string())
        distinct = DistinctTexts.from_cells(cells, values.index, request)
        conversion = ColumnInterpreter(name, distinct, "row", request).as_codes()
        return conversion.apply(cells, values.index)

    if stored_type == "float" and values.dtype.kind == "f":
        values = pd.Series(widened(values.to_numpy("float32")), index=values.index)
    values = values.infer_objects()
    # SPSS and SAS store whole numbers as floats too.
    if values.dtype.kind == "f":
        is_exact_integer = (values % 1 == 0) & (values.abs() < _LARGEST_EXACT_INTEGER)
        if is_exact_integer.all():
            return values.astype("int64")
    return values


def _apply_labels(
    name: str, values: pd.Series, labels: dict[float, str], request: Request
) -> pd.Series:
    """Replace codes by their labels, as categories in the order of the codes.

    That needs a different label for every code that occurs. If some have none, or share one, the
    codes are kept, with a warning.
    """
    codes_present = pd.Index(values.dropna().unique())
    labelled_codes = sorted(codes_present.intersection(list(labels)))
    if not labelled_codes:
        return values
    label_of_code = {code: trimmed(labels[code]) for code in labelled_codes}
    categories = list(label_of_code.values())

    if len(set(categories)) == len(codes_present):
        category_of_row = pd.Index(labelled_codes).get_indexer(values)
        return pd.Series(pd.Categorical.from_codes(category_of_row, categories), index=values.index)

    examples = listing(f"{code}: {label}" for code, label in label_of_code.items())
    warn(
        f"Column {name!r} of {request} keeps its stored values, because not every one has a label "
        f"of its own ({examples}). If it is a factor, it would be fitted as a straight line: give "
        f"--codes {name}, or in Python write C({name}) in the formula. If a value stands for a "
        "missing answer, recode it or list it in missing=[...].",
        DataWarning,
    )
    return values
