"""Draws of a whole population, in which areas have something in common.

The slices of a domain share its effects, and those of any cluster that they split. A relative line
is shared by every area, and depends on them all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.laws import Law
from ..core.matrices import Array
from ..core.noise import Streams
from ..data.census import Cells, Census
from ..data.model import survey_of
from ..running import stream
from .batch import Batch
from .job import Job
from .lines import median_of, relative_responses
from .predictor import Predictor
from .sampler import Advance, Drawer

_SPREAD_OVER = 50  # times a shared cluster's copies; what they then add again is negligible
_ANCHOR_DRAWS = 200


class SharedEffects:
    """Draws the effects that slices share, before any slice's units are drawn.

    Attributes
    ----------
    census : the one to draw those units from. Its shared clusters count as sampled, since their
        effects are then known.
    """

    def __init__(self, census: Census) -> None:
        whole = np.arange(len(census.area)) if census.whole is None else census.whole
        _, first, position = np.unique(whole, return_index=True, return_inverse=True)
        self._first, self._position, self.census = first, position, census
        if (clusters := census.clusters) is None:
            return
        sampled = census.sampled_clusters
        is_shared = np.bincount(clusters.number, minlength=sampled) > 1
        is_shared[:sampled] = True
        count = int(is_shared.sum())
        number = np.where(is_shared, is_shared.cumsum() - 1, count + np.arange(len(is_shared)))[
            clusters.number
        ]
        own = number < count
        self._domain, self._copies = np.zeros(count, int), np.ones(count, int)
        self._domain[number[own]] = position[clusters.domain[own]]
        np.maximum.at(self._copies, number[own], clusters.copies[own])

        cells = replace(census.cells, cluster=number[clusters.of_cell])
        if cells.copies is not None:
            # The mean of the copies' effects is drawn here, and must not be drawn again.
            units = np.ceil(np.bincount(clusters.of_cell, cells.count)).astype(int)
            spread = np.minimum(units, _SPREAD_OVER * clusters.copies)
            copies = np.where(own & (clusters.copies > 1), spread, clusters.copies)
            cells = replace(cells, copies=copies[clusters.of_cell])
        self.census = replace(census, cells=Cells.join([cells]), sampled_clusters=count)

    def settle(self, law: Law, streams: Streams) -> Law:
        """Return the law of the slices, given a draw of all that they share."""
        law = law.in_domains(self._first).realise(streams)
        if self.census.clusters is not None:
            own = law.by_cluster(self._domain, np.arange(len(self._domain)))
            law = law.with_clusters_of(own.of_several(self._copies, streams), self._domain)
        return law.in_domains(self._position)


class JointDrawer(Drawer):
    """Draws what the areas share, then any relative lines, and then the areas.

    A line follows the drawn population's median, if the census has all the survey's domains.
    ``anchored`` lines are moved so that they centre on the survey's own. That is an error of known
    size, so each draw's line gets a normal error of the same size.
    """

    def __init__(self, job: Job, algorithm: str, *, anchored: bool) -> None:
        self._shared = shared = SharedEffects(job.census)
        census, typical, self.census = shared.census, job.typical, job.census
        self._areas = Predictor(census, job.indicators, typical, algorithm).sampler
        self._relative, self._scale = relative_responses(job.indicators), np.ones(1)
        self._medians, self._anchored, drawers = None, anchored, [self._areas]
        if self._relative and has_whole_survey(job):
            nation = replace(census, area=0 * census.area, labels=pd.Index(["all"]))
            medians = list(map(median_of, self._relative))
            self._medians = Predictor(nation, medians, typical, algorithm).sampler
            drawers.append(self._medians)
        self.units, self.work = sum(x.units for x in drawers), sum(x.work for x in drawers)
        if anchored and self._medians is not None:
            job.check_cost(_ANCHOR_DRAWS * self._medians.units, "give the line as a number")
            streams, z = Streams([stream(job.seed, 5)]), survey_of(job.model).z[None]
            usual = np.mean(
                [
                    self._medians_of(self._settled(typical, streams), streams)
                    for _ in range(_ANCHOR_DRAWS)
                ],
                axis=0,
            )
            assert job.medians is not None
            self._scale = job.medians(z) / usual

    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """See `Drawer.draw`."""
        batch = self._settled(batch, streams)
        if self._medians is not None:
            scale = self._scale ** (1 + streams.normal(len(batch), 1)) if self._anchored else 1
            batch = replace(batch, medians=self._medians_of(batch, streams) * scale)
        return self._areas.draw(batch, streams, advance)

    def _settled(self, batch: Batch, streams: Streams) -> Batch:
        return replace(batch, law=self._shared.settle(batch.law, streams))

    def _medians_of(self, batch: Batch, streams: Streams) -> Array:
        assert self._medians is not None
        medians = np.ones((len(batch), len(batch.transforms)))
        medians[:, self._relative] = self._medians.draw(batch, streams)[:, 0]
        return medians


def has_whole_survey(job: Job) -> bool:
    """Say whether the census has all the domains that the survey's median describes."""
    return np.isin(np.arange(len(job.model.sizes)), job.census.sampled).all().item()


def population_drawer(job: Job, predictor: Predictor, *, anchored: bool = False) -> Drawer:
    """Return the way to draw all the areas of one population."""
    needs_more = job.census.whole is not None or relative_responses(job.indicators)
    if predictor.algorithm == "paper" or not needs_more:
        return predictor.sampler
    return JointDrawer(job, predictor.algorithm, anchored=anchored)
