"""What a fit hands to the predictor: the distribution of the unobserved units, given the survey.

A fit ends in `Laws`: one or more *members* (sets of parameter values), each of which gives a
distribution for any census. `Inference` is that of the paper's model. Asked about a census, it
returns a `Batch`, which is all that the predictor needs to draw that census's units.

A `Law` is a distribution of the transformed responses y. A *census* is the population as arrays,
and its *slices* are the parts of domains that make up the areas to be estimated.

Shapes in this file: b members, n units in the survey, K responses, and M medians.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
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
    """The distributions of b members for one census, and what turns their draws into responses.

    Attributes
    ----------
    law
        The distribution of the transformed responses y of the units that were not observed.
    survey : (b or 1, n, K)
        The survey's responses z, on their original scale. Each bootstrap replicate has its own.
    transforms
        The transformation y = g(z) of each response.
    medians : (b or 1, M)
        The medians that set any relative poverty lines. The default, of shape (1, 0), leaves the
        lines where the real survey puts them.
    """

    law: Law
    survey: PerMember
    transforms: tuple[Transform, ...]
    medians: PerMember = field(default_factory=lambda: np.empty((1, 0)))

    def __len__(self) -> int:
        return len(self.law)

    @property
    def normal(self) -> NestedErrorLaw:
        """The distribution as a normal `NestedErrorLaw`. Ask only if `Law.normal` offers one."""
        law = self.law.normal()
        assert law is not None
        return law

    @override
    def take(self, index: slice | Array) -> Self:
        """Select members. If that is all of them, return this batch, with whatever it caches."""
        selects_all = isinstance(index, slice) and index == slice(0, len(self))
        if selects_all:
            return self
        return super().take(index)

    def repeat(self, times: int) -> Batch:
        """Turn a single member into ``times`` equal ones, each of which will give its own draw."""
        return replace(self, law=self.law.repeat(times))

    def in_domains(self, domains: Array) -> Batch:
        """Keep the distributions of the domains at these positions, in the given order."""
        return replace(self, law=self.law.in_domains(domains))

    def of_response(self, k: int | None) -> Batch:
        """Keep the distribution of response ``k`` alone, whose effects must have been drawn.

        Nothing changes if ``k`` is None, or if the distribution cannot separate its responses.
        """
        if k is None:
            return self
        law = self.law._of_response(k)
        if law is None:
            return self
        return replace(self, law=law, transforms=self.transforms[k : k + 1])

    def responses(self, y: Array) -> list[Array]:
        """Undo the transformations of drawn y ``(..., K)``: return z = g^-1(y) by response."""
        z = []
        for k, transform in enumerate(self.transforms):
            if k in self.law.zeros:
                z.append(_inverse_with_zeros(transform, y[..., k]))
            else:
                z.append(transform.inverse(y[..., k]))
        return z


def _inverse_with_zeros(transform: Transform, y: Array) -> Array:
    """Return g^-1(y) for one response, and 0 where y is NaN, which is how a zero is drawn.

    Both arithmetic on NaN and ``np.where`` slow NumPy down severalfold. So each NaN is replaced by
    the least y before the transformation is undone, and its result is then multiplied by zero.
    """
    least = np.fmin.reduce(y, axis=None, initial=np.nan)  # fmin and fmax pass over NaN
    without_nan = np.fmax(y, np.nan_to_num(least))
    is_nonzero = ~np.isnan(y)
    return transform.inverse(without_nan) * is_nonzero


class Adjustment(Batched, ABC):
    """A change to the paper's distribution that an option asks for, such as sampling weights."""

    @abstractmethod
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        """Change the ``batch`` that these parameters give for a census of whole domains."""

    def of_survey(self, effects: Effects) -> Effects:
        """Return the effects that a fit reports for the survey's domains; by default, unchanged."""
        return effects


