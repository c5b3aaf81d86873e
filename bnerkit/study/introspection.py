"""What a user's functions and classes consist of: their code, and the values that they read.

A checkpoint must notice when a user's method has changed. It cannot compare two functions directly,
so it compares these ingredients. ``digests.py`` and ``format_1.py`` both use them.
"""

from __future__ import annotations

import dis
import inspect
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, cached_property, partial, partialmethod, singledispatchmethod
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import TypeGuard

import numpy as np

# The folders of bnerkit, of Python's own library, and of the installed packages.
_LIBRARY_FOLDERS = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)
# Python's bytecode instructions that read a global variable, and that assign to an attribute.
_READS_A_GLOBAL = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
_SETS_AN_ATTRIBUTE = {"STORE_ATTR"}
# Python writes these methods itself, and decorates them, for a dataclass or a named tuple.
_GENERATED_METHODS = {"__repr__", "__new__"}
# What these decorators return is no function, and does not name its function in ``__wrapped__``.
_OTHER_WRAPPERS = (cached_property, partialmethod, singledispatchmethod)


def is_bnerkit_class(cls: type) -> bool:
    """Say whether a class belongs to bnerkit."""
    return cls.__module__.startswith("bnerkit")


def is_users_function(value: object) -> TypeGuard[FunctionType]:
    """Say whether a value is a function from outside bnerkit and the installed libraries."""
    if not isinstance(value, FunctionType):
        return False
    return not value.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def has_attributes(value: object) -> bool:
    """Say whether a value is an object that its attributes describe. NumPy's functions are not."""
    return is_dataclass(value) or (hasattr(value, "__dict__") and not isinstance(value, np.ufunc))


def attributes_of(value: object) -> dict[str, object]:
    """Return a dataclass's fields, or all the attributes of any other object, by name."""
    names = [field.name for field in fields(value)] if is_dataclass(value) else list(vars(value))
    return {name: getattr(value, name) for name in names}


def repr_without_address(value: object) -> str:
    """Return a value's ``repr``, without the memory address that differs from run to run."""
    return repr(value).split(" at 0x")[0]


def methods_of(cls: type) -> list[list[FunctionType]]:
    """Return the methods that a class and each of its bases define, leaving out bnerkit's bases.

    Their code stands for a user's class in a checkpoint's digest, so editing a method is noticed.
    """
    methods = []
    for base in cls.__mro__:
        if not is_bnerkit_class(base):
            methods.append([item for item in vars(base).values() if isinstance(item, FunctionType)])
    return methods


def decorated_functions(value: object) -> list[object]:
    """Return the user's functions that a decorator has hidden inside a value, if there are any.

    What ``functools.cache``, ``numba.njit`` or ``property`` returns is the library's own object, so
    its code says nothing of the user's. One decorator may also be wrapped in another.
    """
    functions: list[object] = []
    visited_ids = {id(value)}
    waiting = [value]
    while waiting:
        for item in _held_by_wrapper(waiting.pop()):
            if id(item) in visited_ids:
                continue
            visited_ids.add(id(item))
            if _is_users_callable(item):
                functions.append(item)
            else:
                waiting.append(item)
    return functions


def _is_users_callable(value: object) -> bool:
    """Say whether a value is a user's function, perhaps bound to an object or to some arguments."""
    if isinstance(value, MethodType):
        return _is_users_callable(value.__func__)
    if isinstance(value, partial):
        return _is_users_callable(value.func)
    if not is_users_function(value):
        return False
    is_built_into_python = value.__code__.co_filename.startswith("<frozen ")
    return not is_built_into_python and value.__name__ not in _GENERATED_METHODS


