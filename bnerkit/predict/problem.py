"""`Problem`: a call to ``predict``, checked, with the population joined to the survey."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..census.cells import Cells
from ..census.census import Census
from ..census.extrapolation import Outside
from ..census.groups import Groups
from ..census.joining import JoinOptions, join, survey_as_census
from ..census.population import Population, source_of
from ..core.arrays import Array
from ..errors import InputError, check_choice, check_count, check_level, listing
from ..indicators.indicator import Indicator, Indicators, columns_read
from ..indicators.lines import SurveyMedians, check_lines, informed_by_survey, medians_read
from ..indicators.resolving import resolve_indicators
from ..indicators.standard import Mean
from ..running import Seed, check_jobs, entropy
from ..survey.model import Model, refuse_options
from ..survey.transforms import Identity
from .closed_forms.exact import are_linear
from .inference import Batch, Laws
from .population_error import PopulationError, population_error
from .predictor import ALGORITHMS, Predictor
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
        check_choice("mse", self.mse, ["unconditional", "conditional", "analytic"])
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
class Problem:
    """What to estimate, where, and from which ``inference``.

    ``typical`` is the batch of one that stands for the ``inference``. The first ``asked``
    indicators are the user's; any others are means that a benchmark needs. ``outside`` and
    ``population_sample`` are as in `Joined`.
    """

    model: Model
    inference: Laws
    census: Census
    typical: Batch
    indicators: tuple[Indicator, ...]
    options: Options
    seed: int
    notes: list[str]
    asked: int
    outside: dict[str, Outside]
    population_sample: Cells

    def predictor(self, algorithm: str | None = None) -> Predictor:
        """Return the predictor, by the options' algorithm unless another is named."""
        algorithm = algorithm or self.options.algorithm
        return Predictor(
            self.census, self.indicators, self.typical, algorithm, error=self.population_error
        )

    @cached_property
    def population_error(self) -> PopulationError:
        """The error that the population's table brings with it."""
        return population_error(self.census, self.population_sample, self.typical, self.indicators)

    @cached_property
    def medians(self) -> Callable[[Array], Array]:
        """The way to take `Batch.medians` from surveys ``(b, n, K)``; empty if they set no line."""
        if not medians_read(self.indicators):
            return _no_medians
        return SurveyMedians(self.model, self.census, self.options.unit_weights, self.indicators)

    def check_cost(self, units: float, fewer: str) -> None:
        """Refuse at once a call that would simulate more than ``max_units`` units."""
        if units > self.options.max_units:
            hours = units / _UNITS_PER_SECOND / 3600
            raise InputError(
                f"This would simulate {units:.2g} units, in a population of "
                f"{self.census.sizes.sum():,.0f}: about {hours:.2g} hours on one core. In large "
                'areas, ready and additive indicators need few with algorithm="auto". Otherwise '
                f"{fewer}, ask for fewer indicators or domains, or go ahead with "
                f"max_units={1.1 * units:.2g}."
            )


def pose_problem(
    model: Model, inference: Laws, population: Population, options: Options
) -> Problem:
    """Join the population to the survey, and check that the indicators can be estimated."""
    notes: list[str] = []
    if options.algorithm == "paper":
        refuse_options(model, 'algorithm="paper"', 'Use "auto" or "simulate".')
    indicators = resolve_indicators(
        options.indicators,
        model,
        means_only=source_of(population).means_only or options.mse == "analytic",
    )
    asked = len(indicators)
    if options.benchmark is not None:
        indicators = with_means(indicators, model)

    def standardised() -> Array | None:
        if inference.columns:  # a unit's law then depends on more than its terms
            return None
        density = inference.typical(survey_as_census(model, None)).law.density()
        return None if density is None else density.standardised()

    # Stand-ins have weights of their own, which a user's function must not take for the units'.
    needs_rows = options.algorithm != "auto" or any(
        item._needs_every_unit(len(model.responses)) for item in indicators
    )
    columns = inference.columns | columns_read(indicators)
    columns |= {name: True for name, is_numeric in inference.columns.items() if is_numeric}
    join_options = JoinOptions(
        groups=options.groups,
        unit_weights=options.unit_weights,
        columns=columns,
        benchmark_by=options.benchmark_by,
        standardised=None if needs_rows else standardised,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    census, outside, sample = join(model, population, join_options, notes)
    indicators = informed_by_survey(indicators, census, model, options.unit_weights)
    typical = inference.typical(census)
    problem = Problem(
        model,
        inference,
        census,
        typical,
        indicators,
        options,
        entropy(options.rng),
        notes,
        asked,
        outside,
        sample,
    )
    if options.algorithm == "paper" and typical.law.normal() is None:
        raise InputError('algorithm="paper" needs the normal law. Use "auto" or "simulate".')
    _check_means_only(problem, is_declared=source_of(population).means_only)
    check_lines(model, indicators, notes)
    check_support(model, census, typical.law, indicators, notes)
    return problem


def with_means(indicators: tuple[Indicator, ...], model: Model) -> tuple[Indicator, ...]:
    """Add the means that a benchmarked R_d follows, if it is among the indicators."""
    needed = {k for item in indicators for k in item._response_totals}
    present = {item._averaged_response for item in indicators}
    means = [Mean(f"mean_{model.responses[k]}", k) for k in sorted(needed) if k not in present]
    return (*indicators, *means)


def _check_means_only(problem: Problem, *, is_declared: bool) -> None:
    if problem.census.terms.means_only and problem.typical.law.zeros:
        raise InputError(
            "zeros=True cannot be predicted from covariate means: the chance of a zero is not "
            "linear in them. Give the population as units or cells."
        )
    # Errors of another shape leave a mean's expectation alone, but only a known law shows that.
    if problem.census.terms.means_only and problem.typical.law.density() is None:
        raise InputError(
            "This law cannot be predicted from covariate means, since it may not be linear in "
            "them. Give the population as units or cells."
        )
    transforms = problem.model.transforms
    refused = [x for x in problem.indicators if not are_linear([x], transforms)]
    if problem.census.terms.means_only and refused:
        are_means = all(item._response_totals for item in refused)
        remedy = 'Use transform="identity"' if are_means else "Ask only for those"
        raise InputError(
            "The population has a row of means for each domain, as in bk.Population.from_means. "
            * (not is_declared)
            + f"{listing(item.name for item in refused)} cannot be estimated from covariate means, "
            "which determine only the means of untransformed responses, and their "
            f"'ratio_of_means'. {remedy}"
            + ', with transform="identity"' * (not are_means and Identity() not in transforms)
            + ", or give the population as units or cells."
        )


def _no_medians(z: Array) -> Array:
    return np.empty((1, 0))
