"""Finished replicates on disk, so that an interrupted study resumes where it stopped.

A checkpoint is a folder. ``study.json`` holds the format number, the seed, the level and digests of
the other settings. ``<hash of the scenario's name>-<replicate>.npz`` holds one replicate: its
arrays, and its labels as JSON. Nothing is pickled, and a file appears only once it is whole.

Formats 1 and 2 differ only in their digests. Resuming a study of format 1 rewrites those.
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataWarning, InputError, listing, warn
from ..files.paths import as_path
from . import format_1
from .digests import Digest
from .methods import Outcome, Plan, Record

FORMAT = 2


class Checkpoint:
    """A folder that belongs to one study's settings."""

    def __init__(self, folder: str | Path) -> None:
        self._folder = as_path(folder, "checkpoint")
        # Format 1 could take "~" for the name of a folder, and its studies must still resume.
        if os.path.exists(Path(folder) / "study.json") and not os.path.exists(self._folder):  # noqa: PTH110
            self._folder = Path(folder)
        self._index = self._folder / "study.json"
        self._stored: dict[str, Any] = {}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if self._index.exists():
                self._stored = json.loads(self._index.read_text(encoding="utf-8"))
                known = self._stored["format"] <= FORMAT
            else:
                known = not any(self._folder.glob("*.npz"))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{str(folder)!r} cannot serve as a checkpoint ({error}). Name another folder."
            ) from error
        if not known:
            raise InputError(
                f"{str(folder)!r} holds results that this version of bnerkit did not write. "
                "Upgrade bnerkit, or name an empty folder."
            )

    @property
    def seed(self) -> int | None:
        """The seed of the stored study, if there is one."""
        return self._stored["settings"]["seed"] if self._stored else None

    def claim(self, plan: Plan, notes: list[str]) -> None:
        """Record the settings, with any new methods and scenarios, or refuse if others differ."""
        stored = self._stored or {
            "bnerkit": version("bnerkit"),
            "settings": {"seed": plan.seed, "level": plan.level, "methods": {}},
            "scenarios": {},
        }
        settings, unchecked = stored["settings"], stored.setdefault("unchecked", {})
        changed = [name for name in ("seed", "level") if settings[name] != getattr(plan, name)]
        entries: list[tuple[str, Any, str, Any]] = []
        entries += [("indicators", settings, "indicators", plan.indicators)]
        entries += [(f"methods: {k}", settings["methods"], k, v) for k, v in plan.methods.items()]
        entries += [(f"scenario {k}", stored["scenarios"], k, v) for k, v in plan.scenarios.items()]
        for label, digests, key, value in entries:
            digest = Digest.of(value)
            try:
                if key in digests and not _matches(value, digest, digests[key]):
                    changed.append(label)
            except format_1.Unverifiable as error:
                unchecked[label] = str(error)
            if not isinstance(digests.get(key), list):
                digests[key] = digest
        if changed:
            raise InputError(
                f"The checkpoint {str(self._folder)!r} belongs to other settings: "
                f"{listing(changed)} changed. Restore them, give a changed method or scenario a "
                "new name, or name another folder."
            )
        if doubts := [f"{x!r} ({unchecked[x]})" for x, *_ in entries if x in unchecked]:
            warn(
                f"An earlier bnerkit began this checkpoint, so these settings could not be checked "
                f"against it: {'; '.join(doubts)}. The study resumes as if they were the same. If "
                "they have changed, name another folder.",
                DataWarning,
                notes,
            )
        if stored["bnerkit"] != version("bnerkit"):
            message = f"The checkpoint was begun with bnerkit {stored['bnerkit']}."
            warn(f"{message} Name another folder to start afresh.", DataWarning, notes)
        self._write_index(stored | {"format": FORMAT})

    def _write_index(self, index: dict[str, Any]) -> None:
        partial = self._index.with_suffix(".partial")
        try:
            partial.write_text(json.dumps(index, indent=1) + "\n", encoding="utf-8")
            partial.replace(self._index)
        except OSError as error:
            raise InputError(
                f"The checkpoint {str(self._folder)!r} cannot be written ({error.strerror}). Name "
                "another folder, or copy this one to a place where you may write."
            ) from error

    def _path(self, task: tuple[str, int]) -> Path:
        scenario = hashlib.sha256(json.dumps(task[0]).encode()).hexdigest()[:12]
        return self._folder / f"{scenario}-{task[1]:06d}.npz"

    def save(self, task: tuple[str, int], record: Record, notes: list[str]) -> None:
        """Store one replicate. If that fails, the study goes on without its checkpoint."""
        try:
            self._write(task, record)
        except OSError as error:
            message = (
                f"The checkpoint can no longer be written ({error.strerror}). The study goes on, "
                "but could not resume. Save its results when it ends."
            )
            if message not in notes:
                warn(message, DataWarning, notes)

    def _write(self, task: tuple[str, int], record: Record) -> None:
        arrays: dict[str, Any] = {"truth": record.truth, "sample_sizes": record.sample_sizes}
        outcomes = {}
        for position, (name, outcome) in enumerate(record.outcomes.items()):
            arrays[f"method{position}"] = np.array(list(outcome.columns.values()))
            outcomes[name] = vars(outcome) | {"columns": list(outcome.columns)}
        labels = {"domains": record.domains, "indicators": record.indicators, "outcomes": outcomes}
        partial = self._path(task).with_suffix(f".{os.getpid()}.partial")
        with partial.open("wb") as file:
            np.savez(file, labels=json.dumps(labels, default=str), **arrays)
        partial.replace(self._path(task))

    def load(self, task: tuple[str, int], notes: list[str]) -> Record | None:
        """Return a stored replicate, or None if it has to be run."""
        path = self._path(task)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                labels = json.loads(str(arrays["labels"]))
                outcomes = {}
                for position, (name, stored) in enumerate(labels["outcomes"].items()):
                    columns = dict(zip(stored["columns"], arrays[f"method{position}"], strict=True))
                    outcomes[name] = Outcome(**stored | {"columns": columns})
                return Record(
                    labels["domains"],
                    labels["indicators"],
                    arrays["sample_sizes"],
                    arrays["truth"],
                    outcomes,
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            warn(f"{path.name} is damaged, so that replicate is run again.", DataWarning, notes)
            return None


def _matches(value: Any, digest: Digest, stored: str | list[Any]) -> bool:
    """Compare a setting with its stored digest: text in format 1, and a pair in format 2."""
    if isinstance(stored, str):
        return format_1.matches(value, stored)
    return digest.matches(Digest(*stored))
