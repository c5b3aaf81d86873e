"""Delta, Iceberg and Hudi tables: folders of Parquet files, of which a log says which count.

An update to such a table leaves the old files in place, so reading them all would count units
twice. A Delta log is followed, as far as it only adds and removes files. Everything else is refused
by name. Spark's own records of files are read by ``spark_logs.py``.

A Delta log is a series of numbered *commits*. Each is a file of *actions* in JSON, such as "add
this file" or "remove that one". A *checkpoint* is a Parquet file, perhaps in several parts, that
sums up all the commits up to its own number.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote

from ...errors import InputError, listing
from . import spark_logs

# The value, still as text, that each partition column has in all the rows of one file.
PartitionTexts: TypeAlias = dict[str, str | None]

_DELTA_LOG = "_delta_log"
_COMMIT_NAME = re.compile(r"(?P<version>\d{20})\.json")
_CHECKPOINT_NAME = re.compile(
    r"(?P<version>\d{20})\.checkpoint(?:\.\d{10}\.(?P<n_parts>\d{10}))?\.parquet"
)
_CHECKPOINT_ACTIONS = ("protocol", "metaData", "add", "sidecar")
_OUTSIDE_THE_TABLE = re.compile(r"/|\.\./|\w+:/")  # an absolute path, one that goes up, or a URL
# These change neither which rows a file holds, nor what its columns are called. The last two do
# only if they are in use, which the files' own entries and the table's settings show.
_HARMLESS_FEATURES = {
    "timestampNtz",
    "typeWidening",
    "vacuumProtocolCheck",
    "v2Checkpoint",
    "variantType",
    "deletionVectors",
    "columnMapping",
}


class CurrentFiles(NamedTuple):
    """The files that make up a table.

    Attributes
    ----------
    partitions
        Each file, with any partitions that a log gives it.
    column_types
        The type that a Delta log declares for each column, such as "string" or "long".
    """

    partitions: dict[Path, PartitionTexts]
    column_types: dict[str, str]


def current_files(folder: Path, files: list[Path]) -> CurrentFiles:
    """Keep those of a folder's files that no log has retired, with what it says about them.

    An update to a Delta or Spark table leaves the old files on disk, and reading them would count
    units twice. So each folder that might hold a log (``root``) is examined, and within the part
    that its log covers, the log's list replaces the files found on disk.
    """
    current: dict[Path, PartitionTexts] = {path: {} for path in spark_logs.committed_files(files)}
    column_types: dict[str, str] = {}
    for root in _possible_roots(folder, files):
        # A log covers a part of the folder if its table lies within, and otherwise all of it.
        covered = root if root.is_relative_to(folder) else folder
        if (root / _DELTA_LOG).is_dir():
            table = _replay_log(root)
            logged = _files_within(covered, root, table.partitions, _delta_error)
            _add_column_types(column_types, table.column_types)
        elif (root / spark_logs.STREAM_LOG).is_dir():
            logged = _streamed_files_within(covered, root, files)
        else:
            _refuse_other_formats(root)
            continue
        not_covered = {
            path: partitions
            for path, partitions in current.items()
            if not path.is_relative_to(covered)
        }
        current = not_covered | logged
    return CurrentFiles(dict(sorted(current.items())), column_types)


def _add_column_types(known_types: dict[str, str], further_types: dict[str, str]) -> None:
    """Add one table's types to those of others. If they disagree, text is chosen: it holds all."""
    for name, type_name in further_types.items():
        if known_types.setdefault(name, type_name) != type_name:
            known_types[name] = "string"


def _refuse_other_formats(root: Path) -> None:
    """Refuse a folder that holds the log of a Hudi or an Iceberg table."""
    if (root / ".hoodie").is_dir():
        raise _unsupported_format_error(root, "a Hudi", ".hoodie")
    if any(root.glob("metadata/*.metadata.json*")):
        raise _unsupported_format_error(root, "an Iceberg", "metadata")


def _possible_roots(folder: Path, files: list[Path]) -> list[Path]:
    """List the folders that might hold a log for these files, with outer ones first.

    These are the folder and its subfolders. If the folder is named like a part of a table, as
    ``area=1`` and Iceberg's ``data`` are, then the folders above it are included too.
    """
    above = []
    path = folder.resolve()
    while "=" in path.name or path.name == "data":
        path = path.parent
        above.append(path)

    within = {folder}
    for file in files:
        within.update(parent for parent in file.parents if parent.is_relative_to(folder))
    return [*above, *sorted(within)]


def _files_within(
    folder: Path,
    root: Path,
    logged: dict[Path, PartitionTexts],
    error_for: Callable[[Path, str], InputError],
) -> dict[Path, PartitionTexts]:
    """Return the ``logged`` files of the table at ``root`` that lie in one of its folders.

    ``error_for`` words the error, should any of those be missing.
    """
    folder_from_root = folder.resolve().relative_to(root.resolve())
    files = {}
    for path_from_root, partitions in logged.items():
        if path_from_root.is_relative_to(folder_from_root):
            files[folder / path_from_root.relative_to(folder_from_root)] = partitions
    missing = [str(path.relative_to(folder)) for path in files if not path.is_file()]
    if missing:
        raise error_for(root, f"names files that are missing ({listing(missing, 3)})")
    return files


def _streamed_files_within(
    folder: Path, root: Path, on_disk: list[Path]
) -> dict[Path, PartitionTexts]:
    """Return the files in a folder that a streaming job has logged, and warn of any others."""
    logged: dict[Path, PartitionTexts] = {path: {} for path in spark_logs.streamed_files(root)}
    files = _files_within(folder, root, logged, spark_logs.spark_error)
    unrecorded = [path for path in on_disk if path.is_relative_to(folder) and path not in files]
    spark_logs.warn_of_unrecorded(unrecorded)
    return files


