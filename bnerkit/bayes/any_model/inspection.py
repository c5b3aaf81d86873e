"""Whether a PyMC model says how to draw units that it has not seen.

A model can fit the survey well and still say nothing of a census, as when the survey's rows are
built into it. Prediction would then be from something other than what was fitted. So each way in
which that can happen is looked for before sampling, in the graph or by a trial at a random point.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...errors import InputError, listing
from ..libraries import ancestors, pt
from .building import LEVELS, Built, observed_values
from .functions import Functions, Rows, Values
from .numpy_mode import as_numpy

_MORE = 3  # groups that a trial adds to a level
_KEEP_GROUPS_APART = (pt.elemwise.Elemwise, pt.elemwise.DimShuffle)


def inspected(built: Built) -> tuple[Functions, str | None]:
    """Return a sound model's functions, and why a domain cannot get a fresh effect, if so."""
    _check_responses(built)
    _check_variables(built)
    functions = Functions(built)
    point = functions.arranged(_random_point(built))
    expected = functions.log_density([point.take(0)], functions.survey)[0]
    _check_rows(built, functions, point.take(0), expected)
    _check_draws(built, functions, point.take(0))
    levels = [level for level in LEVELS if level in functions.survey.lengths]
    faults = {x: _why_not_fresh(built, functions, x, point, expected) for x in levels}
    if fault := faults.get("cluster"):
        raise InputError(
            f"A cluster without a sample needs a fresh effect, but {fault}. Give each effect of a "
            'cluster dims="cluster" and an independent prior, and add it to the domain\'s, as in '
            "u[units.domain] + v[units.cluster]."
        )
    return functions, faults["domain"]


def _check_responses(built: Built) -> None:
    model, observed = built.units.model, {rv.name: rv for rv in built.pymc.observed_RVs}
    for k, name in enumerate(model.responses):
        example = f'as in pm.Normal({name!r}, ..., observed=units.y[{name!r}], dims="unit")'
        if name not in observed:
            found = f", only {listing(observed)}" if observed else ""
            raise InputError(
                f"build declares no observed variable {name!r}{found}. Declare one for each "
                f"response, named after it, {example}."
            )
        value, y = built.pymc.rvs_to_values[observed[name]], observed_values(model)[:, k]
        with as_numpy():
            is_response = _reads([value], [built.units.y[name]]) and value.ndim == 1
            if is_response and np.array_equal(value.eval(), y):
                continue
        if is_response and value.dtype.startswith(("int", "uint", "bool")) and (y % 1).any():
            raise InputError(
                f"{name!r} has a discrete law, but its values are not whole numbers on the scale "
                f'of its transformation ({model.transforms[k]}). Use transform="identity", and a '
                "response that holds counts."
            )
        raise InputError(
            f"The variable {name!r} must observe the response just as it is given, {example}. To "
            "change its scale, use transform= in bk.Model."
        )
    if others := [name for name in observed if name not in model.responses]:
        raise InputError(
            f"build observes {listing(others)}, which the population cannot show. Observe only the "
            f"model's responses ({listing(model.responses)}), and put other knowledge in the "
            "priors."
        )


def _check_variables(built: Built) -> None:
    pymc = built.pymc
    if not pymc.free_RVs:
        raise InputError("build declares no variable to estimate. Give the parameters priors.")
    for rv in pymc.free_RVs:
        if "unit" in built.dims_of(rv):
            raise InputError(
                f"{rv.name!r} has a value for each unit of the survey, and so none for the "
                "population's. Put it into the response's law, as pm.StudentT, pm.NegativeBinomial "
                "and pm.Mixture do."
            )
        if set(LEVELS) <= set(built.dims_of(rv)):
            raise InputError(
                f"{rv.name!r} has both domains and clusters as dimensions. Each cluster lies in "
                'one domain, so dims="cluster" is enough.'
            )
    for potential in pymc.potentials:
        if _reads([potential], [*built.data, *pymc.observed_RVs], pymc.free_RVs):
            raise InputError(
                f"The potential {potential.name!r} changes the units' likelihood, but draws of new "
                "units would ignore it. Put it into the response's law, as pm.Truncated, "
                "pm.Censored and pm.CustomDist do. For design weights, use weighted=True."
            )


def _random_point(built: Built) -> dict[str, Array]:
    """Return the free variables near PyMC's starting point, as one member."""
    pymc, random = built.pymc, np.random.default_rng(0)
    with as_numpy():
        point = {
            name: x + random.uniform(-0.1, 0.1, x.shape) if x.dtype.kind == "f" else x
            for name, x in pymc.initial_point(random_seed=0).items()
        }
        outputs = pymc.replace_rvs_by_values(pymc.free_RVs)
        values = pymc.compile_fn(outputs, inputs=pymc.value_vars, on_unused_input="ignore")(point)
    return {rv.name: np.asarray(x)[None] for rv, x in zip(pymc.free_RVs, values, strict=True)}


