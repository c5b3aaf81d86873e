"""Judging a sampler's run: R-hat, effective sample sizes (ESS) and Monte Carlo errors.

ArviZ computes all three, as in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). This module
applies them to many quantities, and turns the result into a fit's warning and summary.

Draws have the shape ``(C, S, m)``: C chains, S draws in each, and m quantities.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from ..core.arrays import Array
from ..errors import SamplingWarning, check_level, counted, warn
from ..settings import ALONE
from .environment import quietly

# The limits that Vehtari et al. (2021) recommend.
_MOST_R_HAT = 1.01
_LEAST_ESS_PER_CHAIN = 100


class Convergence(NamedTuple):
    """The rank-normalised split R-hat and the bulk ESS of m quantities, ``(m,)`` each."""

    r_hat: Array
    ess: Array


def convergence(draws: Array) -> Convergence:
    """Return the R-hat and bulk ESS of each quantity. A quantity that never moves gets NaN.

    The results are those of ``arviz.rhat`` and ``arviz.ess`` with their default methods. Those
    would rank the same draws separately, which doubles the time, and give no R-hat for a single
    chain. So the chains are split and ranked here, and ArviZ takes them as they are ("identity").
    """
    r_hat = np.full(draws.shape[-1], np.nan)
    ess = np.full(draws.shape[-1], np.nan)
    with _arviz() as az, np.errstate(all="ignore"):  # a chain that is stuck has no variance
        for quantity in _moving_quantities(draws):
            halves = _split_chains(draws[..., quantity])
            bulk = _normal_scores(halves)
            # Distances from the median reveal chains that differ only in their spread.
            tails = _normal_scores(np.abs(halves - np.median(halves)))
            bulk_r_hat = az.rhat(bulk, method="identity")
            tail_r_hat = az.rhat(tails, method="identity")
            r_hat[quantity] = np.fmax(bulk_r_hat, tail_r_hat)
            ess[quantity] = az.ess(bulk, method="identity")
    return Convergence(r_hat, ess)


def convergence_by_variable(variables: Sequence[Array]) -> list[Convergence]:
    """Apply `convergence` to every entry of several variables, each of shape ``(C, S, ...)``."""
    results = []
    for draws in variables:
        chains, length = draws.shape[:2]
        results.append(convergence(draws.reshape(chains, length, -1)))
    return results


def mean_error(draws: Array) -> Array:
    """Return the Monte Carlo standard error of each quantity's mean, sd / sqrt(ESS).

    It is zero for a quantity that never moves, and NaN for one with a draw that is not finite.
    """
    is_constant = np.ptp(draws, axis=(0, 1)) == 0
    errors = np.where(is_constant, 0.0, np.nan)
    with _arviz() as az:
        for quantity in _moving_quantities(draws):
            errors[quantity] = az.mcse(draws[..., quantity])
    return errors


def _moving_quantities(draws: Array) -> Array:
    """Return the positions of the quantities whose draws are all finite, and not all equal."""
    ranges = np.ptp(draws, axis=(0, 1))
    return np.flatnonzero(np.isfinite(ranges) & (ranges > 0))


def _split_chains(chains: Array) -> Array:
    """Treat each half of the chains ``(C, S)`` as a chain, so that a drift shows in R-hat."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(values: Array) -> Array:
    """Replace each of n values by the normal quantile of (rank - 3/8) / (n + 1/4): Blom's score.

    R-hat and ESS are computed on these, so that they also work for draws with heavy tails.
    """
    ranks = rankdata(values).reshape(values.shape)
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


@cache
def _import_arviz() -> ModuleType:
    """Import ArviZ on first use. `libraries` would import PyMC too, which most fits do not need."""
    with quietly():
        import arviz

    return arviz


@contextmanager
def _arviz() -> Iterator[ModuleType]:
    """Yield ArviZ, with its use of numba switched off for the block.

    ArviZ 0.23 would compile its variance function in every process, which takes longer than the
    diagnostics themselves. ArviZ 1 has no such switch.
    """
    az = _import_arviz()
    if not az.__version__.startswith("0."):
        yield az
        return
    # A lock, since the switch is shared by all threads.
    with ALONE:
        used_numba = az.Numba.numba_flag
        az.Numba.disable_numba()
        try:
            yield az
        finally:
            az.Numba.numba_flag = used_numba


def posterior_table(
    draws: Array, r_hat: Array, ess: Array, index: pd.Index, level: float
) -> pd.DataFrame:
    """Summarise draws ``(C, S, m)`` by their means, sds and central intervals, a row for each."""
    check_level(level)
    pooled = np.concatenate(draws)
    lower, upper = np.quantile(pooled, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "estimate": pooled.mean(axis=0),
        "std_error": pooled.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "r_hat": r_hat,
        "ess": ess,
    }
    return pd.DataFrame(columns, index)


@dataclass(frozen=True)
class Health:
    """How a sampler's run went.

    Attributes
    ----------
    shape : the number of chains, and of draws in each.
    r_hat, ess : the highest R-hat and the lowest bulk ESS of any quantity.
    divergences : the number of transitions of NUTS that diverged.
    """

    shape: tuple[int, ...]
    r_hat: float
    ess: float
    divergences: int

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        results: Sequence[Convergence],
        statistics: Mapping[str, Array],
    ) -> Health:
        """Keep the worst of some results of `convergence`, and count the divergences."""
        r_hats = np.concatenate([result.r_hat for result in results])
        effective_sizes = np.concatenate([result.ess for result in results])
        # fmax and fmin skip NaN, so a constant is left out, unless all quantities are constant.
        return cls(
            shape,
            r_hat=np.fmax.reduce(r_hats),
            ess=np.fmin.reduce(effective_sizes),
            divergences=int(np.sum(statistics.get("diverging", 0))),
        )

    @property
    def faults(self) -> list[str]:
        """What is wrong, in words. An R-hat or ESS of NaN counts as a fault."""
        least_ess = _LEAST_ESS_PER_CHAIN * self.shape[0]
        faults = []
        if not self.r_hat < _MOST_R_HAT:
            faults.append(f"R-hat reaches {self.r_hat:.3f} (wanted under {_MOST_R_HAT})")
        if not self.ess >= least_ess:
            faults.append(f"the bulk ESS falls to {self.ess:.0f} (wanted {least_ess})")
        if self.divergences:
            faults.append(f"{counted(self.divergences, 'transition')} diverged")
        return faults

    @property
    def facts(self) -> dict[str, str]:
        """The lines about sampling in a fit's summary, by their headings."""
        verdict = "no" if self.faults else "yes"
        return {
            "Sample": f"{counted(self.shape[0], 'chain')} of {self.shape[1]:,} draws",
            "Converged": (
                f"{verdict}: R-hat up to {self.r_hat:.3f}, "
                f"bulk ESS from {self.ess:,.0f}, {self.divergences:,} divergent"
            ),
        }

    def warn(self, notes: list[str]) -> None:
        """Warn of any faults, and add the warning to a fit's ``notes``."""
        if self.faults:
            warn(
                f"The posterior draws may be unreliable: {'; '.join(self.faults)}. Raise draws and "
                "tune; if that does not help, use a simpler model or more informative priors.",
                SamplingWarning,
                notes,
            )
