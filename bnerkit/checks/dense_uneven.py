"""Hands a survey with missing halves, zeros or scales by domain to the plain twins, whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.matrices import Array
from ..data.survey import Survey
from ..engines.weights import Weighted
from . import plain_likelihood as plain
from .dense import DenseSurvey
from .plain_likelihood import Domain
from .plain_uneven import masses, plain_scales, shown_part

_MOST_WORK = 2e10  # the sum of the cubes of the domains' sample sizes


def dense_survey(survey: Survey, covs: Array) -> DenseSurvey:
    """Return the survey as the plain twins take it."""
    if not survey.is_uneven:
        return DenseSurvey.of(survey, covs)
    dense = DenseUneven.of(survey, covs)
    assert isinstance(dense, DenseUneven)
    return replace(dense, scaled=survey.scaled)


@dataclass(frozen=True)
class DenseUneven(DenseSurvey):
    """A `DenseSurvey` whose y may hold NaN. If ``scaled``, domains have scales of their own."""

    scaled: bool = False

    @cached_property
    def obstacle(self) -> str:
        """Say why the plain likelihood cannot be computed; nothing if it can."""
        if (np.diff(self._edges) ** 3.0).sum() > _MOST_WORK:
            return "the domains are too large for full matrices"
        return super().obstacle

    @cached_property
    def scales(self) -> tuple[Array, Array, Array]:
        """The result of `plain_scales`; all are 1 unless ``scaled``."""
        domains, size = len(self._edges) - 1, self.y.shape[1]
        if not self.scaled:
            return (
                np.zeros((domains + 1, size)),
                np.zeros((domains + 1, size, size)),
                np.ones((domains, size)),
            )
        x = [self.x[:, self.owner == k] for k in range(size)]
        return plain_scales(x, self.y, self.levels[0], self.levels[-1])

    @cached_property
    def _all_domains(self) -> tuple[list[Domain], list[Array], int]:
        domains, y = zip(*map(self._shown, range(len(self._edges) - 1)), strict=True)
        return list(domains), list(y), 0

    def _shown(self, domain: int, weighted: Weighted = False) -> tuple[Domain, Array]:
        """Return a domain's model and responses. Weights divide its variances."""
        rows, terms, size = self.rows_of(domain), len(self.owner), len(self.scale)
        table = self._orthonormal[0][rows]
        whole, y = self._stack(table[:, :terms], self._members(rows)), table[:, terms:]
        if weighted:
            weights = self.weights[rows] * ~np.isnan(y).all(1)
            mass, power = masses(weights, self.levels[-1, rows])
            factor = 1.0 if weighted is True or not mass.any() else weights.sum() / mass.sum()
            of_effects = np.r_[1, power][: len(whole.Vu) // size].repeat(size)
            of_errors = np.where(mass > 0, mass, 1).repeat(size)
            whole = whole._replace(
                Vu=whole.Vu / of_effects / factor, Ve=whole.Ve / of_errors / factor
            )
        return shown_part(whole, y.ravel(), self.scales[2][domain])

    def _weighted_fit(self, weighted: Weighted) -> tuple[Array, Array]:
        true, y, _ = self._all_domains
        working = [self._shown(d, weighted)[0] for d in range(len(true))]
        delta, bread = plain.gls(working, y)
        pulls = [np.linalg.solve(d.V, d.X) for d in working]
        return delta, bread @ sum(A.T @ d.V @ A for A, d in zip(pulls, true, strict=True)) @ bread

    def _weighted_effects(self, delta: Array) -> list[Array]:
        return [plain.blup(*self._shown(d, True), delta)[0] for d in range(len(self._edges) - 1)]
