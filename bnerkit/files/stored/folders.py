"""Find the Parquet files of a folder, and the columns that the names of its subfolders give them.

A large table is often *partitioned*: the rows of province 7 lie in a subfolder ``province=7``, and
the files there do not hold that column. Arrow reads such names. Its own search for files would not
do: it passes over a broken link and over ``_area=7`` in silence, reads a linked folder twice, and
fails on a hidden one that is closed.

A partition's column has the type that a Delta log declares, or that pandas noted for it. Otherwise
it holds whole numbers, truth values or decimals if all the names fit, and else text. So ``07``
keeps its zero, and ``1.1`` stays apart from ``1.10``.

Hidden files and marks such as ``_SUCCESS`` are passed over, and so, with a warning, are files of
other formats.
Links are followed, and a file that is reached twice in one partition is read once, with a warning.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from ...errors import DataWarning, InputError, listing, warn
from ..read import PARQUET_SUFFIXES
from ..request import Request, folded, reading_as
from .lake_tables import PartitionTexts, current_files
from .parquet import open_parquet, pandas_notes

# The value that each partition column has in all the rows of one file.
Partitions: TypeAlias = dict[str, str | int | float | bool | None]

_SUFFIXES = (*PARQUET_SUFFIXES, ".parq", "")
# No leading zero, and at most 18 digits, so that it fits in 64 bits.
_WHOLE_NUMBER = "0|-?[1-9][0-9]{0,17}"
# For each type that pandas may note: Arrow's type, and a pattern for the texts that fit it.
_PARTITION_TYPES = {
    "int": (pa.int64(), _WHOLE_NUMBER),
    "bool": (pa.bool_(), "(?i)true|false"),
    "float": (pa.float64(), rf"(?:-0|{_WHOLE_NUMBER})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?"),
}
# Arrow's type for each of Delta's. Any other, such as a date, stays text.
_DELTA_TYPES = {
    **dict.fromkeys(["byte", "short", "integer", "long"], pa.int64()),
    **dict.fromkeys(["float", "double", "decimal"], pa.float64()),
    "boolean": pa.bool_(),
}


def parquet_files(request: Request) -> dict[Path, Partitions]:
    """Return the files that make up a folder's table, each with the values of its partitions."""
    folder = request.path
    all_files = list(_files_below(folder, ancestors=()))
    candidates = [path for path in all_files if path.suffix.lower() in _SUFFIXES]
    partitions_from_log, declared_types = current_files(folder, candidates)
    if not partitions_from_log:
        raise InputError(f"The folder '{folder}' holds no Parquet files. Name a file instead.")
    other_files = sorted(set(all_files).difference(candidates))
    if other_files:
        names = listing(path.name for path in other_files)
        warn(f"Only the Parquet files in '{folder}' are read, not {names}.", DataWarning)

    paths = list(partitions_from_log)
    subfolders = [path.relative_to(folder).parent for path in paths]
    with reading_as("a folder of partitions", request):
        partitions_from_names = _parse_folder_names(subfolders)
    files = {}
    for path, from_names in zip(paths, partitions_from_names, strict=True):
        files[path] = from_names | partitions_from_log[path]
    return _with_typed_partitions(_without_repeats(files), declared_types, request)


