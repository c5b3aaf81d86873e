"""Digests of a study's settings: short fingerprints, by which a checkpoint tells them from others.

A setting is first turned into a *description*, made of nested lists and text, and that is hashed.
Digests are stored on disk, so the description of a given setting must never change.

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
from fractions import Fraction
from functools import partial
from types import MethodType, ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import __all__ as public_names  # type: ignore[attr-defined]
from ..core.arrays import Array
from ..survey.transforms import BoxCox, Log
from .introspection import (
    attributes_of,
    attributes_set_by_bnerkit,
    code_of,
    decorated_functions,
    decorated_methods_of,
    has_attributes,
    is_bnerkit_class,
    is_users_function,
    methods_of,
    repr_without_address,
    values_read_by,
)

_TOLERANCE = 1e-9  # a float that changes by a few times this, relative to its column, is noticed
_LARGEST_FLOAT_INTEGER = 10**6  # beyond it an int is hashed; below, 2 and 2.0 are one setting
_NEGLIGIBLE = 1e-12  # a value below this share of its column's largest counts as zero
_HASH_LENGTH = 24  # in hexadecimal digits
_LARGEST_TYPED_DENOMINATOR = 10**4  # a number that a person types, like 0.35 or 1/3, has no larger


class Digest(NamedTuple):
    """A hash of everything in a value but its floats, and a checksum of those."""

    structure: str
    checksum: float

    @classmethod
    def of(cls, value: object, *, opens_decorators: bool = True) -> Digest:
        """Digest data by their values and types, and a user's functions by their code.

        Some stored digests know a decorated function only by its name. ``opens_decorators=False``
        gives such a digest.
        """
        describer = _Describer(opens_decorators=opens_decorators)
        description = describer.describe(value)
        structure = _hash(json.dumps(description).encode())
        return cls(structure, _weighted_sum(np.array(describer.checksums)))

    def matches(self, other: Digest, tolerance: float = _TOLERANCE) -> bool:
        """Say whether two digests are of the same settings."""
        is_close = abs(self.checksum - other.checksum) < tolerance
        return self.structure == other.structure and is_close


def holds_estimated_transform(value: object) -> bool:
    """Say whether a setting contains a transformation whose parameter was estimated from data.

    That happens with ``transform=model.transforms``, if the model chose an ``"auto"`` parameter.
    """
    describer = _Describer()
    describer.describe(value)
    return describer.met_estimated_transform


def holds_decorated_function(value: object) -> bool:
    """Say whether a setting contains a user's function that is under a decorator.

    It does if the digest that looks inside decorators differs from the one that does not. A stored
    digest of the second kind cannot show whether such a function has changed.
    """
    return not Digest.of(value).matches(Digest.of(value, opens_decorators=False))


class _Describer:
    """Turns a value into lists and text, and collects the ``checksums`` of its floats in order."""

    def __init__(self, *, opens_decorators: bool = True) -> None:
        self._opens_decorators = opens_decorators
        self.checksums: list[float] = []
        self.met_estimated_transform = False
        self._enclosing_ids: list[int] = []  # of the values whose parts are being described

    def describe(self, value: object) -> object:
        """Return the description of any value.

        A description is made of nested lists and text, so that it can be hashed, and a checkpoint
        can tell whether a setting has changed. Simple values describe themselves. Floats go into
        the checksums instead, since their last bits differ between processors.
        """
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, int) and abs(value) > _LARGEST_FLOAT_INTEGER:
            return value
        if isinstance(value, int | float):
            return self._describe_floats(np.array([value], dtype=float))
        if id(value) in self._enclosing_ids:  # it contains itself, as a recursive function does
            return "itself"
        self._enclosing_ids.append(id(value))
        description = self._describe_parts(value)
        self._enclosing_ids.pop()
        return description

    def _describe_parts(self, value: object) -> object:
        """Describe a table, a collection, a function, a class or an object, by what it holds.

        Each kind of value is reduced to the parts that decide its behaviour, and those are
        described in turn. A user's function, for one, is its code and the outside values that it
        reads. The result is hashed, so that a checkpoint notices a changed setting.
        """
        table = _as_table(value)
        if table is not None:
            return self._describe_table(table)
        if isinstance(value, np.ndarray):
            return [value.shape, self._describe_column(pd.Series(value.ravel()))]
        if isinstance(value, Mapping):
            return [[str(key), self.describe(value[key])] for key in sorted(value, key=str)]
        if isinstance(value, set | frozenset):
            return self.describe(sorted(value, key=Digest.of))
        if isinstance(value, list | tuple | range):
            return [self.describe(item) for item in value]

        if isinstance(value, partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if is_users_function(value):
            code = code_of(value, unwrap=not self._opens_decorators)
            return self.describe([code, values_read_by(value)])
        if isinstance(value, type):
            return self._describe_class(value)
        # This is off only to reproduce stored digests that know a decorated function by its name.
        if self._opens_decorators:
            if _is_users_callable_object(value):  # such as a decorator that is written as a class
                return self._describe_object(value)
            # A library's wrapper has other attributes too, but a cache or a compiler changes those.
            hidden_functions = decorated_functions(value)
            if hidden_functions:
                return ["decorated", self.describe(hidden_functions)]
        if isinstance(value, ModuleType) or inspect.isroutine(value):  # a library's, known by name
            return value.__name__

        if has_attributes(value):
            return self._describe_object(value)
        return repr_without_address(value)

    def _describe_class(self, cls: type) -> object:
        """Describe one of bnerkit's classes by its public name, and any other by its methods."""
        if is_bnerkit_class(cls):
            return _public_base(cls).__name__
        description = [cls.__name__, self.describe(methods_of(cls))]
        decorated_methods = decorated_methods_of(cls)
        if self._opens_decorators and decorated_methods:
            description.append(self.describe(decorated_methods))
        return description

    def _describe_object(self, value: object) -> object:
        """Describe an object by its class and its settings."""
        if _is_estimated_transform(value):
            self.met_estimated_transform = True
        settings = _settings_of(value)
        # A ready indicator goes by the public function that makes it, and not by its class.
        maker = settings.pop("made_by", type(value))
        return self.describe([maker, settings])

    def _describe_table(self, table: pd.DataFrame) -> object:
        """Describe a table by the names of its columns, and then its index and each column."""
        names = [str(name) for name in table.columns]
        index = table.index.to_flat_index().to_series()
        columns = [index, *(column for _, column in table.items())]
        return [names, [self._describe_column(column) for column in columns]]

    def _describe_column(self, column: pd.Series) -> object:
        """Describe a column with its type, but not with how a version of pandas stores that.

        The description is hashed, so that a checkpoint notices changed data. A factor is its levels
        and codes, floats go into a checksum that allows for rounding, and anything else is hashed
        as text.
        """
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = self._describe_column(column.cat.categories.to_series())
            codes = self._describe_column(column.cat.codes)
            return ["categorical", bool(column.cat.ordered), categories, codes]
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("floating", "mixed-integer-float"):
            return self._describe_floats(column.to_numpy(float, na_value=np.nan))
        text = column.to_csv(index=False, header=False, lineterminator="\n")
        return [kind, _hash(text.encode(errors="replace"))]

    def _describe_floats(self, values: Array) -> object:
        """Add the finite values to the checksums, and describe the others and how many there are.

        The values are divided by a typical size, so that the rounding of those near zero counts for
        nothing. Beyond that size arcsinh acts as a log, so the rounding of large ones is relative.
        """
        is_finite = np.isfinite(values)
        sizes = np.abs(values[is_finite])
        sizes = sizes[sizes > _NEGLIGIBLE * sizes.max(initial=0)]
        typical_size = np.median(sizes) if len(sizes) else 1.0
        scaled = np.arcsinh(np.where(is_finite, values, 0) / typical_size)
        self.checksums += [float(np.log(typical_size)), _weighted_sum(scaled)]

        not_finite = [np.flatnonzero(~is_finite).tolist(), values[~is_finite].tolist()]
        return ["float", len(values), _hash(json.dumps(not_finite).encode())]


