"""Folders of Parquet files that Spark wrote, with a record of which files count.

A write that fails, or that replaces the table, can leave files behind, whose units would count
twice. Spark passes over them, by one of two records, and so do we.

- A streaming job keeps a folder ``_spark_metadata``, with a numbered list of files for each batch.
  A list such as ``9.compact`` sums up all those up to its own number.
- Databricks leaves *markers* beside the files: ``_started_7`` when write number 7 begins, and
  ``_committed_7`` when it ends. The second lists the files that were added and removed. The name
  of each file holds the number of its write, as in ``part-00000-tid-7-...``.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from ...errors import DataWarning, InputError, counted, listing, warn

STREAM_LOG = "_spark_metadata"
_BATCH_NAME = re.compile(r"(?P<number>\d+)(?:\.compact)?")
_WRITE_IN_NAME = re.compile(r"-tid-(?P<number>\d+)-")
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)  # what a damaged record may raise


def streamed_files(root: Path) -> list[Path]:
    """Return the files that the log of the streaming job at ``root`` lists, relative to it."""
    files = []
    for batch in _current_batches(root):
        try:
            _version, *lines = batch.read_bytes().splitlines()
            for entry in map(json.loads, filter(bytes.strip, lines)):
                path = _relative_to_table(entry["path"], root)
                if entry["action"] == "add":
                    files.append(path)
                else:
                    files.remove(path)
        except _UNREADABLE as error:
            raise spark_error(root, f"cannot be read ({batch.name}: {error!r})") from error
    return files


def _current_batches(root: Path) -> list[Path]:
    """Return the last list that sums up earlier ones, if there is one, and each later list."""
    batches = {}
    for path in sorted((root / STREAM_LOG).iterdir()):
        match = _BATCH_NAME.fullmatch(path.name)
        if match:
            batches[int(match["number"])] = path

    summaries = [number for number, path in batches.items() if path.suffix == ".compact"]
    needed = range(max(summaries, default=0), max(batches, default=0) + 1)
    for number in needed:
        if number not in batches:
            raise spark_error(root, f"lacks the batch {number}")
    return [batches[number] for number in needed]


def _relative_to_table(address: str, root: Path) -> Path:
    """Turn a logged address, such as ``s3://bucket/census/area=1/a.parquet``, into a local path.

    The table has often been copied since. So only the file's name is kept, with the folders of its
    partitions. The table's own folder may have been named like one of those, so shorter paths are
    tried too.
    """
    *folders, name = PurePosixPath(unquote(address)).parts
    candidates = [Path(name)]
    while folders and "=" in folders[-1]:
        candidates.insert(0, folders.pop() / candidates[0])
    return next((path for path in candidates if (root / path).is_file()), candidates[0])


def committed_files(files: Sequence[Path]) -> list[Path]:
    """Keep the files that Databricks' markers allow. Without any markers, that is all of them."""
    files_by_folder: dict[Path, list[Path]] = {}
    for path in files:
        files_by_folder.setdefault(path.parent, []).append(path)

    committed = []
    unfinished = []
    for folder, paths in files_by_folder.items():
        added, removed = _read_markers(folder)
        for path in paths:
            if path.name in removed:
                continue
            if path.name in added or not _has_marker(path):
                committed.append(path)
            else:
                unfinished.append(path)
    warn_of_unrecorded(unfinished)
    return committed


def _read_markers(folder: Path) -> tuple[set[str], set[str]]:
    """Return the names of the files that a folder's finished writes added, and removed."""
    added: set[str] = set()
    removed: set[str] = set()
    for marker in folder.glob("_committed_*"):
        try:
            changes = json.loads(marker.read_bytes())
            added.update(changes["added"])
            removed.update(changes["removed"])
        except _UNREADABLE as error:
            raise spark_error(folder, f"cannot be read ({marker.name}: {error!r})") from error

    missing = [name for name in sorted(added - removed) if not (folder / name).is_file()]
    if missing:
        raise spark_error(folder, f"names files that are missing ({listing(missing, 3)})")
    return added, removed


def _has_marker(path: Path) -> bool:
    """Say whether the write that made a file still has a marker. Those of old ones are deleted."""
    write = _WRITE_IN_NAME.search(path.name)
    if write is None:
        return False
    markers = [f"_started_{write['number']}", f"_committed_{write['number']}"]
    return any(path.with_name(marker).exists() for marker in markers)


def warn_of_unrecorded(files: Sequence[Path]) -> None:
    """Warn of any files that are left out because Spark never recorded them as written."""
    if files:
        warn(
            f"Spark has no record that it finished writing {counted(len(files), 'file')} "
            f"({listing(map(str, files), 3)}). Such files are left out, as Spark leaves them out. "
            "Delete them if a failed job left them. If they belong to the table, copy all the "
            f"files that do to a folder without {STREAM_LOG}, _started_* and _committed_*.",
            DataWarning,
        )


def spark_error(folder: Path, fault: str) -> InputError:
    """Word the error for a folder whose record of files cannot be followed."""
    return InputError(
        f"Spark wrote '{folder}', and its record of which files count {fault}. Copy the whole "
        "folder again, or read it with Spark and save it as plain Parquet."
    )
