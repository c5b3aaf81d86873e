"""What a PyMC model can compute for any units, given one draw of its free variables.

PyMC holds a model as a *graph* of operations, which leads from the data and the *free variables*
(the parameters and random effects) to the responses. Here that graph is copied, with plain inputs
in place of its data and its free variables. The copy is an ordinary function, so nothing is redrawn
behind our back, as ``sample_posterior_predictive`` may do when data change shape.

A *member* is one posterior draw. A *level* is the domains or the clusters, and its *effects* are
the free variables that have its dimension. Shapes use b members, n units and K responses.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.arrays import Array
from ..libraries import Tensor, ancestors, clone_replace, pm, pt
from .building import LEVELS, BuiltModel
from .numpy_mode import as_numpy, numpy_function

if TYPE_CHECKING:
    from pytensor.compile import SharedVariable


class FreeValues(NamedTuple):
    """Values of the free variables, for b members or for just one.

    For b members, each array has a leading axis of that length. In an array of effects, the axis of
    domains or clusters comes next, wherever the model itself has it.

    Attributes
    ----------
    common : by name, the variables that belong to no level, such as coefficients.
    effects : for each of the `LEVELS`, its effects by name. A level may have none.
    """

    common: dict[str, Array]
    effects: dict[str, dict[str, Array]]

    def take(self, members: int | slice | Array) -> FreeValues:
        """Select members. A single integer selects one, and drops the axis of members."""
        common = {name: values[members] for name, values in self.common.items()}
        effects = {}
        for level, of_level in self.effects.items():
            effects[level] = {name: values[members] for name, values in of_level.items()}
        return FreeValues(common, effects)

    def with_effects(self, level: str, effects: dict[str, Array]) -> FreeValues:
        """Return the same values, with other effects for one level."""
        return FreeValues(self.common, self.effects | {level: effects})

    def take_groups(self, level: str, groups: Array) -> FreeValues:
        """Select some domains or clusters, from values that have no axis of members."""
        selected = {name: values[groups] for name, values in self.effects[level].items()}
        return self.with_effects(level, selected)

    def member_count(self) -> int:
        """Return b, which is the length of the first axis of any of the arrays."""
        arrays = list(self.common.values())
        for of_level in self.effects.values():
            arrays.extend(of_level.values())
        return len(arrays[0])

    def group_count(self, level: str) -> int:
        """Return the number of domains or clusters, from the effects ``(b, groups, ...)``."""
        first_effect = next(iter(self.effects[level].values()))
        return first_effect.shape[1]


class UnitData(NamedTuple):
    """The data of n units, which take the place of those that the model was built with.

    Attributes
    ----------
    terms : each response's design matrix, with n rows.
    responses : each response's y, ``(n,)``. Drawing new responses ignores them.
    columns : each extra column that the model reads, ``(n,)``.
    positions : for the domains and any clusters, each unit's position along that dimension.
    group_counts : the lengths of those dimensions.
    """

    terms: list[Array]
    responses: list[Array]
    columns: list[Array]
    positions: dict[str, Array]
    group_counts: dict[str, int]

    @classmethod
    def of_survey(cls, built: BuiltModel) -> UnitData:
        """Return the data that the model was built with."""
        lengths = built.pymc.dim_lengths
        return cls(
            terms=[x.get_value() for x in built.units.x.values()],
            responses=[y.get_value() for y in built.units.y.values()],
            columns=[column.data.get_value() for column in built.columns.values()],
            positions={level: data.get_value() for level, data in built.positions.items()},
            group_counts={level: int(lengths[level].get_value()) for level in built.positions},
        )

    @property
    def unit_count(self) -> int:
        """The number of units, n."""
        return len(self.terms[0])

    @property
    def arrays(self) -> list[Array]:
        """All the arrays, in the order of `BuiltModel.data`."""
        return [*self.terms, *self.responses, *self.columns, *self.positions.values()]

    def take(self, units: Array) -> UnitData:
        """Select the units at these positions."""
        return UnitData(
            terms=[x[units] for x in self.terms],
            responses=[y[units] for y in self.responses],
            columns=[column[units] for column in self.columns],
            positions={level: position[units] for level, position in self.positions.items()},
            group_counts=self.group_counts,
        )

    def with_groups(self, level: str, positions: Array, group_count: int) -> UnitData:
        """Put the units at other ``positions`` along a level's dimension, of this new length."""
        return self._replace(
            positions=self.positions | {level: positions},
            group_counts=self.group_counts | {level: group_count},
        )