def _as_table(value: object) -> pd.DataFrame | None:
    """Return a table or a column of pandas, polars or Arrow as a data frame, and otherwise None."""
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return pd.DataFrame(value)
    library = type(value).__module__.partition(".")[0]
    if library in ("polars", "pyarrow") and hasattr(value, "to_pandas"):
        return pd.DataFrame(value.to_pandas())
    return None


def _is_users_callable_object(value: object) -> bool:
    """Say whether a value is an object with attributes, whose ``__call__`` the user wrote.

    A digest describes such an object by its class's code and its attributes, since a change in
    either can change what it computes.
    """
    return callable(value) and is_users_function(type(value).__call__) and has_attributes(value)


def _is_estimated_transform(value: object) -> bool:
    """Say whether a value is a transformation whose parameter has too many digits to be typed.

    A typed parameter, such as 0.5 or 1/3, equals a fraction with a small denominator. Any other was
    presumably estimated. Its last digits then depend on the processor, and a checkpoint must
    compare it more loosely.
    """
    if not isinstance(value, BoxCox | Log):
        return False
    parameter = value.power if isinstance(value, BoxCox) else value.shift
    if not isinstance(parameter, float):
        return False
    nearest_simple_fraction = Fraction(parameter).limit_denominator(_LARGEST_TYPED_DENOMINATOR)
    return float(nearest_simple_fraction) != parameter


