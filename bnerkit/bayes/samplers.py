"""Sampling an ordinary PyMC model: by nutpie, compiled once for each layout, or else by PyMC."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..errors import SamplingWarning, warn
from ..running import progress_bar, stream
from ..settings import ALONE, filtered, importing
from .compiled_sampler import STATISTICS, run_nutpie
from .draws import TARGET_ACCEPT, RunLength
from .environment import interruptible, quietly, with_caches
from .libraries import pm, pytensor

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
            sampler_seed = int(stream(seed, 10).integers(1, 2**63))
            trace = run_nutpie(compiled, length, sampler_seed, talk, save_warmup=False)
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


def sample_ordinary(
    built: pm.Model, start: Mapping[str, Array], length: RunLength, seed: int, talk: bool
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
        )


def compile_model(model: pm.Model) -> Any:
    """Compile a PyMC model for nutpie."""
    with quietly():
        import nutpie

    # nutpie's helper functions run once per chain, which does not repay compiling them.
    flags = pytensor.config.change_flags
    with with_caches(), flags(mode="FAST_COMPILE", cxx=""):
        return nutpie.compile_pymc_model(model)