def _held_by_wrapper(value: object) -> list[object]:
    """Return the values in which a decorator's result may keep a function. Others have none.

    They are its attributes, its closure, and the registry of ``functools.singledispatch``.

    The caller searches them for the user's own function, so that a checkpoint notices an edit to it
    even under a decorator such as ``functools.cache``.
    """
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, type) or is_users_function(value):
        return []
    attributes = getattr(value, "__dict__", {})
    names_its_function = "__wrapped__" in attributes
    if not (names_its_function or inspect.isroutine(value) or isinstance(value, _OTHER_WRAPPERS)):
        return []

    held = list(attributes.values())
    if isinstance(attributes.get("registry"), Mapping):
        held += attributes["registry"].values()
    if isinstance(value, FunctionType):
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # the cell is empty
                held.append(cell.cell_contents)
    return held


def decorated_methods_of(cls: type) -> list[object]:
    """Return the user's functions behind a class's properties and other decorated methods.

    Such members are not plain functions, so a list of the methods misses them. A checkpoint needs
    their code too, to notice when it is edited.
    """
    functions = []
    for base in cls.__mro__:
        if is_bnerkit_class(base):
            continue
        for member in vars(base).values():
            functions += decorated_functions(member)
    return functions


@cache
def attributes_set_by_bnerkit(cls: type) -> frozenset[str]:
    """Name the attributes that bnerkit's own code sets on an instance of a class.

    They are its fields, its cached properties, and whatever its methods assign. Any other attribute
    of an instance was added by a user's subclass.
    """
    names: set[str] = set()
    for base in filter(is_bnerkit_class, cls.__mro__):
        names.update(getattr(base, "__dataclass_fields__", ()))
        for name, member in vars(base).items():
            if isinstance(member, cached_property):
                names.add(name)
            elif isinstance(member, FunctionType):
                names |= _names_used_by(member, _SETS_AN_ATTRIBUTE)
    return frozenset(names)


def code_of(function: FunctionType, *, unwrap: bool = True) -> str | list[object]:
    """Return a function's source text or, failing that, its bytecode with its names and constants.

    The text is preferred, since it is the same in every version of Python. A lambda's cannot be
    used: Python gives its whole line, which may hold other lambdas. If the function is the
    wrapper that a decorator made, ``unwrap`` gives the text of the wrapped function instead.
    """
    if function.__name__ != "<lambda>":
        try:
            return inspect.getsource(function if unwrap else function.__code__)
        except OSError:
            pass
    descriptions: list[object] = []
    for code in _with_nested_code(function.__code__):
        constants = [item for item in code.co_consts if not isinstance(item, CodeType)]
        descriptions.append([code.co_code.hex(), code.co_names, constants])
    return descriptions


def values_read_by(function: FunctionType, *, namesakes: bool = False) -> list[object]:
    """Return the global variables, the closure and the default arguments that a function reads.

    ``namesakes`` adds any global that only shares its name with an attribute that the function
    reads, such as a variable ``table`` beside ``estimates.table``. Some old digests include those.
    """
    if namesakes:
        names = {name for code in _with_nested_code(function.__code__) for name in code.co_names}
    else:
        names = _names_used_by(function, _READS_A_GLOBAL)
    global_values = {
        name: function.__globals__[name] for name in names if name in function.__globals__
    }
    closure_values = [cell.cell_contents for cell in function.__closure__ or ()]
    return [global_values, closure_values, function.__defaults__, function.__kwdefaults__]


def _names_used_by(function: FunctionType, operations: set[str]) -> set[str]:
    """Return the names to which a function's bytecode applies any of these ``operations``.

    With the operations that load a global, for example, ``lambda z: z < line`` gives {"line"}. This
    shows which outside values a function reads, or which attributes it sets, without running it.
    """
    names = set()
    for code in _with_nested_code(function.__code__):
        for instruction in dis.get_instructions(code):
            if instruction.opname in operations:
                names.add(instruction.argval)
    return names


def _with_nested_code(code: CodeType) -> list[CodeType]:
    """Return a function's compiled code, and that of every function that is defined inside it.

    Python keeps an inner function's code among the outer one's constants, ``co_consts``.
    """
    all_code = [code]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            all_code += _with_nested_code(constant)
    return all_code
