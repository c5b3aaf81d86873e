"""R-hat and effective sample sizes, for many quantities at once.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ does. ArviZ loops over
quantities, which would take longer than the sampling. Draws are ``(chains, draws, m)``; a quantity
that never moves gets NaN.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

from ..core.arrays import Array, spans
from ..errors import SamplingWarning, check_level, counted, warn

_MOST_R_HAT, _LEAST_ESS_PER_CHAIN = 1.01, 100


def convergence(draws: Array) -> tuple[Array, Array]:
    """Return the rank-normalised split R-hat, which one chain has too, and the bulk ESS."""
    halves = _split(draws)
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    return np.fmax(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)


def mean_error(draws: Array) -> Array:
    """Return the Monte Carlo standard error of the mean; zero for a quantity that never moves."""
    moves = np.ptp(draws, axis=(0, 1)) != 0
    error = draws.std((0, 1), ddof=1) / np.sqrt(_effective_size(_split(draws)))
    return np.where(moves, error, 0.0)


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    ranks = rankdata(np.concatenate(draws), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """Return the variance within chains, and the estimate that adds the spread between them."""
    within = draws.var(1, ddof=1).mean(0)
    within = np.where(within > 0, within, np.nan)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(1).var(0, ddof=1)


def _r_hat(draws: Array) -> Array:
    within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _effective_size(draws: Array) -> Array:
    chains, length = draws.shape[:2]
    within, pooled = _variances(draws)
    padded = fft.next_fast_len(2 * length)
    power = np.abs(fft.rfft(draws - draws.mean(1, keepdims=True), padded, axis=1)) ** 2
    autocovariance = fft.irfft(power.mean(0), padded, axis=0)[:length] / length
    correlations = 1 - (within - autocovariance) / pooled
    correlations[0] = 1

    # Geyer's rule: add pairs of lags while they stay positive, and never let them rise.
    count = (length - 1) // 2
    even = correlations[: 2 * count : 2]
    pairs = even + correlations[1 : 2 * count : 2]
    used = np.logical_and.accumulate(pairs > 0)
    used[-1] = False
    following = np.take_along_axis(even, used.sum(0)[None], axis=0)[0]
    time = 2 * (np.minimum.accumulate(pairs) * used).sum(0) - 1 + np.maximum(following, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def convergence_in_blocks(variables: Sequence[Array]) -> list[tuple[Array, Array]]:
    """Apply `convergence` to arrays of any shape by chain and draw, in bounded memory."""
    flats = (values.reshape(*values.shape[:2], -1) for values in variables)
    return [convergence(flat[..., part]) for flat in flats for part in spans(flat.shape[-1], 500)]


def posterior_table(
    draws: Array, r_hat: Array, ess: Array, index: pd.Index, level: float
) -> pd.DataFrame:
    """Summarise draws ``(C, S, m)`` by their means, sds and central intervals."""
    check_level(level)
    values = np.concatenate(draws)
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {"estimate": values.mean(0), "std_error": values.std(0, ddof=1)}
    return pd.DataFrame(
        columns | {"lower": lower, "upper": upper, "r_hat": r_hat, "ess": ess}, index
    )


@dataclass(frozen=True)
class Health:
    """How a sampler's run went: its highest R-hat, its least bulk ESS and its divergences."""

    shape: tuple[int, ...]
    r_hat: float
    ess: float
    divergences: int

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        found: Sequence[tuple[Array, Array]],
        statistics: Mapping[str, Array],
    ) -> Health:
        """Judge some results of `convergence`. A constant is left out, unless all are constant."""
        r_hat, ess = np.concatenate(found, axis=1)
        divergences = int(np.sum(statistics.get("diverging", 0)))
        return cls(shape, np.fmax.reduce(r_hat), np.fmin.reduce(ess), divergences)

    @property
    def faults(self) -> list[str]:
        """What is wrong, in words."""
        r_hat, ess, least = self.r_hat, self.ess, _LEAST_ESS_PER_CHAIN * self.shape[0]
        checks = {
            f"R-hat reaches {r_hat:.3f} (wanted under {_MOST_R_HAT})": r_hat < _MOST_R_HAT,
            f"the bulk ESS falls to {ess:.0f} (wanted {least})": ess >= least,
            f"{counted(self.divergences, 'transition')} diverged": not self.divergences,
        }
        return [fault for fault, passed in checks.items() if not passed]

    @property
    def facts(self) -> dict[str, str]:
        """The lines of a fit's summary."""
        return {
            "Sample": f"{counted(self.shape[0], 'chain')} of {self.shape[1]:,} draws",
            "Converged": (
                f"{'no' if self.faults else 'yes'}: R-hat up to {self.r_hat:.3f}, "
                f"bulk ESS from {self.ess:,.0f}, {self.divergences:,} divergent"
            ),
        }

    def warn(self, notes: list[str]) -> None:
        """Warn of any faults."""
        if self.faults:
            warn(
                f"The posterior draws may be unreliable: {'; '.join(self.faults)}. Raise draws and "
                "tune; if that does not help, use a simpler model or more informative priors.",
                SamplingWarning,
                notes,
            )
