"""`DomainData`: what an estimator works from if it has no law of units."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..census import cell_coding as cells
from ..census.population import Population, source_of
from ..census.term_means import term_means
from ..core.arrays import Array
from ..errors import IndicatorError, InputError, check_level, listing
from ..indicators.indicator import Indicator, Indicators, responses_read
from ..results.details import Details, Provenance, SurveyEvidence
from ..results.estimates import Estimates
from ..results.record import as_text, described
from ..results.table import make_table
from ..survey import frames
from ..survey.keys import factorise_key, number_distinct
from ..survey.model import Model, check_model, survey_of
from ..survey.transforms import Identity, Log
from .estimator import direct_table, pose
from .sample import Sample

_FIGURES = ("estimate", "rmse", "lower", "upper")


class DomainData:
    """A survey and a population, domain by domain, for an estimator of your own to work from.

    The labels are matched, the design is read and the terms are coded as for every other method.
    What is costly is worked out on first use.

    Parameters
    ----------
    model : Model
    population : Population
    indicators, unit_weights, level
        As in `direct`.

    Attributes
    ----------
    domains : pandas.Index
        The population's.
    n, N : pandas.Series
        Their sample and population sizes.
    domain, weights : pandas.Series
        Those of each row of ``model.data``. Without design weights, all are 1.
    notes : list of str
        The warnings that were raised. Add your own, and `estimates` passes them on.
    """

    def __init__(
        self,
        model: Model,
        population: Population,
        *,
        indicators: Indicators = None,
        unit_weights: str | None = None,
        level: float = 0.95,
    ) -> None:
        check_model(model)
        check_level(level)
        source_of(population)
        self.model, self.population, self.level, self.notes = model, population, level, list[str]()
        census, self._chosen = pose(model, population, indicators, None, unit_weights, self.notes)
        self._census, self._unit_weights, self._survey = census, unit_weights, survey_of(model)
        self.domains = census.areas.labels.rename("domain")
        self.n, self.N = (pd.Series(x, self.domains) for x in (census.sample_sizes, census.sizes))

        # A domain that the population lacks keeps the survey's label.
        labels = model.sizes.index.to_numpy(object, copy=True)
        labels[census.slices.survey_domain[census.slices.survey_domain >= 0]] = census.areas.labels[
            census.slices.survey_domain >= 0
        ]
        order, rows = self._survey.data_order, model.data.index
        self.domain = pd.Series(labels[self._survey.regressors.domain[order]], rows).infer_objects()
        self.weights = pd.Series(self._survey.weights[order], rows)

    @cached_property
    def indicators(self) -> pd.DataFrame:
        """By name: the ``kind``, the ``response`` or "" for both, and the ``least`` and ``most``.

        The kind of a ready indicator is the function that makes it, such as ``"gini"``. The range
        supposes that a response which is never negative in the survey never is.
        """
        rows = {item.name: self._describe(item) for item in self._chosen}
        return pd.DataFrame(rows.values(), list(rows), ["kind", "response", "least", "most"])

    @cached_property
    def terms(self) -> pd.DataFrame:
        """The terms of each row of ``model.data``, with the columns ``model.terms``."""
        x = self._survey.x[self._survey.data_order]
        return pd.DataFrame(x, self.model.data.index, self.model.terms)

    @cached_property
    def term_means(self) -> pd.DataFrame:
        """The population's mean of each of them, by domain."""
        means = term_means(self.model, self.population, self._census.areas.labels, self.notes)
        return pd.DataFrame(means, self.domains, self.model.terms)

    @cached_property
    def small_sample(self) -> pd.DataFrame:
        """By domain, the ``factor`` by which a direct variance falls short, and its ``df``.

        A sampling unit with much of a domain's weight draws the mean towards itself, and hides its
        own residual. Both figures suppose that the sampling units vary alike (Bell and McCaffrey
        2002). With equal weights they are 1, and the number of those units less one.
        """
        census, survey = self._census, self._survey
        rows = census.sample.rows[survey.weights[census.sample.rows] > 0]
        area = census.slices.area[census.sample.slice_index[survey.weights[census.sample.rows] > 0]]
        psu, first = number_distinct(area, [survey.design.psu[rows]])
        area, weight, areas = area[first], np.bincount(psu, survey.weights[rows]), len(self.domains)
        share = weight / np.bincount(area, weight)[area]
        count, s2, s3, s4, s5 = (np.bincount(area, share**k, areas) for k in (0, 2, 3, 4, 5))
        # The mean, and half the variance, of the sum of squared weighted residuals.
        mean = s2 - 2 * s3 + s2**2
        spread = s4 * (1 + 4 * s2) - 4 * s5 + s2**4 - 4 * s2**2 * s3 + 2 * s3**2
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = s2 * (count - 1) / count / mean, mean**2 / spread
        # Replicate weights do not show the sampling units.
        is_known = (spread > 1e-12 * s4) & (len(survey.design.factors) == 0)
        values = np.where(is_known, figures, [[1.0], [np.inf]])
        return pd.DataFrame(values.T, self.domains, ["factor", "df"])

    def population_rows(self) -> tuple[pd.DataFrame, pd.Series]:
        """Return the terms and the domain of each row of a population that is a table in memory."""
        source = source_of(self.population)
        if source.table is None or source.counts is None or source.means_only:
            raise InputError(
                "This method needs the population's units or cells, as a table in memory. Read a "
                "file with bk.read_table first. With means alone, use bk.fay_herriot or bk.greg."
            )
        cells.check_portable(self.model)
        # An empty cell may have a level that the survey lacks, and its terms count for nothing.
        x, kept = np.zeros((len(source.table), len(self.model.terms))), source.counts > 0
        covariates = cells.covariates_like_survey(self.model, source.table[kept])
        x[kept] = cells.encode(self.model, covariates)
        codes, labels = factorise_key(source.table, self.model.domain, "population")
        rows = source.table.index
        return pd.DataFrame(x, rows, self.model.terms), pd.Series(labels[codes], rows)

    def direct(self, column: str = "estimate") -> pd.DataFrame:
        """Return a column of the direct estimates' table, by domain and indicator.

        Parameters
        ----------
        column : {"estimate", "rmse", "lower", "upper", "df"}
            ``df`` holds the degrees of freedom of ``rmse``, and is infinite where that is known.
        """
        values = self._direct[column].to_numpy().reshape(len(self.domains), -1)
        return pd.DataFrame(values, self.domains, self.indicators.index, copy=True)

    def unit_values(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return each survey row's part of each indicator's numerator, and of its denominator.

        An indicator is then one total over the other. A mean's denominators are the unit weights,
        or ones. A row that lacks a response that is needed has neither.

        Raises
        ------
        IndicatorError
            For those that are no such ratio, as a quantile or a Gini coefficient is not.
        """
        if refused := [item.name for item in self._chosen if not item._is_ratio_of_sums]:
            raise IndicatorError(
                f"This method is for means over units and their ratios, which {listing(refused)} "
                "is not. Leave that out.",
                refused,
            )
        parts = np.stack([self._parts(item) for item in self._chosen], axis=-1)
        labels = self.model.data.index, self.indicators.index
        top, bottom = (pd.DataFrame(x[self._survey.data_order], *labels) for x in parts)
        return top, bottom

    def weighted_means(self, values: Any) -> pd.DataFrame:
        """Return the design-weighted ``mean`` in each domain, with its ``se`` and ``df``.

        Parameters
        ----------
        values : array-like
            One for each row of ``model.data``. Missing ones are left out.
        """
        values = np.asarray(values, dtype=float)
        if values.shape != self._survey.rows.shape:
            raise InputError(
                f"Give one value for each of the {len(self.model.data):,} survey rows."
            )
        values = values[self._survey.rows]
        sample = Sample(self.model, self._census, None, ~np.isnan(values), self._survey.design)
        values = values[sample.rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = sample.total(sample.weight * values) / sample.total(sample.weight)
            se = np.sqrt(sample.variances.of_ratio(values, np.ones(len(values)), mean))
        columns = {"mean": mean, "se": np.where(sample.whole, 0, se), "df": sample.df}
        return pd.DataFrame(columns, self.domains)

    def estimates(self, method: str, uncertainty: str, figures: dict[str, Any]) -> Estimates:
        """Lay out an estimator's results as every other method's are.

        Parameters
        ----------
        method, uncertainty : str
            What those columns say.
        figures : dict
            For each indicator's name, the arrays by domain of the estimate, its rmse, and its lower
            and upper limits. All but the first may be left off.
        """
        found = np.full((len(_FIGURES), len(self.domains), len(self._chosen)), np.nan)
        for column, item in enumerate(self._chosen):
            found[: len(figures[item.name]), :, column] = figures[item.name]
        options = {"unit_weights": self._unit_weights, "level": self.level}
        provenance = Provenance(
            options=as_text(options, self._chosen),
            words=described(self._chosen, self.model.responses, self._unit_weights),
        )
        return Estimates(
            make_table(self._census, self._chosen, method, uncertainty, *found),
            level=None if np.isnan(found[2]).all() else self.level,
            model=self.model,
            notes=self.notes,
            details=Details(
                provenance=provenance, survey=SurveyEvidence(direct_table=self._direct.copy)
            ),
        )

    @cached_property
    def _direct(self) -> pd.DataFrame:
        given = self.model, self._census, self._chosen, self._unit_weights, self.level
        return direct_table(*given, self.notes)

    def _parts(self, item: Indicator) -> Array:
        survey, weight = self._survey, None
        if self._unit_weights is not None:
            weight = frames.unit_weights(self.model.data, self._unit_weights, "survey")[survey.rows]
        needed = responses_read(item, len(self.model.responses))
        rows = np.flatnonzero(~(np.isnan(survey.z) & needed).any(1))
        parts, weight = (
            np.full((2, len(survey.z)), np.nan),
            None if weight is None else weight[rows],
        )
        placed = item._for_units(self._census.trait_of(rows))
        parts[:, rows] = placed._ratio_parts(list(survey.z[rows].T), weight)
        parts[:, rows] *= 1 if weight is None else weight
        return parts

    def _describe(self, item: Indicator) -> tuple[str, str, float, float]:
        signs = tuple(Identity() if (z < 0).any() else Log() for z in self._survey.z.T)
        least, most = item._value_range(signs, lambda: self._parts(item))
        response = "" if item._response is None else self.model.responses[item._response]
        return item._made_by, response, least, most
