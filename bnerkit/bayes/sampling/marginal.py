"""The marginal form: the compiled density of `density`, wrapped as a PyMC model."""

from __future__ import annotations

import hashlib
import inspect
from contextlib import suppress
from typing import Any

from ...core.arrays import Array
from ..libraries import Apply, Op, pm, pt
from . import density
from .density import log_posterior


class LogPosterior(Op):
    """`log_posterior` as a PyTensor operation, with the outputs value and gradient."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        """Declare the outputs."""
        return Apply(self, list(inputs), [pt.dscalar(), pt.tensor(dtype="float64", shape=(6,))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Evaluate under PyTensor's other backends."""
        outputs[0][0], outputs[1][0] = log_posterior(*inputs)

    def pullback(self, inputs: Any, outputs: Any, derivatives: Any) -> list[Any]:
        """Differentiate the value by the point; the data are constants."""
        return [derivatives[0] * outputs[1], *(data.zeros_like() for data in inputs[1:])]


def register_with_numba() -> None:
    """Have PyTensor's numba backend call the compiled density directly, through a private hook."""
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    # Named by its source, so that PyTensor's cache on disk never serves an old one.
    key = hashlib.sha256(inspect.getsource(density).encode()).hexdigest()
    register_funcify_and_cache_key(LogPosterior)(lambda op, **_: (log_posterior, key))


# Without the hook, the operation still works through `perform`.
with suppress(Exception):
    register_with_numba()


def marginal_model(data: dict[str, Array]) -> pm.Model:
    """Build the model around the arrays of `marginal_data`."""
    with pm.Model(model=None) as model:
        point = pm.Flat("point", shape=6)
        shared = [pm.Data(name, data[name]) for name in ("settings", "classes")]
        pm.Potential("log_posterior", LogPosterior().make_node(point, *shared).outputs[0])
    return model