class _Graph(NamedTuple):
    """The recipe for a function from ``inputs`` to some random ``variables``.

    The function draws those variables. But if ``observed`` gives a value for each of them, it
    returns their log densities at those values.
    """

    inputs: list[Tensor]
    variables: list[Tensor]
    observed: list[Tensor] | None = None


class _Evaluator(NamedTuple):
    """A function that was made from a `_Graph`, and the random generators that it draws from."""

    function: Callable[..., list[Array]]
    generators: list[SharedVariable]


class ModelFunctions:
    """Draws a PyMC model's responses and effects, and evaluates its log density, for any units.

    Each function is made from its graph when it is first needed. The object can be pickled, and so
    sent to a worker process.

    Attributes
    ----------
    effect_axes : for each level, its effects by name, each with the axis that runs over the groups.
    survey : the data that the model was built with.
    """

    def __init__(self, built: BuiltModel) -> None:
        """Copy from the model the graph of each function that fitting or prediction will need.

        There is one for the log density, one to draw all the responses, and one for each alone.
        Each level with effects has one to draw them from their prior, and each transformed effect
        has one for `confined_effects`. In the copies, plain inputs replace the parameters and the
        data, so that any values can be passed.
        """
        pymc = built.pymc
        self.effect_axes = {level: _effect_axes(built, level) for level in LEVELS}
        self.survey = UnitData.of_survey(built)
        self._free_names = built.free_names
        self._common_names = [
            name
            for name in self._free_names
            if not any(name in axes for axes in self.effect_axes.values())
        ]

        # A placeholder stands for each of these. `_arguments` lists their values in this order.
        dim_lengths = [pymc.dim_lengths[dim] for dim in ("unit", *self.survey.group_counts)]
        originals = [*pymc.free_RVs, *built.data, *dim_lengths]
        placeholders = {variable: variable.type(name=variable.name) for variable in originals}
        inputs = list(placeholders.values())

        responses = [pymc[name] for name in built.units.model.responses]
        self._graphs: dict[Hashable, _Graph] = {
            "density": _density_graph(pymc, responses, placeholders)
        }
        new_responses = _copy_graph(responses, placeholders)
        self._graphs["draw", None] = _Graph(inputs, new_responses)
        for k, response in enumerate(new_responses):
            self._graphs["draw", k] = _Graph(inputs, [response])
        for level in self.survey.group_counts:
            effects = [pymc[name] for name in self.effect_axes[level]]
            if effects:
                self._graphs["effects", level] = self._prior_graph(
                    pymc, level, effects, placeholders
                )
            for effect in effects:
                if _may_be_confined(pymc, effect):
                    outputs = [effect, _transformed_and_back(pymc, effect)]
                    self._graphs["transform", effect.name] = self._prior_graph(
                        pymc, level, outputs, placeholders
                    )
        self._evaluators: dict[Hashable, _Evaluator] = {}

    def __getstate__(self) -> dict[str, object]:
        """Pickle the graphs without their functions, which a worker makes for itself."""
        return vars(self) | {"_evaluators": {}}

    def arrange(self, draws: Mapping[str, Array]) -> FreeValues:
        """Sort the free variables' draws ``(b, ...)`` by level, with the groups on axis 1.

        With the groups on a fixed axis, later code can select or add domains and clusters without
        knowing how the user laid out each variable.
        """
        common = {name: draws[name] for name in self._common_names}
        effects = {}
        for level, axes in self.effect_axes.items():
            effects[level] = {
                name: np.moveaxis(draws[name], 1 + axis, 1) for name, axis in axes.items()
            }
        return FreeValues(common, effects)

    def draw(
        self, members: Sequence[FreeValues], units: UnitData, seed: int, only: int | None = None
    ) -> Array:
        """Draw the units' responses y ``(b, n, K)``, once for each of the b members.

        If ``only`` is a response's position, the last axis holds that response alone. The other is
        then not drawn, unless this one depends on it.
        """
        response_count = len(self.survey.responses) if only is None else 1
        y = np.empty((response_count, len(members), units.unit_count))
        # The model is called once for each member, with that draw's values and the units' data.
        with self._function(("draw", only), seed) as draw_responses:
            for member, arguments in enumerate(self._arguments(members, units)):
                for k, response in enumerate(draw_responses(*arguments)):
                    y[k, member] = response
        return np.moveaxis(y, 0, -1)

    def log_density(self, members: Sequence[FreeValues], units: UnitData) -> Array:
        """Return the joint log density of each unit's responses, under each member, ``(b, n)``."""
        by_member = []
        with self._function("density") as log_densities:
            for arguments in self._arguments(members, units):
                by_response = log_densities(*arguments)
                by_member.append(sum(by_response))
        return np.array(by_member)

    def draw_fresh_effects(
        self, level: str, values: FreeValues, count: int, seed: int
    ) -> dict[str, Array]:
        """Draw the effects ``(b, count, ...)`` of new domains or clusters, by name.

        They come from the effects' prior, given each member's common variables.
        """
        # Each effect's name, with the axis that runs over the groups. That axis is moved to 1
        # below.
        axes = self.effect_axes[level]
        draws: dict[str, list[Array]] = {name: [] for name in axes}
        with self._function(("effects", level), seed) as draw_effects:
            for member in range(values.member_count()):
                common = [values.common[name][member] for name in self._common_names]
                for name, effect in zip(axes, draw_effects(*common, count), strict=True):
                    draws[name].append(effect)
        return {
            name: np.moveaxis(np.array(draws[name]), 1 + axis, 1) for name, axis in axes.items()
        }

    def confined_effects(self, level: str, point: FreeValues, count: int) -> list[str]:
        """Name a level's effects whose prior draws values that their transform does not allow.

        The sampler works on a transformed scale, such as the log, and reaches only the values that
        come back from there. So ``count`` draws are transformed and taken back.

        Such an effect is *confined*: the fit saw a narrower prior than the one that a new group
        would draw from, so fresh effects would be wrong. ``point`` gives the other parameters'
        values.
        """
        common = [point.common[name] for name in self._common_names]
        confined = []
        for name in self.effect_axes[level]:
            # Only an effect whose transform might exclude some values has such a graph.
            if ("transform", name) in self._graphs:
                with self._function(("transform", name), seed=0) as draw_and_transform:
                    drawn, returned = draw_and_transform(*common, count)
                is_finite = np.isfinite(drawn)
                if not np.allclose(returned[is_finite], drawn[is_finite]):
                    confined.append(name)
        return confined

    def _prior_graph(
        self, pymc: pm.Model, level: str, outputs: list[Tensor], placeholders: dict[Tensor, Tensor]
    ) -> _Graph:
        """Return the graph from the common variables and a count of groups to ``outputs``.

        Those are a level's effects, or are computed from them.

        With the parameters and the count as inputs, the function can draw effects for any number of
        new groups, under any posterior draw.
        """
        given = [pymc[name] for name in self._common_names]
        given.append(pymc.dim_lengths[level])
        # A placeholder is an empty input of the same type, which takes the variable's place.
        replacements = {variable: placeholders[variable] for variable in given}
        return _Graph(list(replacements.values()), _copy_graph(outputs, replacements))

    def _arguments(
        self, members: Sequence[FreeValues], units: UnitData
    ) -> Iterator[list[Array | int]]:
        """Yield each member's arguments for the functions of the responses.

        Those are the free variables, then the units' data, then the lengths of the dimensions.
        """
        data = [
            np.asarray(array, dtype=original.dtype)
            for array, original in zip(units.arrays, self.survey.arrays, strict=True)
        ]
        dim_lengths = [units.unit_count, *units.group_counts.values()]
        for member in members:
            by_name = dict(member.common)
            for level, axes in self.effect_axes.items():
                for name, axis in axes.items():
                    # The axis of groups goes back to where the model has it.
                    by_name[name] = np.moveaxis(member.effects[level][name], 0, axis)
            free_values = [by_name[name] for name in self._free_names]
            yield [*free_values, *data, *dim_lengths]

    @contextmanager
    def _function(
        self, key: Hashable, seed: int | None = None
    ) -> Iterator[Callable[..., list[Array]]]:
        """Yield the function of the graph with this key, with its generators started from ``seed``.

        The function has state, so other threads are kept out until the block ends.
        """
        with as_numpy(), np.errstate(all="ignore"):
            if key not in self._evaluators:
                self._evaluators[key] = _make_evaluator(self._graphs[key])
            evaluator = self._evaluators[key]
            if seed is not None:
                pm.pytensorf.reseed_rngs(evaluator.generators, seed)
            yield evaluator.function


