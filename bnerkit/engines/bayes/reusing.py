"""Sampling an ordinary PyMC model by nutpie, compiled once for all data of one layout."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.matrices import Array
from ...errors import SamplingWarning, warn
from ...running import stream
from ...settings import ALONE, filtered, importing
from .compiled import STATISTICS
from .compiling import compile_model
from .draws import TARGET_ACCEPT, RunLength
from .interrupts import interruptible
from .libraries import pm
from .ordinary import sample_ordinary

_MOST_KEPT = 16
_COMPILED: dict[Any, Any] = {}


def sample_reusing(
    build: Callable[..., pm.Model],
    arrays: Mapping[str, Array],
    sizes: Mapping[str, int],
    length: RunLength,
    seed: int,
    talk: bool,
    notes: list[str],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the draws and the sampler's statistics of ``build(arrays, sizes)``.

    That must hold every array as ``pm.Data``, and use each. ``sizes`` fix its variables' shapes.
    """
    arrays = {name: np.ascontiguousarray(values) for name, values in arrays.items()}
    layout = (build, *sizes.items(), *((name, x.dtype.name, x.ndim) for name, x in arrays.items()))
    try:
        with interruptible():
            with ALONE:  # PyMC changes PyTensor's settings as it builds
                if layout not in _COMPILED:
                    _keep(layout, _compile(build(arrays, sizes), talk))
                compiled = _COMPILED[layout].with_data(**arrays)
            trace = _run(compiled, length, seed, talk)
    except MemoryError:
        raise
    except Exception as error:
        warn(
            f"nutpie could not sample this model ({type(error).__name__}: {str(error)[:200]}), so "
            "PyMC's own NUTS does. The posterior is the same, but sampling is slower.",
            SamplingWarning,
            notes,
        )
        trace = sample_ordinary(build(arrays, sizes), {}, length, seed, talk)
    given = trace.sample_stats
    statistics = {
        ours: np.asarray(given[theirs if theirs in given else ours])
        for theirs, ours in STATISTICS.items()
        if theirs in given or ours in given
    }
    return {name: np.asarray(x) for name, x in trace.posterior.data_vars.items()}, statistics


def _keep(layout: Any, compiled: Any) -> None:
    if len(_COMPILED) == _MOST_KEPT:
        del _COMPILED[next(iter(_COMPILED))]
    _COMPILED[layout] = compiled


def _compile(built: pm.Model, talk: bool) -> Any:
    if talk:
        print("Compiling the sampler, which can take a minute...", file=sys.stderr, flush=True)
    with importing(), filtered("ignore", message="Loop fusion failed"):  # two loops stay apart
        return compile_model(built)


def _run(compiled: Any, length: RunLength, seed: int, talk: bool) -> Any:
    import nutpie

    sampler = nutpie.sample(
        compiled,
        **length._asdict(),
        seed=int(stream(seed, 10).integers(1, 2**63)),
        target_accept=TARGET_ACCEPT,
        progress_bar=talk,
        save_warmup=False,
        blocking=False,
    )
    try:
        return sampler.wait()
    except BaseException:
        with suppress(Exception):
            sampler.cancel()
        raise
