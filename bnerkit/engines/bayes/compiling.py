"""Compiling a PyMC model for nutpie, without the work that sampling does not need."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from .libraries import pm, pytensor
from .quiet import quietly, with_caches


def compile_model(model: pm.Model) -> Any:
    """Compile it."""
    with quietly():
        import nutpie

    # nutpie's helper functions run once per chain, which does not repay compiling them.
    flags = pytensor.config.change_flags
    with with_caches(), flags(mode="FAST_COMPILE", cxx=""), _plain_shape_errors():
        return nutpie.compile_pymc_model(model)


def _raise_plainly(source: Any, target: Any) -> None:
    raise ValueError("cannot assign slice from input of different size")


@contextmanager
def _plain_shape_errors() -> Iterator[None]:
    """Have numba leave the shapes out of one error message, in what is compiled meanwhile.

    nutpie's wrappers assign a slice and cannot be cached. To word that assignment's error, which
    nutpie discards, numba would compile its string formatting in every process: most of a warm
    start. If any of these hooks has changed, compiling is only slower.
    """
    hook = "raise_with_shape_context"
    with ExitStack() as undo:
        with suppress(Exception):
            from numba.core.compiler_lock import global_compiler_lock
            from numba.extending import register_jitable
            from numba.np import arrayobj

            undo.enter_context(global_compiler_lock)
            original = getattr(arrayobj, hook)
            if len(inspect.signature(original).parameters) == 2:
                setattr(arrayobj, hook, register_jitable(_raise_plainly))
                undo.callback(setattr, arrayobj, hook, original)
        yield
