"""The Parquet files of a folder, and the columns that folders named like ``province=7`` give them.

Arrow reads those names. Its own search for files would not do: it passes over a broken link and
over ``_area=7`` in silence, reads a linked folder twice, and fails on a hidden one that is closed.

A partition's column has the type that pandas noted for it. Otherwise it holds whole numbers, truth
values or decimals if all the names fit, and else text, so ``07`` keeps its zero. Hidden files and
marks such as ``_SUCCESS`` are passed over, and so, with a warning, are files of other formats.
Links are followed, and a file that is reached twice in one partition is read once, with a warning.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ..errors import DataWarning, InputError, listing, warn
from .lake_tables import current_files
from .read import PARQUET
from .request import Request, folded, reading_as
from .typed import open_parquet

_WHOLE = "0|-?[1-9][0-9]{0,17}"
# The type that pandas notes for a partition column, and the names that fit it.
_TYPES = {
    "int": (pa.int64(), _WHOLE),
    "bool": (pa.bool_(), "(?i)true|false"),
    "float": (pa.float64(), rf"(?:-0|{_WHOLE})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?"),
}


def parquet_files(request: Request) -> dict[Path, dict[str, Any]]:
    """Return the files that make up a folder's table, each with the values of its partitions."""
    folder, found = request.path, list(_walk(request.path, ()))
    files = [path for path in found if path.suffix.lower() in (*PARQUET, ".parq", "")]
    logged = current_files(folder, files)
    if not logged:
        raise InputError(f"The folder '{folder}' holds no Parquet files. Name a file instead.")
    if others := [path.name for path in sorted(set(found).difference(files))]:
        warn(f"Only the Parquet files in '{folder}' are read, not {listing(others)}.", DataWarning)
    with reading_as("a folder of partitions", request):
        named = _partitions([path.relative_to(folder).parent for path in logged])
    texts = _once_each({path: x | logged[path] for path, x in zip(logged, named, strict=True)})
    return _typed(texts, request)


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Yield the files below a folder, through links, less those that are hidden or only marks."""
    if (real := folder.resolve()) in above:
        return  # a link back to a folder that is being read
    try:
        paths = [(x, x.is_dir(), x.exists()) for x in sorted(folder.iterdir()) if _is_shown(x.name)]
    except OSError as error:
        raise InputError(
            f"Cannot list '{error.filename}': {error.strerror}. Part of the table may be there. "
            "Get permission to read it, or move it out of the table's folder."
        ) from error
    for path, is_folder, exists in paths:
        if not exists:
            raise InputError(
                f"'{path}' is a broken link, to '{os.path.realpath(path)}'. Part of the table may "
                "be missing. Restore what it points to, or delete the link."
            )
        yield from _walk(path, (*above, real)) if is_folder else [path]


def _is_shown(name: str) -> bool:
    """Leave out macOS's ``._area=1``, and marks such as ``_SUCCESS``, but not ``_area=1``."""
    return not (name[0] == "." or (name[0] == "_" and "=" not in name) or name == "lost+found")


def _partitions(folders: list[Path]) -> list[dict[str, str | None]]:
    keys = {unquote(x.partition("=")[0]) for path in folders for x in path.parts if "=" in x}
    if not keys:
        return [{} for _ in folders]
    from pyarrow import dataset

    # As text, since Arrow would read the code 07 as 7.
    hive = dataset.HivePartitioning(pa.schema(dict.fromkeys(sorted(keys), pa.string())))
    return [dataset.get_partition_keys(hive.parse(f"{path.as_posix()}/")) for path in folders]


def _once_each(files: dict[Path, dict[str, Any]]) -> dict[Path, dict[str, Any]]:
    """Drop a file that a link leads to again, unless that gives it other partitions."""
    by_target: dict[Any, Path] = {}
    for path, partitions in files.items():
        by_target.setdefault((path.resolve(), frozenset(partitions.items())), path)
    if again := sorted(set(files).difference(by_target.values())):
        warn(
            f"Links lead to the same file twice, so it is read once: {listing(map(str, again))}. "
            "Delete the links, or replace them with copies if the rows should count twice.",
            DataWarning,
        )
    return {path: files[path] for path in by_target.values()}


def _typed(files: dict[Path, dict[str, Any]], request: Request) -> dict[Path, dict[str, Any]]:
    """Give each partition column one type: the one that pandas noted, or else any that fits."""
    names = list(dict.fromkeys(name for partitions in files.values() for name in partitions))
    if not names:
        return files
    with open_parquet(replace(request, path=next(iter(files)))) as first:
        noted = {
            column.get("name"): f"{column.get('pandas_type')} {column.get('numpy_type')}".lower()
            for column in (first.schema_arrow.pandas_metadata or {}).get("columns", ())
        }
    columns = {}
    for name in names:
        values = pa.array([x.get(name) or None for x in files.values()], pa.string())
        kinds = ["int"]
        if name in noted and not noted[name].startswith("categorical"):
            kinds += [kind for kind in _TYPES if kind in noted[name]]
        elif folded(name) not in map(folded, request.codes):
            kinds = list(_TYPES)
        for arrow_type, pattern in map(_TYPES.__getitem__, kinds):
            if all(re.fullmatch(pattern, x) for x in values.drop_null().to_pylist()):
                with suppress(pa.ArrowInvalid):
                    values = values.cast(arrow_type)
                break
        columns[name] = values
    return {
        path: {name: columns[name][i].as_py() for name in names} for i, path in enumerate(files)
    }
