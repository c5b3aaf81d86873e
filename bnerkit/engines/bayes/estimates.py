"""`BayesEstimates`: the common table, and the posterior draws behind it."""

from __future__ import annotations

import numbers

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import rankdata

from ...core.matrices import Array
from ...errors import InputError, SamplingWarning, check_level, listing, warn
from ...predict.batch import spans
from ...predict.estimates import Estimates
from ...predict.indicators import Mean
from ...predict.job import Job
from ..ebp import Prediction
from ..fit import Fit
from .diagnostics import mean_error
from .draws import SAMPLE, storable


class BayesEstimates(Estimates):
    """The result of `BayesFit.predict`: `Estimates`, with the posterior draws.

    See Also
    --------
    Estimates : The table, and the attributes that all methods share.
    """

    def __init__(self, table: pd.DataFrame, draws: Array, *, job: Job, fit: Fit) -> None:
        estimate = table["estimate"].to_numpy().reshape(draws.shape[2:])
        rmse = table["rmse"].to_numpy().reshape(estimate.shape)
        checked = fit._check(job, Prediction("posterior", estimate, rmse, np.empty(0)))
        super().__init__(
            table,
            level=job.options.level,
            model=job.model,
            fit=fit,
            seed=job.seed,
            notes=job.notes,
            errors=(estimate - draws).reshape(-1, *estimate.shape),
            clusters=job.census.assumption,
            checked=checked,
        )
        self._draws, self._too_narrow = draws, job.options.algorithm == "paper"
        self._check_tails([isinstance(item, Mean) for item in job.indicators])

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
        draws = self._spread(indicator)
        above = np.where(np.isnan(draws), np.nan, draws > threshold)
        columns = {"probability": above.mean((0, 1)), "mcse": mean_error(above)}
        return pd.DataFrame(columns, self._domains)

    def ranks(self, indicator: str, *, level: float = 0.95, ascending: bool = True) -> pd.DataFrame:
        """Return each domain's posterior rank, with an interval.

        Parameters
        ----------
        indicator : str
        level : float
        ascending : bool
            Whether rank 1 is the lowest value.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``median``, ``lower`` and ``upper`` of the rank. The interval of a domain
            takes in every rank that it ties for. A domain without an estimate has no rank.
        """
        check_level(level)
        draws = np.concatenate(self._spread(indicator)) * (1 if ascending else -1)
        known = ~np.isnan(draws).any(0)
        first, last = (rankdata(draws[:, known], tie, axis=1) for tie in ("min", "max"))
        middle = (first + last) / 2
        columns = {
            "mean": middle.mean(0),
            "median": np.median(middle, axis=0),
            "lower": np.quantile(first, (1 - level) / 2, axis=0, method="lower"),
            "upper": np.quantile(last, (1 + level) / 2, axis=0, method="higher"),
        }
        return pd.DataFrame(columns, self._domains[known]).reindex(self._domains)

    def _spread(self, indicator: str) -> Array:
        if self._too_narrow:
            raise InputError(
                'Draws made with algorithm="paper" understate the uncertainty. Predict with '
                '"auto" or "simulate".'
            )
        return self._draws[..., self._column(indicator)]
