"""Running PyTensor's graphs as NumPy calls on whole arrays, which needs no compiler and no wait.

For a few operations PyTensor has no such call, and loops over the elements in Python, a hundred
times as slowly. Those are rewritten in terms of others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from ...settings import ALONE
from ..libraries import node_rewriter, pm, pt, pytensor, rewriting

_LAST = 200  # after PyTensor's own rewrites, which would undo ours
_INSTEAD: dict[str, Callable[..., Any]] = {
    "Clip": lambda x, low, high: pt.minimum(pt.maximum(x, low), high),
    "Softplus": lambda x: pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x))),
    "Log1mexp": lambda x: pt.log(-pt.expm1(x)),
}


@contextmanager
def as_numpy() -> Iterator[None]:
    """Have PyTensor compile nothing."""
    with ALONE, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def numpy_function(inputs: list[Any], outputs: list[Any]) -> Any:
    """Return a function whose random variables are drawn anew at each call."""
    rewrites = (rewriting.out2in(_elementwise, _categorical), _LAST), (_merge, _LAST + 1)
    mode = pytensor.compile.mode.get_mode("FAST_COMPILE")
    mode = mode.clone(optimizer=mode.provided_optimizer.register(*rewrites))
    return pm.pytensorf.compile(inputs, outputs, mode=mode, on_unused_input="ignore")


@node_rewriter([pt.elemwise.Elemwise])
def _elementwise(graph: Any, node: Any) -> list[Any] | None:
    name, given, old = type(node.op.scalar_op).__name__, node.inputs, node.outputs[0]
    if name in ("Add", "Mul") and len(given) > 2:
        new = reduce(pt.add if name == "Add" else pt.mul, given)
    elif name == "Cast" and np.can_cast(given[0].dtype, old.dtype):
        new = given[0] + pt.constant(0, dtype=old.dtype)
    elif name in _INSTEAD:
        new = _INSTEAD[name](*given)
    else:
        return None
    return [new] if new.type == old.type else None


@node_rewriter([type(pt.random.categorical)])
def _categorical(graph: Any, node: Any) -> list[Any] | None:
    """Draw a mixture's components by inverting their distribution function."""
    generator, _, chances = node.inputs
    old = node.outputs[1]
    shape = node.inputs[1] if isinstance(node.inputs[1], pt.TensorVariable) else chances.shape[:-1]
    uniform = pt.random.uniform(size=shape, rng=generator)
    new = pt.sum(uniform[..., None] > pt.cumsum(chances, -1)[..., :-1], axis=-1, dtype=old.dtype)
    return [uniform.owner.outputs[0], new] if old.type.is_super(new.type) else None


@rewriting.graph_rewriter
def _merge(graph: Any) -> None:
    """Compute nothing twice. In this mode PyTensor leaves the copies that ``CustomDist`` makes."""
    seen: dict[Any, Any] = {}
    for node in graph.toposort():
        if (twin := seen.setdefault((node.op, *node.inputs), node)) is not node:
            graph.replace_all(list(zip(node.outputs, twin.outputs, strict=True)))