def _files_below(folder: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders, following links and skipping hidden names.

    ``ancestors`` are the real paths of the folders through which this one was reached.
    """
    real_path = folder.resolve()
    if real_path in ancestors:
        return  # a link back to a folder that is being read
    try:
        paths = [path for path in sorted(folder.iterdir()) if not _is_hidden(path.name)]
        subfolders = {path for path in paths if path.is_dir()}
        broken_links = {path for path in paths if not path.exists()}
    except OSError as error:
        raise InputError(
            f"Cannot list '{error.filename}': {error.strerror}. Part of the table may be there. "
            "Get permission to read it, or move it out of the table's folder."
        ) from error

    for path in paths:
        if path in broken_links:
            raise InputError(
                f"'{path}' is a broken link, to '{os.path.realpath(path)}'. Part of the table may "
                "be missing. Restore what it points to, or delete the link."
            )
        if path in subfolders:
            yield from _files_below(path, (*ancestors, real_path))
        else:
            yield path


def _is_hidden(name: str) -> bool:
    """Say whether a name is no part of the table, like macOS's ``._area=1`` or ``_SUCCESS``.

    ``_area=1`` is part of it: it is a partition whose column begins with an underscore.
    """
    is_marker = name.startswith("_") and "=" not in name
    return name.startswith(".") or is_marker or name == "lost+found"


def _parse_folder_names(folders: list[Path]) -> list[PartitionTexts]:
    """Read the partitions from each relative path, such as ``province=7/year=2020``."""
    columns = set()
    for folder in folders:
        for part in folder.parts:
            if "=" in part:
                column, _, _ = part.partition("=")
                columns.add(unquote(column))
    if not columns:
        return [{} for _ in folders]
    from pyarrow import dataset

    # As text, since Arrow would read the code 07 as 7.
    schema = pa.schema(dict.fromkeys(sorted(columns), pa.string()))
    parser = dataset.HivePartitioning(schema)
    return [dataset.get_partition_keys(parser.parse(f"{path.as_posix()}/")) for path in folders]


def _without_repeats(files: dict[Path, PartitionTexts]) -> dict[Path, PartitionTexts]:
    """Drop a file that a link leads to again, unless that gives it other partitions."""
    distinct_files = {}
    identities = set()
    repeats = []
    for path, partitions in files.items():
        identity = (path.resolve(), frozenset(partitions.items()))
        if identity in identities:
            repeats.append(path)
        else:
            identities.add(identity)
            distinct_files[path] = partitions
    if repeats:
        names = listing(str(path) for path in sorted(repeats))
        warn(
            f"Links lead to the same file twice, so it is read once: {names}. "
            "Delete the links, or replace them with copies if the rows should count twice.",
            DataWarning,
        )
    return distinct_files


def _with_typed_partitions(
    files: dict[Path, PartitionTexts], declared_types: dict[str, str], request: Request
) -> dict[Path, Partitions]:
    """Convert the partitions' values from text, giving each column one type in all the files."""
    names: list[str] = []
    for partitions in files.values():
        names += [name for name in partitions if name not in names]
    typed_files: dict[Path, Partitions] = {path: {} for path in files}
    if not names:
        return typed_files

    first_file = next(iter(files))
    noted_types = _types_noted_by_pandas(replace(request, path=first_file))
    for name in names:
        texts = [partitions.get(name) or None for partitions in files.values()]
        column = pa.array(texts, pa.string())
        if name in declared_types:
            values = _cast_as_declared(column, name, declared_types[name], request)
        else:
            allowed_types = _allowed_types(name, noted_types.get(name), request)
            values = _cast_to_first_fitting(column, allowed_types)
        for path, value in zip(files, values.to_pylist(), strict=True):
            typed_files[path][name] = value
    return typed_files


def _cast_as_declared(texts: pa.Array, name: str, delta_type: str, request: Request) -> pa.Array:
    """Convert a partition column to the type that its Delta table declares."""
    if delta_type == "decimal" and _is_code(name, request):
        return texts  # floats would merge long codes
    with reading_as(f"a Delta table whose {name!r} has the type {delta_type}", request):
        return texts.cast(_DELTA_TYPES.get(delta_type, pa.string()))


def _is_code(name: str, request: Request) -> bool:
    """Say whether the caller named a column as one of labels."""
    return any(folded(code) == folded(name) for code in request.codes)


def _types_noted_by_pandas(request: Request) -> dict[str, str]:
    """Return pandas' and NumPy's words for the type of each column that a file's notes list."""
    noted_types = {}
    with open_parquet(request) as file:
        for column in pandas_notes(file, "columns"):
            description = f"{column.get('pandas_type')} {column.get('numpy_type')}"
            noted_types[column.get("name")] = description.lower()
    return noted_types


def _allowed_types(name: str, noted_type: str | None, request: Request) -> list[str]:
    """List the types to try for a partition column, in order.

    Whole numbers are always tried, because they lose nothing of the text. The other types are
    tried if pandas noted them, or if it noted nothing useful and the column is not one of codes.

    A partition column comes from folder names such as ``province=7``, which are text.
    ``noted_type`` is the type that pandas recorded in the file, if any.
    """
    if noted_type is not None and not noted_type.startswith("categorical"):
        noted = [type_name for type_name in _PARTITION_TYPES if type_name in noted_type]
        return ["int", *noted]
    return ["int"] if _is_code(name, request) else list(_PARTITION_TYPES)


def _cast_to_first_fitting(texts: pa.Array, type_names: list[str]) -> pa.Array:
    """Convert texts to the first of the types that fits them all. If none does, they stay text."""
    present_texts = texts.drop_null().to_pylist()
    for type_name in type_names:
        arrow_type, pattern = _PARTITION_TYPES[type_name]
        if all(re.fullmatch(pattern, text) for text in present_texts):
            with suppress(pa.ArrowInvalid):
                values = texts.cast(arrow_type)
                # Two spellings of one number, such as 1.1 and 1.10, are probably two codes.
                merges_codes = type_name == "float" and len(values.unique()) < len(texts.unique())
                return texts if merges_codes else values
            break
    return texts
