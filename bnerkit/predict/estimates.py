"""`Estimates`: the table that every method returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..data.census import Census
from ..data.model import Model
from ..display import Printable, Summary
from ..errors import InputError, suggestion
from .indicators import Indicator

CHECKS = ("level", "dispersion", "shrinkage")
CHECK_COLUMNS = ["indicator", "check", "figure", "verdict", "detail"]


@dataclass(frozen=True)
class BootstrapCounts:
    """How the refits of a bootstrap ended.

    Attributes
    ----------
    replicates : int
        The number asked for.
    boundary : int
        Refits with a singular covariance of the domain effects. They are valid, and are used.
    failed : int
        Refits that did not converge. They are left out.
    lifted : bool
        Whether the intervals come from a second run of as many replicates, with the covariance of
        the domain effects lifted away from the boundary. The counts describe the first.
    """

    replicates: int
    boundary: int
    failed: int
    lifted: bool


@dataclass(frozen=True)
class SurveyCheck:
    """The ``table`` of `Estimates.check`, and the survey's values ``(A, indicators)`` behind it."""

    table: pd.DataFrame
    direct: Array
    std_error: Array


def make_table(
    census: Census,
    indicators: Sequence[Indicator],
    method: str,
    uncertainty: str,
    estimate: Array,
    rmse: Array,
    lower: Array,
    upper: Array,
) -> pd.DataFrame:
    """Lay out arrays ``(A, indicators)`` in the columns that all methods share."""
    count = len(indicators)
    whole = census.cells.whole and not (census.sizes % 1).any()
    sizes = census.sizes.astype(np.int64) if whole else census.sizes
    cv = np.divide(rmse, np.abs(estimate), out=np.full(rmse.shape, np.nan), where=estimate != 0)
    table = pd.DataFrame(
        {
            "domain": census.labels.repeat(count),
            "indicator": [indicator.name for indicator in indicators] * len(census.labels),
            "method": method,
            "estimate": estimate.ravel(),
            "rmse": rmse.ravel(),
            "cv": cv.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            "uncertainty": uncertainty,
            "n": census.sample_sizes.repeat(count),
            "N": sizes.repeat(count),
        }
    )
    return with_parts(table, census.parts)


