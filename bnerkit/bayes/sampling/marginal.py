"""The marginal form: the compiled density of `density`, wrapped as a PyMC model."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ...core.arrays import Array
from ..libraries import Apply, Op, pm, pt
from . import density
from .density import PARAMETERS, log_posterior


class LogPosterior(Op):
    """`log_posterior` as a PyTensor operation: from point, settings and classes to two outputs.

    Those are the log density and its gradient.
    """

    __props__ = ()  # it has no options, so PyTensor may take any two instances as equal

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the operation to symbolic inputs, declaring the types of its two outputs."""
        value = pt.dscalar()
        gradient = pt.tensor(dtype="float64", shape=(PARAMETERS,))
        return Apply(self, list(inputs), [value, gradient])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        """Evaluate under PyTensor's backends other than numba. Each output goes in its own list."""
        value, gradient = log_posterior(*inputs)
        outputs[0][0] = value
        outputs[1][0] = gradient

    def pullback(self, inputs: Any, outputs: Any, derivatives: Any) -> list[Any]:
        """Apply the chain rule: turn a derivative by the value into one by each input."""
        by_point = derivatives[0] * outputs[1]
        by_data = [data.zeros_like() for data in inputs[1:]]  # the data are constants
        return [by_point, *by_data]


def register_with_numba() -> None:
    """Have PyTensor's numba backend call the compiled density directly, through a private hook.

    Otherwise compiled code would have to go back to Python for every evaluation of the density.
    """
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    # The key keeps PyTensor's cache on disk from serving other code. It covers the module's name
    # too, since numba imports that module when it loads the cached code.
    identity = density.__name__ + inspect.getsource(density)
    key = hashlib.sha256(identity.encode()).hexdigest()
    register_funcify_and_cache_key(LogPosterior)(lambda op, **_: (log_posterior, key))


# Without the hook, the operation still works through `perform`.
with suppress(Exception):
    register_with_numba()


def marginal_model(data: dict[str, Array]) -> pm.Model:
    """Build the PyMC model around the arrays of `marginal_data`.

    Its one variable is flat, since the density includes the priors.
    """
    with pm.Model(model=None) as model:
        point = pm.Flat("point", shape=PARAMETERS)
        settings = pm.Data("settings", data["settings"])
        classes = pm.Data("classes", data["classes"])
        value, _ = LogPosterior().make_node(point, settings, classes).outputs
        pm.Potential("log_posterior", value)
    return model
