"""A stable description of a study's settings, so that a checkpoint can tell them from others."""

from __future__ import annotations

import dis
import hashlib
import inspect
import json
import sysconfig
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .stored_names import is_ours, stored_name, stored_state

_LIBRARIES = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)
_READS_A_GLOBAL = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}


def fingerprint(value: Any) -> str:
    """Return a digest of the value's content: data by their values, functions by their code."""
    return _digest(json.dumps(_describe(value, ())))


def has_fingerprint(value: Any, digest: str) -> bool:
    """Say whether a stored digest is this value's.

    Some checkpoints of format 1 also digested any global variable that shares its name with an
    attribute that a function reads, such as a ``table`` beside ``estimates.table``.
    """
    return any(
        digest == _digest(json.dumps(_describe(value, (), namesakes)))
        for namesakes in (False, True)
    )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


def _describe(value: Any, parents: tuple[int, ...], namesakes: bool = False) -> Any:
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
        return _digest(pd.DataFrame(value).to_csv(lineterminator="\n"))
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
    if isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_LIBRARIES):
        return [_source(value), describe(_surroundings(value, namesakes))]
    if isinstance(value, type) and is_ours(value):
        return stored_name(value)
    if isinstance(value, type):
        members = [vars(base) for base in value.__mro__ if not is_ours(base)]
        methods = [[f for f in own.values() if isinstance(f, FunctionType)] for own in members]
        return [value.__name__, describe(methods)]
    if isinstance(value, ModuleType | FunctionType) or inspect.isroutine(value):
        return value.__name__
    if is_dataclass(value):
        state = {f.name: getattr(value, f.name) for f in fields(value)}
        return describe([type(value), stored_state(type(value), state)])
    if hasattr(value, "__dict__") and not isinstance(value, np.ufunc):
        return describe([type(value), stored_state(type(value), vars(value))])
    return repr(value).split(" at 0x")[0]


def _source(function: FunctionType) -> Any:
    """Prefer the text, which unlike bytecode is the same in every version of Python."""
    if function.__name__ != "<lambda>":
        try:
            return inspect.getsource(function)
        except OSError:
            pass
    # The text of a lambda is its whole line, which may hold other lambdas.
    return [
        [code.co_code.hex(), code.co_names, _describe(_constants(code), ())]
        for code in _codes(function.__code__)
    ]


def _constants(code: CodeType) -> list[Any]:
    return [item for item in code.co_consts if not isinstance(item, CodeType)]


def _codes(code: CodeType) -> list[CodeType]:
    inner = [item for item in code.co_consts if isinstance(item, CodeType)]
    return [code, *(nested for item in inner for nested in _codes(item))]


def _surroundings(function: FunctionType, namesakes: bool) -> list[Any]:
    """Return the values outside a function's text that it reads."""
    codes = _codes(function.__code__)
    steps = (step for code in codes for step in dis.get_instructions(code))
    names = {step.argval for step in steps if step.opname in _READS_A_GLOBAL}
    if namesakes:
        names = {name for code in codes for name in code.co_names}
    return [
        {name: function.__globals__[name] for name in names if name in function.__globals__},
        [cell.cell_contents for cell in function.__closure__ or ()],
        function.__defaults__,
        function.__kwdefaults__,
    ]
