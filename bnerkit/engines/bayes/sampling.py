"""Compiling the model once, and drawing from the posterior with nutpie."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.matrices import Array, covariance
from ...core.statistics import Statistics
from ...running import one_blas_thread, stream
from .draws import Draws, RunLength
from .libraries import compile_model, nutpie
from .marginal import choose_coordinates, marginal_data, marginal_model
from .quadratic import build_quadratic
from .resolved import ResolvedPriors

TARGET_ACCEPT = 0.9
_LONG_WORK = 2e8  # data entries times iterations: about a second of sampling
# nutpie's names for the sampler's statistics, and ArviZ's.
_STATISTICS = {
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
    placeholder = {"settings": np.zeros((2, 2)), "classes": np.zeros((2, 2))}
    return compile_model(marginal_model(placeholder))


def sample_posterior(
    stats: Statistics,
    priors: ResolvedPriors,
    length: RunLength,
    seed: int,
    talk: bool,
) -> Draws:
    """Sample the variance parameters by NUTS, then the coefficients exactly."""
    draws, tune, chains = length
    if talk and not compiled_model.cache_info().currsize:
        print("Compiling the sampler, once for this process...", file=sys.stderr, flush=True)
    with one_blas_thread():
        form = build_quadratic(stats, priors)
        coordinates = choose_coordinates(form, priors)
        data = marginal_data(form, coordinates)
        points, sample_stats = _run(
            compiled_model().with_data(**data),
            draws=draws,
            tune=tune,
            chains=chains,
            seed=int(stream(seed, 10).integers(1, 2**63)),
            progress_bar=talk and data["classes"].size * (draws + tune) * chains > _LONG_WORK,
        )
        sigma, rho = coordinates.parameters(points)
        cov = covariance(sigma, rho).reshape(-1, 2, *form.cov_e.shape)
        beta = stats.to_beta(form.draw_delta(cov[:, 0], cov[:, 1], stream(seed, 11)))
    return Draws(beta.reshape(chains, draws, -1), sigma, rho, sample_stats)


def _run(compiled: Any, *, draws: int, **options: Any) -> tuple[Array, dict[str, Array]]:
    # A blocking call would swallow Ctrl-C and return a partial trace. The raw trace skips a
    # conversion that takes longer than the sampling.
    sampler = nutpie.sample(
        compiled,
        draws=draws,
        target_accept=TARGET_ACCEPT,
        blocking=False,
        return_raw_trace=True,
        **options,
    )
    try:
        values, statistics = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        sampler.cancel()
        raise

    def kept(chains: list[Any], name: str) -> list[pa.Array]:
        return [pa.array(chain.column(name))[-draws:] for chain in chains]

    points = np.array([chain.flatten().to_numpy() for chain in kept(values, "point")])
    return points.reshape(len(points), draws, -1), {
        ours: np.array([chain.to_numpy(zero_copy_only=False) for chain in kept(statistics, theirs)])
        for theirs, ours in _STATISTICS.items()
    }