def _effect_axes(built: BuiltModel, level: str) -> dict[str, int]:
    """Name the free variables that have a level's dimension, each with the axis that it is."""
    axes = {}
    for variable in built.pymc.free_RVs:
        dims = built.dims_of(variable)
        if level in dims:
            axes[variable.name] = dims.index(level)
    return axes


def _may_be_confined(pymc: pm.Model, effect: Tensor) -> bool:
    """Say whether an effect is sampled under a transform that might exclude some of its values.

    A user's ``transform=`` can restrict an effect, as to positive or ordered values, while draws
    from its prior ignore that. Such effects are tested by `ModelFunctions.confined_effects`.
    """
    transform = pymc.rvs_to_transforms[effect]
    # This one excludes nothing, but a share that is rounded to zero would not come back from it.
    is_simplex = transform is pm.distributions.transforms.simplex
    if is_simplex and isinstance(effect.owner.op, pm.Dirichlet):
        return False
    return transform is not None


def _transformed_and_back(pymc: pm.Model, effect: Tensor) -> Tensor:
    """Take an effect to the sampler's scale, and back to its own.

    A value comes back unchanged only if the sampler could reach it. So this shows whether the
    transform excludes some of the prior's draws.
    """
    transform = pymc.rvs_to_transforms[effect]
    # `owner.inputs` are the arguments of the effect's prior, from which a transform reads limits.
    parameters = effect.owner.inputs
    return transform.backward(transform.forward(effect, *parameters), *parameters)


