"""Whether a domain or cluster that was not fitted can be given a *fresh* effect, from the prior.

That is right only if the groups' effects are independent given the other parameters, and a unit
depends on no group but its own. A spatial prior is the usual exception. `inspection.py` asks this
for each *level*, which is the domains or the clusters. The survey has n units.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...errors import listing
from ..libraries import Tensor, ancestors, pt
from .building import BuiltModel
from .functions import FreeValues, ModelFunctions, UnitData

if TYPE_CHECKING:
    from pytensor.graph import Variable

_ADDED_GROUPS = 3  # that a trial adds to a level
_TOLERANCE = 1e-9  # both relative and absolute, within which two log densities count as equal
# Arithmetic element by element, and rearranging axes, never combine the values of two groups.
_GROUPWISE_OPERATIONS = (pt.elemwise.Elemwise, pt.elemwise.DimShuffle)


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

    def gives(self, expected: Array, point: FreeValues, units: UnitData) -> bool:
        """Say whether these units have the ``expected`` log densities at this point."""
        try:
            log_densities = self.functions.log_density([point], units)[0]
        except (ValueError, TypeError, IndexError, AssertionError):  # shapes that do not fit
            return False
        if log_densities.shape != expected.shape:
            return False
        return np.allclose(
            log_densities, expected, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True
        )


def obstacle_to_fresh_effects(built: BuiltModel, trial: Trial, level: str) -> str | None:
    """Say what ties a level's effects to the very groups that were fitted, or None if nothing."""
    dependence = _dependence_in_prior(built, trial.functions, level)
    if dependence:
        return dependence
    if not _groups_can_be_renumbered(trial, level):
        return (
            f"a unit's law depends on more than its own {level}'s variables: on a constant by "
            f'{level}, on other {level}s, or on a variable that lacks dims="{level}"'
        )
    if not _prior_can_draw_more_groups(trial, level):
        names = listing(trial.functions.effect_axes[level])
        return f"the prior of {names} is flat, or is written for just these {level}s"
    return None


def depends_on(
    outputs: Iterable[Variable], inputs: Iterable[Variable], not_through: Iterable[Variable] = ()
) -> bool:
    """Say whether any of the ``outputs`` is computed from any of the ``inputs``.

    The search goes back through the graph, and stops at the variables in ``not_through``.
    """
    sources = ancestors(list(outputs), blockers=list(not_through))
    return not set(inputs).isdisjoint(sources)


def _dependence_in_prior(built: BuiltModel, functions: ModelFunctions, level: str) -> str | None:
    """Say how the model's graph makes the effects of different groups dependent, if it does."""
    pymc = built.pymc
    axes = functions.effect_axes[level]
    effects = [pymc[name] for name in axes]
    effects_of_other_levels = []
    for other_level, names in functions.effect_axes.items():
        if other_level != level:
            effects_of_other_levels += [pymc[name] for name in names]

    for name, group_axis in axes.items():
        effect = pymc[name]
        # A multivariate distribution draws its last `ndim_supp` axes jointly.
        first_joint_axis = effect.ndim - getattr(effect.owner.op, "ndim_supp", 0)
        if group_axis >= first_joint_axis:
            return f"the prior of {name!r} ties the {level}s together"
        reads_other_level = depends_on(effect.owner.inputs, effects_of_other_levels)
        if reads_other_level or _prior_mixes_groups(effect, effects, pymc.free_RVs):
            return f"the prior of {name!r} depends on the effects of other groups"
    for potential in pymc.potentials:
        if depends_on([potential], effects):
            return f"the potential {potential.name!r} is part of their prior"
    return None


def _prior_mixes_groups(effect: Tensor, effects: list[Tensor], free: list[Tensor]) -> bool:
    """Say whether an effect's prior reads the ``effects`` of its level other than group by group.

    A domain's slope may be centred on the same domain's intercept, for example, but not on the mean
    of all the intercepts. So every step that leads to the prior's parameters is looked at, as far
    back as the ``free`` variables.
    """
    for step in ancestors(effect.owner.inputs, blockers=free):
        is_computed = step.owner is not None and step not in free
        if not is_computed or isinstance(step.owner.op, _GROUPWISE_OPERATIONS):
            continue
        # Integer results, such as an effect's shape, are let through.
        is_float = getattr(step, "dtype", "").startswith("float")
        if is_float and depends_on([step], effects, not_through=free):
            return True
    return False


def _groups_can_be_renumbered(trial: Trial, level: str) -> bool:
    """Say whether the units keep their densities if the groups are shuffled, and more are added.

    Each group takes its effects and its units along to its new position.
    """
    survey = trial.functions.survey
    shuffled = np.random.default_rng(0).permutation(survey.group_counts[level])
    # The added groups come first. They have no units, and copy the effects of group 0.
    old_position = np.concatenate([np.zeros(_ADDED_GROUPS, dtype=int), shuffled])
    new_position = _ADDED_GROUPS + np.argsort(shuffled)

    point = trial.point.take_groups(level, old_position)
    units = survey.with_groups(level, new_position[survey.positions[level]], len(old_position))
    return trial.gives(trial.log_densities, point, units)


def _prior_can_draw_more_groups(trial: Trial, level: str) -> bool:
    """Say whether the effects' prior can be drawn from, for more groups than were fitted."""
    functions = trial.functions
    if not functions.effect_axes[level]:
        return True
    count = functions.survey.group_counts[level] + _ADDED_GROUPS
    try:
        effects = functions.draw_fresh_effects(level, trial.values, count, seed=0)
    except (ValueError, TypeError, NotImplementedError, AssertionError):
        return False
    return all(values.shape[1] == count for values in effects.values())
