"""Sampling a user's model by nutpie, which is compiled once for each shape of model."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ...census.joining import join
from ...census.population import Population
from ...core.arrays import Array
from ...errors import SamplingWarning, warn
from ...settings import ALONE
from ...survey.model import Model, survey_of
from ..draws import RunLength
from ..environment import interruptible
from ..libraries import ancestors, pm, pt, toposort
from ..sampling.compiled_sampler import nutpie_seed, run_nutpie
from ..sampling.samplers import compile_once, read_trace, sample_ordinary
from .building import Built
from .numpy_mode import as_numpy


def own_weights(model: Model, population: Population) -> Array:
    """Return, by sampled domain, how much of a unit's weight stands for the unit itself.

    The remainder stands for the units that were not sampled, so with it the fit describes just
    those (Sverchkov and Pfeffermann 2004). All are zero if the population is not linked.
    """
    survey, census = survey_of(model), join(model, population, with_covariates=False).census
    totals, own = np.bincount(survey.regressors.domain, survey.weights), np.zeros(len(model.sizes))
    known = census.linked & (census.sampled >= 0) & (census.rest > 0)
    own[census.sampled[known]] = totals[census.sampled[known]] / census.domain_sizes[known]
    return own


def add_weights(built: Built, effects_of_clusters: list[str], own: Array) -> None:
    """Multiply each unit's log density by its scaled weight, and each cluster's by its power."""
    survey, pymc = survey_of(built.units.model), built.pymc
    weights = np.maximum(survey.weights - own[survey.regressors.domain], 0)
    mass, (_, *powers) = survey.grouping.scaled_weights(weights)
    with pymc:
        # Each log density is in the model once already.
        extra = pm.Data("unit_weight", mass, dims="unit") - 1
        terms = [extra * pm.logp(rv, pymc.rvs_to_values[rv]) for rv in pymc.observed_RVs]
        for power in powers if effects_of_clusters else ():
            extra = pm.Data("cluster_weight", power, dims="cluster") - 1
            for rv in map(pymc.__getitem__, effects_of_clusters):
                by_cluster = pt.moveaxis(pm.logp(rv, rv), built.dims_of(rv).index("cluster"), -1)
                terms.append(extra * by_cluster)
        pm.Potential("design_weights", sum(term.sum() for term in terms))


def kept_variables(built: Built) -> list[Any]:
    """List the variables to record: all but those by unit, which would fill the memory."""
    pymc, by_unit = built.pymc, set(built.data)
    return pymc.free_RVs + [
        x for x in pymc.deterministics if by_unit.isdisjoint(ancestors([x], pymc.free_RVs))
    ]


def sample(
    built: Built, length: RunLength, seed: int, talk: bool, notes: list[str]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the draws of the `kept_variables`, and the sampler's statistics."""
    pymc, names = built.pymc, [x.name for x in kept_variables(built)]
    fault = "it has discrete variables"
    if not pymc.discrete_value_vars:
        try:
            with interruptible(), ALONE, _spare_clusters(built) as real:
                first, compiled = compile_once(_shape_of(built), lambda: pymc, talk, names)
                with _holding(first, data := _data_of(pymc)):
                    for name, values in data.items():
                        with suppress(KeyError):  # the density does not read it
                            compiled = compiled.with_data(**{name: values})
                    trace = run_nutpie(compiled, length, nutpie_seed(seed), talk, save_warmup=False)
            draws, statistics = read_trace(trace, names)
            return {name: draws[name][real.get(name, ...)] for name in names}, statistics
        except MemoryError:
            raise
        except Exception as error:
            fault = f"{type(error).__name__}: {str(error)[:200]}"
    warn(
        f"nutpie could not sample this model ({fault}), so PyMC's own samplers do. The posterior "
        "is the same, but sampling is slower.",
        SamplingWarning,
        notes,
    )
    return read_trace(sample_ordinary(pymc, {}, length, seed, talk, var_names=names), names)


@contextmanager
def _spare_clusters(built: Built) -> Iterator[dict[str, Any]]:
    """Round the number of clusters up, and yield where each variable has the real ones.

    That number differs among the samples of a study, and each would be compiled anew. Clusters'
    effects are independent, so those without a unit leave the posterior as it is.
    """
    pymc, kept = built.pymc, kept_variables(built)
    effects = [x for x in kept if "cluster" in built.dims_of(x)]
    if not effects or not set(effects).isdisjoint(ancestors([x for x in kept if x not in effects])):
        yield {}  # a summary of the effects would count the spare ones
        return
    labels, powers = pymc.coords["cluster"], _data_of(pymc).get("cluster_weight", np.empty(0))
    spare = -len(labels) % 2 ** max(len(labels).bit_length() - 3, 0)
    real = {x.name: (slice(None),) * (2 + built.dims_of(x).index("cluster")) for x in effects}
    try:
        pymc.set_dim("cluster", len(labels) + spare, range(len(labels) + spare))
        with _holding(pymc, {"cluster_weight": np.r_[powers, np.ones(spare)]}):
            yield {name: (*before, slice(len(labels))) for name, before in real.items()}
    finally:
        pymc.set_dim("cluster", len(labels), labels)


def _shared(pymc: Any) -> dict[str, Any]:
    """Return what can be given other values: the data, and the dimensions' lengths."""
    variables = [*pymc.data_vars, *pymc.dim_lengths.values()]
    return {str(x.name): x for x in variables if isinstance(x, pt.sharedvar.TensorSharedVariable)}


def _data_of(pymc: Any) -> dict[str, Array]:
    return {name: variable.get_value() for name, variable in _shared(pymc).items()}


@contextmanager
def _holding(pymc: Any, data: dict[str, Array]) -> Iterator[None]:
    """Lend other data to the model that was compiled, from which the chains take their starts."""
    variables, before = _shared(pymc), _data_of(pymc)
    try:
        for name in variables.keys() & data.keys():
            variables[name].set_value(data[name])
        yield
    finally:
        for name, values in before.items():
            variables[name].set_value(values)


def _shape_of(built: Built) -> Hashable:
    """Return what two models share if one compiled density serves both: all but their data."""
    pymc, kept = built.pymc, kept_variables(built)
    with as_numpy():
        outputs = [pymc.logp(), *pymc.replace_rvs_by_values(kept)]
        shapes = tuple((name, x.shape) for name, x in pymc.initial_point(random_seed=0).items())
        lengths = tuple(
            int(pymc.dim_lengths[d].eval()) for x in kept for d in built.dims_of(x) if d
        )
    starts = repr({rv.name: x for rv, x in pymc.rvs_to_initial_values.items()})
    named = {*_shared(pymc).values(), *pymc.value_vars}
    return _structure(outputs, named), tuple(x.name for x in kept), shapes, lengths, starts


def _structure(outputs: list[Any], named: set[Any]) -> Hashable:
    """Describe a graph by its operations and constants, and the names of its ``named`` inputs."""
    known: dict[Any, Hashable] = {x: (x.name, x.type) for x in named}

    def label(variable: Any) -> Hashable:
        if variable in known:
            return known[variable]
        if isinstance(variable, pt.sharedvar.TensorSharedVariable):
            return variable.type, variable.get_value().shape, variable.get_value().tobytes()
        return variable.signature() if hasattr(variable, "signature") else variable

    steps = []
    for number, node in enumerate(toposort(outputs)):
        steps.append((node.op, tuple(map(label, node.inputs))))
        known |= {x: (number, k) for k, x in enumerate(node.outputs)}
    return tuple(steps), tuple(map(label, outputs))