def with_parts(table: pd.DataFrame, parts: pd.DataFrame | None) -> pd.DataFrame:
    """Append the columns that together name each domain, so that the table can be joined back."""
    if parts is None:
        return table
    repeated = parts.iloc[np.arange(len(table)) * len(parts) // len(table)].set_axis(table.index)
    return table.join(repeated.rename(columns=lambda name: name + "_code" * (name in table)))


def verdict_counts(checks: pd.DataFrame) -> str:
    """Return such words as ``'11 pass, 1 fail'``."""
    return ", ".join(
        f"{count} {verdict}" for verdict, count in checks["verdict"].value_counts().items()
    )


class Estimates(Printable):
    """Estimates by domain and indicator, from ``fit.predict`` or `direct`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per domain and indicator, with the columns ``domain``, ``indicator``, ``method``,
        ``estimate``, ``rmse``, ``cv``, ``lower``, ``upper``, ``uncertainty``, ``n`` and ``N``.
    level : float or None
        The level of the intervals.
    model : Model
    fit : Fit or None
        The fit that made the estimates; None for direct ones.
    seed : int or None
        Passing it as ``rng`` repeats the result.
    bootstrap : BootstrapCounts or None
    clusters : str or None
        For a model with clusters, what was assumed of the population's.
    notes : list of str
        The warnings that were raised.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        level: float | None,
        model: Model,
        fit: Any = None,
        seed: int | None = None,
        notes: Sequence[str] = (),
        bootstrap: BootstrapCounts | None = None,
        errors: Array | None = None,
        clusters: str | None = None,
        checked: SurveyCheck | None = None,
    ) -> None:
        self.table, self.level, self.model, self.fit = table, level, model, fit
        self.seed, self.notes, self.bootstrap = seed, list(notes), bootstrap
        self.clusters, self._errors, self._checked = clusters, errors, checked
        # Kept apart, so that sorting or filtering the table cannot mislabel the stored draws.
        self._names = list(table["indicator"].unique())
        self._domains = pd.Index(table["domain"].iloc[:: len(self._names)], name="domain")

    def wide(self, column: str = "estimate") -> pd.DataFrame:
        """Return one column of the table, with a row per domain and a column per indicator.

        Parameters
        ----------
        column : str
            Such as ``"estimate"``, ``"rmse"`` or ``"cv"``.
        """
        if column not in self.table:
            raise InputError(f"There is no column {column!r}. {suggestion(column, self.table)}")
        wide = self.table.pivot(index="domain", columns="indicator", values=column)
        return wide.reindex(index=self._domains, columns=self._names)

    def check(self) -> pd.DataFrame:
        """Hold the estimates against the survey's own values, in three ways for each indicator.

        ``level`` is the model's estimate for all the sampled areas together, over the direct one.
        ``dispersion`` is the mean squared difference of the areas' estimates from their direct
        values, over the sampling variance of those; about 1 or less is right. ``shrinkage`` is the
        slope of the true values on the estimates, as the direct values show it; 1 is right.

        A check fails if the difference is large enough to matter, clear beside the survey's
        sampling error, and beyond what replicates from the fitted model show. ``predict`` then
        raises a `ModelWarning`.

        Returns
        -------
        pandas.DataFrame
            ``indicator``, ``check``, ``figure``, ``verdict`` and ``detail``. A verdict is ``pass``,
            ``fail`` or ``skipped``.
        """
        if self._checked is not None:
            return self._checked.table.copy()
        detail = "These are not a model's estimates, so there is nothing to hold them against."
        rows = [
            (name, check, np.nan, "skipped", detail) for name in self._names for check in CHECKS
        ]
        return pd.DataFrame(rows, columns=CHECK_COLUMNS)

    def errors(self, indicator: str) -> pd.DataFrame:
        """Return the bootstrap errors (prediction less truth), by replicate and domain.

        Parameters
        ----------
        indicator : str

        Returns
        -------
        pandas.DataFrame
            For a Bayesian fit, the estimate less each posterior draw.
        """
        if self._errors is None:
            raise InputError(
                "These estimates have no replicates. Predict with bootstrap=400, or from a "
                "Bayesian fit."
            )
        return pd.DataFrame(self._errors[:, :, self._column(indicator)], columns=self._domains)

    def mse_matrix(self, first: str, second: str) -> pd.DataFrame:
        """Return the 2 x 2 matrix of mean squared errors of two indicators, for each domain.

        Parameters
        ----------
        first, second : str
            Names of indicators.

        Returns
        -------
        pandas.DataFrame
            Indexed by domain and indicator, so that ``.loc[domain]`` is one matrix. For a Bayesian
            fit it is the posterior covariance.
        """
        pair = np.stack([self.errors(first), self.errors(second)], axis=-1)
        matrices = np.einsum("bdi,bdj->dij", pair, pair) / len(pair)
        index = pd.MultiIndex.from_product(
            [self._domains, [first, second]], names=["domain", "indicator"]
        )
        return pd.DataFrame(matrices.reshape(-1, 2), index=index, columns=[first, second])

    def _column(self, indicator: str) -> int:
        if indicator not in self._names:
            raise InputError(
                f"There is no indicator {indicator!r}. {suggestion(str(indicator), self._names)}"
            )
        return self._names.index(indicator)

    def _describe(self) -> Summary:
        method, uncertainty = (", ".join(self.table[c].unique()) for c in ("method", "uncertainty"))
        if counts := self.bootstrap:
            uncertainty += (
                f", {counts.replicates} replicates ({counts.boundary} on the boundary, "
                f"{counts.failed} failed)"
            )
        facts = {
            "Method": method,
            "Uncertainty": uncertainty
            + (f"; {100 * self.level:g}% intervals" if self.level else ""),
            "Size": f"{len(self._domains):,} domains, {len(self._names)} indicators",
        }
        if self.clusters is not None and not any(self.clusters in note for note in self.notes):
            facts["Clusters"] = self.clusters
        if self._checked is not None:
            facts["Against the survey"] = verdict_counts(self._checked.table)
        shown = self.table.drop(columns=["method", "uncertainty"])
        return Summary.of("Small area estimates", facts, {"Table": shown}, self.notes, most=12)
