"""Benchmarking posterior draws. The estimates move as any others do, and the draws follow them."""

from __future__ import annotations

import numpy as np

from ...core.matrices import Array
from ...predict.adjustment import moved, solve
from ...predict.indicators import share
from .benchmark import Adjustment, Benchmark

_ROUNDS = 25


def benchmarked_draws(
    benchmark: Benchmark, draws: Array, found: Adjustment, rng: np.random.Generator
) -> Array:
    """Move draws ``(S, A, I)``, so that their means are the benchmarked estimates.

    A given value is exact, so every draw is made to meet it. A direct estimate tells the posterior
    nothing new, so moving to it is an error of known size. Each draw then gets a normal error of
    that size, and the variance of a group's value grows by the square of the move.
    """
    estimate, margins, draws = found(draws.mean(0)), benchmark.margins, draws.copy()
    normals = rng.standard_normal((len(draws), len(found.targets)))[:, margins.group]
    for column in benchmark.additive:
        own, on_odds = draws[..., column], benchmark.on_odds[column]
        target = np.broadcast_to(found.targets[:, column], (len(own), len(found.targets)))
        if benchmark.direct is not None:
            own = moved(own, found.factor[:, column] ** normals, on_odds)
        # Meeting the targets disturbs the areas' means a little, and the reverse. So take turns.
        for _ in range(_ROUNDS if benchmark.direct is None else 1):
            if benchmark.direct is None:
                own = moved(own, margins.by_area(margins.factors(own, target, on_odds)), on_odds)
            factor = solve(own, estimate[:, column], lambda x: x.mean(0), np.asarray, on_odds)
            own = moved(own, factor, on_odds)
            if np.abs(factor - 1).max() < 1e-11:
                break
        draws[..., column] = own
    if benchmark.ratio is not None:
        means = draws[..., benchmark.means]
        draws[..., benchmark.ratio] = share(means[..., 0], means.sum(-1))
    return draws
