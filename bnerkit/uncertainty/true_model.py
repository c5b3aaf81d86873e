"""`TrueModel`: a fitted model taken as true, from which the bootstrap draws its replicates.

A replicate is a new population and its survey. The survey keeps the real one's units and
covariates, and gets new responses. The population's unsampled units may be millions, so they are
not drawn here. Their distribution is returned, given the same random effects as the survey's.

Shapes use b replicates, n units in the survey and K responses. y is the transformed responses, and
z the responses on their original scale.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, spans
from ..core.effects import Effects
from ..core.laws import Law, Units
from ..core.noise import Streams
from ..core.parameters import Parameters
from ..predict.inference import Batch, Inference
from ..running import stream
from .estimator import Estimator

_MOST_REDRAWS = 50  # attempts to bring a unit within the range of its transformations


def streams_of(seed: int, replicates: Iterable[int]) -> Streams:
    """Return a separate stream of random numbers for each of the ``replicates``, by its number.

    `TrueModel.draw` is always the first to use them, so a replicate's survey can be drawn again
    from its number alone.
    """
    return Streams([stream(seed, 1, replicate) for replicate in replicates])


@dataclass(frozen=True)
class TrueModel:
    """A fitted model taken as true, from which surveys and their populations are drawn.

    Attributes
    ----------
    estimator : Estimator
        The real survey, and the way to fit it.
    fitted : Inference
        The fit of the real survey. It supplies whatever the model adds to the paper's, such as a
        probability of zeros.
    parameters : Parameters
        The true beta and covariances. They are usually the fit's estimates.
    """

    estimator: Estimator
    fitted: Inference
    parameters: Parameters

    def draw(
        self, survey_domain: Array, streams: Streams, *, complete: bool = False
    ) -> tuple[Array, Batch]:
        """Draw new random effects and a new survey for each of the b ``streams``.

        Parameters
        ----------
        survey_domain : (D,)
            For each of the population's D slices, the position of its domain in the survey, or -1
            if it has no sample.
        streams : Streams
        complete : bool
            By default a response that is missing in the real survey is missing in the new ones.
            True keeps every response.

        Returns
        -------
        y : (b, n, K)
            The new surveys' transformed responses.
        populations : Batch
            The distribution of each population's unsampled units, given its random effects. Its
            ``survey`` holds the new surveys on their original scale.
        """
        survey = self.estimator.survey

        # Number the domains: the survey's own, and then those without a sample.
        is_unsampled = survey_domain < 0
        sampled_count = len(survey.regressors.sizes)
        domain_count = sampled_count + is_unsampled.sum()
        position_if_unsampled = sampled_count + np.cumsum(is_unsampled) - 1
        position = np.where(is_unsampled, position_if_unsampled, survey_domain)

        # Draw the effects of the domains and sampled clusters, which survey and population share.
        law = self._law_of_new_domains(domain_count).repeat(len(streams.generators))
        law_given_effects = law.fix_effects(survey.levels, streams)

        y = self._draw_survey(law_given_effects, streams)
        is_missing = np.isnan(survey.z)
        if is_missing.any() and not complete:
            y[:, is_missing] = np.nan

        populations = Batch(law_given_effects.in_domains(position), y, self.estimator.transforms)
        z = np.stack(populations.responses(y), axis=-1)
        return y, replace(populations, survey=z)

    def _law_of_new_domains(self, domain_count: int) -> Law:
        """Return the model's distribution for so many domains, of which nothing is observed yet.

        A replicate draws all its random effects afresh, so it must not inherit what the real survey
        showed about any one domain or cluster. Each of the three steps sees to a part of that.
        """
        # 1. The paper's model, y = x'beta + u + e, with u ~ N(0, V_u) and not conditioned on data.
        likelihood = self.estimator.likelihood
        papers_law = likelihood.law_before_sampling(self.parameters, domain_count)

        # 2. Add the fit's extensions, such as zeros or domain-specific error variances. They hold
        # estimates for each surveyed domain. The position -1 asks for those of a new one instead.
        extensions = self.fitted.extended
        none_sampled = np.full(domain_count, -1)
        extended_law = extensions.of_law(papers_law, none_sampled)

        # 3. An extension's own effects may still be conditioned on the sampled clusters. So `map`
        # visits every set of effects in the distribution, and makes all its clusters new ones.
        return extended_law.map(Effects, Effects.unsampled)

    def _draw_survey(self, law_given_effects: Law, streams: Streams) -> Array:
        """Draw y ``(b, n, K)`` for the real survey's units, as x'beta + effects + new errors.

        ``law_given_effects`` has the replicates' random effects drawn already, so only the units'
        errors are drawn here.
        """
        survey = self.estimator.survey
        law = law_given_effects.marginal(survey.levels)  # each cluster's effect is then u + v
        # Each unit's terms, and its cluster (or its domain, if there are no clusters).
        units = Units(survey.x, survey.grouping.group)
        y = np.require(law.draw_units(units, streams), requirements="W")  # writeable
        # A refit that estimates a Box-Cox power starts from z, so every y must have a valid z.
        if self.estimator.chooses_transforms:
            for replicate in spans(len(y), 1):
                self._redraw_out_of_range(y, replicate, law, streams)
        return y

    def _redraw_out_of_range(self, y: Array, replicate: slice, law: Law, streams: Streams) -> None:
        """Draw again, in place, the units of one survey whose y corresponds to no valid z.

        A Box-Cox transformation reaches only part of the real line, and a normal y can fall outside
        it. That matters to a refit that chooses its own transformation, because it starts from z.
        """
        survey = self.estimator.survey
        for _ in range(_MOST_REDRAWS):
            is_outside = np.zeros(len(survey.x), dtype=bool)
            for k, transform in enumerate(self.estimator.transforms):
                is_outside |= transform._outside(y[replicate.start, :, k])
            if not is_outside.any():
                return
            units = Units(survey.x[is_outside], survey.grouping.group[is_outside])
            y[replicate, is_outside] = law.take(replicate).draw_units(
                units, streams.take(replicate)
            )
