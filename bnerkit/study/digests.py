"""Digests of a study's settings, by which a checkpoint tells them from others.

An object of bnerkit's is described by its public name and the arguments that would make it again,
less those at their defaults. So renaming private code, or adding an option, changes no digest. A
class whose attributes are not simply its arguments says what they are in ``_public_settings``.

Floats are not hashed, since their last bits differ between processors, and rounding would only move
the problem to the edges of the rounded digits. They go into a *checksum*, a weighted sum that is
compared within a tolerance.
"""

from __future__ import annotations

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import __all__ as public_names  # type: ignore[attr-defined]
from ..core.arrays import Array
from .introspection import (
    code_of,
    is_ours,
    is_users_function,
    methods_of,
    our_attributes,
    values_read_by,
)

_TOLERANCE = 1e-9  # a float that changes by a few times this, relative to its column, is noticed
_LARGEST_FLOAT_INTEGER = 10**6  # beyond it an int is hashed; below, 2 and 2.0 are one setting


class Digest(NamedTuple):
    """A hash of everything in a value but its floats, and a checksum of those."""

    structure: str
    checksum: float

    @classmethod
    def of(cls, value: Any) -> Digest:
        """Digest data by their values and types, and a user's functions by their code."""
        description = _Description()
        structure = _hash(json.dumps(description.of(value)).encode())
        return cls(structure, _weighted_sum(np.array(description.checksums)))

    def matches(self, other: Digest) -> bool:
        """Say whether two digests are of the same settings."""
        is_close = abs(self.checksum - other.checksum) < _TOLERANCE
        return self.structure == other.structure and is_close


class _Description:
    """Turns a value into lists and text, and collects the ``checksums`` of its floats in order."""

    def __init__(self) -> None:
        self.checksums: list[float] = []
        self._parents: list[int] = []

    def of(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, int) and abs(value) > _LARGEST_FLOAT_INTEGER:
            return value
        if isinstance(value, int | float):
            return self._floats(np.array([value], dtype=float))
        if id(value) in self._parents:
            return "itself"
        self._parents.append(id(value))
        described = self._compound(value)
        self._parents.pop()
        return described

    def _compound(self, value: Any) -> Any:
        if _is_table(value):
            frame = pd.DataFrame(value) if isinstance(value, _PANDAS) else value.to_pandas()
            columns = [frame.index.to_flat_index().to_series(), *(x for _, x in frame.items())]
            return [list(map(str, frame.columns)), [self._column(column) for column in columns]]
        if isinstance(value, np.ndarray):
            return [value.shape, self._column(pd.Series(value.ravel()))]
        if isinstance(value, Mapping):
            return [[str(key), self.of(value[key])] for key in sorted(value, key=str)]
        if isinstance(value, set | frozenset):
            return self.of(sorted(value, key=Digest.of))
        if isinstance(value, list | tuple | range):
            return [self.of(item) for item in value]
        if isinstance(value, partial):
            return self.of([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.of([value.__func__, value.__self__])
        if is_users_function(value):
            return self.of([code_of(value), values_read_by(value)])
        if isinstance(value, type):
            if is_ours(value):
                return _public_base(value).__name__
            return [value.__name__, self.of(methods_of(value))]
        if isinstance(value, ModuleType) or inspect.isroutine(value):
            return value.__name__
        if is_dataclass(value) or (hasattr(value, "__dict__") and not isinstance(value, np.ufunc)):
            settings = _settings(value)
            # A ready indicator goes by the public function that makes it, and not by its class.
            return self.of([settings.pop("made_by", type(value)), settings])
        return repr(value).split(" at 0x")[0]

    def _column(self, column: pd.Series) -> Any:
        """Describe a column with its type, but not with how a version of pandas stores that."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            parts = column.cat.categories.to_series(), column.cat.codes
            return ["categorical", bool(column.cat.ordered), *map(self._column, parts)]
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("floating", "mixed-integer-float"):
            return self._floats(column.to_numpy(float, na_value=np.nan))
        text = column.to_csv(index=False, header=False, lineterminator="\n")
        return [kind, _hash(text.encode(errors="replace"))]

    def _floats(self, values: Array) -> Any:
        finite = np.isfinite(values)
        sizes = np.abs(values[finite])
        # In units of a typical size, the rounding of values near zero counts for nothing.
        sizes = sizes[sizes > 1e-12 * sizes.max(initial=0)]
        unit = np.median(sizes) if len(sizes) else 1.0
        scaled = np.arcsinh(np.where(finite, values, 0) / unit)
        self.checksums += [float(np.log(unit)), _weighted_sum(scaled)]
        others = [np.flatnonzero(~finite).tolist(), values[~finite].tolist()]
        return ["float", len(values), _hash(json.dumps(others).encode())]


_PANDAS = pd.DataFrame, pd.Series, pd.Index


def _is_table(value: Any) -> bool:
    """Say whether a value is a table or a column of pandas, polars or Arrow."""
    library = type(value).__module__.partition(".")[0]
    is_other = library in ("polars", "pyarrow") and hasattr(value, "to_pandas")
    return is_other or isinstance(value, _PANDAS)


def _settings(value: Any) -> dict[str, Any]:
    """Return an object's attributes; for those that bnerkit sets, its public settings."""
    kind: type = type(value)
    names = [field.name for field in fields(value)] if is_dataclass(value) else list(vars(value))
    added = {name: getattr(value, name) for name in names if name not in our_attributes(kind)}
    if not any(map(is_ours, kind.__mro__)):
        return added
    parameters = inspect.signature(_public_base(kind)).parameters
    given = {name: getattr(value, name) for name in parameters if hasattr(value, name)}
    if hasattr(value, "_public_settings"):
        given = value._public_settings(given)
    return added | {
        name: item
        for name, item in given.items()
        if not _is_default(item, parameters[name].default if name in parameters else None)
    }


def _public_base(kind: type) -> type:
    """Return the nearest of our classes that users can name, or else the nearest of ours."""
    ours = list(filter(is_ours, kind.__mro__))
    return next((base for base in ours if base.__name__ in public_names), ours[0])


def _is_default(value: Any, default: Any) -> bool:
    if default is None or default is inspect.Parameter.empty:
        return value is default
    return Digest.of(value).matches(Digest.of(default))


def _weighted_sum(values: Array) -> float:
    """Sum with weights of 1 to 2 in size, which depend on the position and on no library."""
    bits = np.frombuffer(hashlib.shake_128().digest(2 * len(values)), "<i2") / 2**15
    return float((values * (bits + np.copysign(1, bits))).sum())


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
