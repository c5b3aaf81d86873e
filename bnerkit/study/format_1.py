"""The digests of checkpoint format 1, which are only ever read.

They hash the names of bnerkit's classes and attributes, private ones too. The table below freezes
those names for the objects that settings are usually made of. Any other object of ours, such as a
`Model` or a fit, no longer has the attributes that were hashed, so its digest cannot be checked.
"""

from __future__ import annotations

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .introspection import (
    code_of,
    is_ours,
    is_users_function,
    methods_of,
    our_attributes,
    values_read_by,
)

_READY = "name column value response"
# By class: the attributes that were always hashed, and those that were hashed only when set.
_ATTRIBUTES = {
    "Scenario": ("", ""),
    "ModelScenario": (
        "domains sample_size population_size beta var_u rho_u var_e rho_e errors effects "
        "covariates transform covariate_seed",
        "",
    ),
    "DesignScenario": ("formulas responses domain transform data _codes sample_size", "_design"),
    "_Design": ("strata cluster first_stage measure poisson", ""),
    "_FirstStage": ("of_unit stratum wanted measure", ""),
    "Population": ("count id link _means_only", "data _counts _file"),
    "Dataset": ("description survey population formulas domain weights truth", ""),
    "Method": ("engine fit options", ""),
    "Priors": ("beta sigma_u sigma_e rho_u rho_e", ""),
    "Normal": ("mean sd", ""),
    "HalfT": ("scale df", ""),
    "LKJ": ("eta", ""),
    "Transform": ("", ""),
    "Identity": ("", ""),
    "Log": ("shift", ""),
    "BoxCox": ("power shift bounds ceiling", ""),
    "Relative": ("fraction", ""),
    "Indicator": ("name", ""),
    "Additive": ("name function", ""),
    "NonAdditive": ("name function vectorized", ""),
    "RatioAbove": ("name", "value"),
} | dict.fromkeys(
    ["HeadCount", "PovertyGap", "SquaredPovertyGap", "Quantile", "Gini", "Theil"], (_READY, "")
)
_ATTRIBUTES["QuintileShareRatio"] = _READY, ""
_CLASS_NAMES = {"PovertyGap": "Gap"}
_DEFAULTS = {"variance": "common", "errors": "normal"}


class Unverifiable(Exception):
    """A digest cannot show that a setting is the same. The argument says what is in doubt."""


def matches(value: Any, digest: str) -> bool:
    """Say whether a stored digest is this value's, or raise `Unverifiable`.

    Some digests also cover any global variable that shares its name with an attribute that a
    function reads, such as a ``table`` beside ``estimates.table``.
    """
    if all(digest != digest_of(value, namesakes) for namesakes in (False, True)):
        return False
    # Tables were hashed as text, in which a factor with numeric levels looks like numbers.
    data = getattr(value, "data", None)
    for name, column in data.items() if isinstance(data, pd.DataFrame) else ():
        is_factor = isinstance(column.dtype, pd.CategoricalDtype)
        if is_factor and pd.api.types.is_numeric_dtype(column.cat.categories):
            raise Unverifiable(f"whether {name!r} was categorical")
    return True


def digest_of(value: Any, namesakes: bool = False) -> str:
    """Return the digest that format 1 gave a value."""
    return _hash(json.dumps(_describe(value, (), namesakes)))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


def _describe(value: Any, parents: tuple[int, ...], namesakes: bool) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if id(value) in parents:
        return "itself"
    describe = partial(_describe, parents=(*parents, id(value)), namesakes=namesakes)
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _hash(pd.DataFrame(value).to_csv(lineterminator="\n"))
    if isinstance(value, Mapping):
        return sorted(([str(k), describe(v)] for k, v in value.items()), key=lambda pair: pair[0])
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
        name = value.__name__
        if is_ours(value):
            return _CLASS_NAMES.get(name, name)
        return [name, describe(methods_of(value))]
    if isinstance(value, ModuleType) or inspect.isroutine(value):
        return value.__name__
    if is_dataclass(value) or (hasattr(value, "__dict__") and not isinstance(value, np.ufunc)):
        return describe([type(value), _state(value)])
    return repr(value).split(" at 0x")[0]


def _state(value: Any) -> dict[str, Any]:
    """Return the attributes that were hashed. Those that a user's subclass adds all were."""
    kind: type = type(value)
    state = vars(value) if not is_dataclass(value) else _fields(value)
    if kind.__module__.startswith("formulaic"):
        # Its terms cache a hash that differs in each process.
        raise Unverifiable(f"the {kind.__name__} that it uses")
    name = next((base.__name__ for base in kind.__mro__ if is_ours(base)), None)
    if name is None:
        return state
    if name not in _ATTRIBUTES or not set(_ATTRIBUTES[name][0].split()) <= set(state):
        raise Unverifiable(f"the {name} that it uses")
    always, when_set = (names.split() for names in _ATTRIBUTES[name])

    def was_hashed(key: str, item: Any) -> bool:
        if key in always or key not in our_attributes(kind):
            return True
        is_default = isinstance(item, str) and item == _DEFAULTS.get(key)
        is_set = not (item is None or item is False or is_default)
        return is_set and (key in when_set or not key.startswith("_"))

    return {key: item for key, item in state.items() if was_hashed(key, item)}


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}