def _check_rows(built: Built, functions: Functions, point: Values, expected: Array) -> None:
    """Require that half the rows, in another order, have the densities that they had among all."""
    some = np.random.default_rng(0).permutation(len(expected))[: len(expected) // 2 + 1]
    rows = functions.survey._replace(arrays=[x[some] for x in functions.survey.arrays])
    if _gives(functions, point, rows, expected[some]):
        return
    if by_unit := [name for name, x in point.common.items() if len(expected) in x.shape]:
        raise InputError(
            f"{by_unit[0]!r} seems to have a value for each unit of the survey, and so none for "
            "the population's. Put it into the response's law, as pm.StudentT and pm.Mixture do."
        )
    raise InputError(
        "The model has the survey's rows built in, so it cannot describe other units. Take every "
        'array by unit from units.x, units.column or units.domain, and give responses dims="unit". '
        "Take means and scales from units.model, and not from those arrays, which a census "
        "replaces."
    )


def _check_draws(built: Built, functions: Functions, point: Values) -> None:
    """Require draws, and that they do not look at the responses."""
    arrays, count = list(functions.survey.arrays), len(built.units.y)
    arrays[count : 2 * count] = [1 + y[::-1] for y in arrays[count : 2 * count]]
    try:
        seen = functions.draw([point], functions.survey, 0)
    except NotImplementedError as error:
        raise InputError(
            f"A response's law cannot be drawn from ({str(error).splitlines()[0]}). Give "
            "pm.CustomDist a dist or a random function."
        ) from error
    blind = functions.draw([point], functions.survey._replace(arrays=arrays), 0)
    if not np.array_equal(seen, blind, equal_nan=True):
        raise InputError(
            "A response's law reads units.y, which the population lacks. To let one response "
            "depend on the other, use the variable that you declared for that one. Take a "
            "response's mean or scale from units.model."
        )


def _why_not_fresh(
    built: Built, functions: Functions, level: str, point: Values, expected: Array
) -> str | None:
    """Say what ties a level's effects to the very groups that were fitted."""
    pymc, axes = built.pymc, functions.axes[level]
    effects = [pymc[name] for name in axes]
    others = [pymc[x] for other, names in functions.axes.items() if other != level for x in names]
    for rv in effects:
        if axes[rv.name] >= rv.ndim - getattr(rv.owner.op, "ndim_supp", 0):
            return f"the prior of {rv.name!r} ties the {level}s together"
        if _reads(rv.owner.inputs, others) or _mixes(rv, effects, pymc.free_RVs):
            return f"the prior of {rv.name!r} depends on the effects of other groups"
    for potential in pymc.potentials:
        if _reads([potential], effects):
            return f"the potential {potential.name!r} is part of their prior"

    # Other places along a longer dimension must give every unit the density that it had.
    count, one = functions.survey.lengths[level], point.take(0)
    order = np.r_[np.zeros(_MORE, int), np.random.default_rng(0).permutation(count)]
    moved = one._replace(**{level: {name: x[order] for name, x in getattr(one, level).items()}})
    arrays, at = list(functions.survey.arrays), LEVELS.index(level) - len(functions.survey.lengths)
    arrays[at] = _MORE + np.argsort(order[_MORE:])[arrays[at]]
    rows = Rows(arrays, functions.survey.lengths | {level: len(order)})
    if not _gives(functions, moved, rows, expected):
        return (
            f"a unit's law depends on more than its own {level}'s variables: on a constant by "
            f'{level}, on other {level}s, or on a variable that lacks dims="{level}"'
        )
    try:
        fresh = functions.fresh(level, point, len(order), 0) if axes else {}
        if all(x.shape[1] == len(order) for x in fresh.values()):
            return None
    except (ValueError, TypeError, NotImplementedError, AssertionError):
        pass
    return f"the prior of {listing(axes)} is flat, or is written for just these {level}s"


def _gives(functions: Functions, point: Values, rows: Rows, expected: Array) -> bool:
    try:
        found = functions.log_density([point], rows)[0]
    except (ValueError, TypeError, IndexError, AssertionError):  # shapes that no longer fit
        return False
    return found.shape == expected.shape and np.allclose(found, expected, 1e-9, 1e-9, True)


def _reads(outputs: Iterable[Any], variables: Iterable[Any], stop: Iterable[Any] = ()) -> bool:
    return not set(variables).isdisjoint(ancestors(list(outputs), list(stop)))


def _mixes(rv: Any, effects: list[Any], free: list[Any]) -> bool:
    """Say whether a prior reads other effects of its level in any way but group by group."""
    return any(
        x.owner
        and x not in free
        and not isinstance(x.owner.op, _KEEP_GROUPS_APART)
        and getattr(x, "dtype", "").startswith("float")
        and _reads([x], effects, free)
        for x in ancestors(rv.owner.inputs, free)
    )
