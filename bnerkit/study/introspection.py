"""What a user's functions and classes consist of: their code, and the values that they read."""

from __future__ import annotations

import dis
import inspect
import sysconfig
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

_LIBRARIES = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)
_READS_A_GLOBAL = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}


def is_ours(kind: type) -> bool:
    """Say whether a class belongs to bnerkit."""
    return kind.__module__.startswith("bnerkit")


def is_users_function(value: Any) -> bool:
    """Say whether a value is a function from outside bnerkit and the installed libraries."""
    return isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_LIBRARIES)


def methods_of(kind: type) -> list[list[FunctionType]]:
    """Return the functions that each class in the hierarchy defines, leaving out bnerkit's."""
    members = [vars(base).values() for base in kind.__mro__ if not is_ours(base)]
    return [[item for item in items if isinstance(item, FunctionType)] for items in members]


@cache
def our_attributes(kind: type) -> frozenset[str]:
    """Name the attributes that bnerkit's classes set on an instance; a subclass adds the others."""
    names: set[str] = set()
    for base in filter(is_ours, kind.__mro__):
        names.update(getattr(base, "__dataclass_fields__", ()))
        for name, member in vars(base).items():
            if isinstance(member, cached_property):
                names.add(name)
            elif isinstance(member, FunctionType):
                names |= _names_in(member, {"STORE_ATTR"})
    return frozenset(names)


def code_of(function: FunctionType) -> Any:
    """Return the text, which is the same in every version of Python, or else the bytecode."""
    if function.__name__ != "<lambda>":
        try:
            return inspect.getsource(function)
        except OSError:
            pass
    # The text of a lambda is its whole line, which may hold other lambdas.
    return [
        [code.co_code.hex(), code.co_names, [x for x in code.co_consts if type(x) is not CodeType]]
        for code in _nested_code(function.__code__)
    ]


def values_read_by(function: FunctionType, *, namesakes: bool = False) -> list[Any]:
    """Return the globals, the closure and the defaults that a function reads.

    ``namesakes`` adds any global that shares its name with an attribute that the function reads.
    """
    names = _names_in(function, _READS_A_GLOBAL)
    if namesakes:
        names = {name for code in _nested_code(function.__code__) for name in code.co_names}
    return [
        {name: function.__globals__[name] for name in names if name in function.__globals__},
        [cell.cell_contents for cell in function.__closure__ or ()],
        function.__defaults__,
        function.__kwdefaults__,
    ]


def _names_in(function: FunctionType, operations: set[str]) -> set[str]:
    steps = (x for code in _nested_code(function.__code__) for x in dis.get_instructions(code))
    return {step.argval for step in steps if step.opname in operations}


def _nested_code(code: CodeType) -> list[CodeType]:
    inner = [item for item in code.co_consts if isinstance(item, CodeType)]
    return [code, *(nested for item in inner for nested in _nested_code(item))]
