"""Delta, Iceberg and Hudi tables: folders of Parquet files, of which a log says which count.

An update to such a table leaves the old files in place, so reading them all would count units
twice. A Delta log is followed, as far as it only adds and removes files. Everything else is refused
by name.

A Delta log is a series of numbered *commits*. Each is a file of *actions* in JSON, such as "add
this file" or "remove that one". A *checkpoint* is a Parquet file, perhaps in several parts, that
sums up all the commits up to its own number.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote

from ...errors import InputError, listing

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


def current_files(folder: Path, files: list[Path]) -> dict[Path, PartitionTexts]:
    """Keep those of a folder's files that no log has retired, with any partitions that it gives."""
    current: dict[Path, PartitionTexts] = {path: {} for path in files}
    for root in _possible_roots(folder, files):
        if (root / _DELTA_LOG).is_dir():
            # The log covers a part of the folder if its table lies within, and otherwise all of it.
            covered = root if root.is_relative_to(folder) else folder
            not_covered = {
                path: partitions
                for path, partitions in current.items()
                if not path.is_relative_to(covered)
            }
            current = not_covered | _logged_files_in(covered, root)
        elif (root / ".hoodie").is_dir():
            raise _unsupported_format_error(root, "a Hudi", ".hoodie")
        elif any(root.glob("metadata/*.metadata.json*")):
            raise _unsupported_format_error(root, "an Iceberg", "metadata")
    return dict(sorted(current.items()))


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


def _logged_files_in(folder: Path, root: Path) -> dict[Path, PartitionTexts]:
    """Return the current files of the Delta table at ``root`` that lie in one of its folders."""
    folder_from_root = folder.resolve().relative_to(root.resolve())
    files = {}
    for path_from_root, partitions in _replay_log(root).items():
        if path_from_root.is_relative_to(folder_from_root):
            files[folder / path_from_root.relative_to(folder_from_root)] = partitions
    missing = [str(path.relative_to(folder)) for path in files if not path.is_file()]
    if missing:
        raise _delta_error(root, f"names files that are missing ({listing(missing, 3)})")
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


def _replay_log(root: Path) -> dict[Path, PartitionTexts]:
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
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _delta_error(root, f"cannot be read ({error!r})") from error
    if unsupported:
        raise _delta_error(root, f"uses {unsupported}, which bnerkit does not read")

    return {
        Path(file.path): dict(entry.get("partitionValues") or {}) for file, entry in added.items()
    }


def _unsupported_feature(
    added: dict[_LoggedFile, dict[str, Any]], latest_actions: dict[str, Any]
) -> str | None:
    """Name a feature in use that would make a plain reading of the files wrong, if there is one."""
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
