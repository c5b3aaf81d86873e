"""What the estimates must add up to: the survey's direct estimates, or values that were given."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, sum_by
from ...design_based.estimator import lacks_rows, samples_for
from ...errors import DataWarning, InputError, listing, suggestion, warn
from ...predict.inference import Batch
from ...predict.problem import Problem
from ...survey.keys import with_joined_index
from ...survey.labels import match


class DirectTargets:
    """Takes each group's direct estimates of the additive indicators, as `direct` does."""

    def __init__(self, problem: Problem, group: Array, labels: pd.Index) -> None:
        sizes = problem.census.sizes_only
        order = np.argsort(group[sizes.slices.area], kind="stable")
        census = sizes.take_slices(order, group[sizes.slices.area][order], labels)
        self._indicators, self._groups = problem.indicators, len(labels)
        self.samples = samples_for(
            problem.model, census, problem.indicators, problem.options.unit_weights
        )
        if (
            lacking := np.any([sample.total(sample.weight) == 0 for sample in self.samples], axis=0)
        ).any():
            raise InputError(
                f'benchmark="direct" needs a sample in every group, and {listing(labels[lacking])} '
                "has none. Benchmark by larger groups, or give the values."
            )

    def warn_of_omissions(self, problem: Problem) -> None:
        """Say which of the survey's rows, and of the population's domains, the targets lack."""
        self.samples[0].warn_of_omissions(problem.notes, as_targets=True)
        partial = [
            item.name
            for item in problem.indicators
            if item._is_additive and lacks_rows(item, problem.model)
        ]
        if partial:
            warn(
                f"The direct benchmarks of {listing(partial)} leave out the rows that lack a "
                "response. Unless those are like the others, that brings back the bias that "
                'missing="keep" removes, and the errors do not allow for it. If so, give known '
                "values, or no benchmark.",
                DataWarning,
                problem.notes,
            )

    def __call__(self, surveys: Batch) -> Array:
        """Return ``(b, G, indicators)``, with NaN for those that are not additive."""
        found = np.full((len(surveys.survey), self._groups, len(self._indicators)), np.nan)
        for column, (item, sample) in enumerate(zip(self._indicators, self.samples, strict=True)):
            if item._is_additive:
                z = list(np.moveaxis(surveys.survey[:, sample.rows], -1, 0))
                values = item._for_units(sample.trait, surveys.medians)._unit_values(
                    z, sample.unit_weight
                )
                found[..., column] = sum_by(
                    values * sample.weight, sample.area, self._groups
                ) / sample.total(sample.weight)
        return found


def given_targets(given: Any, names: list[str], labels: pd.Index, by_group: bool) -> Array:
    """Check a mapping from indicator to its values, and return ``(G, I)``, with NaN for none."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame) or not len(given):
        raise InputError(
            'benchmark must be "direct", or a mapping from indicator to its known value, such as '
            f"{{{names[0]!r}: 0.16}}; not {given!r}."
        )
    targets = np.full((len(labels), len(names)), np.nan)
    check_names(given, names)
    for name, values in given.items():
        if isinstance(values, Mapping | pd.Series):
            values = _by_group(str(name), with_joined_index(pd.Series(values)), labels, by_group)
        elif len(labels) > 1:
            raise InputError(
                f"With benchmark_by, the benchmark of {name!r} must map each group to its value: "
                f"{listing(labels)}."
            )
        else:
            values = [values]
        for label, value in zip(labels, values, strict=True):
            if (
                isinstance(value, bool)
                or not isinstance(value, numbers.Real)
                or not np.isfinite(float(value))
            ):
                raise InputError(
                    f"The benchmark of {name!r}{where(label, by_group)} must be a number, not "
                    f"{value!r}."
                )
        targets[:, names.index(str(name))] = values
    return targets


def check_names(given: Any, names: list[str]) -> None:
    """Refuse a target for anything but the indicators of these ``names``."""
    for name, _ in given.items():
        if name not in names:
            raise InputError(
                f"benchmark names {name!r}, which is not being estimated. "
                f"{suggestion(str(name), names)}"
            )


def where(label: Any, by_group: bool) -> str:
    """Return ``" in 'North'"``, or nothing for the whole population."""
    return f" in {listing([label])}" * by_group


def _by_group(name: str, values: pd.Series, labels: pd.Index, by_group: bool) -> list[Any]:
    if not values.index.is_unique:
        twice = listing(values.index[values.index.duplicated()])
        raise InputError(f"The benchmark of {name!r} lists {twice} more than once. Keep one value.")
    found = match(values.index, labels, f"the groups in the benchmark of {name!r}")
    if (found < 0).any():
        remedy = suggestion(str(values.index[found < 0][0]), labels)
        raise InputError(
            f"The benchmark of {name!r} names the unknown group "
            f"{listing(values.index[found < 0])}. "
            + (remedy if by_group else "Name the column of those groups in benchmark_by.")
        )
    if len(found) < len(labels):
        raise InputError(
            f"The benchmark of {name!r} lacks {listing(labels.delete(found))}. Give every group a "
            "value."
        )
    return values.iloc[np.argsort(found)].tolist()
