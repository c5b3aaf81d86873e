"""Direct (Hájek) estimates, which use each domain's own sample and no model."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from ..core.matrices import Array
from ..data.census import Census
from ..data.groups import Groups
from ..data.joining import build_census, survey_as_census
from ..data.model import Model, check_model, survey_of
from ..data.population import Population
from ..errors import DataWarning, InputError, check_level, in_rows, listing, warn
from ..predict.estimates import Estimates, make_table
from ..predict.indicators import Additive, Indicator, Indicators, NonAdditive, resolve_indicators
from ..predict.ready import Gini, Quantile


def direct(
    model: Model,
    population: Population | None = None,
    *,
    indicators: Indicators = None,
    groups: Groups = None,
    level: float = 0.95,
) -> Estimates:
    """Return weighted sample means and ratios, with linearised variances.

    Each estimate is a ratio ``sum(w a) / sum(w b)``, with variance
    ``(1 - f) n / (n - 1) sum(w^2 (a - estimate b)^2) / sum(w b)^2``. Domains are treated as strata
    of independently drawn units, and intervals use Student's t. The error is missing for a single
    unit and for non-additive indicators; the estimate too, for a domain without a sample.

    Parameters
    ----------
    model : Model
        Gives the survey, the responses and the weights.
    population : Population, optional
        Adds the unsampled domains and ``N``. If it is linked, ``f`` is n / N; otherwise 0. If the
        model has no weights, units are weighted by N / n, which matters only in groups.
    indicators, groups, level
        As in `Fit.predict`.

    Returns
    -------
    Estimates
    """
    check_model(model)
    check_level(level)
    notes: list[str] = []
    if population is None:
        census = survey_as_census(model, groups)
    else:
        census = build_census(model, population, groups, notes, with_covariates=False)
    resolved = resolve_indicators(indicators, model, means_only=census.means_only)
    sample = _Sample(model, census)
    sample.warn_of_omissions(model, notes)
    estimate, variance = np.stack([sample.estimate(item) for item in resolved], axis=-1)
    margin = np.where(
        variance == 0, 0, stdtrit(sample.df, (1 + level) / 2)[:, None] * variance**0.5
    )
    limits = (estimate - margin, estimate + margin)
    table = make_table(census, resolved, "direct", "design", estimate, variance**0.5, *limits)
    if population is None:
        table["N"] = np.nan
    return Estimates(table, level=level, model=model, notes=notes)


class _Sample:
    """The sampled units of each area, with their weights."""

    def __init__(self, model: Model, census: Census) -> None:
        weighted = survey_of(model).weights[census.unit_rows] > 0
        rows = census.unit_rows[weighted]
        self._census, self._domain = census, census.unit_domain[weighted]
        self._area = census.area[self._domain]
        self._z = list(survey_of(model).z[rows].T)
        self._n = np.bincount(self._domain, minlength=len(census.area))
        sampled = np.bincount(census.unit_domain, minlength=len(census.area))
        sizes = census.rest + census.linked * sampled
        self._unsampled_share = (sizes - census.linked * self._n) / sizes
        self._weights = survey_of(model).weights[rows]
        if model.weights is None and len(census.labels) < len(census.area):
            self._weights = sizes[self._domain] / self._n[self._domain]
        self.df = np.bincount(census.area, np.maximum(self._n - 1, 0))

    def warn_of_omissions(self, model: Model, notes: list[str]) -> None:
        """Name the units that do not count, and the groups that the sample covers in part."""
        census, rows = self._census, self._census.unit_rows
        if len(self._domain) < len(rows):
            weightless = np.sort(survey_of(model).rows[rows[survey_of(model).weights[rows] == 0]])
            warn(
                f"{model.weights!r} is zero {in_rows(model.data.index[weightless])}. Direct "
                "estimates and their errors leave those units out, though n counts them.",
                DataWarning,
                notes,
            )
        seen, unseen = (np.bincount(census.area, has) > 0 for has in (self._n > 0, self._n == 0))
        if (seen & unseen).any():
            warn(
                f"The groups {listing(census.labels[seen & unseen])} have domains without a "
                "sample. Their direct estimates rest on the sampled domains alone.",
                DataWarning,
                notes,
            )

    def estimate(self, indicator: Indicator) -> Array:
        """Return the estimates and their variances, ``(2, A)``."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if isinstance(indicator, NonAdditive):
                return self._non_additive(indicator)
            if isinstance(indicator, Additive):
                return self._ratio(indicator._of_units(self._z), np.ones(len(self._area)))
            return self._ratio(self._z[0], self._z[0] + self._z[1])

    def _ratio(self, top: Array, bottom: Array) -> Array:
        census, domain, n = self._census, self._domain, self._n
        total = np.bincount(self._area, self._weights * bottom, len(census.labels))
        estimate = np.bincount(self._area, self._weights * top, len(total)) / total
        scores = self._weights * (top - estimate[self._area] * bottom)
        scores -= (np.bincount(domain, scores, len(n)) / n)[domain]
        by_domain = self._unsampled_share * n / (n - 1) * np.bincount(domain, scores**2, len(n))
        by_domain = np.where((n == 0) | (self._unsampled_share == 0), 0, by_domain)
        return np.array([estimate, np.bincount(census.area, by_domain) / total**2])

    def _non_additive(self, indicator: NonAdditive) -> Array:
        census = self._census
        result = np.full((2, len(census.labels)), np.nan)
        edges = np.searchsorted(self._area, np.arange(len(census.labels) + 1))
        for area in np.flatnonzero(np.diff(edges)):
            units = slice(edges[area], edges[area + 1])
            weights = self._weights[units]
            if np.ptp(weights) == 0:
                result[0, area] = indicator._of_domains([z[None, units] for z in self._z])[0]
            elif isinstance(indicator, Quantile | Gini):
                result[0, area] = indicator._of_weighted(
                    self._z[indicator.response][units], weights
                )
            else:
                raise InputError(
                    f"Indicator {indicator.name!r} takes no weights, and they differ within a "
                    "domain. Leave it out of the direct estimates."
                )
        result[1, np.bincount(census.area, self._unsampled_share) == 0] = 0
        return result
