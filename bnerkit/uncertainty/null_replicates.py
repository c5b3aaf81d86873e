"""Bootstrap replicates for the checks of the estimates against the survey.

Model-based and direct estimates differ by chance even if the model is true. To learn by how much,
``checks/`` may ask for *null replicates*: surveys drawn from the fitted model, each with the
estimates that it would give. They are computed only if it does ask.

Shapes use B replicates, or b in a block; A areas, I indicators, n sampled units and K responses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from ..checks.verdicts import FEWEST_REPLICATES
from ..core.arrays import Array, spans
from ..core.noise import Streams
from ..predict.inference import Batch
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..predict.routes import Advance, Route
from .benchmarks.benchmark import Benchmark
from .bootstrap import Bootstrap, Replicates
from .true_model import TrueModel, streams_of

_REPLICATES = 49  # the most that the checks are given
_DRAWS = 10  # for each replicate's predictions, wherever they are simulated
_SURVEY_ROWS_AT_ONCE = 500_000  # over all the replicates of a block, to limit the memory


class _ChosenReplicates(NamedTuple):
    """The ``numbers`` (B,) of some replicates in their bootstrap, and their ``predictions``."""

    numbers: Array
    predictions: Array


class _NoTruth(Route):
    """Gives zeros for the true values. The checks do not use them, so none need be simulated."""

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """Return zeros ``(b, A, I)``."""
        return np.zeros((len(batch), self.census.area_count, len(self.indicators)))


@dataclass(frozen=True)
class ReplicatesForChecks:
    """The `NullReplicates` of a fit of the nested error model.

    Attributes
    ----------
    problem : Problem
    get_true_model : callable
        Returns the model to draw from. It is a function so that it is built only when needed.
    existing : Replicates or None
        Those of the bootstrap for the MSE, if it ran. If not, a small bootstrap is run here.
    """

    problem: Problem
    get_true_model: Callable[[], TrueModel]
    existing: Replicates | None

    @property
    def predictions(self) -> Array:
        """The replicates' estimates ``(B, A, I)``. There are none if they would cost too much."""
        return self._chosen.predictions

    def surveys(self) -> Iterator[Array]:
        """Yield the same replicates' surveys in blocks ``(b, n, K)``, with no response missing.

        They are drawn again from the same random numbers, which is cheaper than keeping them.
        """
        model = self.get_true_model()
        numbers = self._chosen.numbers
        survey_domain = self.problem.census.slices.survey_domain
        surveys_at_once = _SURVEY_ROWS_AT_ONCE // len(model.estimator.survey.y)
        for block in spans(len(numbers), surveys_at_once):
            streams = streams_of(self.problem.seed, numbers[block].tolist())
            _, populations = model.draw(survey_domain, streams, complete=True)
            yield populations.survey

    @cached_property
    def _chosen(self) -> _ChosenReplicates:
        """The first replicates whose refit converged: existing ones if enough did, or else new.

        The checks compare the real survey with these, to see what chance alone would give. Reusing
        the MSE's bootstrap costs nothing. If a new one would simulate more than ``max_units``
        units, none is returned, and the checks that need it are skipped.
        """
        replicates = self.existing
        if replicates is None or replicates.converged.sum() < FEWEST_REPLICATES:
            bootstrap = self._small_bootstrap()
            if _REPLICATES * bootstrap.units_drawn() > self.problem.options.max_units:
                return _ChosenReplicates(numbers=np.empty(0), predictions=np.empty(0))
            replicates = bootstrap.run()
        numbers = np.flatnonzero(replicates.converged)[:_REPLICATES]
        return _ChosenReplicates(numbers, replicates.predictions[numbers])

    def _small_bootstrap(self) -> Bootstrap:
        """Set up a cheap bootstrap, with few replicates, few draws and no true values.

        It serves the checks when the MSE's bootstrap did not run, or too few of its refits
        converged. They compare a replicate's predictions with its own survey, and so need no true
        values.
        """
        problem = self.problem
        options = replace(
            problem.options, bootstrap=_REPLICATES, draws=_DRAWS, progress=False, n_jobs=1
        )
        predictor = Predictor(problem.census, problem.indicators, problem.typical).for_replicates()
        return Bootstrap(
            model=self.get_true_model(),
            truth=_NoTruth(predictor.census, problem.indicators),
            predictor=predictor,
            options=options,
            seed=problem.seed,
            medians=problem.medians,
            # The base `Benchmark` has no targets: the checks look at unbenchmarked estimates.
            benchmark_targets=Benchmark().targets_from_surveys,
        )
