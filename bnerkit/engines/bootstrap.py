"""The parametric bootstrap: a new population, the same sample positions, a real refit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.chart import canonical
from ..core.laws import EffectLaw, Parameters
from ..core.matrices import Array, apply, root, transpose
from ..core.optimiser import Optimum, moment_start, refit, refit_separately
from ..core.statistics import Regressors, summarise
from ..data.transform_choice import choose_transforms
from ..data.transforms import Transform, to_model_scale, to_responses
from ..predict.batch import Batch, Streams, spans
from ..predict.job import Job, make_batch
from ..predict.predictor import Predictor
from ..predict.sampler import Sampler
from ..running import run_tasks, stream

_NOTABLE_SHRINKAGE = 0.04  # the change in a shrinkage factor that is worth a second bootstrap


class Replicates(NamedTuple):
    """Predictions, their variances and the truths ``(B, A, I)``, and how each refit ended."""

    predictions: Array
    variances: Array
    truths: Array
    converged: Array
    on_boundary: Array


@dataclass(frozen=True)
class Bootstrap:
    """The fitted model as a world to draw from, and the method to repeat in it.

    ``requested`` are the transformations as the user gave them: any that were chosen from the
    data are chosen again in every replicate.
    """

    regressors: Regressors
    parameters: Parameters
    transforms: tuple[Transform, ...]
    requested: tuple[Transform, ...]
    reml: bool
    correlated: bool
    truth: Sampler
    predictor: Predictor
    draws: int
    seed: int

    def units_drawn(self) -> float:
        """Return how many population units one replicate simulates."""
        return self.truth.units + self.predictor.units_drawn(self.draws)

    def lifted(self) -> Bootstrap | None:
        """Return a bootstrap for intervals if Vu is too near singular for this one, else None.

        A world with no domain variance in some direction never makes the errors that a small one
        would, so its intervals are too short. Each canonical variance ratio is therefore moved to
        the mode of ``ratio^(1/4)`` times its likelihood, as that is in a balanced design.
        """
        sizes = self.regressors.sizes
        basis, ratios = canonical(self.parameters.cov_u, self.parameters.cov_e)
        ratios, freedom = ratios * sizes.mean(), len(sizes) - 1
        middle = freedom * ratios + 1
        lifted = (middle + np.sqrt(middle**2 + 2 * freedom - 1)) / (2 * freedom - 1)
        if (1 / (1 + ratios) - 1 / (1 + lifted)).max() < _NOTABLE_SHRINKAGE:
            return None
        cov_u = (basis * lifted[:, None] / sizes.mean()) @ transpose(basis)
        return replace(self, parameters=replace(self.parameters, cov_u=cov_u))

    def run(self, count: int, job: Job) -> Replicates:
        """Run replicates in blocks whose size depends on the problem, never on ``n_jobs``."""
        (n, p), classes = self.regressors.x.shape, len(self.regressors.class_size)
        memory = n + len(self.truth.census.area) + p * (p + classes)
        work = self.units_drawn() + len(self.truth.census.count)
        size = int(np.clip(min(5e5 // memory, 2e7 // (work + 1)), 1, 100))
        tasks = list(spans(count, size))
        blocks = run_tasks(
            self._block, tasks, n_jobs=job.n_jobs, progress=job.progress, label="Bootstrap"
        )
        return Replicates(*map(np.concatenate, zip(*blocks, strict=True)))

    def _block(self, rows: slice) -> Replicates:
        streams = Streams([stream(self.seed, 1, b) for b in range(rows.start, rows.stop)])
        y, effects = self._draw_survey(streams)
        z = to_responses(self.transforms, y)
        known = EffectLaw(effects, np.zeros((1, *effects.shape[1:], effects.shape[-1])))
        truths = self.truth.draw(Batch(self.parameters, known, z, self.transforms), streams)

        predictions, variances = np.full((2, *truths.shape), np.nan)
        converged, on_boundary = np.zeros((2, len(y)), dtype=bool)
        for part, transforms, transformed in self._transform(y, z):
            stats = summarise(self.regressors, transformed)
            # A newly chosen transformation changes the scale, so the fit is no guide to it.
            start = self.parameters
            if transforms != self.transforms:
                start = Parameters(start.beta, *moment_start(stats))
            found: Optimum = (refit if self.correlated else refit_separately)(
                stats, start, reml=self.reml
            )
            converged[part], on_boundary[part] = found.converged, found.on_boundary
            batch = make_batch(self.truth.census, stats, _usable(found, start), z[part], transforms)
            predictions[part], variances[part] = self.predictor.moments(
                batch, streams.take(part), self.draws
            )
        converged &= np.isfinite(predictions).all((1, 2))
        return Replicates(predictions, variances, truths, converged, on_boundary & converged)

    def _draw_survey(self, streams: Streams) -> tuple[Array, Array]:
        """Return the survey's y ``(b, n, K)`` and the effects of the census's domains."""
        regressors, sampled = self.regressors, self.truth.census.sampled
        count, responses, surveyed = (
            len(streams.generators),
            regressors.responses,
            len(regressors.sizes),
        )
        # Domains without a sample come after the survey's own.
        position = np.where(sampled >= 0, sampled, surveyed + np.cumsum(sampled < 0) - 1)
        normals = streams.normal(count, surveyed + (sampled < 0).sum(), responses)
        effects = apply(root(self.parameters.cov_u), normals)
        factor = root(self.parameters.cov_e[0]).T
        centre = np.repeat(effects[:, :surveyed], regressors.sizes, axis=1)
        centre += regressors.fitted(self.parameters.beta)
        y = streams.normal(*centre.shape) @ factor
        y += centre
        if self.requested != self.transforms:
            self._redraw_outside(y, centre, factor, streams)
        return y, effects[:, position]

    def _redraw_outside(self, y: Array, centre: Array, factor: Array, streams: Streams) -> None:
        """Redraw sampled units beyond a Box-Cox range: no survey could have held them."""
        for values, mean, generator in zip(y, centre, streams.generators, strict=True):
            for _ in range(50):
                outside = np.any(
                    [g._outside(values[:, k]) for k, g in enumerate(self.transforms)], 0
                )
                if not outside.any():
                    break
                values[outside] = (
                    mean[outside] + generator.normal(size=mean[outside].shape) @ factor
                )

    def _transform(
        self, y: Array, z: Array
    ) -> Iterator[tuple[slice, tuple[Transform, ...], Array]]:
        if self.requested == self.transforms:
            yield slice(0, len(y)), self.transforms, y
            return
        for row, chosen in enumerate(choose_transforms(self.requested, self.regressors, z)):
            yield slice(row, row + 1), chosen, to_model_scale(chosen, z[row : row + 1])


def _usable(found: Optimum, start: Parameters) -> Parameters:
    """Stand the start in for failed refits, so that they cannot disturb the rest of the batch."""
    good = found.converged
    return Parameters(
        np.where(good[:, None], found.beta, start.beta),
        np.where(good[:, None, None], found.cov_u, start.cov_u),
        np.where(good[:, None, None], found.cov_e, start.cov_e),
    )
