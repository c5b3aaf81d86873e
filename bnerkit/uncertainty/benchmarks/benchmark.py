"""`Benchmark`: which indicators move and how, for the real estimates and for any replicates."""

from __future__ import annotations

import numpy as np
import pandas as pd
from typing_extensions import override

from ...core.arrays import Array
from ...display import number
from ...errors import DataWarning, InputError, ModelWarning, listing, warn
from ...indicators.functionals import share
from ...indicators.indicator import Indicator
from ...indicators.standard import RatioOfMeans
from ...predict.inference import Batch
from ...predict.problem import Problem
from ...survey.labels import factorise
from ...survey.model import survey_of
from .factors import Factors, Margins, moved, odds_ratio, solve
from .targets import DirectTargets, given_targets, where

_ROUNDS = 25
_FAR = {False: 1.1, True: 1.25}  # a factor, or an odds ratio, beyond which the model is in doubt


class Benchmark:
    """The benchmark that moves nothing. `BenchmarkToTargets` is the one that does.

    Attributes
    ----------
    moves : (I,) the indicators that it moves.
    """

    moves: Array = np.zeros(1, dtype=bool)

    def of_estimates(self, estimate: Array) -> Factors:
        """Return the factors for the real estimates ``(A, I)``, and check their size."""
        return self.of_values(estimate)

    def of_values(self, values: Array) -> Factors:
        """Return the factors that bring any values ``(A, I)`` to the real targets."""
        return Factors(np.ones(1), self.moves, np.empty(0))

    def of_replicates(self, predictions: Array, truths: Array, measured: Array) -> Factors:
        """Return the factors for replicates ``(B, A, I)``, given `measure` of their surveys."""
        return self.of_values(predictions)

    def of_draws(self, draws: Array, found: Factors, rng: np.random.Generator) -> Array:
        """Move posterior draws ``(S, A, I)``, so that their means are the benchmarked estimates."""
        return draws

    def measure(self, surveys: Batch) -> Array:
        """Take from each replicate's survey whatever its targets depend on."""
        return np.empty((len(surveys.survey), 0))

    def columns(self, estimate: Array, found: Factors) -> dict[str, Array]:
        """Return the columns ``(A, I)`` that it adds to the table of estimates."""
        return {}

    def table(self, estimate: Array, found: Factors) -> pd.DataFrame | None:
        """Describe what it did: see `Estimates.benchmarks`."""
        return None


