"""The digests of checkpoint format 1, which are only ever read.

As in ``digests.py``, a setting is described in nested lists and text, which are then hashed. But
format 1 hashed floats exactly, and it hashed the names of bnerkit's classes and attributes, private
ones too. The table below freezes those names for the objects that settings are usually made of. Any
other object of bnerkit's, such as a `Model` or a fit, lacks the attributes that were hashed, so its
digest cannot be checked.
"""

from __future__ import annotations

import hashlib
import inspect
import json
from collections.abc import Mapping
from functools import partial
from types import MethodType, ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from .introspection import (
    attributes_of,
    attributes_set_by_bnerkit,
    code_of,
    has_attributes,
    is_bnerkit_class,
    is_users_function,
    methods_of,
    repr_without_address,
    values_read_by,
)


class _HashedAttributes(NamedTuple):
    """The names of a class's attributes that format 1 hashed, with spaces between them."""

    always: str = ""
    when_set: str = ""


_READY_INDICATOR = _HashedAttributes("name column value response")
_HASHED_BY_CLASS = {
    "Scenario": _HashedAttributes(),
    "ModelScenario": _HashedAttributes(
        "domains sample_size population_size beta var_u rho_u var_e rho_e errors effects "
        "covariates transform covariate_seed"
    ),
    "DesignScenario": _HashedAttributes(
        "formulas responses domain transform data _codes sample_size", when_set="_design"
    ),
    "_Design": _HashedAttributes("strata cluster first_stage measure poisson"),
    "_FirstStage": _HashedAttributes("of_unit stratum wanted measure"),
    "Population": _HashedAttributes("count id link _means_only", when_set="data _counts _file"),
    "Dataset": _HashedAttributes("description survey population formulas domain weights truth"),
    "Method": _HashedAttributes("engine fit options"),
    "Priors": _HashedAttributes("beta sigma_u sigma_e rho_u rho_e"),
    "Normal": _HashedAttributes("mean sd"),
    "HalfT": _HashedAttributes("scale df"),
    "LKJ": _HashedAttributes("eta"),
    "Transform": _HashedAttributes(),
    "Identity": _HashedAttributes(),
    "Log": _HashedAttributes("shift"),
    "BoxCox": _HashedAttributes("power shift bounds ceiling"),
    "Relative": _HashedAttributes("fraction"),
    "Indicator": _HashedAttributes("name"),
    "Additive": _HashedAttributes("name function"),
    "NonAdditive": _HashedAttributes("name function vectorized"),
    "RatioAbove": _HashedAttributes("name", when_set="value"),
    "HeadCount": _READY_INDICATOR,
    "PovertyGap": _READY_INDICATOR,
    "SquaredPovertyGap": _READY_INDICATOR,
    "Quantile": _READY_INDICATOR,
    "Gini": _READY_INDICATOR,
    "Theil": _READY_INDICATOR,
    "QuintileShareRatio": _READY_INDICATOR,
}
_HASHED_CLASS_NAMES = {"PovertyGap": "Gap"}  # where format 1 knew a class by another name
_TEXT_DEFAULTS = {"variance": "common", "errors": "normal"}  # these values count as not set
_HASH_LENGTH = 24  # in hexadecimal digits


class Unverifiable(Exception):
    """A digest cannot show that a setting is the same. The argument says what is in doubt."""


def matches(value: object, digest: str) -> bool:
    """Say whether a stored digest is this value's, or raise `Unverifiable`.

    Some digests also cover any global variable that shares its name with an attribute that a
    function reads, such as a ``table`` beside ``estimates.table``. So both kinds are tried.
    """
    if digest != digest_of(value) and digest != digest_of(value, namesakes=True):
        return False

    # Tables were hashed as text, in which a factor with numeric levels looks like numbers.
    data = getattr(value, "data", None)
    if isinstance(data, pd.DataFrame):
        for name, column in data.items():
            is_factor = isinstance(column.dtype, pd.CategoricalDtype)
            if is_factor and pd.api.types.is_numeric_dtype(column.cat.categories):
                raise Unverifiable(f"whether {name!r} was categorical")
    return True


def digest_of(value: object, namesakes: bool = False) -> str:
    """Return the digest that format 1 gave a value. ``namesakes`` is as in `values_read_by`."""
    description = _describe(value, enclosing_ids=(), namesakes=namesakes)
    return _hash(json.dumps(description))


def _hash(text: str) -> str:
    """Return the start of the SHA-256 hash of some text."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_HASH_LENGTH]


def _describe(value: object, enclosing_ids: tuple[int, ...], namesakes: bool) -> object:
    """Turn a value into lists, numbers and text, by describing each of its parts in turn.

    ``enclosing_ids`` identifies the values that this one is a part of, so that one that contains
    itself is not followed for ever.
    """
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and value.is_integer():
        return int(value)  # 2.0 and 2 are one setting
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if id(value) in enclosing_ids:
        return "itself"
    describe = partial(_describe, enclosing_ids=(*enclosing_ids, id(value)), namesakes=namesakes)

    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _hash(pd.DataFrame(value).to_csv(lineterminator="\n"))
    if isinstance(value, Mapping):
        return [[str(key), describe(value[key])] for key in sorted(value, key=str)]
    if isinstance(value, set | frozenset):
        return sorted(json.dumps(describe(item)) for item in value)
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]

    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return describe([value.__func__, value.__self__])
    if is_users_function(value):
        return describe([code_of(value), values_read_by(value, namesakes=namesakes)])
    if isinstance(value, type):
        if is_bnerkit_class(value):
            return _HASHED_CLASS_NAMES.get(value.__name__, value.__name__)
        return [value.__name__, describe(methods_of(value))]
    if isinstance(value, ModuleType) or inspect.isroutine(value):  # a library's, known by name
        return value.__name__

    if has_attributes(value):
        return describe([type(value), _hashed_attributes(value)])
    return repr_without_address(value)


def _hashed_attributes(value: object) -> dict[str, object]:
    """Return the attributes of an object that format 1 hashed, or raise `Unverifiable`.

    For bnerkit's classes, they are those in the table, any other public one that is set, and all
    that a user's subclass adds. For any other class, they are all of its attributes.

    To check an old checkpoint, its hash must be rebuilt from exactly the attributes that went into
    it. Options that are not set are left out, so that one added since then changes no hash.
    """
    cls: type = type(value)
    attributes = attributes_of(value)
    if cls.__module__.startswith("formulaic"):
        # Its terms cache a hash that differs in each process.
        raise Unverifiable(f"the {cls.__name__} that it uses")
    bnerkit_bases = [base for base in cls.__mro__ if is_bnerkit_class(base)]
    if not bnerkit_bases:
        return attributes

    class_name = bnerkit_bases[0].__name__
    frozen = _HASHED_BY_CLASS.get(class_name)
    if frozen is None or not set(frozen.always.split()) <= set(attributes):
        raise Unverifiable(f"the {class_name} that it uses")

    hashed = {}
    for name, item in attributes.items():
        is_users_attribute = name not in attributes_set_by_bnerkit(cls)
        is_always_hashed = is_users_attribute or name in frozen.always.split()
        is_hashed_when_set = name in frozen.when_set.split() or not name.startswith("_")
        if is_always_hashed or (is_hashed_when_set and _is_set(name, item)):
            hashed[name] = item
    return hashed


def _is_set(name: str, value: object) -> bool:
    """Say whether an option has been set, and so is not None, False or its default text."""
    is_default_text = isinstance(value, str) and value == _TEXT_DEFAULTS.get(name)
    return not (value is None or value is False or is_default_text)
