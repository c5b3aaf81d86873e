"""`Estimates`: the table that every method returns."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..display import Printable, Summary
from ..errors import InputError, SamplingWarning, check_level, counted, suggestion, warn
from ..files.write import write_table
from ..survey.model import Model, facts_of
from .details import Details
from .intervals import central_quantiles, warn_if_too_few
from .ranking import find_pairs, rank_table
from .record import (
    as_table,
    benchmark_lines,
    unsampled_in_words,
    versions,
    with_meanings,
    with_rules,
)
from .release import CV_LIMITS, check_rules, flagged, with_gain
from .table import KEYS, completed_table, normal_limits, normal_limits_note, read_results

CHECKS = ("level", "dispersion", "shrinkage")
CHECK_COLUMNS = ["indicator", "check", "figure", "verdict", "detail"]
POPULATION_COLUMNS = [
    "column",
    "term",
    "survey",
    "population",
    "std_error",
    "outside",
    "effect",
    "verdict",
]


def verdict_counts(checks: pd.DataFrame) -> str:
    """Return such words as ``'11 pass, 1 fail'``."""
    return ", ".join(
        f"{count} {verdict}" for verdict, count in checks["verdict"].value_counts().items()
    )


class Estimates(Printable):
    """Estimates by domain and indicator, from ``fit.predict``, `direct` or `from_table`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per domain and indicator, with the columns ``domain``, ``indicator``, ``method``,
        ``estimate``, ``rmse``, ``cv``, ``lower``, ``upper``, ``uncertainty``, ``n`` and ``N``.
        A benchmark adds the ``unadjusted`` estimate, and the ``factor`` that moved it.
    level : float or None
        The level of the intervals.
    model : Model or None
        None for a table from elsewhere.
    fit : Fit or None
        The fit that made the estimates, if one did.
    seed : int or None
        Passing it as ``rng`` repeats the result.
    bootstrap : BootstrapCounts or None
    clusters : str or None
        For a model with clusters, what was assumed of the population's.
    benchmarks : pandas.DataFrame or None
        For each ``group`` and ``indicator``, what the ``unadjusted`` estimates added up to, the
        ``target``, the ``factor``, and ``how`` it was applied or why it was not.
    notes : list of str
        The warnings that were raised.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        level: float | None = None,
        model: Model | None = None,
        fit: Any = None,
        seed: int | None = None,
        notes: Sequence[str] = (),
        details: Details | None = None,
    ) -> None:
        self.table = table
        self.level = level
        self.model = model
        self.fit = fit
        self.seed = seed
        self.notes = list(notes)

        self._details = details or Details()
        self.bootstrap = self._details.replication.counts
        self.clusters = self._details.provenance.clusters
        self.benchmarks = self._details.provenance.benchmarks

        # Kept apart, so that sorting or filtering the table cannot mislabel the stored draws.
        self._names = list(table["indicator"].unique())
        self._domains = pd.Index(table["domain"].drop_duplicates(), name="domain")

    @classmethod
    def from_table(cls, frame: Any, method: str | None = None, *, level: float = 0.95) -> Estimates:
        """Take any method's results, so that they can be compared, plotted and reported.

        Parameters
        ----------
        frame : pandas, polars or Arrow table
            A row for each ``domain`` and ``indicator``, in any order, with its ``estimate``. It may
            have ``rmse``, ``lower`` and ``upper``, ``n`` and ``N``. Other columns are kept, and
            ``cv`` is worked out afresh.
        method : str, optional
            The method's name. The default is that in the column ``method``.
        level : float
            The level of the intervals. A table with ``rmse`` and no limits gets normal ones at
            this level, and a note that says so.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import bnerkit as bk, pandas as pd
        >>> frame = pd.DataFrame({"domain": [2, 1], "indicator": "mean", "estimate": [5.0, 4.0]})
        >>> bk.Estimates.from_table(frame, method="mine").wide()["mean"].tolist()
        [4.0, 5.0]
        """
        check_level(level)
        results, notes = read_results(frame, "table"), []
        if method is None and "method" in results and results["method"].nunique() == 1:
            method = str(results["method"].dropna().iloc[0])
        if not isinstance(method, str) or not method:
            raise InputError(
                'The table needs the name of its method, as in from_table(frame, method="sae"). '
                "In bk.compare, pass it as a keyword argument."
            )
        if "rmse" in results and "lower" not in results:
            limits = normal_limits(results["estimate"], results["rmse"], level)
            results["lower"], results["upper"] = limits
            notes.append(normal_limits_note(method, level))
        has_limits = "lower" in results and results["lower"].notna().any()
        table = completed_table(results, method)
        return Estimates(table, level=level if has_limits else None, notes=notes)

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
        sampling error, and either beyond what replicates from the fitted model show or due to the
        population's covariates. ``predict`` then raises a `ModelWarning`.

        Returns
        -------
        pandas.DataFrame
            ``indicator``, ``check``, ``figure``, ``verdict`` and ``detail``. A verdict is ``pass``,
            ``fail`` or ``skipped``.
        """
        if self._details.survey.check is not None:
            return self._details.survey.check.table.copy()
        detail = "No fit made these estimates, so there is nothing to hold them against."
        rows = [
            (name, check, np.nan, "skipped", detail) for name in self._names for check in CHECKS
        ]
        return pd.DataFrame(rows, columns=CHECK_COLUMNS)

    def check_population(self) -> pd.DataFrame:
        """Compare the population's covariates with the survey's, term by term.

        A column is in doubt if it has values outside the survey's range, or if one of its terms
        has a mean that the design does not allow for. It fails if that moves the estimates by half
        a typical error on average or, for values outside the range, moves one area's by a fifth or
        by four typical errors. ``predict`` then raises a `DataWarning`.

        Returns
        -------
        pandas.DataFrame
            A row for each ``column`` and ``term``. ``survey`` is the term's weighted mean,
            ``population`` its mean in the same mix of domains, and ``std_error`` that of their
            difference. The rest describe the column: the population's rows ``outside`` the
            survey's range; the ``effect``, as a fraction of the estimate that is moved; and the
            ``verdict``. Without a fit there are no rows.
        """
        if self._details.survey.check is None:
            return pd.DataFrame(columns=POPULATION_COLUMNS)
        return self._details.survey.check.population.copy()

    def errors(self, indicator: str) -> pd.DataFrame:
        """Return the bootstrap errors (prediction less truth), by replicate and domain.

        Parameters
        ----------
        indicator : str

        Returns
        -------
        pandas.DataFrame
            With ``mse="conditional"``, they are rescaled to each domain's own level. For a Bayesian
            fit, they are the estimate less each posterior draw.
        """
        return pd.DataFrame(
            self._replicated(self._details.replication.errors, indicator), columns=self._domains
        )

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

    def difference(
        self, indicator: str, first: Any, second: Any, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return one domain's or group's value less another's, with its error and interval.

        Their errors are not independent: all share the parameters, and subgroups of one domain
        share its effect. So the difference is taken within each replicate or posterior draw.

        Parameters
        ----------
        indicator : str
        first, second : label or list of labels
            Lists are paired off, and a single label is held against a whole list. A label of
            several columns may be a tuple, such as ``("North", "female")``.
        level : float

        Returns
        -------
        pandas.DataFrame
            A row for each pair: ``first``, ``second``, ``estimate``, ``rmse``, ``lower`` and
            ``upper``. Each interval is for its own pair, and does not allow for making many.
        """
        draws, errors = (
            self._draws_for(indicator, level),
            self._replicated(self._details.replication.errors, indicator),
        )
        one, other = find_pairs(first, second, self._domains)
        estimate = self.wide()[indicator].to_numpy()
        lower, upper = central_quantiles(draws[:, one] - draws[:, other], level)
        return pd.DataFrame(
            {
                "first": self._domains[one],
                "second": self._domains[other],
                "estimate": estimate[one] - estimate[other],
                "rmse": np.sqrt(((errors[:, one] - errors[:, other]) ** 2).mean(0)),
                "lower": lower,
                "upper": upper,
            }
        )

    def ranks(self, indicator: str, *, level: float = 0.95, ascending: bool = True) -> pd.DataFrame:
        """Return each domain's rank, with an interval.

        The domains are ranked in each posterior draw. For the bootstrap, each replicate's errors
        are carried over to the real estimates as for the intervals, and the results are ranked.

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
        draws = self._draws_for(indicator, level)
        return rank_table(draws if ascending else -draws, self._domains, level)

    def release(
        self, *, cv_limits: float | tuple[float, float] = CV_LIMITS, min_n: int = 0
    ) -> pd.DataFrame:
        """Return the table with flags of quality, and the gain over the direct estimates.

        No value is removed. The paper's MSE overstates the CV of a poor area's mean, so predict
        with ``mse="conditional"`` first. A direct error on under 4 degrees of freedom is itself too
        unsure to be flagged ``publish``.

        Parameters
        ----------
        cv_limits : float or (float, float)
            The CVs above which an estimate is flagged ``caution``, and ``suppress``.
        min_n : int
            An area with a smaller sample is flagged ``suppress``.

        Returns
        -------
        pandas.DataFrame
            The columns of ``table``; ``direct`` and ``direct_rmse``; ``gain``, which is the direct
            rmse over the model's; and ``quality`` (``publish``, ``caution`` or ``suppress``) with
            its ``reason``.
        """
        check_rules(cv_limits, min_n)
        direct = self._direct_table()
        return flagged(with_gain(self.table, direct), self._df_by_row(), cv_limits, min_n)

    def metadata(self) -> pd.DataFrame:
        """Return a record of the model, options, warnings, checks, seed and versions.

        Returns
        -------
        pandas.DataFrame
            The columns ``method``, ``section``, ``item`` and ``value``, all text.
        """
        fit = self.fit
        seeds = {"seed": self.seed, "seed of the fit": getattr(fit, "seed", None)}
        sections: dict[str, Mapping[Any, Any]] = {
            "model": facts_of(self.model) if self.model else {},
            "fit": {"Engine": fit._heading} | fit._facts() if fit else {},
            "estimates": self._facts(),
            "indicators": {
                name: meaning for name, (_, meaning) in self._details.provenance.words.items()
            },
            "options": self._details.provenance.options,
            "warnings": dict(enumerate(self._all_notes, 1)) or {"": "none"},
            "checks": {
                f"{row['indicator']}: {row['check']}": f"{row['verdict']}: {row['detail']}"
                for _, row in self.check().iterrows()
                if fit
            }
            | {
                f"population: {row['column']}": row["verdict"]
                for _, row in self.check_population().iterrows()
            },
            "seed": {name: seed for name, seed in seeds.items() if seed is not None},
            "version": dict(versions()),
        }
        return as_table(self.table["method"].iloc[0], sections)

    def to_excel(
        self,
        path: str | os.PathLike[str],
        *,
        cv_limits: float | tuple[float, float] = CV_LIMITS,
        min_n: int = 0,
    ) -> None:
        """Write a workbook with two sheets: ``table``, which is `release`, and `metadata`.

        Parameters
        ----------
        path : str or path-like
            Its name ends in ``.xlsx``.
        cv_limits, min_n
            As in `release`.
        """
        table = self.release(cv_limits=cv_limits, min_n=min_n)
        record = with_rules(self.metadata(), cv_limits, min_n)
        write_table(table, path, metadata=with_meanings(record, table))

    def __getstate__(self) -> dict[str, Any]:
        # The way to the direct estimates holds the user's functions, which may not pickle.
        survey = self._details.survey
        table = survey.direct_table() if survey.direct_table else None
        survey = replace(survey, direct_table=None if table is None else table.copy)
        return vars(self) | {"_details": replace(self._details, survey=survey)}

    def _direct_table(self) -> pd.DataFrame | None:
        """Return the direct estimates of the same areas, if the survey can give any."""
        compute = self._details.survey.direct_table
        if compute is not None:
            return compute()
        return self.table if self._is_direct else None

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {"table": self.table, "level": self.level, "model": self.model, "fit": self.fit}

    @property
    def _is_direct(self) -> bool:
        return self.fit is None and self.table["method"].iloc[0] == "direct"

    @property
    def _all_notes(self) -> list[str]:
        """The warnings of the model, the fit and the prediction, each once."""
        sources = self.model, self.fit, self
        return list(dict.fromkeys(note for x in sources for note in getattr(x, "notes", ())))

    def _df_by_row(self) -> Array:
        """Return the degrees of freedom of each error in the table. A model's are infinite."""
        if self._details.survey.df is None:
            return np.full(len(self.table), np.inf)
        cells = pd.MultiIndex.from_frame(self.table[KEYS])
        return self._details.survey.df.reindex(cells, fill_value=np.inf).to_numpy()

    def _conditional_cv(self, indicator: str) -> pd.Series | None:
        """Return the conditional CV by domain, if the table has the paper's."""
        if self._details.replication.conditional_rmse is None:
            return None
        estimate = self.wide()[indicator].abs()
        return self._details.replication.conditional_rmse[
            :, self._column(indicator)
        ] / estimate.where(estimate > 0)

    def _draws_for(self, indicator: str, level: float) -> Array:
        check_level(level)
        draws = self._spread(indicator)
        warn_if_too_few(len(draws), level, "replicates or draws", "their number")
        if self._details.replication.lacks_penalty:
            warn(
                "Near the boundary, intervals need a second bootstrap, which level=None left out. "
                "These may be far too short. Predict with a level.",
                SamplingWarning,
            )
        return draws

    def _spread(self, indicator: str) -> Array:
        """Return joint draws of the true values, ``(draws, domains)``."""
        return self._replicated(self._details.replication.plausible, indicator)

    def _replicated(self, values: Array | None, indicator: str) -> Array:
        if values is None:
            raise InputError(
                "These estimates have no replicates. Predict with bootstrap=400, or from a "
                "Bayesian fit."
            )
        return values[:, :, self._column(indicator)]

    def _column(self, indicator: str) -> int:
        if indicator not in self._names:
            raise InputError(
                f"There is no indicator {indicator!r}. {suggestion(str(indicator), self._names)}"
            )
        return self._names.index(indicator)

    def _facts(self) -> dict[str, str]:
        method, uncertainty = (", ".join(self.table[c].unique()) for c in ("method", "uncertainty"))
        if counts := self.bootstrap:
            uncertainty += (
                f", {counts.replicates} replicates ({counts.boundary} on the boundary, "
                f"{counts.failed} failed)"
            )
        domains = counted(len(self._domains), "domain")
        indicators = counted(len(self._names), "indicator")
        facts = {
            "Method": method,
            "Uncertainty": uncertainty
            + (f"; {100 * self.level:g}% intervals" if self.level else ""),
            "Size": f"{domains}, {indicators}",
        }
        if self.fit and (unsampled := unsampled_in_words(self.table)):
            facts["Unsampled"] = unsampled
        if self.clusters is not None and not any(self.clusters in note for note in self.notes):
            facts["Clusters"] = self.clusters
        if self._details.survey.check is not None:
            facts["Against the survey"] = verdict_counts(self._details.survey.check.table)
        if self.benchmarks is not None:
            facts |= {
                f"Benchmark of {k}": text for k, text in benchmark_lines(self.benchmarks).items()
            }
        return facts

    def _describe(self) -> Summary:
        shown = self.table.drop(columns=["method", "uncertainty"])
        return Summary.of(
            "Small area estimates", self._facts(), {"Table": shown}, self.notes, most=12
        )
