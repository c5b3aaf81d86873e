"""The parametric bootstrap: a new population, the same sample positions, a real refit."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..core.laws import Law
from ..core.matrices import Array
from ..core.noise import Streams
from ..core.objective import Likelihood
from ..core.parameters import Parameters
from ..core.refinements import Refinements
from ..data.survey import Survey
from ..data.transforms import Transform, to_responses
from ..predict.batch import Batch, Inference, batch_for, spans
from ..predict.job import Options
from ..predict.predictor import Predictor
from ..predict.sampler import Drawer
from ..running import run_tasks, stream


class Refitted(NamedTuple):
    """What an engine made of some ``rows`` of a block of surveys."""

    rows: slice
    inference: Inference
    converged: Array
    on_boundary: Array


class Refit(Protocol):
    """A way to fit again. The bootstrap knows no more of an engine."""

    @property
    def classes(self) -> int:
        """About how many vectors of the terms one fit holds, which limits the size of a block."""

    def __call__(self, y: Array, z: Array) -> Iterable[Refitted]:
        """Fit surveys ``(b, n, K)``, which come both transformed and as observed."""


class Replicates(NamedTuple):
    """Predictions, their variances and the truths ``(B, A, I)``, and how each refit ended.

    ``measured`` is what the bootstrap's ``measure`` made of each survey.
    """

    predictions: Array
    variances: Array
    truths: Array
    converged: Array
    on_boundary: Array
    measured: Array


@dataclass(frozen=True)
class World:
    """A fitted model taken as true, from which surveys and their populations are drawn.

    ``observable`` keeps sampled units within the range of the transformations, for a refit that
    starts from the responses as observed.
    """

    parameters: Parameters
    likelihood: Likelihood
    refinements: Refinements | None
    survey: Survey
    transforms: tuple[Transform, ...]
    observable: bool

    def draw(self, sampled: Array, streams: Streams, *, whole: bool = False) -> tuple[Array, Batch]:
        """Return surveys y ``(b, n, K)``, and the laws of their populations' other units.

        Unless ``whole``, the surveys lack the responses that the real one lacks.
        """
        survey, regressors = self.survey, self.survey.regressors
        surveyed = len(regressors.sizes)
        # Domains without a sample come after the survey's own.
        position = np.where(sampled >= 0, sampled, surveyed + np.cumsum(sampled < 0) - 1)
        law = self.likelihood.law_before_sampling(self.parameters, surveyed + (sampled < 0).sum())
        if self.refinements is not None:
            law = self.refinements.before_sampling(law)
        law = law.repeat(len(streams.generators)).realise(streams)
        fixed, own, group = regressors.fitted(law.beta), law, survey.groups[-1]
        if (clusters := survey.clusters) is not None:
            own = law.by_cluster(clusters.domain, np.arange(len(clusters.domain))).realise(streams)
            law = law.with_clusters_of(own, clusters.domain)
        y = own.draw_units(fixed, group, streams)
        if self.observable:
            self._redraw_outside(y, own, fixed, group, streams)
        own.draw_zeros(y, survey.x, group, streams)
        if (lacking := np.isnan(survey.z)).any() and not whole:
            y[:, lacking] = np.nan
        z = to_responses(self.transforms, y)
        z = np.where(np.isnan(y), 0, z) if law.zeros else z
        return y, Batch(law.in_domains(position), z, self.transforms)

    def _redraw_outside(
        self, y: Array, law: Law, fixed: Array, group: Array, streams: Streams
    ) -> None:
        """Redraw sampled units beyond a Box-Cox range: no survey could have held them."""
        for one, values in zip(spans(len(y), 1), y, strict=True):
            for _ in range(50):
                marks = [g._outside(values[:, k]) for k, g in enumerate(self.transforms)]
                if not (outside := np.any(marks, axis=0)).any():
                    break
                values[outside] = law.take(one).draw_units(
                    fixed[:, outside], group[outside], streams.take(one)
                )[0]


def streams_of(seed: int, replicates: Iterable[int]) -> Streams:
    """Return the random numbers of some replicates. `World.draw` is the first to use them."""
    return Streams([stream(seed, 1, b) for b in replicates])


@dataclass(frozen=True)
class Bootstrap:
    """A world to draw from, and the method to repeat in it: ``refit``, then ``predictor``.

    Without a ``truth`` to draw the populations, their values are left as NaN. ``medians`` sets any
    relative lines from each survey, and ``measure`` takes any other figures from it.
    """

    world: World
    refit: Refit
    truth: Drawer | None
    predictor: Predictor
    options: Options
    seed: int
    medians: Callable[[Array], Array] | None = None
    measure: Callable[[Batch], Array] | None = None

    def units_drawn(self) -> float:
        """Return how many population units one replicate simulates."""
        return (self.truth.units if self.truth else 0) + self.predictor.units_drawn(
            self.options.draws
        )

    def run(self) -> Replicates:
        """Run replicates in blocks whose size depends on the problem, never on ``n_jobs``."""
        regressors, census, options = (
            self.world.likelihood.regressors,
            (self.truth or self.predictor).census,
            self.options,
        )
        n, p = regressors.x.shape
        memory = n + census.effect_count + p * (p + self.refit.classes)
        work = self.units_drawn() + len(census.cells) + (self.truth.work if self.truth else 0)
        size = int(np.clip(min(5e5 // memory, 2e7 // (work + 1)), 1, 100))
        tasks = list(spans(options.bootstrap, size))
        blocks = run_tasks(
            self._block, tasks, n_jobs=options.n_jobs, progress=options.progress, label="Bootstrap"
        )
        return Replicates(*map(np.concatenate, zip(*blocks, strict=True)))

    def _block(self, rows: slice) -> Replicates:
        # glibc hands freed memory back, to be paged in again, until it has seen a large array
        # freed. This one is never touched, and saves a fifth of a large survey's time.
        np.empty(4_000_000)
        streams = streams_of(self.seed, range(rows.start, rows.stop))
        census = self.predictor.census
        y, populations = self.world.draw(census.sampled, streams)
        if self.medians is not None:
            populations = replace(populations, medians=self.medians(populations.survey))
        shape = (len(y), len(census.labels), len(self.predictor.indicators))
        predictions, variances, truths = np.full((3, *shape), np.nan)
        if self.truth is not None:
            truths = self.truth.draw(populations, streams)

        converged, on_boundary = np.zeros((2, len(y)), dtype=bool)
        for found in self.refit(y, populations.survey):
            part, batch = found.rows, batch_for(found.inference.batch, census)
            if populations.medians is not None:
                batch = replace(batch, medians=populations.medians[part])
            converged[part], on_boundary[part] = found.converged, found.on_boundary
            predictions[part], variances[part] = self.predictor.moments(
                batch, streams.take(part), self.options.draws
            )
        converged &= np.isfinite(predictions).all((1, 2))
        measured = np.empty((len(y), 0)) if self.measure is None else self.measure(populations)
        return Replicates(
            predictions, variances, truths, converged, on_boundary & converged, measured
        )
