"""Finished replicates on disk, so that an interrupted study resumes where it stopped.

A checkpoint is a folder. Its *index*, ``study.json``, holds the format number, the seed, the level
and a *digest* of each other setting: a fingerprint, as ``digests.py`` makes it.
``<hash of the scenario's name>-<replicate>.npz`` holds one replicate: its arrays, and its labels as
JSON. Nothing is pickled, and a file appears only once it is whole.

Formats 1 and 2 differ only in their digests. Resuming a study of format 1 rewrites those.
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..core.arrays import Array
from ..errors import DataWarning, InputError, listing, warn
from ..files.paths import as_path
from . import format_1
from .digests import Digest, holds_decorated_function, holds_estimated_transform
from .plan import MethodOutcome, ReplicateId, ReplicateRecord, StudyPlan

FORMAT = 2
_INDEX_NAME = "study.json"
_SCENARIO_HASH_LENGTH = 12  # hexadecimal digits, in the name of a replicate's file
# For the checksum of a setting that holds an estimated transformation. The search for its parameter
# magnifies rounding, so that two ways to compute one likelihood can move it by about 1e-9.
_ESTIMATED_TRANSFORM_TOLERANCE = 1e-6
# What an old digest may leave in doubt.
_DECORATED = "the code of a decorated function that it uses"

# Text in format 1. In format 2 it is a `Digest`, which JSON turns into a list.
StoredDigest: TypeAlias = str | Digest | list[str | float]


class _Setting(NamedTuple):
    """One of a study's settings, and the place of its digest in the index: ``section[key]``."""

    label: str  # what messages call it
    value: object
    section: dict[str, StoredDigest]
    key: str


class Checkpoint:
    """A folder that belongs to one study's settings. It is created if it does not exist."""

    def __init__(self, folder: str | Path) -> None:
        self._folder = _locate(folder)
        self._index_path = self._folder / _INDEX_NAME
        self._index: dict[str, Any] = {}  # empty for a new checkpoint
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if self._index_path.exists():
                self._index = json.loads(self._index_path.read_text(encoding="utf-8"))
                is_readable = self._index["format"] <= FORMAT
            else:
                is_readable = not any(self._folder.glob("*.npz"))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{str(folder)!r} cannot serve as a checkpoint ({error}). Name another folder."
            ) from error
        if not is_readable:
            raise InputError(
                f"{str(folder)!r} holds results that this version of bnerkit did not write. "
                "Upgrade bnerkit, or name an empty folder."
            )

    @property
    def seed(self) -> int | None:
        """The seed of the stored study, if there is one."""
        return self._index["settings"]["seed"] if self._index else None

    def register(self, plan: StudyPlan, notes: list[str]) -> None:
        """Record the plan's settings in the index, or refuse them if they differ from stored ones.

        New methods and scenarios are added. Any warnings are also appended to ``notes``.
        """
        if not self._index:
            self._index = {
                "bnerkit": version("bnerkit"),
                "settings": {"seed": plan.seed, "level": plan.level, "methods": {}},
                "scenarios": {},
            }
        settings = self._settings_with_digests(plan)
        stored = self._index["settings"]
        changed = [name for name in ("seed", "level") if stored[name] != getattr(plan, name)]
        changed += self._compare_digests(settings)
        if changed:
            raise InputError(
                f"The checkpoint {str(self._folder)!r} belongs to other settings: "
                f"{listing(changed)} changed. Restore them, give a changed method or scenario a "
                "new name, or name another folder."
            )
        self._warn_of_doubts(settings, notes)
        self._write_index()

    def _settings_with_digests(self, plan: StudyPlan) -> list[_Setting]:
        """List the settings that are stored as digests: the indicators, methods and scenarios.

        A digest is a short fingerprint, by which a resumed study notices a change. Each entry has
        the setting's label for messages, its value, and the dictionary and key that hold its
        digest.
        """
        stored = self._index["settings"]
        settings = [_Setting("indicators", plan.indicators, stored, "indicators")]
        for name, method in plan.methods.items():
            settings.append(_Setting(f"methods: {name}", method, stored["methods"], name))
        for name, scenario in plan.scenarios.items():
            settings.append(_Setting(f"scenario {name}", scenario, self._index["scenarios"], name))
        return settings

    def _compare_digests(self, settings: list[_Setting]) -> list[str]:
        """Return the labels of the settings that have changed, and bring the index up to date.

        A setting that is new, or has a digest of format 1, gets one of format 2. One that cannot be
        checked is listed under ``unchecked`` with the reason, so that every later run warns of it.
        It gets a digest too, so that any change from then on is refused.
        """
        changed = []
        unchecked = self._index.setdefault("unchecked", {})
        for setting in settings:
            digest = Digest.of(setting.value)
            stored = setting.section.get(setting.key)
            try:
                if stored is not None and not _matches(setting.value, digest, stored):
                    changed.append(setting.label)
            except format_1.Unverifiable as error:
                unchecked[setting.label] = str(error)
                setting.section[setting.key] = digest
            if stored is None or isinstance(stored, str):
                setting.section[setting.key] = digest
        return changed

    def _warn_of_doubts(self, settings: list[_Setting], notes: list[str]) -> None:
        """Warn of settings that could not be checked, and of a change of bnerkit's version.

        The index lists under ``unchecked`` each setting whose old digest (fingerprint) could not
        prove it unchanged, with the reason. The study resumes anyway, so the user must be told.
        """
        reasons = self._index["unchecked"]
        labels = [setting.label for setting in settings if setting.label in reasons]
        if labels:
            doubts = "; ".join(f"{label!r} ({reasons[label]})" for label in labels)
            warn(
                f"An earlier bnerkit began this checkpoint, so these settings could not be checked "
                f"against it: {doubts}. The study resumes as if they were the same. If "
                "they have changed, name another folder.",
                DataWarning,
                notes,
            )
        if self._index["bnerkit"] != version("bnerkit"):
            message = f"The checkpoint was begun with bnerkit {self._index['bnerkit']}."
            warn(f"{message} Name another folder to start afresh.", DataWarning, notes)

    def _write_index(self) -> None:
        """Write the index under a temporary name and then rename it, so it is never partial."""
        text = json.dumps(self._index | {"format": FORMAT}, indent=1) + "\n"
        partial_path = self._index_path.with_suffix(".partial")
        try:
            partial_path.write_text(text, encoding="utf-8")
            partial_path.replace(self._index_path)
        except OSError as error:
            raise InputError(
                f"The checkpoint {str(self._folder)!r} cannot be written ({error.strerror}). Name "
                "another folder, or copy this one to a place where you may write."
            ) from error

    def _path(self, replicate: ReplicateId) -> Path:
        """Return a replicate's file. The scenario's name is hashed, since it may be any text."""
        name_hash = hashlib.sha256(json.dumps(replicate.scenario).encode()).hexdigest()
        return self._folder / f"{name_hash[:_SCENARIO_HASH_LENGTH]}-{replicate.number:06d}.npz"

    def save(self, replicate: ReplicateId, record: ReplicateRecord, notes: list[str]) -> None:
        """Store one replicate. If that fails, the study goes on without its checkpoint."""
        path = self._path(replicate)
        partial_path = path.with_suffix(f".{os.getpid()}.partial")
        try:
            _write_record(partial_path, record)
            partial_path.replace(path)
        except OSError as error:
            message = (
                f"The checkpoint can no longer be written ({error.strerror}). The study goes on, "
                "but could not resume. Save its results when it ends."
            )
            if message not in notes:
                warn(message, DataWarning, notes)

    def load(self, replicate: ReplicateId, notes: list[str]) -> ReplicateRecord | None:
        """Return a stored replicate, or None if it has to be run."""
        path = self._path(replicate)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return _read_record(arrays)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            warn(f"{path.name} is damaged, so that replicate is run again.", DataWarning, notes)
            return None


