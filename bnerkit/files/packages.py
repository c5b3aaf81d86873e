"""Read the files of statistical packages: Stata, SPSS and SAS."""

from __future__ import annotations

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..errors import DataWarning, listing, warn
from .code_pages import AS_BYTES, legible_long_texts, recoded, states_its_encoding, undecodable
from .column import Column
from .evidence import Evidence
from .header import select
from .numbers import widened
from .request import Request, reading_as, trimmed
from .typed import row_numbers, without_missing

_PACKAGE_READERS = {
    ".dta": ("a Stata file", "read_dta"),
    ".sav": ("an SPSS file", "read_sav"),
    ".zsav": ("an SPSS file", "read_sav"),
    ".por": ("an SPSS portable file", "read_por"),
    ".sas7bdat": ("a SAS data set", "read_sas7bdat"),
    ".xpt": ("a SAS transport file", "read_xport"),
}


def read_package_file(request: Request) -> pd.DataFrame:
    """Read a Stata, SPSS or SAS file."""
    is_guessed = not request.encoding and not states_its_encoding(request)
    options = {"encoding": AS_BYTES} if is_guessed else {}
    described = _read_stat(request, request.path, metadataonly=True, **options)[1]
    names = described.column_names
    headers = (
        recoded(dict.fromkeys(names, "the header"), request, review=False) if is_guessed else {}
    )
    selection = select([headers.get(name, name) for name in names], request)
    used = sorted({names[at] for at in selection.positions.values()})
    # ReadStat recodes no strL, Stata's long text. It shows them as columns without a width.
    long = {name for name in used if described.variable_storage_width.get(name) == 0}
    is_stata = request.path.suffix.lower() == ".dta"
    with legible_long_texts(request) if long and is_stata else nullcontext(request.path) as path:
        stored, described = _read_stat(request, path, usecols=used, **options)
    stored.index = row_numbers(len(stored), request)
    if is_guessed:
        coded = {names[at] for name, at in selection.positions.items() if name in selection.codes}
        labelled = set(used) - coded if request.value_labels else set()
        _recode(stored, described, labelled, long if path == request.path else set(), request)
    columns = {}
    for name, position in selection.positions.items():
        values = stored[names[position]]
        stored_as = described.readstat_variable_types[names[position]]
        if stored_as == "float" and values.dtype.kind == "f":
            values = pd.Series(widened(values.to_numpy("float32")), index=stored.index)
        if stored_as == "string":
            cells = pa.array(values.fillna("").astype(object), pa.large_string())
            column = Column(name, Evidence.of(cells, stored.index, request), "row", request)
            values = column.as_text(column.empty)(cells, stored.index)
        else:
            values = _plain_numbers(values)
        if name not in selection.codes:
            values = without_missing(values, request)
            labels = described.variable_value_labels.get(names[position])
            if labels and request.value_labels:
                values = _labelled(name, values, labels, request)
        columns[name] = values
    return pd.DataFrame(columns, index=stored.index, copy=False)


def _recode(
    stored: pd.DataFrame, described: Any, labelled: set[str], decoded: set[str], request: Request
) -> None:
    """Decode, in place, the text and the value labels that were read byte for byte."""
    strings = [name for name in stored if described.readstat_variable_types[name] == "string"]
    strings = [name for name in strings if name not in decoded]
    labels = {
        name: of_column
        for name, of_column in described.variable_value_labels.items()
        if name in labelled
    }
    places = {str(name): "the header" for name in stored}
    for name in strings:
        places |= dict.fromkeys(stored[name].dropna().unique(), f"the column {name!r}")
    for name, of_column in labels.items():
        places |= dict.fromkeys(of_column.values(), f"the labels of {name!r}")
    if texts := recoded(places, request):
        for name in strings:
            stored[name] = stored[name].map(lambda text: texts.get(text, text))
        for name, of_column in labels.items():
            described.variable_value_labels[name] = {
                texts.get(k, k): texts.get(v, v) for k, v in of_column.items()
            }


def _read_stat(request: Request, path: Path, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    kind, reader = _PACKAGE_READERS[request.path.suffix.lower()]
    if request.encoding and reader != "read_por":
        options["encoding"] = request.encoding
    with reading_as(kind, request):
        try:
            return getattr(pyreadstat, reader)(str(path), **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeDecodeError) or re.search(
                "encod|character set", str(error)
            ):
                raise undecodable(request, error) from error
            raise


def _plain_numbers(values: pd.Series) -> pd.Series:
    """Give numbers the type they would have from a text file: SPSS and SAS store only floats."""
    values = values.infer_objects()
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        return values.astype("int64")
    return values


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
        f"of its own ({listing(f'{code}: {label}' for code, label in used.items())}). If it is a "
        f"factor, it would be fitted as a straight line: give --codes {name}, or in Python write "
        f"C({name}) in the formula. If a "
        "value stands for a missing answer, recode it or list it in missing=[...].",
        DataWarning,
    )
    return values
