"""Numerical trials of whether a unit keeps its density when the other units or groups change.

A unit's distribution must depend only on its own row, and on the effects of its own domain and
cluster. If so, its log density stays the same whichever other units and groups are there. A *trial*
tests that at one *point*, which is one value for each free variable. The survey has n units.

A trial that finds a difference proves a fault. One that finds none may only have been blind, as
when every density is zero at its point. So `inspection.py` repeats the trials at posterior draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .functions import FreeValues, ModelFunctions, UnitData

# Two log densities count as equal within these. The absolute one allows for the rounding of a mean
# whose terms are far larger than the errors.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-6
ADDED_GROUPS = 3  # that a trial adds to a level
_LONE_GROUPS = 3  # that are each tried without the other groups
_WITNESSES = 20  # units whose densities are watched while an outlying unit joins them
_OUTLYING_RANGES = 10  # that unit lies this many times a column's range beyond its end


class Trial(NamedTuple):
    """A model at one value of its free variables, to be compared with itself on rearranged data.

    Attributes
    ----------
    functions : the model's draws and log densities.
    values : the free variables, with a leading axis of length 1.
    log_densities : (n,) that of each of the survey's units, at those values.
    """

    functions: ModelFunctions
    values: FreeValues
    log_densities: Array

    @classmethod
    def at(cls, functions: ModelFunctions, values: FreeValues) -> Trial:
        """Evaluate the survey's log densities at ``values``."""
        log_densities = functions.log_density([values.take(0)], functions.survey)[0]
        return cls(functions, values, log_densities)

    @property
    def point(self) -> FreeValues:
        """The free variables without their leading axis."""
        return self.values.take(0)

    @property
    def is_blind(self) -> bool:
        """Whether most log densities are infinite or NaN, and so would hide any change."""
        return bool(np.isfinite(self.log_densities).mean() < 0.5)

    def evaluate(self, point: FreeValues, units: UnitData) -> Array | None:
        """Return the units' log densities, or None if the model does not give one to each."""
        try:
            log_densities = self.functions.log_density([point], units)[0]
        except (ValueError, TypeError, IndexError, AssertionError):  # shapes that do not fit
            return None
        return log_densities if log_densities.shape == (units.unit_count,) else None

    def keeps(self, rows: Array, log_densities: Array | None) -> bool:
        """Say whether the survey's units in ``rows`` had these log densities among all units."""
        if log_densities is None:
            return False
        return np.allclose(
            log_densities,
            self.log_densities[rows],
            rtol=_RELATIVE_TOLERANCE,
            atol=_ABSOLUTE_TOLERANCE,
            equal_nan=True,
        )


def units_stand_alone(trial: Trial) -> bool:
    """Say whether units keep their densities among fewer units, and beside outlying ones.

    That fails if the model holds an array of its own with a row for each of the survey's units, or
    if it computes something over all the units, such as a covariate's mean or maximum.
    """
    survey = trial.functions.survey
    shuffled = np.random.default_rng(0).permutation(survey.unit_count)
    half = shuffled[: survey.unit_count // 2 + 1]
    # Half the units often have the same maximum as all, but the least unit alone does not.
    lone_units = [np.array([row]) for row in _rows_at_ends(survey)]
    # `evaluate` recomputes the log densities with only these units present, and `keeps` says
    # whether they equal those from the whole survey.
    for rows in [half, *lone_units]:
        if not trial.keeps(rows, trial.evaluate(trial.point, survey.take(rows))):
            return False

    witnesses = shuffled[:_WITNESSES]
    for units in _with_an_outlier(survey, witnesses):
        log_densities = trial.evaluate(trial.point, units)
        # The outlier may be impossible, as an index out of range is. That shows no dependence.
        if log_densities is None or not np.isfinite(log_densities[:-1]).any():
            continue
        if not trial.keeps(witnesses, log_densities[:-1]):
            return False
    return True


def _each_column(arrays: list[Array]) -> list[Array]:
    """List the columns of some vectors and matrices, as views that can be written to."""
    columns: list[Array] = []
    for array in arrays:
        columns.extend(np.atleast_2d(array.T))
    return columns


def _rows_at_ends(survey: UnitData) -> list[int]:
    """List the rows that hold the least and the greatest value of each column.

    `units_stand_alone` tries each of them alone. If the model uses a column's mean or maximum over
    the units, that changes most for these rows.
    """
    rows: set[int] = set()
    for column in _each_column(survey.arrays):
        rows.update([int(column.argmin()), int(column.argmax())])
    return sorted(rows)


def _with_an_outlier(survey: UnitData, rows: Array) -> Iterator[UnitData]:
    """Yield the units in ``rows`` and one more, which lies beyond each end of each column in turn.

    A census may well have values that the survey lacks.

    If the extra unit changes the others' densities, the model computes something over all the
    units, and cannot be trusted on a census.
    """
    with_one_more = np.append(rows, rows[0])
    for index, column in enumerate(_each_column([*survey.terms, *survey.columns])):
        step = _OUTLYING_RANGES * max(np.ptp(column), 1)
        for outlier in (column.min() - step, column.max() + step):
            units = survey.take(with_one_more)
            _each_column([*units.terms, *units.columns])[index][-1] = outlier
            yield units


def groups_stand_alone(trial: Trial, level: str) -> bool:
    """Say whether units keep their densities whatever the other domains, or clusters, may be.

    A new group can be given an effect only if they do. The groups are first renumbered, and then a
    few are each tried with no others present.
    """
    if not _groups_can_be_renumbered(trial, level):
        return False
    # Renumbering leaves the largest effect as it was, so some groups are also tried alone.
    survey = trial.functions.survey
    positions = survey.positions[level]
    sampled_groups = np.random.default_rng(0).permutation(np.unique(positions))
    for group in sampled_groups[:_LONE_GROUPS]:
        # Keep only this group's units and its effects, and make it group 0 of 1.
        rows = np.flatnonzero(positions == group)
        point = trial.point.take_groups(level, np.array([group]))
        units = survey.take(rows).with_groups(level, np.zeros(len(rows), dtype=int), 1)
        if not trial.keeps(rows, trial.evaluate(point, units)):
            return False
    return True


def _groups_can_be_renumbered(trial: Trial, level: str) -> bool:
    """Say whether the units keep their densities if the groups are shuffled, and more are added.

    Each group takes its effects and its units along to its new position.

    So nothing should change, unless the model relies on the groups' order or number, as a spatial
    model with a fixed matrix of neighbours does.
    """
    survey = trial.functions.survey
    shuffled = np.random.default_rng(0).permutation(survey.group_counts[level])
    # The added groups come first. They have no units, and copy the effects of group 0.
    old_position = np.concatenate([np.zeros(ADDED_GROUPS, dtype=int), shuffled])
    new_position = ADDED_GROUPS + np.argsort(shuffled)

    point = trial.point.take_groups(level, old_position)
    units = survey.with_groups(level, new_position[survey.positions[level]], len(old_position))
    return trial.keeps(np.arange(survey.unit_count), trial.evaluate(point, units))