def _locate(folder: str | Path) -> Path:
    """Return the checkpoint's folder, with any "~" expanded to the home folder.

    Format 1 could take "~" for the name of a folder, and its studies must still resume. So the name
    is taken literally if only that leads to a checkpoint.
    """
    expanded = as_path(folder, "checkpoint")
    literal = Path(folder)
    # Unlike Path.exists, this does not raise for a folder that may not be read.
    if os.path.exists(literal / _INDEX_NAME) and not os.path.exists(expanded):  # noqa: PTH110
        return literal
    return expanded


def _matches(value: object, digest: Digest, stored: StoredDigest) -> bool:
    """Say whether a setting, whose ``digest`` is given, is the one that has the ``stored`` digest.

    The last digits of an estimated transformation depend on the processor and on bnerkit's version.
    Format 2 can allow for that. Format 1 hashed every digit, so there a mismatch proves nothing,
    and `format_1.Unverifiable` is raised. So it is for a stored digest that matches, but knows a
    decorated function only by its name.
    """
    if isinstance(stored, str):
        if format_1.matches(value, stored):
            if holds_decorated_function(value):
                raise format_1.Unverifiable(_DECORATED)
            return True
        if holds_estimated_transform(value):
            raise format_1.Unverifiable("the estimated transformation that it uses")
        return False

    structure, checksum = stored
    stored_digest = Digest(str(structure), float(checksum))
    if _is_same(value, digest, stored_digest):
        return True
    if _is_same(value, Digest.of(value, opens_decorators=False), stored_digest):
        raise format_1.Unverifiable(_DECORATED)
    return False


def _is_same(value: object, digest: Digest, stored_digest: Digest) -> bool:
    """Compare two digests of format 2, allowing for an estimated transformation's last digits.

    A digest is a hash of a setting's structure, and a checksum of its floats. A transformation's
    estimated parameter varies slightly between processors, so a ``value`` that holds one gets a
    looser tolerance on the checksum.
    """
    if digest.matches(stored_digest):
        return True
    is_near = digest.matches(stored_digest, _ESTIMATED_TRANSFORM_TOLERANCE)
    return is_near and holds_estimated_transform(value)


def _write_record(path: Path, record: ReplicateRecord) -> None:
    """Write a replicate as NumPy arrays, with all else as JSON in the entry ``labels``.

    The k-th method's columns are stacked into the one array ``method<k>``.
    """
    arrays: dict[str, Any] = {"truth": record.truth, "sample_sizes": record.sample_sizes}
    outcomes = {}
    for position, (name, outcome) in enumerate(record.outcomes.items()):
        arrays[f"method{position}"] = np.array(list(outcome.columns.values()))
        outcomes[name] = vars(outcome) | {"columns": list(outcome.columns)}
    labels = {"domains": record.domains, "indicators": record.indicators, "outcomes": outcomes}
    with path.open("wb") as file:
        np.savez(file, labels=json.dumps(labels, default=str), **arrays)


def _read_record(arrays: Mapping[str, Array]) -> ReplicateRecord:
    """Rebuild a replicate from the arrays that `_write_record` stored."""
    labels = json.loads(str(arrays["labels"]))
    outcomes = {}
    for position, (name, fields) in enumerate(labels["outcomes"].items()):
        columns = dict(zip(fields["columns"], arrays[f"method{position}"], strict=True))
        outcomes[name] = MethodOutcome(**(fields | {"columns": columns}))
    return ReplicateRecord(
        domains=labels["domains"],
        indicators=labels["indicators"],
        sample_sizes=arrays["sample_sizes"],
        truth=arrays["truth"],
        outcomes=outcomes,
    )
