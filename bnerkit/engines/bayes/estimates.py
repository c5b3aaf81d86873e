"""`BayesEstimates`: the common table, and the posterior draws behind it."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.matrices import Array
from ...errors import InputError, SamplingWarning, listing, warn
from ...predict.batch import spans
from ...predict.estimates import Estimates
from ...predict.indicators import Mean
from ...predict.intervals import central_quantiles, warn_if_too_few
from ...predict.job import Job
from ...predict.predictor import mean_and_variance
from ...running import stream
from ..benchmarks.benchmark import Benchmark
from ..benchmarks.posterior import benchmarked_draws
from ..prediction import Prediction
from .diagnostics import mean_error
from .draws import SAMPLE, storable


def summarise_draws(job: Job, draws: Array, benchmark: Benchmark | None) -> Prediction:
    """Turn posterior draws ``(S, A, indicators)`` into estimates, benchmarked if that is asked."""
    (mean, variance), move = mean_and_variance(draws), None
    estimate, spread = mean, np.sqrt(variance)
    if benchmark is not None:
        move = benchmark.of_estimates(mean)
        estimate, draws = move(mean), benchmarked_draws(benchmark, draws, move, stream(job.seed, 6))
        variance = mean_and_variance(draws)[1]
    warn_if_too_few(len(draws), job.options.level, "draws", "the fit's draws", job.notes)
    rmse, limits = np.sqrt(variance), central_quantiles(draws, job.options.level)
    if job.options.algorithm == "paper":
        rmse, spread, limits = (np.full_like(own, np.nan) for own in (rmse, spread, limits))
    return Prediction(
        "posterior",
        mean,
        rmse,
        limits,
        errors=estimate - draws,
        spread=spread,
        plausible=draws,
        adjustment=move,
    )


class BayesEstimates(Estimates):
    """The result of `BayesFit.predict`: `Estimates`, with the posterior draws.

    See Also
    --------
    Estimates : The table, and the attributes that all methods share.
    """

    def __init__(self, table: pd.DataFrame, draws: Array, *, job: Job, **parts: Any) -> None:
        super().__init__(table, plausible=draws.reshape(-1, *draws.shape[2:]), **parts)
        self._draws, self._too_narrow = draws, job.options.algorithm == "paper"
        self._check_tails([isinstance(item, Mean) for item in job.indicators[: job.asked]])

    def _check_tails(self, is_mean: list[bool]) -> None:
        """Warn where one draw makes a tenth of a mean, as exp of a heavy tail can."""
        sizes = np.abs(self._draws[..., is_mean])
        share = max(0.1, 20 / (sizes.shape[0] * sizes.shape[1]))
        erratic = ~(sizes.max((0, 1)) <= share * sizes.sum((0, 1))).all(1)
        if erratic.any():
            warn(
                f"Single draws dominate the posterior means of domains "
                f"{listing(self._domains[erratic])}, so their estimate and rmse are erratic. The "
                "intervals and ratios still hold. Use the median of the draws, or a lighter "
                "tail, as in bk.Priors(sigma_u=bk.HalfT(scale, df=math.inf)).",
                SamplingWarning,
                self.notes,
            )

    @property
    def draws(self) -> xr.DataArray:
        """A copy of the draws, with the dimensions chain, draw, domain and indicator.

        So that netCDF can hold them, domain labels other than numbers become text.
        """
        labels = [*map(np.arange, self._draws.shape[:2]), storable(self._domains), self._names]
        dims = (*SAMPLE, "domain", "indicator")
        return xr.DataArray(self._draws.copy(), dict(zip(dims, labels, strict=True)), dims, "value")

    def mcse(self) -> pd.DataFrame:
        """Return the Monte Carlo standard error of each estimate, laid out as `wide` is.

        It allows for the autocorrelation of the chains.
        """
        flat = self._draws.reshape(*self._draws.shape[:2], -1)
        errors = np.concatenate([mean_error(flat[..., s]) for s in spans(flat.shape[-1], 500)])
        columns = pd.Index(self._names, name="indicator")
        return pd.DataFrame(errors.reshape(len(self._domains), -1), self._domains, columns)

    def exceedance(self, indicator: str, threshold: float) -> pd.DataFrame:
        """Return the posterior probability that an indicator is above a threshold, by domain.

        Parameters
        ----------
        indicator : str
        threshold : float
            Ratios are fractions, so 40% is 0.4.

        Returns
        -------
        pandas.DataFrame
            The columns ``probability`` and ``mcse``.
        """
        if not isinstance(threshold, numbers.Real) or np.isnan(float(threshold)):
            raise InputError(f"threshold must be one number, such as 0.4, not {threshold!r}.")
        draws = self._spread(indicator).reshape(self._draws.shape[:3])
        above = np.where(np.isnan(draws), np.nan, draws > threshold)
        columns = {"probability": above.mean((0, 1)), "mcse": mean_error(above)}
        return pd.DataFrame(columns, self._domains)

    def _spread(self, indicator: str) -> Array:
        if self._too_narrow:
            raise InputError(
                'Draws made with algorithm="paper" understate the uncertainty. Predict with '
                '"auto" or "simulate".'
            )
        return super()._spread(indicator)
