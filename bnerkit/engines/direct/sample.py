"""The sample as its design made it: weights, strata and clusters, and the variance of a total."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...data import frames
from ...data.census import Census
from ...data.keys import name_of, number_distinct
from ...data.model import Model, survey_of
from ...errors import DataWarning, in_rows, listing, warn


class Sample:
    """The units of A areas that carry weight, sorted by area.

    Clusters are taken as drawn with replacement within strata, as survey programs do by default.
    Without clusters, each unit is one. Only the survey's rows that are marked as ``shown`` count.

    Attributes
    ----------
    area, weight : (m,) ``weight`` is the design weight times the ``unit_weight``.
    z : K arrays (m,)
    rows, trait : (m,) the sorted survey rows, and their traits if any are read.
    n, df : (A,) the units, and the degrees of freedom: clusters less strata, but at least 1.
    correction : (A,) the share of the variance that is left, since the population is finite.
    whole : (A,) whether the area was taken whole.
    lone : (A,) whether a cluster without a peer makes the variance unknown.
    """

    def __init__(
        self, model: Model, census: Census, unit_weights: str | None, shown: Array
    ) -> None:
        survey, self._model, self._census = survey_of(model), model, census
        counted = ((survey.weights > 0) & shown)[census.unit_rows]
        rows, domain = census.unit_rows[counted], census.unit_domain[counted]
        self._by_domain = np.bincount(domain, minlength=len(census.area))
        sizes = census.domain_sizes
        # The design knows whole domains, and a subgroup's part of their samples is left to chance.
        is_whole = census.linked & (sizes == self._by_domain)
        sizes, self._by_domain = census.of_whole(sizes), census.of_whole(self._by_domain)
        unsampled_share = ~is_whole * (sizes - census.linked * self._by_domain) / sizes

        weight, self.unit_weight = survey.weights[rows], None
        if model.weights is None and len(census.labels) < len(census.area):
            weight = sizes[domain] / self._by_domain[domain]
        # In an area that was taken whole, each unit stands for itself alone.
        self.whole = np.bincount(census.area, unsampled_share) == 0
        weight = np.where(self.whole[census.area[domain]], 1.0, weight)
        if unit_weights is not None:
            self.unit_weight = frames.unit_weights(model.data, unit_weights, "survey")[survey.rows][
                rows
            ]
            weight = weight * self.unit_weight
        self.area, self.weight, self.z = census.area[domain], weight, list(survey.z[rows].T)
        self.rows, self.trait = rows, census.trait_of(rows)
        self.n = self.total(np.ones(len(rows)))
        self.clustered = model.cluster is not None

        # Every cluster of a stratum counts, whether or not it has units in an area.
        stratum = survey.strata
        draw = survey.sampling_units
        cluster, first = number_distinct(stratum, [draw])
        drawn = np.bincount(stratum[first], np.bincount(cluster, survey.weights) > 0)
        # A piece is a cluster's part of an area, and a cell is a stratum's part.
        self._piece, first = number_distinct(self.area, [cluster[rows]])
        self._cell, head = number_distinct(self.area[first], [stratum[rows][first]])
        unit = first[head]
        self._cell_area, self._drawn = self.area[unit], drawn[stratum[rows][unit]]
        self._present = np.bincount(self._cell)

        # The population's sizes say what share was drawn only of units, and only by domain.
        by_domain = not self.clustered and _alike(stratum, survey.regressors.domain)
        left = unsampled_share if by_domain else 1.0 * (unsampled_share > 0)
        self._left = np.bincount(self._cell[self._piece], left[domain]) / np.bincount(
            self._cell[self._piece]
        )
        with np.errstate(invalid="ignore"):
            self.correction = self.total(weight**2 * left[domain]) / self.total(weight**2)
        areas = len(census.labels)
        pieces = np.bincount(self._cell_area, self._present, areas)
        alone = np.bincount(self._cell_area, (self._drawn == 1) & (self._left > 0), areas) > 0
        carrying = np.bincount(self.area[first], np.bincount(self._piece, weight) > 0, areas)
        self.lone = (alone | (carrying == 1)) & ~self.whole
        self.df = np.maximum(pieces - np.bincount(self._cell_area, minlength=areas), 1)

    def total(self, values: Array) -> Array:
        """Sum by area."""
        return np.bincount(self.area, values, len(self._census.labels))

    def units_by_area(self) -> list[tuple[int, slice]]:
        """List the areas that have weight, each with its units."""
        edges = np.searchsorted(self.area, np.arange(len(self.n) + 1))
        areas = np.flatnonzero(self.total(self.weight)).tolist()
        return [(area, slice(edges[area], edges[area + 1])) for area in areas]

    def variance(self, influence: Array) -> Array:
        """Return the variance of estimates that each unit moves by its weight x ``influence``."""
        totals = np.bincount(self._piece, self.weight * influence)
        mean = np.bincount(self._cell, totals) / self._drawn
        squares = np.bincount(self._cell, (totals - mean[self._cell]) ** 2)
        squares += (self._drawn - self._present) * mean**2
        by_cell = self._left * self._drawn / np.maximum(self._drawn - 1, 1) * squares
        variance = np.bincount(self._cell_area, by_cell, len(self.n))
        return np.where(self.lone | (self.n == 0), np.nan, variance)

    def warn_of_omissions(self, notes: list[str], *, as_targets: bool = False) -> None:
        """Name the units that do not count, the areas covered badly, and any missing errors."""
        model, census = self._model, self._census
        survey, rows = survey_of(model), census.unit_rows
        if not survey.weights[rows].all():
            weightless = np.sort(survey.rows[rows[survey.weights[rows] == 0]])
            warn(
                f"{model.weights!r} is zero {in_rows(model.data.index[weightless])}. Direct "
                "estimates and their errors leave those units out, though n counts them.",
                DataWarning,
                notes,
            )
        if (partial := (self.n > 0) & (np.bincount(census.area, self._by_domain == 0) > 0)).any():
            names = listing(census.labels[partial])
            of_groups = (
                f"The groups {names} have domains without a sample. Their direct estimates rest "
                "on the sampled domains alone."
            )
            of_targets = (
                f"The benchmark{f' of {names}' * (len(partial) > 1)} moves domains without a "
                "sample too. That is right if the design weights make the sampled domains stand "
                "for them, as when domains are left out by chance. If not, give known values."
            )
            warn(of_targets if as_targets else of_groups, DataWarning, notes)
        if (
            not as_targets
            and self.lone.any()
            and (model.cluster is not None or model.strata is not None)
        ):
            drawn = "unit" if model.cluster is None else f"cluster ({name_of(model.cluster)!r})"
            warn(
                f"The direct errors of {listing(census.labels[self.lone])} are missing: a lone "
                f"{drawn} is all that was sampled there, or in one of its strata, and one cannot "
                "show a variance. Merge such a stratum with a similar one (strata=), or estimate "
                "for larger areas.",
                DataWarning,
                notes,
            )


def _alike(one: Array, other: Array) -> bool:
    """Say whether two codings, each numbered from 0, group the rows in the same way."""
    return one.max() == other.max() == number_distinct(one, [other])[0].max()
