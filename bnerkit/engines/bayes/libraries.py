"""PyMC, ArviZ and nutpie, imported quietly, and every difference between their versions.

Python 3.11 gets PyMC 5 and ArviZ 0.23 (``InferenceData``); later ones get PyMC 6 and ArviZ 1
(``DataTree``).
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import xarray as xr
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable
from numba.np import arrayobj


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide ArviZ 0.23's notice of its successor, and PyTensor's wish for a C compiler."""
    logger = logging.getLogger("pytensor.configdefaults")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
            yield
    finally:
        logger.disabled = was_disabled


with _quietly():
    import arviz as az
    import nutpie
    import pymc as pm
    import pytensor

__all__ = ["Op", "az", "bundle", "compile_model", "nutpie", "pm"]


class Op(pytensor.graph.Op):
    """A PyTensor operation that gives its gradient through ``pullback``, as PyTensor 3 names it."""

    if pytensor.__version__.startswith("2."):

        def L_op(self: Any, inputs: Any, outputs: Any, slopes: Any) -> Any:
            """Forward PyTensor 2's name."""
            return self.pullback(inputs, outputs, slopes)


def bundle(groups: Mapping[str, Any]) -> Any:
    """Gather groups of draws in the container that the installed ArviZ takes."""
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def compile_model(model: pm.Model) -> Any:
    """Compile a PyMC model for nutpie, without the work that sampling does not need."""
    # nutpie's helper functions run once per chain, which does not repay compiling them.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), _plain_shape_errors():
        return nutpie.compile_pymc_model(model)


@register_jitable
def _raise_plainly(source: Any, target: Any) -> None:
    raise ValueError("cannot assign slice from input of different size")


@contextmanager
def _plain_shape_errors() -> Iterator[None]:
    """Have numba leave the shapes out of one error message, in what is compiled meanwhile.

    nutpie's wrappers assign a slice and cannot be cached. To word that assignment's error, which
    nutpie discards, numba would compile its string formatting in every process: most of a warm
    start. If numba renames the hook, compiling is only slower.
    """
    hook = "raise_with_shape_context"
    with global_compiler_lock:
        original = getattr(arrayobj, hook, None)
        setattr(arrayobj, hook, _raise_plainly)
        try:
            yield
        finally:
            setattr(arrayobj, hook, original)
