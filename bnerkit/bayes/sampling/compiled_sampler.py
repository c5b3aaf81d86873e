"""The fast sampler: nutpie on the density of `density` or `tree_density`, for any survey.

Each density is one compiled function, which numba keeps on disk. Handing it straight to nutpie
saves importing PyMC and compiling a wrapper, which would take seconds in every process. This rests
on parts of nutpie that any release may change. None of them is touched on import, and `find_fault`
says whether they still do what is expected of them.

The tests hold each density, and its gradient, to full matrices or to the PyMC model of the same
posterior, and the sampled means to those of PyMC's own NUTS.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, fields, replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.arrays import Array
from ...running import stream
from ..draws import TARGET_ACCEPT, RunLength
from ..environment import interruptible, quietly, with_caches
from .density import callbacks, log_density, packed, plain_log_posterior, trial_data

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
def compiled_model(density: Callable[..., int] = log_density, size: int = 6) -> Any:
    """Return what nutpie would make of a PyMC model with this density, without its data."""
    with quietly():
        from nutpie.compile_pymc import CompiledPyMCModel

    unused: Any = {
        field.name: None for field in fields(CompiledPyMCModel) if field.default is MISSING
    }
    compiled, copy_point = _callbacks(density)
    return replace(
        CompiledPyMCModel(**unused),
        compiled_logp_func=compiled,
        compiled_expand_func=copy_point,
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        n_expanded=size,
        shape_info=(["point"], [slice(0, size)], [(size,)]),
        dims={},
        _n_dim=size,
        _shapes={"point": (size,)},
        _coords={},
    )


@cache
def _callbacks(density: Callable[..., int]) -> tuple[Any, Any]:
    with with_caches():
        return callbacks(density)


def nutpie_seed(seed: int) -> int:
    """Return the sampler's own seed, which may not be zero."""
    return int(stream(seed, 10).integers(1, 2**63))


def run_nutpie(model: Any, length: RunLength, seed: int, progress: bool, **options: Any) -> Any:
    """Sample a compiled model, and return its trace."""
    import nutpie

    # A blocking call would swallow Ctrl-C and return a partial trace.
    sampler = nutpie.sample(
        model,
        **length._asdict(),
        seed=seed,
        target_accept=TARGET_ACCEPT,
        progress_bar=progress,
        blocking=False,
        **options,
    )
    try:
        return sampler.wait()
    except BaseException:
        with suppress(Exception):
            sampler.cancel()
        raise


def run(
    data: dict[str, Array], length: RunLength, seed: int, progress: bool
) -> tuple[Array, dict[str, Array]]:
    """Return the points ``(C, S, 6)`` and the sampler's statistics, given `marginal_data`."""
    return run_on(compiled_model(), packed(**data), length, seed, progress)


def run_on(
    model: Any, data: Array, length: RunLength, seed: int, progress: bool
) -> tuple[Array, dict[str, Array]]:
    """Do as `run` for any `compiled_model`, given its packed data."""
    model = replace(model, user_data=data)
    draws, _, chains = length
    # The raw trace skips a conversion that takes longer than the sampling.
    trace = run_nutpie(model, length, seed, progress, return_raw_trace=True)
    values, statistics = trace.get_arrow_trace()

    def kept(traces: list[Any], name: str) -> list[pa.Array]:
        return [pa.array(chain.column(name))[-draws:] for chain in traces]

    points = np.array([chain.flatten().to_numpy() for chain in kept(values, "point")])
    return points.reshape(chains, draws, -1), {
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