@dataclass(frozen=True)
class Extended(Adjustment):
    """The adjustment that applies the ``extensions`` of the paper's distribution.

    These are domain-specific error variances, empirical residuals, zeros, or a user's own change.
    """

    extensions: tuple[Extension, ...] = ()

    @override
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        """Return the batch with its distribution extended."""
        extended_law = self.of_law(batch.law, census.slices.survey_domain)
        return replace(batch, law=extended_law)

    def of_law(self, law: Law, sampled: Array) -> Law:
        """Apply each extension to ``law``, leaving until last any that must wrap the others.

        ``sampled`` has each domain's position in the survey, or -1 if it has no sample.
        """
        outermost_last = sorted(self.extensions, key=lambda extension: extension.is_outermost)
        for extension in outermost_last:
            law = extension.apply(law, sampled)
        return law

    @property
    def converged(self) -> Array:
        """Whether the estimates of every extension converged, for each member."""
        all_converged = np.ones(1, dtype=bool)
        for extension in self.extensions:
            all_converged = np.logical_and(all_converged, extension.converged)
        return all_converged


class Laws(ABC):
    """All that the predictor asks of a fit: members, each with a distribution for any census."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of members."""

    @abstractmethod
    def take(self, index: slice | Array) -> Self:
        """Select members."""

    @abstractmethod
    def batch(self, census: Census) -> Batch:
        """Return each member's distribution of the census's unobserved units."""

    @abstractmethod
    def typical(self, census: Census) -> Batch:
        """Return the census's distribution for a single member that represents them all.

        It has two uses. A likelihood fit has only one member, so this is the distribution at its
        estimates, and the EBP is computed from it. And for any fit, the predictor tries its
        shortcuts on this one distribution, to decide where they are accurate enough for all
        members.
        """

    @property
    def columns(self) -> dict[str, bool]:
        """Map each column that is read beside the regression terms to whether it is numeric."""
        return {}

    @property
    def trial_columns(self) -> tuple[str, ...]:
        """Those `columns` that count trials, where a row of the survey may pool several people."""
        return ()


@dataclass(frozen=True)
class Inference(Batched, Laws):
    """The paper's `Laws`: b values of the parameters, and the survey to condition on.

    A likelihood fit has one member, a Bayesian fit one for each draw, and a block of the bootstrap
    one for each replicate.

    Attributes
    ----------
    given
        The survey's statistics, from which the distribution of the effects given the data follows.
    parameters
        Each member's coefficients and covariance matrices.
    z : (b or 1, n, K)
        The survey's responses, on their original scale.
    transforms
        The transformation of each response.
    adjustments
        What the model's options change. In the paper's own model they change nothing.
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
        """The adjustment that holds the extensions of the distribution. There is always one."""
        return next(self.parts(Extended))

    @override
    def batch(self, census: Census) -> Batch:
        """Return each member's distribution of the census's unobserved units, given the survey.

        In the paper's model that is y = x'beta + u + e, where u has its distribution given the
        domain's sample, or N(0, V_u) if there is none.
        """
        # Effects belong to whole domains, even where subgroups split those into slices.
        whole_domains, domain_of_slice = census.unsplit
        position_in_survey = whole_domains.slices.survey_domain  # -1 without a sample
        # Condition the effects on the survey. For the paper's model this runs `OneLevel.law`, in
        # estimation/one_level.py.
        law = self.given.law(self.parameters, position_in_survey)
        batch = Batch(law, self.z, self.transforms)
        for adjustment in self.adjustments:
            batch = adjustment.apply(batch, whole_domains, self.parameters)

        if census.slices.split_domains:
            return batch.in_domains(domain_of_slice)
        return batch

    @override
    def typical(self, census: Census) -> Batch:
        """Return the distribution at the mean of the members' parameters.

        For a likelihood fit, that is simply the distribution at its estimates.
        """
        return self.averaged().batch(census)

    def survey_effects(self) -> Effects:
        """Return each member's distribution of the effects of the survey's domains and clusters."""
        law_given_survey = self.given.law(self.parameters)
        effects = law_given_survey.effects
        for adjustment in self.adjustments:
            effects = adjustment.of_survey(effects)
        return effects
