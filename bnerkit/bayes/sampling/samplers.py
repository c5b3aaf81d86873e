"""Sampling an ordinary PyMC model: by nutpie if it can, and otherwise by PyMC's own samplers.

nutpie is much the faster, but takes up to minutes to compile a model. So compiled models are kept
for the rest of the process, and reused for models with the same *layout*: those that differ only in
the values of their data. `sample_with_fallback` is the one place where nutpie gives way to PyMC.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...errors import SamplingWarning, warn
from ...running import progress_bar, stream
from ...settings import ALONE, filtered, importing
from ..draws import RunLength, Trace
from ..environment import interruptible, quietly, with_caches
from ..libraries import pm, pytensor
from .compiled_sampler import FAULT_LENGTH, SAMPLER_STREAM, STATISTICS, nutpie_seed, run_nutpie

if TYPE_CHECKING:
    from nutpie.compile_pymc import CompiledPyMCModel


class Compilation(NamedTuple):
    """The first PyMC model that was seen with some layout, and what nutpie compiled from it."""

    model: pm.Model
    compiled: CompiledPyMCModel


class UnsupportedModelError(Exception):
    """Raised for a model that nutpie is known not to sample. The message gives the reason."""


_MOST_KEPT = 16  # compiled models; beyond that, the oldest is dropped
_COMPILED: dict[Hashable, Compilation] = {}


def sample_reusing(
    build: Callable[[Mapping[str, Array], Mapping[str, int]], pm.Model],
    arrays: Mapping[str, Array],
    sizes: Mapping[str, int],
    length: RunLength,
    seed: int,
    talk: bool,
    notes: list[str],
) -> Trace:
    """Sample the model ``build(arrays, sizes)``, compiling it only if its layout is new.

    The model must hold every array as ``pm.Data``, and use each. ``sizes`` must fix the shapes of
    its variables.
    """
    arrays = {name: np.ascontiguousarray(values) for name, values in arrays.items()}
    array_types = tuple((name, values.dtype.name, values.ndim) for name, values in arrays.items())
    layout = (build, tuple(sizes.items()), array_types)

    def build_model() -> pm.Model:
        """Build the PyMC model, which is needed only to compile it or if nutpie fails."""
        return build(arrays, sizes)

    def sample_by_nutpie() -> Trace:
        """Put this survey's arrays into the compiled model of its layout, and sample that."""
        with ALONE:  # PyMC changes PyTensor's settings as it builds
            compiled = compile_once(layout, build_model, talk).compiled
            compiled = compiled.with_data(**arrays)
        return sample_compiled(compiled, length, seed, talk)

    return sample_with_fallback(sample_by_nutpie, build_model, length, seed, talk, notes)


def sample_with_fallback(
    sample_by_nutpie: Callable[[], Trace],
    build_model: Callable[[], pm.Model],
    length: RunLength,
    seed: int,
    talk: bool,
    notes: list[str],
    names: list[str] | None = None,
) -> Trace:
    """Return ``sample_by_nutpie()``. If that fails, warn and let PyMC sample ``build_model()``.

    PyMC then records the variables with these ``names``, or all of them.
    """
    try:
        with interruptible():
            return sample_by_nutpie()
    except MemoryError:
        raise
    except UnsupportedModelError as error:
        fault = str(error)
    except Exception as error:
        fault = f"{type(error).__name__}: {str(error)[:FAULT_LENGTH]}"
    warn(
        f"nutpie could not sample this model ({fault}), so PyMC's own samplers do. The posterior "
        "is the same, but sampling is slower.",
        SamplingWarning,
        notes,
    )
    idata = sample_ordinary(build_model(), length, seed, talk, names)
    return read_trace(idata)


def sample_compiled(compiled: CompiledPyMCModel, length: RunLength, seed: int, talk: bool) -> Trace:
    """Run nutpie on a model that it has compiled."""
    idata = run_nutpie(compiled, length, nutpie_seed(seed), talk, save_warmup=False)
    return read_trace(idata)


def sample_ordinary(
    model: pm.Model, length: RunLength, seed: int, talk: bool, names: list[str] | None = None
) -> Any:
    """Run PyMC's own samplers, and return ArviZ's container of the variables in ``names``."""
    iterations = (length.draws + length.tune) * length.chains
    with (
        with_caches(),
        importing(),
        interruptible(),
        progress_bar("Sampling", iterations, talk) as advance,
        filtered("ignore", message="PyTensor could not link to a BLAS"),  # none is needed
    ):
        return pm.sample(
            model=model,
            var_names=names,
            draws=length.draws,
            tune=length.tune,
            chains=length.chains,
            cores=1,  # more would start processes, which a plain script or a worker cannot
            nuts_sampler="pymc",
            target_accept=float(length.target_accept),
            random_seed=int(stream(seed, SAMPLER_STREAM).integers(2**63)),
            callback=lambda **_: advance(),
            progressbar=False,
            quiet=True,
            compute_convergence_checks=False,  # the fit makes its own
        )


def read_trace(idata: Any) -> Trace:
    """Take plain arrays out of the ArviZ container that nutpie or PyMC returns.

    The two name some of the sampler's statistics differently. The result has ArviZ's names.
    """
    recorded = idata.sample_stats
    statistics = {}
    for nutpie_name, arviz_name in STATISTICS.items():
        if nutpie_name in recorded:
            statistics[arviz_name] = np.asarray(recorded[nutpie_name])
        elif arviz_name in recorded:
            statistics[arviz_name] = np.asarray(recorded[arviz_name])
    draws = {name: np.asarray(values) for name, values in idata.posterior.data_vars.items()}
    return Trace(draws, statistics)


def compile_once(
    layout: Hashable,
    build_model: Callable[[], pm.Model],
    talk: bool,
    names: list[str] | None = None,
) -> Compilation:
    """Return the compilation kept for this ``layout``, making it first if there is none."""
    if layout not in _COMPILED:
        model = build_model()
        if talk:
            print("Compiling the sampler, which can take a minute...", file=sys.stderr, flush=True)
        # That notice only means that PyTensor keeps two loops apart.
        with importing(), filtered("ignore", message="Loop fusion failed"):
            compiled = compile_model(model, names)
        if len(_COMPILED) == _MOST_KEPT:
            oldest = next(iter(_COMPILED))
            del _COMPILED[oldest]
        _COMPILED[layout] = Compilation(model, compiled)
    return _COMPILED[layout]


def compile_model(model: pm.Model, names: list[str] | None = None) -> CompiledPyMCModel:
    """Compile a PyMC model for nutpie, to record the variables with these ``names``, or all."""
    with quietly():
        import nutpie

    # These flags reach only nutpie's helper functions. Those run once per chain, which does not
    # repay compiling them.
    with with_caches(), pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        return nutpie.compile_pymc_model(model, var_names=names)
