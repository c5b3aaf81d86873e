"""Draws of a whole population, whose areas have something in common.

A `Predictor` draws each area on its own. That is right for any one area, but the true values of a
bootstrap replicate, or a posterior draw, must describe one population. Its areas can be tied in two
ways.

- A *slice* is the part of a domain that lies in one area, such as a province's women. The slices of
  a domain share its random effect, and those of any cluster that they split.
- A relative poverty line, such as 60% of the national median, is shared by every area, and depends
  on them all.

`whole_population` returns a *route* (a way to draw indicators from a distribution) that respects
both. Shapes use b members (sets of parameter values), A areas, I indicators and M medians.

A ``batch`` holds each member's distribution (``law``), and ``streams`` its random numbers. A
`Level` lists the groups in one layer of random effects, domains or clusters: ``of_row`` is the
group of each cell of the census, and ``domain`` says where each group lies. A *piece* is the part
of a cluster that lies in one slice. It may stand for several alike clusters, its *copies*.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from typing_extensions import override

from ..census.census import Census
from ..core.arrays import Array, spans
from ..core.laws import Law
from ..core.levels import Level
from ..core.noise import Streams
from ..indicators.lines import medians_read
from ..predict.draws import Drawn
from ..predict.inference import Batch
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..predict.routes import Advance, Route
from ..running import stream
from ..survey.model import survey_of

_COPIES_MULTIPLIER = 50  # see `_copies_after_sharing`; the variance drawn twice falls this much
_ANCHOR_DRAWS = 200  # populations that are drawn to find the model's average median


def whole_population(problem: Problem, predictor: Predictor, *, anchored: bool = False) -> Route:
    """Return the route that draws all the areas as parts of one population.

    It is the ``predictor`` itself if the areas share nothing, or if it follows the paper's recipe
    of independent units. `JointDraws` explains ``anchored``.

    The bootstrap's true values and the posterior draws need this. Drawing each area alone would
    give a province's men and women different province effects, or each area its own national
    median.
    """
    algorithm = predictor.task.algorithm
    share_effects = problem.census.slices.split_domains
    share_a_line = bool(medians_read(problem.indicators))
    if algorithm != "paper" and (share_effects or share_a_line):
        return JointDraws(problem, algorithm, anchored=anchored)
    return predictor


class JointDraws(Route):
    """Draws the effects that areas share, then any relative poverty lines, and then the areas.

    A relative line follows the median of the drawn population, provided that the census has all the
    survey's domains. Otherwise the survey's own median is kept.

    With ``anchored``, the drawn medians are multiplied by a factor that centres them on the
    survey's median. That move is an error of known size, so each draw also gets a normal error of
    the same size, on the log scale.
    """

    def __init__(self, problem: Problem, algorithm: str, *, anchored: bool) -> None:
        """Set up a predictor of the areas and, for a relative line, one of the national median."""
        super().__init__(problem.census, problem.indicators)
        self._shared_effects = SharedEffects(problem.census)
        self._anchored = anchored
        census = self._shared_effects.census

        self._area_predictor = Predictor(
            census, problem.indicators, problem.typical, algorithm, error=problem.population_error
        )
        predictors = [self._area_predictor]

        self._median_predictor: Predictor | None = None
        medians = medians_read(problem.indicators)
        if medians and _census_has_every_sampled_domain(problem):
            all_in_one_area = np.zeros(census.slice_count, dtype=int)
            nation = census.with_areas(pd.Index(["all"]), all_in_one_area)
            self._median_predictor = Predictor(nation, medians, problem.typical, algorithm)
            predictors.append(self._median_predictor)

        # The cost of one draw, in simulated units and in all, by which jobs are sized or refused.
        self.units = sum(predictor.units for predictor in predictors)
        self.work = sum(predictor.work for predictor in predictors)

        self._anchor_factor = np.ones(1)
        if anchored and self._median_predictor is not None:
            self._anchor_factor = self._survey_over_model_medians(problem, self._median_predictor)

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """Draw one population for each member, and return its indicators ``(b, A, I)``."""
        return self.draw_with_excess(batch, streams, advance).values

    @override
    def draw_with_excess(self, batch: Batch, streams: Streams, advance: Advance = None) -> Drawn:
        """Do as `draw`, and also return the noise that subsampling large areas has added.

        The order matters. The shared effects come first, then the national median given those, and
        last the areas given both. A very large area is simulated from only some of its units. The
        caller gets the extra variance of that (the *excess*), so that it can take it out.
        """
        batch = self._given_shared_effects(batch, streams)
        if self._median_predictor is not None:
            factor: Array | float = 1.0
            if self._anchored:
                # The log of f^(1 + normal) has the mean log f, and the standard deviation |log f|.
                factor = self._anchor_factor ** (1 + streams.normal(len(batch), 1))
            # This predictor has one area, the whole nation.
            national_medians = self._median_predictor.draw(batch, streams)[:, 0]
            batch = replace(batch, medians=national_medians * factor)
        return self._area_predictor.draw_with_excess(batch, streams, advance)

    def _given_shared_effects(self, batch: Batch, streams: Streams) -> Batch:
        """Draw the effects that slices share, and return the batch conditioned on them."""
        return replace(batch, law=self._shared_effects.draw(batch.law, streams))

    def _survey_over_model_medians(self, problem: Problem, median_predictor: Predictor) -> Array:
        """Return the survey's medians over their average in drawn populations, ``(1, M)``.

        This is the factor that centres the drawn medians on the survey's. The populations are drawn
        from the typical distribution, with random numbers of their own.
        """
        problem.check_cost(_ANCHOR_DRAWS * median_predictor.units, "give the line as a number")
        streams = Streams([stream(problem.seed, 5)])
        repeated = problem.typical.repeat(_ANCHOR_DRAWS)

        drawn_medians = []
        for one_draw in spans(_ANCHOR_DRAWS, 1):
            population = self._given_shared_effects(repeated.take(one_draw), streams)
            drawn_medians.append(median_predictor.draw(population, streams)[:, 0])

        survey_medians = problem.medians(survey_of(problem.model).z[None])
        return survey_medians / np.mean(drawn_medians, axis=0)


def _census_has_every_sampled_domain(problem: Problem) -> bool:
    """Say whether the census covers all the domains that the survey's median describes.

    If not, the median of a drawn population would describe only a part of the nation, and could not
    take the place of the survey's median in a relative poverty line.
    """
    sampled_domains = np.arange(len(problem.model.sizes))
    is_in_census = np.isin(sampled_domains, problem.census.slices.survey_domain)
    return bool(is_in_census.all())


class SharedEffects:
    """Draws the random effects that slices share, before any slice's units are drawn.

    Attributes
    ----------
    census : Census
        The census to draw those units from. Its shared clusters are numbered as sampled ones,
        because a distribution keeps a separate effect only for each sampled cluster.
    """

    def __init__(self, census: Census) -> None:
        """List the effects to draw once: one for each domain, and one for each shared cluster."""
        self._first_slice, self._domain_of_slice = census.slices.distinct_domains()
        self.census = census
        # A `Level` says which effect each row gets. Here the rows are slices, and get their
        # domain's.
        domains = Level.of(self._domain_of_slice, np.arange(len(self._first_slice)))
        self._shared_levels = [domains]
        for clusters in census.levels[1:]:  # there may be no such level
            self._share_clusters(clusters)

    def draw(self, law: Law, streams: Streams) -> Law:
        """Draw each shared effect once, and return the slices' distribution given those draws.

        The distribution has an entry for each slice, and those of one domain are equal. So the
        first slice stands for its domain while the effects are drawn, and is then copied to the
        others.
        """
        # `in_domains` picks entries by position, and `fix_effects` draws effects and holds them
        # fixed.
        law_of_domains = law.in_domains(self._first_slice)
        given_effects = law_of_domains.fix_effects(self._shared_levels, streams)
        return given_effects.in_domains(self._domain_of_slice)

    def _share_clusters(self, pieces: Level) -> None:
        """Add the shared clusters to the effects to draw, and renumber the census to match.

        ``pieces`` is the census's level of clusters, which has an entry for each part of a cluster
        that lies in one slice.

        A village that is split between two areas, such as men and women, must have the same effect
        in both. A distribution can hold a fixed effect only for a sampled cluster, and it knows
        those by their low numbers. So every shared cluster is given a low number, and counted as
        sampled.
        """
        census = self.census
        cluster_of_piece, shared_count = _number_shared_first(pieces, census.clusters.sampled)
        is_shared = cluster_of_piece < shared_count

        # Each shared cluster takes its domain, and its number of copies, from its pieces.
        # (Copies are alike clusters for which one entry stands, to save work.)
        shared_cluster = cluster_of_piece[is_shared]
        domain = np.zeros(shared_count, dtype=int)
        domain[shared_cluster] = self._domain_of_slice[pieces.domain[is_shared]]
        copies = np.ones(shared_count, dtype=int)
        np.maximum.at(copies, shared_cluster, pieces.copies[is_shared])
        self._shared_levels.append(Level.of(cluster_of_piece, domain)._replace(copies=copies))

        # Write the new numbers into the census's cells, which are its sets of alike units.
        copies_of_piece = _copies_after_sharing(census, pieces, is_shared)
        piece_of_cell = pieces.of_row
        cells = replace(
            census.cells,
            cluster=cluster_of_piece[piece_of_cell],
            copies=copies_of_piece[piece_of_cell],
        )
        clusters = census.clusters._replace(sampled=shared_count)
        self.census = replace(census, cells=cells.sorted(), clusters=clusters)


def _number_shared_first(pieces: Level, sampled_count: int) -> tuple[Array, int]:
    """Renumber the clusters so that the shared ones come first.

    A cluster is shared if it is sampled, or has pieces in several slices. Returns the new number of
    each piece's cluster, and the count of shared clusters.

    A distribution keeps a separate effect only for the first, sampled, clusters. This lets the
    other shared ones join them. ``pieces.number`` is the cluster to which each piece belongs.
    """
    piece_counts = np.bincount(pieces.number, minlength=sampled_count)
    is_shared = piece_counts > 1
    is_shared[:sampled_count] = True
    shared_count = int(is_shared.sum())

    number_if_shared = is_shared.cumsum() - 1
    number_if_not = shared_count + np.arange(len(is_shared))
    new_number = np.where(is_shared, number_if_shared, number_if_not)
    return new_number[pieces.number], shared_count


def _copies_after_sharing(census: Census, pieces: Level, is_shared: Array) -> Array:
    """Return for how many alike clusters each piece stands, once the shared effects are drawn.

    To save work, one piece may stand for several clusters, its *copies*, each with its own effect.
    For a shared piece, the mean of those effects is drawn beforehand, and must not be drawn again.
    So its units are spread over many more copies, whose mean effect then has almost no variance.
    """
    unit_counts = np.ceil(np.bincount(pieces.of_row, census.cells.count)).astype(int)
    more_copies = np.minimum(unit_counts, _COPIES_MULTIPLIER * pieces.copies)
    return np.where(is_shared & (pieces.copies > 1), more_copies, pieces.copies)
