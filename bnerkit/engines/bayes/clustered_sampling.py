"""Sampling the model with clusters.

This is the collapsed form again, with every number as ``pm.Data``. So one compiled model serves all
surveys and priors that have the same numbers of responses and coefficients.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ...core.matrices import Array, diagonal
from ...errors import SamplingWarning, warn
from ...running import stream
from .clustered import clustered_data, clustered_likelihood
from .compiled import STATISTICS, compile_model
from .draws import Draws, RunLength
from .interrupts import interruptible
from .libraries import pm
from .named import Spread, times
from .ordinary import TARGET_ACCEPT, sample_ordinary
from .target import Target

# The names, types and numbers of axes of the data, then the numbers of responses and coefficients.
_Layout = tuple[tuple[tuple[str, str, int], ...], int, int]


def sample_clustered(
    target: Target, length: RunLength, seed: int, talk: bool, notes: list[str]
) -> Draws:
    """Sample the coefficients and the variance parameters together, by nutpie if it works."""
    data, (responses, terms) = sampler_data(target), target.stats.regressors.membership.T.shape
    layout = tuple((name, x.dtype.name, x.ndim) for name, x in data.items()), responses, terms
    if talk and not _compiled.cache_info().currsize:
        print("Compiling the sampler, which can take a minute...", file=sys.stderr, flush=True)
    try:
        with interruptible():
            trace = _run(_compiled(layout).with_data(**data), length, seed, talk)
    except MemoryError:
        raise
    except Exception as error:
        warn(
            f"nutpie could not sample this model ({type(error).__name__}: {str(error)[:200]}), so "
            "PyMC's own NUTS does. The posterior is the same, but sampling is slower.",
            SamplingWarning,
            notes,
        )
        trace = sample_ordinary(sampler_model(data, responses, terms), {}, length, seed, talk)

    found = {name: np.asarray(values) for name, values in trace.posterior.data_vars.items()}
    delta = target.quadratic.centre + found["whitened"] @ target.quadratic.whitener.T
    rho = np.zeros((*delta.shape[:2], 3))
    if responses == 2:
        rho = np.where(data["free"], 2 * found["rho_unit"] - 1, 0)
    given = trace.sample_stats
    statistics = {
        ours: np.asarray(given[theirs if theirs in given else ours])
        for theirs, ours in STATISTICS.items()
        if theirs in given or ours in given
    }
    beta = target.stats.to_beta(np.concatenate(delta)).reshape(delta.shape)
    return Draws(beta, found["relative_sigma"] * data["unit"], rho, statistics)


def sampler_data(target: Target) -> dict[str, Array]:
    """Add the priors to the survey's arrays. Standard deviations are in units near their values."""
    priors, covs = target.priors, target.quadratic.covs
    unit = np.minimum(np.sqrt(diagonal(covs + covs[-1] / 50)), 3 * priors.scale)
    data = clustered_data(target) | {
        "prior": target.quadratic.prior,
        "unit": unit,
        "scale": priors.scale / unit,
        "df": priors.df,
    }
    if target.stats.regressors.responses == 2:  # nutpie refuses data that the model does not use
        data |= {"eta": priors.eta, "free": priors.free * 1.0}
    return {name: np.ascontiguousarray(values) for name, values in data.items()}


def sampler_model(arrays: Mapping[str, Array], responses: int, terms: int) -> pm.Model:
    """Build the model around the arrays of `sampler_data`."""
    with pm.Model(model=None) as built:
        data = {name: pm.Data(name, values) for name, values in arrays.items()}
        whitened = pm.Flat("whitened", shape=terms)
        augmented = pt.concatenate([whitened, [1.0]])
        pm.Potential("beta_prior", -(augmented * times(data["prior"], augmented)).sum() / 2)
        shape = (3, responses)
        sigma = data["unit"] * pm.HalfStudentT(
            "relative_sigma",
            nu=data["df"],
            sigma=data["scale"],
            shape=shape,
            initval=np.ones(shape),
        )
        rho: Any = [None] * 3
        if responses == 2:
            # A correlation that is fixed keeps its variable, which then moves nothing.
            unit = pm.Beta("rho_unit", data["eta"], data["eta"], shape=3, initval=np.full(3, 0.5))
            rho = data["free"] * (2 * unit - 1)
        spreads = [Spread(sigma[level], rho[level]) for level in range(3)]
        pm.Potential("likelihood", clustered_likelihood(data, whitened, spreads))
    return built


@lru_cache(maxsize=16)
def _compiled(layout: _Layout) -> Any:
    arrays, responses, terms = layout
    placeholders = {name: np.ones((2,) * axes, dtype) for name, dtype, axes in arrays}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # it only leaves two loops apart
        return compile_model(sampler_model(placeholders, responses, terms))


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