def _settings_of(value: object) -> dict[str, object]:
    """Return what describes an object, by name.

    That is every attribute that bnerkit did not set. An object of one of bnerkit's classes also has
    the arguments that would make it again, less those at their defaults.

    A checkpoint hashes these to recognise the object. Leaving out private attributes and defaults
    means that a new version of bnerkit, with new options, still gives the same hash.
    """
    cls: type = type(value)
    set_by_bnerkit = attributes_set_by_bnerkit(cls)
    settings = {
        name: item for name, item in attributes_of(value).items() if name not in set_by_bnerkit
    }
    if not any(is_bnerkit_class(base) for base in cls.__mro__):
        return settings

    parameters = inspect.signature(_public_base(cls)).parameters
    arguments = {name: getattr(value, name) for name in parameters if hasattr(value, name)}
    if hasattr(value, "_public_settings"):
        arguments = value._public_settings(arguments)
    for name, argument in arguments.items():
        default = parameters[name].default if name in parameters else None
        if not _is_default(argument, default):
            settings[name] = argument
    return settings


def _public_base(cls: type) -> type:
    """Return the nearest of bnerkit's classes that users can name, or else its nearest one.

    A digest names an object by this class, so that renaming a private subclass does not invalidate
    saved checkpoints.
    """
    bases = [base for base in cls.__mro__ if is_bnerkit_class(base)]
    public_bases = [base for base in bases if base.__name__ in public_names]
    return public_bases[0] if public_bases else bases[0]


def _is_default(value: object, default: object) -> bool:
    """Say whether an argument has its default value. Digests can compare values of any type."""
    if default is None or default is inspect.Parameter.empty:
        return value is default
    return Digest.of(value).matches(Digest.of(default))


def _weighted_sum(values: Array) -> float:
    """Sum the values with fixed pseudo-random weights, so that swapping two changes the result.

    The weights have either sign, and a size from 1 to 2. They come from the SHAKE-128 hash of no
    input, which is an endless stream of bytes that no version of a library can change.
    """
    random_bytes = hashlib.shake_128().digest(2 * len(values))
    uniform = np.frombuffer(random_bytes, "<i2") / 2**15  # 16-bit integers, scaled to [-1, 1)
    weights = uniform + np.copysign(1, uniform)
    return float((values * weights).sum())


def _hash(data: bytes) -> str:
    """Return the start of the SHA-256 hash of some bytes."""
    return hashlib.sha256(data).hexdigest()[:_HASH_LENGTH]
