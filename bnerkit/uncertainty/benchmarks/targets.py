"""What the estimates must add up to: the survey's direct estimates, or values that were given.

Either way the targets are an array ``(G, I)``, for G groups of areas and I indicators, with NaN for
an indicator that has none. ``by_group`` says whether the user named groups in ``benchmark_by``. If
not, the whole population is the only group, and messages do not mention it.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping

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
    """Computes each group's direct estimates from a survey, as `direct` does.

    Only *additive* indicators get one: those that are a mean of some value of each unit. The same
    object serves the real survey and the bootstrap's, which have the same units and weights.
    """

    def __init__(self, problem: Problem, group_of_area: Array, group_labels: pd.Index) -> None:
        """Find which of the survey's rows lie in each group.

        A group without any has no direct estimate to serve as its target, and is refused.
        """
        self._indicators = problem.indicators
        self._group_count = len(group_labels)

        # Make a census whose areas are the groups.
        census = problem.census.sizes_only
        group_of_slice = group_of_area[census.slices.area]
        by_group = np.argsort(group_of_slice, kind="stable")
        census_of_groups = census.take_slices(by_group, group_of_slice[by_group], group_labels)

        # Each indicator has its own sample: the rows that have the responses that it needs.
        self._samples = samples_for(
            problem.model, census_of_groups, problem.indicators, problem.options.unit_weights
        )
        lacks_sample = np.zeros(len(group_labels), dtype=bool)
        for sample in self._samples:
            lacks_sample |= sample.total(sample.weight) == 0
        if lacks_sample.any():
            raise InputError(
                'benchmark="direct" needs a sample in every group, and '
                f"{listing(group_labels[lacks_sample])} has none. Benchmark by larger groups, or "
                "give the values."
            )

    def estimate(self, surveys: Batch) -> Array:
        """Return the design-weighted (Hajek) means ``(b, G, I)`` of b surveys.

        They are NaN for the indicators that are not additive.

        These are the targets of ``benchmark="direct"``: sum(w h) / sum(w) in each group, where h is
        what the indicator averages, such as 1 for a poor unit and 0 for any other.
        """
        shape = (len(surveys.survey), self._group_count, len(self._indicators))
        estimates = np.full(shape, np.nan)
        for column, indicator in enumerate(self._indicators):
            if not indicator._is_additive:
                continue
            sample = self._samples[column]
            sampled_rows = surveys.survey[:, sample.rows]
            responses = list(np.moveaxis(sampled_rows, -1, 0))  # a (b, rows) array for each
            # Give the indicator any columns that it reads (`trait`), and each survey's own median
            # for a relative poverty line.
            with_lines_set = indicator._for_units(sample.trait, surveys.medians)
            unit_values = with_lines_set._unit_values(responses, sample.unit_weight)

            # The "areas" of these samples are the groups.
            weighted_totals = sum_by(unit_values * sample.weight, sample.area, self._group_count)
            estimates[..., column] = weighted_totals / sample.total(sample.weight)
        return estimates

    def warn_of_omissions(self, problem: Problem) -> None:
        """Warn if the direct estimates leave out rows of the survey, or domains of the census.

        The model's estimates are forced to meet these targets, so any bias in them is passed on.
        """
        self._samples[0].warn_of_omissions(problem.notes, as_targets=True)
        from_fewer_rows = [
            indicator.name
            for indicator in problem.indicators
            if indicator._is_additive and lacks_rows(indicator, problem.model)
        ]
        if from_fewer_rows:
            warn(
                f"The direct benchmarks of {listing(from_fewer_rows)} leave out the rows that lack "
                "a response. Unless those are like the others, that brings back the bias that "
                'missing="keep" removes, and the errors do not allow for it. If so, give known '
                "values, or no benchmark.",
                DataWarning,
                problem.notes,
            )


def given_targets(given: object, names: list[str], group_labels: pd.Index, by_group: bool) -> Array:
    """Read the user's ``benchmark``, a mapping from indicator to its values, as targets ``(G, I)``.

    ``names`` are those of the I indicators that are being estimated.
    """
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame) or len(given) == 0:
        raise InputError(
            'benchmark must be "direct", or a mapping from indicator to its known value, such as '
            f"{{{names[0]!r}: 0.16}}; not {given!r}."
        )
    check_names(given, names)

    targets = np.full((len(group_labels), len(names)), np.nan)
    for name, entry in given.items():
        values = _value_of_each_group(name, entry, group_labels, by_group)
        for label, value in zip(group_labels, values, strict=True):
            if not _is_finite_number(value):
                raise InputError(
                    f"The benchmark of {name!r}{in_group(label, by_group)} must be a number, not "
                    f"{value!r}."
                )
        targets[:, names.index(str(name))] = values
    return targets


def check_names(given: Mapping[str, object] | pd.Series | pd.DataFrame, names: list[str]) -> None:
    """Refuse a target for anything but the indicators of these ``names``."""
    for name, _ in given.items():  # iterating over a Series would give its values, not its keys
        if name not in names:
            raise InputError(
                f"benchmark names {name!r}, which is not being estimated. "
                f"{suggestion(str(name), names)}"
            )


def in_group(label: Hashable, by_group: bool) -> str:
    """Return words for a message, such as ``" in 'North'"``, or none for the whole population."""
    return f" in {listing([label])}" if by_group else ""


def _is_finite_number(value: object) -> bool:
    """Say whether a value is a finite real number. True and False do not count as numbers."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return bool(np.isfinite(float(value)))


def _value_of_each_group(
    name: Hashable, entry: object, group_labels: pd.Index, by_group: bool
) -> list[object]:
    """Read one indicator's ``entry``: a mapping from group to value, or the only group's value."""
    if isinstance(entry, Mapping | pd.Series):
        values = with_joined_index(pd.Series(entry))
        return _in_order_of_groups(str(name), values, group_labels, by_group)
    if len(group_labels) > 1:
        raise InputError(
            f"With benchmark_by, the benchmark of {name!r} must map each group to its value: "
            f"{listing(group_labels)}."
        )
    return [entry]


def _in_order_of_groups(
    name: str, values: pd.Series, group_labels: pd.Index, by_group: bool
) -> list[object]:
    """Sort an indicator's ``values`` as the groups are, requiring exactly one for each group."""
    if not values.index.is_unique:
        repeated = listing(values.index[values.index.duplicated()])
        raise InputError(
            f"The benchmark of {name!r} lists {repeated} more than once. Keep one value."
        )

    # The position of each value's group, or -1 if there is no such group.
    positions = match(values.index, group_labels, f"the groups in the benchmark of {name!r}")
    unknown = values.index[positions < 0]
    if len(unknown) > 0:
        if by_group:
            remedy = suggestion(str(unknown[0]), group_labels)
        else:
            remedy = "Name the column of those groups in benchmark_by."
        raise InputError(
            f"The benchmark of {name!r} names the unknown group {listing(unknown)}. {remedy}"
        )
    if len(positions) < len(group_labels):
        missing = group_labels.delete(positions)
        raise InputError(
            f"The benchmark of {name!r} lacks {listing(missing)}. Give every group a value."
        )
    return values.iloc[np.argsort(positions)].tolist()
