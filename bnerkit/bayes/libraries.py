"""PyMC, PyTensor and ArviZ, imported quietly, and the differences between their versions.

Python 3.11 gets PyMC 5 and ArviZ 0.23 (``InferenceData``); later ones get PyMC 6 and ArviZ 1
(``DataTree``). Other modules take them from here, since the first import picks their caches. Only
`diagnostics` imports ArviZ itself, in the same way, so as not to wait for PyMC.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from ..settings import ALONE
from .environment import quietly, remove_damaged

with quietly():
    import arviz as az
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph import Apply, node_rewriter
    from pytensor.graph.replace import clone_replace, graph_replace
    from pytensor.graph.rewriting import basic as rewriting
    from pytensor.graph.traversal import ancestors, toposort
    from pytensor.tensor.shape import Shape, Shape_i

__all__ = [
    "Apply",
    "Op",
    "Shape",
    "Shape_i",
    "Tensor",
    "ancestors",
    "az",
    "bundle",
    "clone_replace",
    "graph_replace",
    "node_rewriter",
    "pm",
    "pt",
    "pytensor",
    "rewriting",
    "shape_of",
    "toposort",
]

# A symbolic array. Arithmetic on it builds a graph, which PyTensor differentiates and compiles.
Tensor: TypeAlias = pt.TensorVariable

# Before anything is compiled, mend PyTensor's caches: that of numba's code, and that of C modules.
remove_damaged(Path(pytensor.config.base_compiledir).glob("numba/*.nb[ic]"))
for _pattern in ("*/*.so", "*/*.pyd"):
    remove_damaged(Path(pytensor.config.compiledir).glob(_pattern))

_IS_PYTENSOR_2 = pytensor.__version__.startswith("2.")


class Op(pytensor.graph.Op):
    """A PyTensor operation that gives its gradient through ``pullback``, as PyTensor 3 names it."""

    if _IS_PYTENSOR_2:

        def L_op(
            self: Any, inputs: Sequence[object], outputs: Sequence[object], derivatives: object
        ) -> Any:
            """Call ``pullback``, when PyTensor 2 asks for the gradient under this name."""
            return self.pullback(inputs, outputs, derivatives)


def bundle(groups: Mapping[str, Any]) -> Any:
    """Gather groups of draws in the container that the installed ArviZ takes."""
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def runs_as_python() -> bool:
    """Say whether ``pm.sample`` would run without compiling, as PyMC 5 does if it finds no g++."""
    config = pytensor.config
    has_default_mode = str(config.mode) in ("Mode", "FAST_RUN")
    wants_c = _IS_PYTENSOR_2 and has_default_mode and config.linker not in ("numba", "jax")
    return wants_c and not config.cxx


def shape_of(variable: Tensor) -> tuple[int, ...]:
    """Work out a variable's shape, without drawing it or starting a compiler."""
    with ALONE, pytensor.config.change_flags(cxx=""):
        shape = variable.shape.eval(mode=pytensor.compile.mode.Mode("py", "fast_run"))
    return tuple(int(length) for length in shape)
