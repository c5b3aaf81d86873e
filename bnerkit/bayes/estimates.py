"""Posterior draws of the indicators, and `BayesEstimates`: the common table, with those draws."""

from __future__ import annotations

import numbers
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Array, spans
from ..core.noise import Streams
from ..errors import InputError, SamplingWarning, listing, warn
from ..predict.draws import Drawn, mean_and_variance
from ..predict.inference import Laws
from ..predict.problem import Problem
from ..predict.routes import Route
from ..results.estimates import Estimates
from ..results.intervals import central_quantiles, warn_if_too_few
from ..running import run_tasks, stream
from ..uncertainty.benchmarks.benchmark import Benchmark
from ..uncertainty.joint import whole_population
from ..uncertainty.prediction import Prediction
from .diagnostics import mean_error
from .draws import SAMPLE, storable

_FAR = 5  # times the size that nine draws in ten stay under


def draw_posterior(problem: Problem) -> Array:
    """Draw the population once for each posterior draw: ``(S, A, indicators)``."""
    census, options, count = problem.census, problem.options, len(problem.inference)
    route = whole_population(problem, problem.predictor(), anchored=True)
    problem.check_cost(count * route.units, "fit with fewer draws or chains")
    work = route.work + len(census.cells) + 20 * census.effect_count + len(census.sample.rows)
    size = int(np.clip(2e7 // work, 1, 500))
    tasks = [(rows.start, problem.inference.take(rows)) for rows in spans(count, size)]
    draw = partial(_draw, route, problem.seed)
    blocks = run_tasks(
        draw, tasks, n_jobs=options.n_jobs, progress=options.progress, label="Predicting"
    )
    return Drawn.joined(blocks).finished()


def _draw(route: Route, seed: int, task: tuple[int, Laws]) -> Drawn:
    start, inference = task
    return route.draw_with_excess(inference.batch(route.census), Streams([stream(seed, 2, start)]))


def summarise_draws(problem: Problem, draws: Array, benchmark: Benchmark) -> Prediction:
    """Turn posterior draws ``(S, A, indicators)`` into estimates."""
    mean, variance = mean_and_variance(draws)
    move, spread = benchmark.of_estimates(mean), np.sqrt(variance)
    draws = benchmark.of_draws(draws, move, stream(problem.seed, 6))
    warn_if_too_few(len(draws), problem.options.level, "draws", "the fit's draws", problem.notes)
    rmse = np.sqrt(mean_and_variance(draws)[1])
    limits = central_quantiles(draws, problem.options.level)
    if problem.options.algorithm == "paper":
        rmse, spread, limits = (np.full_like(values, np.nan) for values in (rmse, spread, limits))
    errors = move(mean) - draws
    return Prediction("posterior", mean, rmse, limits, spread, move, errors=errors, plausible=draws)


class BayesEstimates(Estimates):
    """What a Bayesian fit predicts: `Estimates`, with the posterior draws.

    See Also
    --------
    Estimates : The table, and the attributes that all methods share.
    """

    def __init__(
        self,
        estimates: Estimates,
        chains_and_draws: tuple[int, int],
        problem: Problem,
        *,
        is_any_model: bool = False,
    ) -> None:
        super().__init__(
            estimates.table,
            level=estimates.level,
            model=estimates.model,
            fit=estimates.fit,
            seed=estimates.seed,
            notes=estimates.notes,
            details=estimates._details,
        )
        all_draws = self._details.replication.plausible
        assert all_draws is not None
        self._draws = all_draws.reshape(*chains_and_draws, *all_draws.shape[1:])
        self._too_narrow = problem.options.algorithm == "paper"
        asked = problem.indicators[: problem.asked]
        if is_any_model:
            self._check_wild_draws([x._may_be_missing for x in asked])
        else:
            self._check_tails([x._averaged_response is not None for x in asked])

    def _check_wild_draws(self, is_ratio: list[bool]) -> None:
        """Warn where a draw is not finite, or a far one makes half of an estimate's variance."""
        draws = np.concatenate(self._draws)
        with np.errstate(all="ignore"):
            squares, usual = (draws - np.median(draws, 0)) ** 2, np.quantile(abs(draws), 0.9, 0)
            is_far = (abs(draws).max(0) > _FAR * usual) & (usual > 0)
            wild = (is_far & (squares.max(0) > squares.sum(0) / 2)) | ~np.isfinite(squares).all(0)
        wild &= ~(np.isnan(draws).all(0) & is_ratio)  # those have a warning of their own
        if wild.any():
            warn(
                f"Single draws dominate {listing(np.array(self._names)[wild.any(0)])} in "
                f"{listing(self._domains[wild.any(1)])}, so the estimate and rmse are erratic "
                "there. Under a log, a heavy tail or a wide scale can leave the model without a "
                "finite mean. Use a lighter tail or narrower priors, or bound the law, as "
                "pm.Censored does.",
                SamplingWarning,
                self.notes,
            )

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
