"""Running PyTensor's graphs as NumPy calls on whole arrays, which needs no compiler and no wait.

For a few operations PyTensor has no such call, and loops over the elements in Python, a hundred
times as slowly. Those are rewritten in terms of others.

A *node* of a graph is one operation with its inputs and outputs. PyTensor calls a node rewriter for
each node of a given kind. It returns replacements for the node's outputs, or None to keep them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Array
from ...settings import ALONE
from ..libraries import Apply, Tensor, node_rewriter, pm, pt, pytensor, rewriting

if TYPE_CHECKING:
    from pytensor.graph import FunctionGraph, Variable

# Rewrites run in order of position. Ours come after PyTensor's own, which would undo them.
_REWRITE_POSITION = 200
# By the name of a slow operation, an equal expression in quick ones.
_QUICK_EQUIVALENTS: dict[str, Callable[..., Tensor]] = {
    "Clip": lambda x, low, high: pt.minimum(pt.maximum(x, low), high),
    "Softplus": lambda x: pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x))),  # log(1 + exp(x))
    "Log1mexp": lambda x: pt.log(-pt.expm1(x)),  # log(1 - exp(x))
}


@contextmanager
def as_numpy() -> Iterator[None]:
    """Have PyTensor compile nothing in this block. The setting is global, so other threads wait."""
    with ALONE, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def numpy_function(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., list[Array]]:
    """Return a function from ``inputs`` to ``outputs``, which draws anew at each call."""
    plain_mode = pytensor.compile.mode.get_mode("FAST_COMPILE")
    replace_slow_operations = rewriting.out2in(_rewrite_elementwise, _rewrite_categorical)
    rewrites = plain_mode.provided_optimizer.register(
        (replace_slow_operations, _REWRITE_POSITION),
        (_merge_duplicates, _REWRITE_POSITION + 1),
    )
    mode = plain_mode.clone(optimizer=rewrites)
    return pm.pytensorf.compile(inputs, outputs, mode=mode, on_unused_input="ignore")


@node_rewriter([pt.elemwise.Elemwise])
def _rewrite_elementwise(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Replace an elementwise operation that has no NumPy call by operations that have one."""
    operation = type(node.op.scalar_op).__name__
    arguments = node.inputs
    result = node.outputs[0]
    # NumPy adds and multiplies only two arrays at a time.
    if operation == "Add" and len(arguments) > 2:
        replacement = reduce(pt.add, arguments)
    elif operation == "Mul" and len(arguments) > 2:
        replacement = reduce(pt.mul, arguments)
    elif operation == "Cast" and np.can_cast(arguments[0].type.dtype, result.type.dtype):
        # Adding a zero of a wider type converts to that type.
        replacement = arguments[0] + pt.constant(0, dtype=result.type.dtype)
    elif operation in _QUICK_EQUIVALENTS:
        replacement = _QUICK_EQUIVALENTS[operation](*arguments)
    else:
        return None
    return [replacement] if replacement.type == result.type else None


@node_rewriter([type(pt.random.categorical)])
def _rewrite_categorical(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Draw categories, such as a mixture's components, by inverting their distribution function.

    The category is the number of cumulative probabilities that a uniform draw exceeds.
    """
    generator, size, probabilities = node.inputs
    _, category = node.outputs  # a random node also returns its advanced generator
    has_size = isinstance(size, pt.TensorVariable)
    shape = size if has_size else pt.shape(probabilities)[:-1]

    low = np.float64(0)
    high = np.float64(1)
    advanced_generator, uniform = pt.random.uniform.make_node(generator, shape, low, high).outputs
    thresholds = pt.cumsum(probabilities, -1)[..., :-1]
    replacement = pt.sum(uniform[..., None] > thresholds, axis=-1, dtype=category.type.dtype)
    if not category.type.is_super(replacement.type):
        return None
    return [advanced_generator, replacement]


@rewriting.graph_rewriter
def _merge_duplicates(graph: FunctionGraph) -> None:
    """Merge nodes that apply the same operation to the same inputs, so that each is computed once.

    ``pm.CustomDist`` makes such duplicates, and in this mode PyTensor leaves them.
    """
    first_nodes: dict[Hashable, Apply] = {}
    for node in graph.toposort():
        computation = (node.op, *node.inputs)
        if computation in first_nodes:
            first = first_nodes[computation]
            graph.replace_all(list(zip(node.outputs, first.outputs, strict=True)))
        else:
            first_nodes[computation] = node