class BenchmarkToTargets(Benchmark):
    """Moves estimates to the survey's direct estimates, or to values that were given.

    Attributes
    ----------
    direct : the way to take targets from a survey, or None if they were given.
    known : (G, I) the real targets, NaN for none.
    additive : the columns that move by a factor of their group's.
    ratio, means : the columns of R_d and of its two means, if it is to follow them.
    """

    def __init__(self, problem: Problem) -> None:
        census, self._problem, given = problem.census, problem, problem.options.benchmark
        self._by_group, self._names = (
            census.areas.benchmark_group is not None,
            [x.name for x in problem.indicators],
        )
        group, self._labels = factorise(
            pd.Series("all", census.areas.labels)
            if census.areas.benchmark_group is None
            else census.areas.benchmark_group
        )
        weight = census.total_weight
        free = (
            np.bincount(census.slices.area, census.rest_weight * (census.sizes_only.rest_sizes > 0))
            > 0
        )
        self.margins = Margins(group, weight / np.bincount(group, weight)[group], free)
        self.direct = None
        if isinstance(given, str) and given == "direct":
            self.direct = DirectTargets(problem, group, self._labels)
            real = Batch(
                problem.typical.law, survey_of(problem.model).z[None], problem.model.transforms
            )
            self.known = self.direct(real)[0]
            self.direct.warn_of_omissions(problem)
        else:
            self.known = given_targets(given, self._names, self._labels, self._by_group)

        items, has_target = problem.indicators, ~np.isnan(self.known[0])
        ratios = [i for i, x in enumerate(items) if _follows_the_means(x)]
        means = {
            x._averaged_response: i for i, x in enumerate(items) if x._averaged_response is not None
        }
        self.ratio, self.means = None, []
        if ratios and has_target[[*ratios, *means.values()]].any():
            self.ratio, self.means = ratios[0], [means[0], means[1]]
            has_target[self.means] |= has_target[self.ratio]
        self.additive = [i for i, x in enumerate(items) if has_target[i] and x._is_additive]
        self.on_odds = np.array([self._is_share(x) for x in items])
        self.moves = np.isin(np.arange(len(items)), [*self.additive, *ratios[: bool(self.means)]])
        if len(ignored := np.array(self._names)[has_target & ~self.moves]):
            warn(
                f"{listing(ignored)} does not add up over domains, so it is left alone, and its "
                "benchmark is not used.",
                DataWarning,
                problem.notes,
            )

    def _is_share(self, item: Indicator) -> bool:
        model, census = self._problem.model, self._problem.census
        if not (item._is_users_function and item._is_additive):
            return _follows_the_means(item) or item._interval_scale(model.transforms) in (
                "logit",
                "arcsine",
            )
        # Only its values can say what a user's function is.
        z = survey_of(model).z
        rows = np.flatnonzero(~np.isnan(z).any(1))
        try:
            values = item._for_units(census.trait_of(rows))._unit_values(list(z[rows].T))
        except InputError:
            return False
        return bool(np.isin(values, (0, 1)).all() or 0 <= values.min() <= values.max() <= 1)

    def totals(self, values: Array) -> Array:
        """Turn values ``(..., A, I)`` into their groups' ``(..., G, I)``."""
        totals = np.swapaxes(self.margins.total(np.swapaxes(values, -1, -2)), -1, -2)
        if self.ratio is not None:
            totals[..., self.ratio] = share(
                totals[..., self.means[0]], totals[..., self.means].sum(-1)
            )
        return totals

    def of_estimates(self, estimate: Array) -> Factors:
        """Return the real factors; refuse one that is impossible, and warn of a large one."""
        inside = ((estimate >= 0) & (estimate <= 1)).all(0)
        self.on_odds &= inside | np.array([_follows_the_means(x) for x in self._problem.indicators])
        self._check_ratio()
        targets = self._completed(self.known, estimate)
        for column in self.additive:
            self._check_reach(column, estimate[:, column], targets[:, column])
        found = self.of_values(estimate)
        table = self.table(estimate, found)
        for column in self.additive:
            rows_of_indicator = table[table["indicator"] == self._names[column]]
            far = rows_of_indicator[
                np.abs(np.log(rows_of_indicator["factor"]))
                > np.log(_FAR[bool(self.on_odds[column])])
            ]
            if len(far):
                worst = far.loc[np.abs(np.log(far["factor"])).idxmax()]
                others = f", and far in {listing(far['group'].drop(worst.name))}" * (len(far) > 1)
                warn(
                    "Benchmarking moves "
                    f"{worst['indicator']!r}{where(worst['group'], self._by_group)} "
                    f"from {number(worst['unadjusted'])} to {number(worst['target'])}{others}. "
                    "That is more than a small correction. Check that the target is precise and "
                    "describes the same population, and see estimates.check().",
                    ModelWarning,
                    self._problem.notes,
                )
        return found

    def of_replicates(self, predictions: Array, truths: Array, measured: Array) -> Factors:
        """Benchmark replicates to their own surveys or, if values were given, their own truths."""
        known = self.totals(truths) if self.direct is None else measured
        return self._factors(predictions, np.where(np.isnan(self.known), np.nan, known))

    @override
    def of_values(self, values: Array) -> Factors:
        return self._factors(values, self.known)

    def of_draws(self, draws: Array, found: Factors, rng: np.random.Generator) -> Array:
        """Move draws ``(S, A, I)``, so that their means are the benchmarked estimates.

        A given value is exact, so every draw is made to meet it. A direct estimate tells the
        posterior nothing new, so moving to it is an error of known size. Each draw then gets a
        normal error of that size, and a group's variance grows by the square of the move.
        """
        estimate, margins, draws = found(draws.mean(0)), self.margins, draws.copy()
        normals = rng.standard_normal((len(draws), len(found.targets)))[:, margins.group]
        for column in self.additive:
            values, on_odds = draws[..., column], self.on_odds[column]
            target = np.broadcast_to(found.targets[:, column], (len(values), len(found.targets)))
            if self.direct is not None:
                values = moved(values, found.factor[:, column] ** normals, on_odds)
            # Meeting the targets disturbs the areas' means a little, and the reverse. So alternate.
            for _ in range(_ROUNDS if self.direct is None else 1):
                if self.direct is None:
                    values = moved(
                        values, margins.by_area(margins.factors(values, target, on_odds)), on_odds
                    )
                factor = solve(
                    values, estimate[:, column], lambda x: x.mean(0), np.asarray, on_odds
                )
                values = moved(values, factor, on_odds)
                if np.abs(factor - 1).max() < 1e-11:
                    break
            draws[..., column] = values
        if self.ratio is not None:
            means = draws[..., self.means]
            draws[..., self.ratio] = share(means[..., 0], means.sum(-1))
        return draws

    @override
    def measure(self, surveys: Batch) -> Array:
        return super().measure(surveys) if self.direct is None else self.direct(surveys)

    @override
    def columns(self, estimate: Array, found: Factors) -> dict[str, Array]:
        return {"unadjusted": estimate, "factor": np.where(self.moves, found.factor, np.nan)}

    def _factors(self, values: Array, known: Array) -> Factors:
        """Return what brings values ``(..., A, I)`` to the ``known`` ones of their groups."""
        factor, targets = np.ones(values.shape), self._completed(known, values)
        for column in self.additive:
            of_groups = self.margins.factors(
                values[..., column], targets[..., column], self.on_odds[column]
            )
            factor[..., column] = self.margins.by_area(of_groups)
        if self.ratio is not None:
            means = (values * factor)[..., self.means]
            ratio = odds_ratio(share(means[..., 0], means.sum(-1)), values[..., self.ratio])
            factor[..., self.ratio] = np.where(self.margins.free, ratio, 1)
        return Factors(factor, self.on_odds, targets)

    def table(self, estimate: Array, found: Factors) -> pd.DataFrame:
        """Describe the real factors: see `Estimates.benchmarks`."""
        totals, margins, parts = self.totals(estimate), self.margins, []
        for column, item in enumerate(self._problem.indicators):
            target, factor, adds_up = found.targets[:, column], np.nan, item._is_additive
            if column == self.ratio:
                how, factor = "follows the two means", odds_ratio(target, totals[:, column])  # type: ignore[assignment]
            elif column in self.additive:
                how = "odds ratio" if self.on_odds[column] else "ratio"
                factor = margins.factors(estimate[:, column], target, self.on_odds[column])  # type: ignore[assignment]
            else:
                lacks_target = adds_up or _follows_the_means(item)
                how = "left alone: " + (
                    "it has no target" if lacks_target else "it does not add up"
                )
            figures = {
                "unadjusted": totals[:, column] if adds_up or column == self.ratio else np.nan,
                "target": target if self.moves[column] else np.nan,
                "factor": factor,
            }
            parts.append(
                pd.DataFrame({"group": self._labels, "indicator": item.name, **figures, "how": how})
            )
        return pd.concat(parts, ignore_index=True)

    def _completed(self, known: Array, values: Array) -> Array:
        """Make the targets of R_d and of its two means agree, filling in what was not given."""
        targets = np.broadcast_to(known, (*values.shape[:-2], *known.shape[-2:])).copy()
        if self.ratio is None:
            return targets
        now, means = self.totals(values)[..., self.means], targets[..., self.means]
        if not np.isnan(self.known[0, self.ratio]):
            shares = np.stack([targets[..., self.ratio], 1 - targets[..., self.ratio]], -1)
            # Without a mean to go by, the model's total of the two responses is kept.
            given = ~np.isnan(self.known[0, self.means])
            total = (means / shares)[..., given][..., :1] if given.any() else now.sum(-1)[..., None]
            now = shares * total
        targets[..., self.means] = means = np.where(np.isnan(means), now, means)
        targets[..., self.ratio] = share(means[..., 0], means.sum(-1))
        return targets

    def _check_ratio(self) -> None:
        if self.ratio is None or np.isnan(given := self.known[:, self.ratio]).any():
            return
        means = self.known[:, self.means]
        implied = means[:, 0] / means.sum(1)
        for label, value, other in zip(self._labels, given, implied, strict=True):
            named = f"The benchmark {value:g} of 'ratio_of_means'{where(label, self._by_group)}"
            if not 0 < value < 1:
                raise InputError(f"{named} is impossible. Give a fraction between 0 and 1.")
            if abs(value - other) > 1e-9:
                raise InputError(
                    f"{named} contradicts those of the two means, which give {other:.9g}. "
                    "Leave one of the three out."
                )

    def _check_reach(self, column: int, estimate: Array, targets: Array) -> None:
        reach = self.margins.reach(estimate, self.on_odds[column])
        rows = zip(self._labels, targets, self.margins.total(estimate), *reach, strict=True)
        for label, target, now, low, high in rows:
            if not low < target < high and abs(target - now) > 1e-9 * abs(target):
                source = "benchmark" if self.direct is None else "direct estimate"
                remedy = (
                    "Check the value and its units"
                    if self.direct is None
                    else "Benchmark by larger groups"
                )
                raise InputError(
                    f"The {source} {target:g} of "
                    f"{self._names[column]!r}{where(label, self._by_group)} "
                    f"is impossible to meet: the estimates add up to {now:g}, and can be moved "
                    f"only to values strictly between {low:g} and {high:g}. {remedy}."
                )


def benchmark_for(problem: Problem) -> Benchmark:
    """Return the benchmark that a problem asks for, checked before any long work."""
    return Benchmark() if problem.options.benchmark is None else BenchmarkToTargets(problem)


def _follows_the_means(indicator: Indicator) -> bool:
    """Say whether it is R_d, which is benchmarked by moving the two means that determine it."""
    return isinstance(indicator, RatioOfMeans)