class _LoggedFile(NamedTuple):
    """What a Delta log knows a file by: its path, and where a list of its deleted rows is kept."""

    path: str
    deleted_rows: str | None
    deleted_rows_offset: int | None

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> _LoggedFile:
        """Identify the file of an "add" or a "remove" action."""
        deletions = entry.get("deletionVector") or {}
        return cls(unquote(entry["path"]), deletions.get("pathOrInlineDv"), deletions.get("offset"))


def _replay_log(root: Path) -> CurrentFiles:
    """Apply a Delta log's actions in order, and return the files that remain, relative to root."""
    added = {}
    latest_actions = {}  # the last action of each other kind, such as the table's settings
    try:
        for action in _read_actions(root):
            if action.get("add"):
                added[_LoggedFile.from_entry(action["add"])] = action["add"]
            elif action.get("remove"):
                added.pop(_LoggedFile.from_entry(action["remove"]), None)
            else:
                latest_actions.update({kind: entry for kind, entry in action.items() if entry})
        unsupported = _unsupported_feature(added, latest_actions)
        column_types = _declared_types(latest_actions.get("metaData", {}).get("schemaString"))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _delta_error(root, f"cannot be read ({error!r})") from error
    if unsupported:
        raise _delta_error(root, f"uses {unsupported}, which bnerkit does not read")

    partitions = {
        Path(file.path): dict(entry.get("partitionValues") or {}) for file, entry in added.items()
    }
    return CurrentFiles(partitions, column_types)


def _declared_types(schema: str | None) -> dict[str, str]:
    """Read each column's type from a Delta table's schema. "decimal(5,2)" becomes "decimal"."""
    fields = json.loads(schema)["fields"] if schema else []
    return {field["name"]: str(field["type"]).partition("(")[0] for field in fields}


def _unsupported_feature(
    added: dict[_LoggedFile, dict[str, Any]], latest_actions: dict[str, Any]
) -> str | None:
    """Name a feature in use that would make a plain reading of the files wrong, if there is one.

    Deletion vectors mark rows of a file as deleted, column mapping renames columns, and sidecars
    keep part of the log elsewhere. ``added`` holds the log's entries for the current files, and
    ``latest_actions`` the table's latest settings.
    """
    settings = dict(latest_actions.get("metaData", {}).get("configuration") or {})
    features = set(latest_actions.get("protocol", {}).get("readerFeatures") or ())
    unknown_features = features - _HARMLESS_FEATURES

    if any(entry.get("deletionVector") for entry in added.values()):
        return "deletion vectors"
    if settings.get("delta.columnMapping.mode", "none") != "none":
        return "column mapping"
    if "sidecar" in latest_actions:
        return "checkpoints with sidecars"
    if any(_OUTSIDE_THE_TABLE.match(file.path) for file in added):
        return "files in other folders"
    if unknown_features:
        return f"the features {listing(sorted(unknown_features))}"
    return None


def _read_actions(root: Path) -> Iterator[dict[str, Any]]:
    """Yield the actions of the last complete checkpoint, and then those of each later commit."""
    import pyarrow.parquet

    log_files = list((root / _DELTA_LOG).iterdir())
    checkpoint_version, checkpoint_parts = _last_complete_checkpoint(log_files)
    commits = {}
    for path in log_files:
        match = _COMMIT_NAME.fullmatch(path.name)
        if match:
            commits[int(match["version"])] = path

    later_versions = range(checkpoint_version + 1, max(commits, default=0) + 1)
    for version in later_versions:
        if version not in commits:
            raise _delta_error(root, f"lacks the commit {version}")

    for path in checkpoint_parts:
        with pyarrow.parquet.ParquetFile(path) as file:
            columns = [name for name in _CHECKPOINT_ACTIONS if name in file.schema_arrow.names]
            yield from file.read(columns).to_pylist()
    for version in later_versions:
        for line in commits[version].read_bytes().splitlines():
            if line.strip():
                yield json.loads(line)


def _last_complete_checkpoint(log_files: list[Path]) -> tuple[int, list[Path]]:
    """Return the version and the files of the last checkpoint that has all its parts.

    If there is none, the version is -1, which comes before the first commit.
    """
    checkpoints = defaultdict(list)
    for path in log_files:
        match = _CHECKPOINT_NAME.fullmatch(path.name)
        if match:
            version = int(match["version"])
            n_parts = int(match["n_parts"] or 1)
            checkpoints[version, n_parts].append(path)

    for version, n_parts in sorted(checkpoints, reverse=True):
        parts = checkpoints[version, n_parts]
        if len(parts) == n_parts:
            return version, parts
    return -1, []


def _delta_error(root: Path, fault: str) -> InputError:
    """Word the error for a Delta table whose log cannot be followed."""
    return InputError(
        f"'{root}' is a Delta table, whose {_DELTA_LOG} {fault}. Read it with the package "
        "deltalake or with Spark, and pass that table or save it as plain Parquet."
    )


def _unsupported_format_error(root: Path, kind: str, log_folder: str) -> InputError:
    """Word the error for a Hudi or an Iceberg table."""
    return InputError(
        f"'{root}' is {kind} table. Its folder {log_folder!r} says which files are current, and "
        "bnerkit does not read that, so units could count twice. Read it with that format's own "
        "library or with Spark, and pass that table or save it as plain Parquet."
    )
