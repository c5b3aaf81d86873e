"""The fast sampler: nutpie on the marginal model, compiled once for every survey.

It leans on parts of PyTensor, nutpie and numba that any release may change. None of them is
touched on import, and `find_fault` says whether they still do what is expected of them.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.matrices import Array
from .draws import RunLength
from .interrupts import interruptible
from .libraries import pm, pytensor
from .ordinary import TARGET_ACCEPT

# nutpie's names for the sampler's statistics, and ArviZ's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@cache
def compiled_model() -> Any:
    """Compile the marginal model, once in each process."""
    from .marginal import marginal_model, register_with_numba

    register_with_numba()
    placeholder = {"settings": np.zeros((2, 2)), "classes": np.zeros((2, 2))}
    return compile_model(marginal_model(placeholder))


def compile_model(model: pm.Model) -> Any:
    """Compile a PyMC model for nutpie, without the work that sampling does not need."""
    import nutpie

    # nutpie's helper functions run once per chain, which does not repay compiling them.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), _plain_shape_errors():
        return nutpie.compile_pymc_model(model)


def run(
    data: dict[str, Array], length: RunLength, seed: int, progress: bool
) -> tuple[Array, dict[str, Array]]:
    """Return the points ``(C, S, 6)`` and the sampler's statistics, given `marginal_data`."""
    import nutpie

    draws, tune, chains = length
    # A blocking call would swallow Ctrl-C and return a partial trace. The raw trace skips a
    # conversion that takes longer than the sampling.
    sampler = nutpie.sample(
        compiled_model().with_data(**data),
        draws=draws,
        tune=tune,
        chains=chains,
        seed=seed,
        progress_bar=progress,
        target_accept=TARGET_ACCEPT,
        blocking=False,
        return_raw_trace=True,
    )
    try:
        values, statistics = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        with suppress(Exception):
            sampler.cancel()
        raise

    def kept(traces: list[Any], name: str) -> list[pa.Array]:
        return [pa.array(chain.column(name))[-draws:] for chain in traces]

    points = np.array([chain.flatten().to_numpy() for chain in kept(values, "point")])
    return points.reshape(chains, draws, 6), {
        ours: np.array([chain.to_numpy(zero_copy_only=False) for chain in kept(statistics, theirs)])
        for theirs, ours in STATISTICS.items()
    }


def find_fault() -> str | None:
    """Compile, and sample a fixed problem. Return what went wrong, or None.

    No data of the user's take part, so a fault is the libraries'. Some changes raise no error, so
    the density that nutpie reports at each draw is compared with the same code run by Python.
    """
    try:
        with interruptible():
            from .density import plain_log_posterior
            from .marginal import trial_data

            data = trial_data()
            points, statistics = run(data, RunLength(draws=5, tune=10, chains=2), 1, False)
        expected = [plain_log_posterior(at, **data)[0] for at in np.concatenate(points)]
        if not np.allclose(statistics["lp"].ravel(), expected):
            return "a trial run reported the wrong density"
    except MemoryError:
        raise
    except Exception as error:
        return f"{type(error).__name__}: {str(error).strip()}".splitlines()[0][:200]
    return None


def _raise_plainly(source: Any, target: Any) -> None:
    raise ValueError("cannot assign slice from input of different size")


@contextmanager
def _plain_shape_errors() -> Iterator[None]:
    """Have numba leave the shapes out of one error message, in what is compiled meanwhile.

    nutpie's wrappers assign a slice and cannot be cached. To word that assignment's error, which
    nutpie discards, numba would compile its string formatting in every process: most of a warm
    start. If any of these hooks has changed, compiling is only slower.
    """
    hook = "raise_with_shape_context"
    with ExitStack() as undo:
        with suppress(Exception):
            from numba.core.compiler_lock import global_compiler_lock
            from numba.extending import register_jitable
            from numba.np import arrayobj

            undo.enter_context(global_compiler_lock)
            original = getattr(arrayobj, hook)
            if len(inspect.signature(original).parameters) == 2:
                setattr(arrayobj, hook, register_jitable(_raise_plainly))
                undo.callback(setattr, arrayobj, hook, original)
        yield
