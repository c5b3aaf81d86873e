"""Delta, Iceberg and Hudi tables: folders of Parquet files, of which a log says which count.

An update leaves the old files in place, so reading them all would count units twice. A Delta log is
followed, as far as it only adds and removes files. Everything else is refused by name.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ..errors import InputError, listing

_DELTA_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_ACTIONS = ("protocol", "metaData", "add", "sidecar")
# These change neither which rows a file holds, nor what its columns are called. The last two do
# only if they are in use, which the files' own entries and the table's settings show.
_HARMLESS_FEATURES = {
    *("timestampNtz", "typeWidening", "vacuumProtocolCheck", "v2Checkpoint", "variantType"),
    *("deletionVectors", "columnMapping"),
}


def current_files(folder: Path, files: list[Path]) -> dict[Path, dict[str, Any]]:
    """Keep the files that no log has retired, each with any partition values that a log gives."""
    kept: dict[Path, dict[str, Any]] = {path: {} for path in files}
    for root in _possible_tables(folder, files):
        if (root / _DELTA_LOG).is_dir():
            base = root if root.is_relative_to(folder) else folder
            inside = base.resolve().relative_to(root.resolve())
            current = {
                base / name.relative_to(inside): values
                for name, values in _replay(root).items()
                if name.is_relative_to(inside)
            }
            if lost := [str(path.relative_to(base)) for path in current if not path.is_file()]:
                raise _refusal(root, f"names files that are missing ({listing(lost, 3)})")
            kept = {x: v for x, v in kept.items() if not x.is_relative_to(base)} | current
        elif (root / ".hoodie").is_dir():
            raise _not_read(root, "a Hudi", ".hoodie")
        elif any(root.glob("metadata/*.metadata.json*")):
            raise _not_read(root, "an Iceberg", "metadata")
    return dict(sorted(kept.items()))


def _possible_tables(folder: Path, files: list[Path]) -> list[Path]:
    """List the folder, those within it, and those of which it may be a partition or the data."""
    within = {x for path in files for x in path.parents if x.is_relative_to(folder)}
    above, path = [], folder.resolve()
    while "=" in path.name or path.name == "data":
        above.append(path := path.parent)
    return [*above, *sorted(within | {folder})]


def _replay(root: Path) -> dict[Path, dict[str, Any]]:
    """Return a Delta table's current files, from its root, with their partition values."""
    added, state = {}, dict[str, Any]()
    try:
        for action in _actions(root):
            if entry := action.get("add"):
                added[_identity(entry)] = entry
            elif entry := action.get("remove"):
                added.pop(_identity(entry), None)
            else:
                state |= {kind: value for kind, value in action.items() if value}
        settings = dict(state.get("metaData", {}).get("configuration") or {})
        unknown = set(state.get("protocol", {}).get("readerFeatures") or ()) - _HARMLESS_FEATURES
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _refusal(root, f"cannot be read ({error!r})") from error
    in_use = {
        "deletion vectors": any(x.get("deletionVector") for x in added.values()),
        "column mapping": settings.get("delta.columnMapping.mode", "none") != "none",
        "checkpoints with sidecars": "sidecar" in state,
        "files in other folders": any(re.match(r"/|\.\./|\w+:/", path) for path, *_ in added),
        f"the features {listing(sorted(unknown))}": unknown,
    }
    for feature in filter(in_use.__getitem__, in_use):
        raise _refusal(root, f"uses {feature}, which bnerkit does not read")
    return {Path(unquote(x["path"])): dict(x.get("partitionValues") or {}) for x in added.values()}


def _identity(entry: dict[str, Any]) -> tuple[str, Any, Any]:
    """Return what the log knows a file by: its path, and which of its rows are deleted."""
    deleted = entry.get("deletionVector") or {}
    return unquote(entry["path"]), deleted.get("pathOrInlineDv"), deleted.get("offset")


def _actions(root: Path) -> Iterator[dict[str, Any]]:
    """Yield the actions of the last whole checkpoint, and then those of each later commit."""
    import pyarrow.parquet

    commits, parts = {}, defaultdict[tuple[int, int], list[Path]](list)
    for path in (root / _DELTA_LOG).iterdir():
        if match := _COMMIT.fullmatch(path.name):
            commits[int(match[1])] = path
        elif match := _CHECKPOINT.fullmatch(path.name):
            parts[int(match[1]), int(match[2] or 1)].append(path)
    last = max((key for key, paths in parts.items() if len(paths) == key[1]), default=(-1, 0))
    later = range(last[0] + 1, max(commits, default=0) + 1)
    if gaps := [version for version in later if version not in commits]:
        raise _refusal(root, f"lacks the commit {gaps[0]}")
    for path in parts[last]:
        with pyarrow.parquet.ParquetFile(path) as file:
            yield from file.read([x for x in _ACTIONS if x in file.schema_arrow.names]).to_pylist()
    for version in later:
        yield from map(json.loads, filter(bytes.strip, commits[version].read_bytes().splitlines()))


def _refusal(root: Path, fault: str) -> InputError:
    return InputError(
        f"'{root}' is a Delta table, whose {_DELTA_LOG} {fault}. Read it with the package "
        "deltalake or with Spark, and pass that table or save it as plain Parquet."
    )


def _not_read(root: Path, kind: str, log: str) -> InputError:
    return InputError(
        f"'{root}' is {kind} table. Its folder {log!r} says which files are current, and bnerkit "
        "does not read that, so units could count twice. Read it with that format's own library or "
        "with Spark, and pass that table or save it as plain Parquet."
    )
