"""The sample as its design made it, cut into areas, and what it cannot say of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..census.census import Census
from ..core.arrays import Array
from ..errors import DataWarning, in_rows, listing, warn
from ..survey import frames
from ..survey.design import Design
from ..survey.keys import name_of, number_distinct
from ..survey.model import Model, survey_of
from .variances import Linearised, Replicated, Variances

# By the cause in `Variances.unknown`.
_WHY_UNKNOWN = {
    "area": "a lone {drawn} is all that was sampled in each, and one cannot show a variance. "
    "Estimate for larger areas (groups=), or take the errors from a model.",
    "stratum": "a lone {drawn} is all that was sampled in one of their strata, and one cannot show "
    "a variance. {merge} If it was taken with certainty, mark it in a column and name that in "
    "certainty= (--certainty).",
    "certain": "every {drawn} in them was taken with certainty, and adds no variance. Estimate for "
    "larger areas (groups=), or take the errors from a model.",
}


class Sample:
    """The units of A areas that carry weight, sorted by area.

    Only the survey's rows that are marked as ``shown`` count.

    Attributes
    ----------
    area, weight : (m,) ``weight`` is the design weight times the ``unit_weight``.
    z : K arrays (m,)
    rows, trait : (m,) the sorted survey rows, and their traits if any are read.
    n : (A,) the units.
    correction : (A,) the share of the variance that is left, since the population is finite.
    whole : (A,) whether the area was taken whole.
    """

    def __init__(
        self, model: Model, census: Census, unit_weights: str | None, shown: Array, design: Design
    ) -> None:
        survey, self._model, self._census, self._design = survey_of(model), model, census, design
        counted = ((survey.weights > 0) & shown)[census.sample.rows]
        rows, domain = census.sample.rows[counted], census.sample.slice_index[counted]
        self._by_domain = np.bincount(domain, minlength=census.slice_count)
        sizes = census.slice_sizes
        # The design knows whole domains, and a subgroup's part of their samples is left to chance.
        is_whole = census.sample.linked & (sizes == self._by_domain)
        sizes, self._by_domain = (
            census.slices.domain_totals(sizes),
            census.slices.domain_totals(self._by_domain),
        )
        unsampled_share = ~is_whole * (sizes - census.sample.linked * self._by_domain) / sizes
        weight, self.unit_weight = survey.weights[rows], None
        if model.weights is None and census.area_count < census.slice_count:
            weight = sizes[domain] / self._by_domain[domain]
        # In an area that was taken whole, each unit stands for itself alone.
        self.whole = np.bincount(census.slices.area, unsampled_share) == 0
        weight = np.where(self.whole[census.slices.area[domain]], 1.0, weight)
        if unit_weights is not None:
            of_rows = frames.unit_weights(model.data, unit_weights, "survey")
            self.unit_weight = of_rows[survey.rows[rows]]
            weight = weight * self.unit_weight
        self.area, self.weight, self.z = census.slices.area[domain], weight, list(survey.z[rows].T)
        self.rows, self.trait = rows, census.trait_of(rows)
        self.n = self.total(np.ones(len(rows)))
        # Replicate weights may hide clusters.
        self.clustered = model.cluster is not None or bool(len(design.factors))
        # The population's sizes say what share was drawn only of units, and only by domain.
        by_domain = not self.clustered and _alike(design.stratum, survey.regressors.domain)
        self._left = (unsampled_share if by_domain else 1.0 * (unsampled_share > 0))[domain]
        with np.errstate(invalid="ignore"):
            self.correction = self.total(weight**2 * self._left) / self.total(weight**2)

    @cached_property
    def variances(self) -> Variances:
        """The way to the variances that the design asks for."""
        design, units = self._design, (self.area, self.weight, len(self.n))
        if not len(design.factors):
            return Linearised(*units, design, self.rows, self._left)
        main = survey_of(self._model).weights[self.rows, None]
        return Replicated(*units, design.replicates[self.rows] / main, design.factors)

    @property
    def df(self) -> Array:
        """Each area's degrees of freedom."""
        return self.variances.df

    def total(self, values: Array) -> Array:
        """Sum by area."""
        return np.bincount(self.area, values, self._census.area_count)

    def units_by_area(self) -> list[tuple[int, slice]]:
        """List the areas that have weight, each with its units."""
        edges = np.searchsorted(self.area, np.arange(len(self.n) + 1))
        areas = np.flatnonzero(self.total(self.weight)).tolist()
        return [(area, slice(edges[area], edges[area + 1])) for area in areas]

    def warn_of_omissions(self, notes: list[str], *, as_targets: bool = False) -> None:
        """Name the units that do not count, and the areas that are covered badly."""
        model, census = self._model, self._census
        survey, rows = survey_of(model), census.sample.rows
        if not survey.weights[rows].all():
            weightless = np.sort(survey.rows[rows[survey.weights[rows] == 0]])
            warn(
                f"{model.weights!r} is zero {in_rows(model.data.index[weightless])}. Direct "
                "estimates leave those units out, though n counts them.",
                DataWarning,
                notes,
            )
        if (
            partial := (self.n > 0) & (np.bincount(census.slices.area, self._by_domain == 0) > 0)
        ).any():
            names = listing(census.areas.labels[partial])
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

    def warn_of_missing_errors(self, notes: list[str]) -> None:
        """Say why a named design leaves some errors unknown, and what would help."""
        model, labels, variances = self._model, self._census.areas.labels, self.variances
        if not (self.clustered or model.strata is not None or model.certainty is not None):
            return
        drawn = "sampling unit" if self.clustered else "unit"
        words = {
            "drawn": drawn if model.cluster is None else f"cluster ({name_of(model.cluster)!r})",
            "merge": "Merge that stratum with a similar one."
            if model.strata is not None
            else "The strata are the domains, so name larger ones in strata= (--strata).",
        }
        for cause, areas in variances.unknown.items():
            if (areas := areas & ~self.whole).any():
                why = _WHY_UNKNOWN[cause].format(**words)
                message = f"The direct errors of {listing(labels[areas])} are missing: {why}"
                warn(message, DataWarning, notes)
        if isinstance(variances, Replicated):
            thin = variances.empty.any(0) & (self.n > 0) & ~variances.unknown["area"] & ~self.whole
            if thin.any():
                warn(
                    f"Some replicates give no weight to {listing(labels[thin])}, and are left out "
                    "there, so those direct errors are too small. Estimate for larger areas "
                    "(groups=).",
                    DataWarning,
                    notes,
                )


def _alike(one: Array, other: Array) -> bool:
    """Say whether two codings, each numbered from 0, group the rows in the same way."""
    return one.max() == other.max() == number_distinct(one, [other])[0].max()
