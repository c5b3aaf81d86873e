"""The parametric bootstrap: a new population, the same sample positions, a real refit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from ..checks.verdicts import FEWEST_REPLICATES
from ..core.arrays import Array, spans
from ..core.batches import members
from ..core.effects import Effects
from ..core.laws import Law, Units
from ..core.noise import Streams
from ..core.parameters import Parameters
from ..predict.draws import Drawn, Excess, where_defined
from ..predict.inference import Batch, Inference
from ..predict.predictor import Predictor
from ..predict.problem import Options, Problem
from ..predict.routes import Advance, Effort, Route
from ..running import run_tasks, stream
from .benchmarks.benchmark import Benchmark
from .estimator import Estimator

_NULL_REPLICATES, _NULL_DRAWS = 49, 10  # for the checks against the survey
_BLOCK = 500_000  # replicates times rows that are held at once


class Replicates(NamedTuple):
    """Predictions, their variances and the truths ``(B, A, I)``, and how each refit ended.

    ``measured`` is what the bootstrap's ``measure`` made of each survey. A replicate in which a
    `Ratio` has no value has another one's figures for it.
    """

    predictions: Array
    variances: Array
    truths: Array
    converged: Array
    on_boundary: Array
    measured: Array


@dataclass(frozen=True)
class TrueModel:
    """A fitted model taken as true, from which surveys and their populations are drawn.

    ``fitted`` is the real survey's inference, and ``parameters`` are usually its estimates.
    """

    estimator: Estimator
    fitted: Inference
    parameters: Parameters

    def draw(self, sampled: Array, streams: Streams, *, whole: bool = False) -> tuple[Array, Batch]:
        """Return surveys y ``(b, n, K)``, and the laws of their populations' other units.

        ``sampled`` gives the position in the survey of each of the population's domains, or -1.
        Unless ``whole``, the surveys lack the responses that the real one lacks.
        """
        survey, estimator, unsampled = self.estimator.survey, self.estimator, sampled < 0
        # Domains without a sample come after the survey's own.
        surveyed = len(survey.regressors.sizes)
        position = np.where(unsampled, surveyed + np.cumsum(unsampled) - 1, sampled)
        domains = surveyed + unsampled.sum()
        law: Law = estimator.likelihood.law_before_sampling(self.parameters, domains)
        law = self.fitted.extended.of_law(law, np.full(domains, -1)).map(Effects, Effects.unsampled)

        # The survey and its population share the effects of the domains and the sampled clusters.
        law = law.repeat(len(streams.generators)).fix_effects(survey.levels, streams)
        y = self._draw_survey(law.marginal(survey.levels), streams)
        if (lacking := np.isnan(survey.z)).any() and not whole:
            y[:, lacking] = np.nan
        populations = Batch(law.in_domains(position), y, estimator.transforms)
        return y, replace(populations, survey=np.stack(populations.responses(y), axis=-1))

    def _draw_survey(self, law: Law, streams: Streams) -> Array:
        x, group = self.estimator.survey.x, self.estimator.survey.grouping.group
        y = np.require(law.draw_units(Units(x, group), streams), requirements="W")
        # A refit that chooses a transformation starts from z, which must be within Box-Cox's range.
        for one in spans(len(y) * self.estimator.chooses_transforms, 1):
            for _ in range(50):
                pairs = zip(self.estimator.transforms, y[one.start].T, strict=True)
                if not (outside := np.any([g._outside(values) for g, values in pairs], 0)).any():
                    break
                units = Units(x[outside], group[outside])
                y[one, outside] = law.take(one).draw_units(units, streams.take(one))
        return y


def streams_of(seed: int, replicates: Iterable[int]) -> Streams:
    """Return the random numbers of some replicates. `TrueModel.draw` is the first to use them."""
    return Streams([stream(seed, 1, b) for b in replicates])


@dataclass(frozen=True)
class Bootstrap:
    """A true ``model``, and the method to repeat under it.

    Attributes
    ----------
    truth, predictor : the routes to each population's true values, and to its predictions.
    medians, measure : what sets any relative lines from each survey, and any benchmark's targets.
    """

    model: TrueModel
    truth: Route
    predictor: Predictor
    options: Options
    seed: int
    medians: Callable[[Array], Array]
    measure: Callable[[Batch], Array]

    def run(self) -> Replicates:
        """Run replicates in blocks whose size depends on the problem, never on ``n_jobs``."""
        (n, p), census, options = (
            self.model.estimator.survey.x.shape,
            self.truth.census,
            self.options,
        )
        vectors = max(self.model.estimator.likelihood.vectors, self.model.fitted.given.vectors)
        memory = n + census.effect_count + p * (p + vectors)
        work = self.units_drawn() + len(census.cells) + self.truth.work
        size = int(np.clip(min(5e5 // memory, 2e7 // (work + 1)), 1, 100))
        tasks = list(spans(options.bootstrap, size))
        blocks = run_tasks(
            self._block, tasks, n_jobs=options.n_jobs, progress=options.progress, label="Bootstrap"
        )
        predicted, drawn = zip(*blocks, strict=True)
        predictions, variances, *rest = map(np.concatenate, zip(*predicted, strict=True))
        truths, excess = Drawn.joined(drawn)
        missing = np.isnan(predictions + truths) & self._may_be_missing
        predictions, variances, truths = (
            where_defined(values, missing) for values in (predictions, variances, truths)
        )
        good = rest[0]
        truths[good] = Excess(*(x[good] for x in excess)).removed(truths[good], predictions[good])
        return Replicates(predictions, variances, truths, *rest)

    @property
    def _may_be_missing(self) -> Array:
        return np.array([item._may_be_missing for item in self.predictor.indicators])

    def _block(self, rows: slice) -> tuple[tuple[Array, ...], Drawn]:
        # glibc hands freed memory back, to be paged in again, until it has seen a large array
        # freed. This one is never touched, and saves a fifth of a large survey's time.
        np.empty(4_000_000)
        streams, census = streams_of(self.seed, range(rows.start, rows.stop)), self.predictor.census
        effort, start = Effort(self.options.draws), self.model.fitted.parameters

        # Draw.
        y, populations = self.model.draw(census.slices.survey_domain, streams)
        populations = replace(populations, medians=self.medians(populations.survey))
        truths = self.truth.draw_with_excess(populations, streams)
        # Refit, and predict.
        found = []
        for refitted in self.model.estimator.refit(y, populations.survey, start):
            part, inference, converged, on_boundary = refitted
            batch = replace(inference.batch(census), medians=members(populations.medians, part))
            mean, variance = self.predictor.moments(batch, streams.take(part), effort)
            converged = converged & (np.isfinite(mean) | self._may_be_missing).all((1, 2))
            found.append((mean, variance, converged, on_boundary & converged))
        # Record.
        return (*map(np.concatenate, zip(*found, strict=True)), self.measure(populations)), truths

    def units_drawn(self) -> float:
        """Return how many population units one replicate simulates."""
        return self.truth.units + self.predictor.units_for_moments(self.options.draws)


class _NoTruth(Route):
    """Gives zeros for the true values, where only the predictions are wanted."""

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        return np.zeros((len(batch), self.census.area_count, len(self.indicators)))


@dataclass(frozen=True)
class ReplicatesForChecks:
    """The `NullReplicates` of a fit: its bootstrap's if that ``ran``, or else some of their own."""

    problem: Problem
    model: Callable[[], TrueModel]
    ran: Replicates | None

    @property
    def predictions(self) -> Array:
        """See `NullReplicates`."""
        return self._converged[1]

    def surveys(self) -> Iterator[Array]:
        """Draw the replicates' surveys again, which is cheaper than keeping them."""
        problem, model, numbers = self.problem, self.model(), self._converged[0]
        for rows in spans(len(numbers), _BLOCK // len(model.estimator.survey.y)):
            streams = streams_of(problem.seed, numbers[rows].tolist())
            yield model.draw(problem.census.slices.survey_domain, streams, whole=True)[1].survey

    @cached_property
    def _converged(self) -> tuple[Array, Array]:
        """The numbers of some replicates that converged, and their predictions."""
        problem, replicates = self.problem, self.ran
        if replicates is None or replicates.converged.sum() < FEWEST_REPLICATES:
            options = replace(
                problem.options,
                bootstrap=_NULL_REPLICATES,
                draws=_NULL_DRAWS,
                progress=False,
                n_jobs=1,
            )
            predictor = Predictor(
                problem.census, problem.indicators, problem.typical
            ).for_replicates()
            truth = _NoTruth(predictor.census, problem.indicators)
            bootstrap = Bootstrap(
                self.model(),
                truth,
                predictor,
                options,
                problem.seed,
                problem.medians,
                Benchmark().measure,
            )
            if _NULL_REPLICATES * bootstrap.units_drawn() > options.max_units:
                return np.empty(0), np.empty(0)
            replicates = bootstrap.run()
        numbers = np.flatnonzero(replicates.converged)[:_NULL_REPLICATES]
        return numbers, replicates.predictions[numbers]
