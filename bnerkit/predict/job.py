"""A checked request for estimates, and the guards that refuse one that cannot be met."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..core.matrices import Array
from ..data.census import Census
from ..data.groups import Groups
from ..data.joining import build_census, check_population, survey_as_census
from ..data.model import Model, options_in_use
from ..data.population import Population
from ..data.transforms import Identity
from ..errors import InputError, check_choice, check_count, check_level, listing
from ..running import Seed, check_jobs, entropy
from .batch import Batch, Inference, batch_for
from .indicators import Indicator, Indicators, Mean, RatioOfMeans
from .integration.functionals import has_known_form
from .lines import SurveyMedians, check_lines, columns_read, informed_by_survey, relative_responses
from .predictor import ALGORITHMS
from .resolving import resolve_indicators
from .support import check_support

MOST_UNITS = 3e10
_UNITS_PER_SECOND = 1.5e7  # rough, for one core


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `Fit.predict`, which describes them, checked. Every engine has this set."""

    indicators: Indicators
    groups: Groups
    unit_weights: str | None
    level: float | None
    mse: str
    benchmark: str | Mapping[str, Any] | None
    benchmark_by: Groups
    algorithm: str
    draws: int
    bootstrap: int
    rng: Seed
    n_jobs: int
    progress: bool | None
    max_units: float

    def __post_init__(self) -> None:
        if self.level is not None:
            check_level(self.level)
        check_choice("mse", self.mse, ["unconditional", "conditional"])
        if self.benchmark is None and self.benchmark_by is not None:
            raise InputError(
                'benchmark_by needs a benchmark. Add benchmark="direct", or the known values.'
            )
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        check_count("draws", self.draws, 2)
        check_count("bootstrap", self.bootstrap, 0)
        check_jobs(self.n_jobs)
        if not isinstance(self.max_units, numbers.Real) or not float(self.max_units) >= 0:
            raise InputError(
                f"max_units must be a number of units, such as 1e11, not {self.max_units!r}."
            )


@dataclass(frozen=True)
class Job:
    """A call to ``predict``, with the population joined to the survey.

    ``typical`` is the batch of one that stands for the ``inference``. The first ``asked``
    indicators are the user's; any others are means that a benchmark needs.
    """

    model: Model
    inference: Inference
    census: Census
    typical: Batch
    indicators: tuple[Indicator, ...]
    options: Options
    seed: int
    notes: list[str]
    asked: int

    @cached_property
    def medians(self) -> SurveyMedians | None:
        """The way to take a survey's medians, if they set a line."""
        is_needed = relative_responses(self.indicators)
        return (
            SurveyMedians(self.model, self.census, self.options.unit_weights) if is_needed else None
        )

    def check_cost(self, units: float, fewer: str) -> None:
        """Refuse at once a job that would simulate more than ``max_units`` units."""
        if units > self.options.max_units:
            hours = units / _UNITS_PER_SECOND / 3600
            raise InputError(
                f"This would simulate {units:.2g} units, in a population of "
                f"{self.census.sizes.sum():,.0f}: about {hours:.2g} hours on one core. In large "
                'areas, the ready indicators need none with algorithm="auto". Otherwise '
                f"{fewer}, ask for fewer indicators or domains, or go ahead with "
                f"max_units={1.1 * units:.2g}."
            )


def prepare_job(
    model: Model, inference: Inference, population: Population, options: Options
) -> Job:
    """Join the population to the survey, and check that the indicators can be estimated."""
    notes: list[str] = []
    if options.algorithm == "paper" and (given := options_in_use(model)):
        raise InputError(f'algorithm="paper" is not built for {given}. Use "auto" or "simulate".')
    check_population(population)
    indicators = resolve_indicators(options.indicators, model, means_only=population._means_only)
    asked = len(indicators)
    if options.benchmark is not None:
        indicators = with_means(indicators, model)

    def rulers() -> Array:
        own = survey_as_census(model, None)
        return inference.typical(own).law.rulers(own.owner)

    # Stand-ins have weights of their own, which a user's function must not take for the units'.
    needs_rows = options.algorithm != "auto" or any(
        not has_known_form(item, len(model.responses)) for item in indicators
    )
    census = build_census(
        model,
        population,
        options.groups,
        notes,
        unit_weights=options.unit_weights,
        columns=columns_read(indicators),
        benchmark_by=options.benchmark_by,
        rulers=None if needs_rows else rulers,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    indicators = informed_by_survey(indicators, census, model, options.unit_weights)
    typical = batch_for(inference.typical, census)
    job = Job(
        model, inference, census, typical, indicators, options, entropy(options.rng), notes, asked
    )
    _check_means_only(job)
    check_lines(model, indicators, notes)
    check_support(model, census, typical.law, indicators, notes)
    return job


def with_means(indicators: tuple[Indicator, ...], model: Model) -> tuple[Indicator, ...]:
    """Add the means that a benchmarked R_d follows, if it is among the indicators."""
    if not any(isinstance(item, RatioOfMeans) for item in indicators):
        return indicators
    present = [item.response for item in indicators if isinstance(item, Mean)]
    means = (Mean(f"mean_{name}", k) for k, name in enumerate(model.responses) if k not in present)
    return (*indicators, *means)


def _check_means_only(job: Job) -> None:
    if job.census.means_only and job.typical.law.zeros:
        raise InputError(
            "zeros=True cannot be predicted from covariate means: the chance of a zero is not "
            "linear in them. Give the population as units or cells."
        )
    refused = [
        item.name
        for item in job.indicators
        if not (isinstance(item, Mean) and job.model.transforms[item.response] == Identity())
    ]
    if job.census.means_only and refused:
        raise InputError(
            f"{listing(refused)} cannot be estimated from covariate means, which determine only "
            'the means of untransformed responses. Use transform="identity" and ask for the means, '
            "or give the population as units or cells."
        )
