"""Sampling any ordinary PyMC model, through public interfaces alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...core.matrices import Array
from ...running import progress_bar, stream
from ...settings import filtered, importing
from .draws import TARGET_ACCEPT, RunLength
from .interrupts import interruptible
from .libraries import pm
from .quiet import with_caches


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
