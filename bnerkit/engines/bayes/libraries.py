"""PyMC, PyTensor and ArviZ, imported quietly, and every difference between their versions.

Python 3.11 gets PyMC 5 and ArviZ 0.23 (``InferenceData``); later ones get PyMC 6 and ArviZ 1
(``DataTree``).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from .quiet import quietly

with quietly():
    import arviz as az
    import pymc as pm
    import pytensor

__all__ = ["Op", "az", "bundle", "pm", "pytensor", "shape_of"]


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


def shape_of(variable: Any) -> tuple[int, ...]:
    """Work out a variable's shape, without drawing it or starting a compiler."""
    with pytensor.config.change_flags(cxx=""):
        shape = variable.shape.eval(mode=pytensor.compile.mode.Mode("py", "fast_run"))
    return tuple(map(int, shape))