def _density_graph(
    pymc: pm.Model, responses: list[Tensor], placeholders: dict[Tensor, Tensor]
) -> _Graph:
    """Return the recipe from which the log density of each response is later built.

    No density is computed here. The recipe lists the function's inputs, each response's
    distribution, and the observed value at which to evaluate it. `_make_evaluator` then calls
    ``pm.logp(distribution, observed value)`` for each response.

    Wherever one response's distribution uses the other response, that one's observed value is put
    in. If y2 has the mean a + b y1, say, the copy of y2 reads the observed y1, and that of y1 is
    unaffected. The results are log p(y1) and log p(y2 | y1), which add up to the joint log density.

    ``placeholders`` maps each of the model's parameters, effects, data arrays and dimension lengths
    to an empty input of the same type. Putting those in lets the function take any values.
    """
    # `rvs_to_values` is PyMC's map from a random variable to what was passed as `observed=`.
    observed = _copy_graph([pymc.rvs_to_values[response] for response in responses], placeholders)
    observed_by_response = dict(zip(responses, observed, strict=True))
    conditionals = []
    for response in responses:
        others = {
            other: value for other, value in observed_by_response.items() if other is not response
        }
        conditionals += _copy_graph([response], placeholders | others)
    return _Graph(list(placeholders.values()), conditionals, observed)


def _make_evaluator(graph: _Graph) -> _Evaluator:
    """Turn a graph into a function that NumPy evaluates.

    If the graph has ``observed`` values, the function returns the log density of each variable at
    its value. Otherwise it draws the variables. Its random generators are returned with it, so that
    they can be seeded before each use.
    """
    outputs = graph.variables
    if graph.observed is not None:
        outputs = [
            pm.logp(variable, value, warn_rvs=False)
            for variable, value in zip(graph.variables, graph.observed, strict=True)
        ]
    # PyMC's check of a density's parameters gives every unit a density of zero if one unit fails
    # it. That would make the units seem to depend on each other, so it is switched off.
    with pm.Model(check_bounds=graph.observed is None, model=None):
        function = numpy_function(graph.inputs, outputs)
    return _Evaluator(function, pm.pytensorf.find_rng_nodes(outputs))


def _copy_graph(outputs: list[Tensor], replacements: dict[Tensor, Tensor]) -> list[Tensor]:
    """Copy the graph that leads to ``outputs``, with some of its variables replaced.

    Any other ``pm.Data`` becomes a constant, so later changes to the model do not reach the copy.
    """
    # `ancestors` lists all that the outputs are computed from. A `pm.Data` is a shared variable.
    constants: dict[Tensor, Tensor] = {
        variable: pt.constant(variable.get_value(), dtype=variable.dtype)
        for variable in ancestors(outputs)
        if isinstance(variable, pt.sharedvar.TensorSharedVariable)
    }
    substitutions = constants | replacements
    copies = clone_replace(outputs, list(substitutions.items()))
    return [pt.as_tensor_variable(copy) for copy in copies]
