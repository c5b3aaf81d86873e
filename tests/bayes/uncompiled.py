"""Run PyTensor's graphs without compiling them, which would take longer than the tests do."""

import math
from contextlib import contextmanager

import numpy as np
import pytest
from pytensor.compile.mode import Mode
from pytensor.link.vm import VMLinker
from pytensor.tensor.elemwise import Elemwise

from bnerkit.bayes.libraries import pytensor


@contextmanager
def interpreted():
    """Use no compiler, and call NumPy without the checks that take most of PyTensor's time."""
    plain = {"Switch": np.where, "Add": lambda *x: sum(x), "Mul": lambda *x: math.prod(x)}
    plain |= {"Sub": np.subtract, "TrueDiv": np.divide, "Sqr": np.square, "Exp": np.exp}
    plain |= {"Log": np.log, "Log1p": np.log1p, "LT": np.less, "GT": np.greater}
    plain |= {"GE": np.greater_equal, "AND": np.bitwise_and, "Neg": np.negative}

    def perform(self, node, inputs, outputs, checked=Elemwise.perform):
        if function := plain.get(type(self.scalar_op).__name__):
            outputs[0][0] = np.asarray(function(*inputs), node.outputs[0].type.dtype)
        else:
            checked(self, node, inputs, outputs)

    mode = Mode(VMLinker(use_cloop=False, lazy=False), "fast_run").excluding("fusion", "inplace")
    with pytest.MonkeyPatch.context() as patch, pytensor.config.change_flags(cxx="", mode=mode):
        patch.setattr(Elemwise, "perform", perform)
        with np.errstate(all="ignore"):
            yield


def evaluator(built, outputs):
    with pytensor.config.change_flags(cxx=""):
        outputs = built.replace_rvs_by_values(outputs)
        return built.compile_fn(
            outputs, inputs=built.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
        )
