"""PyMC, ArviZ and nutpie, imported quietly, and every difference between their versions.

Python 3.11 gets PyMC 5 and ArviZ 0.23 (``InferenceData``); later ones get PyMC 6 and ArviZ 1
(``DataTree``).
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor on import.
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    import arviz as az
    import nutpie
    import pymc as pm
    import pytensor

__all__ = ["Op", "bundle", "nutpie", "pm"]


class Op(pytensor.graph.Op):
    """A PyTensor operation that gives its gradient through ``pullback``, as PyTensor 3 names it."""

    if pytensor.__version__.startswith("2."):

        def L_op(self, inputs: Any, outputs: Any, slopes: Any) -> Any:
            """Forward PyTensor 2's name."""
            return self.pullback(inputs, outputs, slopes)


def bundle(groups: Mapping[str, xr.Dataset]) -> Any:
    """Gather groups of draws in the container that the installed ArviZ takes."""
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
