"""Stored draws of every unit, in the form that the predictor asks for.

The predictor asks a distribution to draw some units. This one looks them up instead. A *member* is
one posterior draw. Shapes use S draws in all, b members, N rows of the population, n units and K
responses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from typing_extensions import override

from ...census.census import Census
from ...core.arrays import Array
from ...core.batches import PerMember
from ...core.laws import Law, Units
from ...core.noise import Streams
from ...predict.inference import Batch, Laws
from ...survey.model import Model, survey_of


@dataclass(frozen=True)
class StoredLaw(Law):
    """The distribution that gives each unit its stored draw. The random effects are in those.

    It needs a census from `join_rows`, in which a unit's trait is its row of the population.

    Attributes
    ----------
    matrices : for each response, the draws of y ``(S, N)``. Selecting members does not copy them.
    member : (b,) which of the S draws each member is.
    responses_with_zeros : the responses in whose draws minus infinity stands for an exact zero.
    """

    matrices: tuple[Array, ...]
    member: PerMember
    responses_with_zeros: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.member)

    @override
    def draw_units(self, units: Units, streams: Streams) -> Array:
        """Return the units' stored y ``(b, n, K)``. No random number is used."""
        return self.of_rows(units.by_unit(units.trait))

    def of_rows(self, rows: Array) -> Array:
        """Return y ``(b, n, K)`` for n rows of the population, with NaN for an exact zero."""
        members_and_rows = np.ix_(self.member, rows)
        y = np.stack([matrix[members_and_rows] for matrix in self.matrices], axis=-1, dtype=float)
        if self.zeros:
            y[np.isneginf(y)] = np.nan
        return y

    @property
    @override
    def zeros(self) -> tuple[int, ...]:
        """The responses for which `draw_units` returns NaN to mean an exact zero."""
        return self.responses_with_zeros

    @override
    def repeat(self, times: int) -> Self:
        """Return ``times`` members, which are spread evenly over all the draws."""
        draw_count = len(self.matrices[0])
        return replace(self, member=np.arange(times) * draw_count // times)


@dataclass(frozen=True)
class StoredPosterior(Laws):
    """Some of the stored draws, together with the ``model`` whose survey they were fitted to."""

    model: Model
    law: StoredLaw

    def __len__(self) -> int:
        return len(self.law)

    @override
    def take(self, index: slice | Array) -> Self:
        """Select members."""
        return replace(self, law=self.law.take(index))

    @override
    def batch(self, census: Census) -> Batch:
        """Return the members' draws, with the survey's responses for the sampled units."""
        return Batch(self.law, survey_of(self.model).z[None], self.model.transforms)

    @override
    def typical(self, census: Census) -> Batch:
        """Return a batch of one member, whose repeats are draws from all over the posterior."""
        return self.take(slice(1)).batch(census)
