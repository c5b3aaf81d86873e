"""What a PyMC model can compute for any units, given one draw of its free variables.

The model's own graph is reused, with inputs in place of its data and its free variables. So nothing
is redrawn behind our back, as ``sample_posterior_predictive`` may do when data change shape.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ..libraries import ancestors, clone_replace, pm, pt
from .building import LEVELS, Built
from .numpy_mode import as_numpy, numpy_function


class Values(NamedTuple):
    """The free variables by name: those of no level, of the domains, and of the clusters.

    A level's dimension comes first in its arrays, after any axis of members.
    """

    common: dict[str, Array]
    domain: dict[str, Array]
    cluster: dict[str, Array]

    def take(self, members: Any) -> Values:
        """Select members, or one member."""
        return Values(*({name: x[members] for name, x in part.items()} for part in self))


class Rows(NamedTuple):
    """Arrays by unit, in the order of `Built.data`, and the lengths of the levels' dimensions."""

    arrays: list[Array]
    lengths: dict[str, int]


class Functions:
    """The responses' draws and log densities, and fresh effects. It can be sent to a worker.

    Attributes
    ----------
    axes : for each level, its free variables and the position of its dimension in each.
    survey : the rows that the model was built with.
    """

    def __init__(self, built: Built) -> None:
        pymc = built.pymc
        free = {rv.name: rv for rv in pymc.free_RVs}
        dims = {name: built.dims_of(rv) for name, rv in free.items()}
        self.axes = {x: {k: v.index(x) for k, v in dims.items() if x in v} for x in LEVELS}
        lengths = {x: pymc.dim_lengths[x] for x in ("unit", *LEVELS) if x in pymc.dim_lengths}
        self.survey = Rows(
            [x.get_value() for x in built.data],
            {x: int(length.get_value()) for x, length in lengths.items() if x != "unit"},
        )
        self._graphs: dict[Any, tuple[list[Any], list[Any]]] = {}
        self._compiled: dict[Any, Any] = {}
        self._names, self._lengths = list(free), list(lengths)

        given = [*free.values(), *built.data, *lengths.values()]
        observed = [pymc[name] for name in built.units.model.responses]
        inputs = {x: x.type(name=x.name) for x in given}
        values = dict(
            zip(observed, _cut([pymc.rvs_to_values[x] for x in observed], inputs), strict=True)
        )
        terms = []
        for rv, value in values.items():
            others = {x: v for x, v in values.items() if x is not rv}
            terms += [*_cut([rv], inputs | others), value]
        drawn = _cut(observed, inputs)
        self._graphs["draw", None] = list(inputs.values()), drawn
        self._graphs |= {("draw", k): (list(inputs.values()), [x]) for k, x in enumerate(drawn)}
        self._graphs["density"] = list(inputs.values()), terms
        self._common = [x for x in free if not any(x in axes for axes in self.axes.values())]
        for level, axes in self.axes.items():
            if axes:
                known = {x: inputs[x] for x in [*map(free.get, self._common), lengths[level]]}
                self._graphs[level] = list(known.values()), _cut([free[x] for x in axes], known)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def arranged(self, draws: Mapping[str, Array]) -> Values:
        """Sort arrays with an axis of members into `Values`."""
        levels = (
            {name: np.moveaxis(draws[name], 1 + axis, 1) for name, axis in axes.items()}
            for axes in self.axes.values()
        )
        return Values({name: draws[name] for name in self._common}, *levels)

    def draw(
        self, values: Sequence[Values], rows: Rows, seed: int, only: int | None = None
    ) -> Array:
        """Draw y ``(len(values), n, K)``, or ``only`` one response and what it depends on."""
        y = np.empty((len(self._graphs["draw", only][1]), len(values), len(rows.arrays[0])))
        with self._function(("draw", only), seed) as function:
            for member, inputs in enumerate(self._inputs(values, rows)):
                for k, drawn in enumerate(function(*inputs)):
                    y[k, member] = drawn
        return np.moveaxis(y, 0, -1)

    def log_density(self, values: Sequence[Values], rows: Rows) -> Array:
        """Return the joint log density of each unit's y, ``(len(values), n)``."""
        with self._function("density") as function:
            return np.array([sum(function(*inputs)) for inputs in self._inputs(values, rows)])

    def fresh(self, level: str, values: Values, count: int, seed: int) -> dict[str, Array]:
        """Draw the effects of ``count`` new domains or clusters, for each member of ``values``."""
        members, axes = len(next(iter(getattr(values, level).values()))), self.axes[level]
        with self._function(level, seed) as function:
            drawn = [
                function(*(values.common[name][member] for name in self._common), count)
                for member in range(members)
            ]
        by_name = zip(axes.items(), zip(*drawn, strict=True), strict=True)
        return {name: np.moveaxis(np.array(x), 1 + axis, 1) for (name, axis), x in by_name}

    def _inputs(self, values: Sequence[Values], rows: Rows) -> Iterator[list[Any]]:
        arrays = [
            np.asarray(x, y.dtype) for x, y in zip(rows.arrays, self.survey.arrays, strict=True)
        ]
        lengths = rows.lengths | {"unit": len(arrays[0])}
        for member in values:
            named = dict(member.common)
            for level, axes in self.axes.items():
                named |= {x: np.moveaxis(getattr(member, level)[x], 0, k) for x, k in axes.items()}
            yield [*map(named.get, self._names), *arrays, *map(lengths.get, self._lengths)]

    @contextmanager
    def _function(self, name: Any, seed: int | None = None) -> Iterator[Callable[..., Any]]:
        """Lend a function to this thread alone, with its generators started from ``seed``."""
        with as_numpy(), np.errstate(all="ignore"):
            if name not in self._compiled:
                inputs, outputs = self._graphs[name]
                if name == "density":
                    pairs = zip(outputs[::2], outputs[1::2], strict=True)
                    outputs = [pm.logp(rv, value, warn_rvs=False) for rv, value in pairs]
                function = numpy_function(inputs, outputs)
                self._compiled[name] = function, pm.pytensorf.find_rng_nodes(outputs)
            function, generators = self._compiled[name]
            if seed is not None:
                pm.pytensorf.reseed_rngs(generators, seed)
            yield function


def _cut(outputs: list[Any], replaced: dict[Any, Any]) -> list[Any]:
    """Copy a graph, with some variables ``replaced``. Any other data are frozen as they are."""
    frozen = {
        x: pt.constant(x.get_value(), dtype=x.dtype)
        for x in ancestors(outputs)
        if isinstance(x, pt.sharedvar.TensorSharedVariable)
    }
    return list(clone_replace(outputs, frozen | replaced))
