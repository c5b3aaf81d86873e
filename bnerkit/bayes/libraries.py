"""PyMC, PyTensor and ArviZ, imported quietly, and every difference between their versions.

Python 3.11 gets PyMC 5 and ArviZ 0.23 (``InferenceData``); later ones get PyMC 6 and ArviZ 1
(``DataTree``). Every other module takes them from here, since the first import picks their caches.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ..settings import ALONE
from .environment import quietly, remove_damaged

with quietly():
    import arviz as az
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph import Apply, node_rewriter
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.rewriting import basic as rewriting
    from pytensor.graph.traversal import ancestors, toposort

__all__ = [
    "Apply",
    "Op",
    "ancestors",
    "az",
    "bundle",
    "clone_replace",
    "node_rewriter",
    "pm",
    "pt",
    "pytensor",
    "rewriting",
    "shape_of",
    "toposort",
]

remove_damaged(Path(pytensor.config.base_compiledir).glob("numba/*.nb[ic]"))
for _module in ("*/*.so", "*/*.pyd"):
    remove_damaged(Path(pytensor.config.compiledir).glob(_module))


class Op(pytensor.graph.Op):
    """A PyTensor operation that gives its gradient through ``pullback``, as PyTensor 3 names it."""

    if pytensor.__version__.startswith("2."):

        def L_op(self: Any, inputs: Any, outputs: Any, derivatives: Any) -> Any:
            """Forward PyTensor 2's name."""
            return self.pullback(inputs, outputs, derivatives)


def bundle(groups: Mapping[str, Any]) -> Any:
    """Gather groups of draws in the container that the installed ArviZ takes."""
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def runs_as_python() -> bool:
    """Say whether ``pm.sample`` would run without compiling, as PyMC 5 does if it finds no g++."""
    uses_c = pytensor.__version__.startswith("2.") and str(pytensor.config.mode) in (
        "Mode",
        "FAST_RUN",
    )
    return uses_c and not pytensor.config.cxx and pytensor.config.linker not in ("numba", "jax")


def shape_of(variable: Any) -> tuple[int, ...]:
    """Work out a variable's shape, without drawing it or starting a compiler."""
    with ALONE, pytensor.config.change_flags(cxx=""):
        shape = variable.shape.eval(mode=pytensor.compile.mode.Mode("py", "fast_run"))
    return tuple(map(int, shape))
