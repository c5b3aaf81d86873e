"""A checked request for estimates, and the guards that refuse one that cannot be met."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field

from ..core.laws import Parameters, conditional_law
from ..core.matrices import Array
from ..core.statistics import Statistics
from ..data.census import Census, build_census
from ..data.groups import Groups
from ..data.model import Model
from ..data.population import Population
from ..data.transforms import Identity
from ..errors import InputError, check_choice, check_count, check_level, listing
from ..running import Seed, check_jobs, entropy
from .batch import Batch
from .indicators import Indicator, Indicators, Mean, NonAdditive, resolve_indicators
from .predictor import ALGORITHMS
from .support import check_support

MOST_UNITS = 3e10
_UNITS_PER_SECOND = 1.5e7  # rough, for one core
_LARGEST_WHOLE_AREA = 30_000_000


@dataclass(frozen=True)
class Job:
    """Everything about a call to ``predict`` that does not depend on the engine."""

    model: Model
    census: Census
    indicators: tuple[Indicator, ...]
    level: float | None
    algorithm: str
    draws: int
    seed: int
    n_jobs: int
    progress: bool | None
    max_units: float
    notes: list[str] = field(default_factory=list)

    def batch(self, parameters: Parameters) -> Batch:
        """Condition on the survey under each of the parameter values."""
        survey = self.model._survey
        return make_batch(
            self.census, survey.stats, parameters, survey.z[None], self.model.transforms
        )

    def check_cost(self, units: float, fewer: str) -> None:
        """Refuse at once a job that would simulate more than ``max_units`` units."""
        if units > self.max_units:
            hours = units / _UNITS_PER_SECOND / 3600
            raise InputError(
                f"This would simulate {units:.2g} units ({self.census.rest.sum():,.0f} in each "
                f"draw), about {hours:.2g} hours on one core. The means and ratios of "
                'log responses need almost none with algorithm="auto". Otherwise '
                f"{fewer}, ask for fewer indicators or domains, or go ahead with "
                f"max_units={1.1 * units:.2g}."
            )


def make_batch(
    census: Census, stats: Statistics, parameters: Parameters, z: Array, transforms: tuple
) -> Batch:
    """Pair parameter values with the laws that they give the effects of the census's domains."""
    return Batch(parameters, conditional_law(stats, parameters, census.sampled), z, transforms)


def prepare_job(
    model: Model,
    typical: Parameters,
    population: Population,
    *,
    indicators: Indicators,
    groups: Groups,
    level: float | None,
    algorithm: str,
    draws: int,
    rng: Seed,
    n_jobs: int,
    progress: bool | None,
    max_units: float,
) -> Job:
    """Check the arguments of ``predict``, and join the population to the survey."""
    if level is not None:
        check_level(level)
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_count("draws", draws, 2)
    check_jobs(n_jobs)
    if not isinstance(max_units, numbers.Real) or not float(max_units) >= 0:
        raise InputError(f"max_units must be a number of units, such as 1e11, not {max_units!r}.")
    notes: list[str] = []
    census = build_census(model, population, groups, notes)
    resolved = resolve_indicators(indicators, model, means_only=census.means_only)
    job = Job(
        model,
        census,
        resolved,
        level,
        algorithm,
        draws,
        entropy(rng),
        n_jobs,
        progress,
        max_units,
        notes,
    )
    _check_means_only(job)
    _check_whole_areas(job)
    check_support(job, typical)
    return job


def _check_means_only(job: Job) -> None:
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


def _check_whole_areas(job: Job) -> None:
    names = [item.name for item in job.indicators if isinstance(item, NonAdditive)]
    largest = int(job.census.sizes.argmax())
    size = job.census.sizes[largest]
    if names and size > _LARGEST_WHOLE_AREA:
        raise InputError(
            f"{listing(names)} needs a whole domain in memory, and "
            f"{listing([job.census.labels[largest]])} has {size:,.0f} units, about "
            f"{size * 80 / 1e9:.2g} GB; the limit is {_LARGEST_WHOLE_AREA:,} units. Use an "
            "additive indicator or smaller domains."
        )
