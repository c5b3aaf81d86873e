"""Sampling an ordinary PyMC model: by nutpie, compiled once for each layout, or else by PyMC."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...errors import SamplingWarning, warn
from ...running import progress_bar, stream
from ...settings import ALONE, filtered, importing
from ..draws import TARGET_ACCEPT, RunLength
from ..environment import interruptible, quietly, with_caches
from ..libraries import pm, pytensor
from .compiled_sampler import STATISTICS, nutpie_seed, run_nutpie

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
                compiled = compile_once(layout, lambda: build(arrays, sizes), talk)[1]
                compiled = compiled.with_data(**arrays)
            trace = run_nutpie(compiled, length, nutpie_seed(seed), talk, save_warmup=False)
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
    return read_trace(trace, trace.posterior.data_vars)


def read_trace(trace: Any, names: Iterable[str]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the draws of some variables, and the statistics under ArviZ's names."""
    given = trace.sample_stats
    statistics = {
        ours: np.asarray(given[theirs if theirs in given else ours])
        for theirs, ours in STATISTICS.items()
        if theirs in given or ours in given
    }
    return {name: np.asarray(trace.posterior[name]) for name in names}, statistics


def compile_once(
    shape: Hashable, build: Callable[[], pm.Model], talk: bool, names: list[str] | None = None
) -> tuple[pm.Model, Any]:
    """Return the first model of this ``shape``, and its compiled form."""
    if shape not in _COMPILED:
        built = build()
        if talk:
            print("Compiling the sampler, which can take a minute...", file=sys.stderr, flush=True)
        with importing(), filtered("ignore", message="Loop fusion failed"):  # two loops stay apart
            compiled = compile_model(built, names)
        if len(_COMPILED) == _MOST_KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        _COMPILED[shape] = built, compiled
    return _COMPILED[shape]


def sample_ordinary(
    built: pm.Model,
    start: Mapping[str, Array],
    length: RunLength,
    seed: int,
    talk: bool,
    **options: Any,
) -> Any:
    """Run PyMC's own NUTS from near ``start``, and return the trace for `read_draws`."""
    draws, tune, chains = length
    bar = progress_bar("Sampling", (draws + tune) * chains, talk)
    no_blas = filtered("ignore", message="PyTensor could not link to a BLAS")  # none is needed
    with with_caches(), importing(), interruptible(), bar as advance, no_blas:
        return pm.sample(
            model=built,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=1,  # more would start processes, which a plain script or a worker cannot
            nuts_sampler="pymc",
            target_accept=TARGET_ACCEPT,
            initvals=dict(start),
            random_seed=int(stream(seed, 10).integers(2**63)),
            callback=lambda **_: advance(),
            progressbar=False,
            quiet=True,
            compute_convergence_checks=False,  # the fit makes its own
            **options,
        )


def compile_model(model: pm.Model, names: list[str] | None = None) -> Any:
    """Compile a PyMC model for nutpie, to record the variables with these ``names``, or all."""
    with quietly():
        import nutpie

    # nutpie's helper functions run once per chain, which does not repay compiling them.
    flags = pytensor.config.change_flags
    with with_caches(), flags(mode="FAST_COMPILE", cxx=""):
        return nutpie.compile_pymc_model(model, var_names=names)
