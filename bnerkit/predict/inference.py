"""What every engine hands to the predictor: `Laws`, such as the paper's `Inference`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np
from typing_extensions import override

from ..census.census import Census
from ..core.arrays import Array
from ..core.batches import Batched, PerMember
from ..core.effects import Effects
from ..core.laws import Extension, Law, NestedErrorLaw
from ..core.parameters import Parameters
from ..estimation.likelihood import Given
from ..survey.transforms import Transform


@dataclass(frozen=True)
class Batch(Batched):
    """b laws for the domains of a census, with what turns their draws into responses.

    Attributes
    ----------
    survey : (b or 1, n, K) the survey's responses, on their original scale.
    medians : (b or 1, M) what sets any relative lines; (1, 0) leaves them at the real survey's.
    """

    law: Law
    survey: PerMember
    transforms: tuple[Transform, ...]
    medians: PerMember = field(default_factory=lambda: np.empty((1, 0)))

    def __len__(self) -> int:
        return len(self.law)

    @property
    def normal(self) -> NestedErrorLaw:
        """The law, as a normal `NestedErrorLaw`. Ask only if `Law.normal` offers one."""
        law = self.law.normal()
        assert law is not None
        return law

    @override
    def take(self, index: slice | Array) -> Self:
        is_whole = isinstance(index, slice) and index == slice(0, len(self))
        return self if is_whole else super().take(index)  # which would forget what is cached

    def repeat(self, times: int) -> Batch:
        """Repeat a batch of one."""
        return replace(self, law=self.law.repeat(times))

    def in_domains(self, domains: Array) -> Batch:
        """Keep the laws of some domains."""
        return replace(self, law=self.law.in_domains(domains))

    def of_response(self, k: int | None) -> Batch:
        """Keep response ``k`` alone, if the law allows. Its effects must have been drawn."""
        if k is None or (law := self.law._of_response(k)) is None:
            return self
        return replace(self, law=law, transforms=self.transforms[k : k + 1])

    def responses(self, y: Array) -> list[Array]:
        """Undo the transformations of drawn y ``(..., K)``, and return each response."""
        z = []
        for k, transform in enumerate(self.transforms):
            values = y[..., k]
            if k in self.law.zeros:
                # Both NaN and np.where slow NumPy down severalfold, so the least value stands in.
                least = np.nan_to_num(np.fmin.reduce(values, axis=None, initial=np.nan))
                z.append(transform.inverse(np.fmax(values, least)) * ~np.isnan(values))
            else:
                z.append(transform.inverse(values))
        return z


class Adjustment(Batched, ABC):
    """A change to the paper's batch, which an option or an engine asks for."""

    @abstractmethod
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        """Change the batch that these parameters give a census of whole domains."""

    def of_survey(self, effects: Effects) -> Effects:
        """Return the effects that a fit reports for the survey's domains; by default, unchanged."""
        return effects


@dataclass(frozen=True)
class Extended(Adjustment):
    """Applies the ``extensions`` of the law: scales, residuals, zeros, or a user's own."""

    extensions: tuple[Extension, ...] = ()

    @override
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        return replace(batch, law=self.of_law(batch.law, census.slices.survey_domain))

    def of_law(self, law: Law, sampled: Array) -> Law:
        """Extend a law whose domains have these positions in the survey, or -1."""
        for extension in sorted(self.extensions, key=lambda item: item.is_outermost):
            law = extension.apply(law, sampled)
        return law

    @property
    def converged(self) -> Array:
        """Whether the estimates of every extension converged, for each member."""
        return reduce(
            np.logical_and, (x.converged for x in self.extensions), np.ones(1, dtype=bool)
        )


class Laws(ABC):
    """All that the predictor asks of an engine: some members, each with a law for any census."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, index: slice | Array) -> Self:
        """Select members."""

    @abstractmethod
    def batch(self, census: Census) -> Batch:
        """Return each member's law for the census's domains."""

    @abstractmethod
    def typical(self, census: Census) -> Batch:
        """Return a batch of one that stands for all the members, to judge approximations by."""

    @property
    def columns(self) -> dict[str, bool]:
        """The population's columns that the laws read beside the terms, marked if numeric."""
        return {}


@dataclass(frozen=True)
class Inference(Batched, Laws):
    """The paper's `Laws`: b values of the parameters, and the survey to condition on.

    A likelihood fit has one member, a Bayesian fit one for each draw, and a block of the bootstrap
    one for each replicate. The paper's model has no ``adjustments`` that change anything.

    Attributes
    ----------
    given : the survey's statistics, from which the effects' conditional law follows.
    z : (b or 1, n, K) the survey's responses, on their original scale.
    """

    given: Given
    parameters: Parameters
    z: PerMember
    transforms: tuple[Transform, ...]
    adjustments: tuple[Adjustment, ...]

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def extended(self) -> Extended:
        """The adjustment that holds the extensions of the law. There is always one."""
        return next(self.parts(Extended))

    @override
    def batch(self, census: Census) -> Batch:
        whole, position = census.unsplit
        batch = Batch(
            self.given.law(self.parameters, whole.slices.survey_domain), self.z, self.transforms
        )
        for adjustment in self.adjustments:
            batch = adjustment.apply(batch, whole, self.parameters)
        return batch if whole is census else batch.in_domains(position)

    @override
    def typical(self, census: Census) -> Batch:
        return self.averaged().batch(census)

    def survey_effects(self) -> Effects:
        """Return each member's law of the effects of the survey's own domains and clusters."""
        effects = self.given.law(self.parameters).effects
        for adjustment in self.adjustments:
            effects = adjustment.of_survey(effects)
        return effects
