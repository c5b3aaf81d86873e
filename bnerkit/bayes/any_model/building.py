"""Calling a user's ``build`` function, with the survey as data that a census can replace."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...census.traits import read_column
from ...core.arrays import Array
from ...errors import InputError
from ...survey import frames
from ...survey.labels import factorise
from ...survey.model import Model, survey_of
from ...survey.transforms import Identity
from ..draws import locate_survey_domains, model_coordinates, storable
from ..libraries import pm

LEVELS = ("domain", "cluster")


class PymcUnits:
    """The units that a ``build`` function describes: the survey's at first, and later a census's.

    Each array is a ``pm.Data`` along the dimension ``unit``. Use it as it is, row by row. Constants
    such as a covariate's scale must stay the survey's, so take those from `model`.

    Attributes
    ----------
    x : dict
        Each response's design matrix, by ``unit`` and ``<response>_term``.
    y : dict
        Each response, on the scale of the model's transformation. It is only for ``observed=``.
    domain, cluster : tensors of whole numbers
        Each unit's position along those dimensions. ``cluster`` is None if the model has none.
    nested : dict
        The levels below the domains, to loop over: ``cluster`` with its positions, or none.
    model : Model
    """

    def __init__(self, model: Model, position: Array) -> None:
        survey, self.model = survey_of(model), model
        self.x, self.y, self._columns = {}, {}, dict[str, Column]()
        for k, name in enumerate(model.responses):
            x = np.ascontiguousarray(survey.x[:, survey.regressors.owner == k])
            self.x[name] = pm.Data(f"{name}_x", x, dims=("unit", f"{name}_term"))
            self.y[name] = pm.Data(f"{name}_y", observed_values(model)[:, k], dims="unit")
        self.domain = pm.Data("unit_domain", position[survey.regressors.domain], dims="unit")
        self.nested = {
            dim: pm.Data(f"unit_{dim}", level.of_row, dims="unit")
            for dim, level in zip(LEVELS[1:], survey.levels[1:], strict=False)
        }
        self.cluster = self.nested.get("cluster")

    def column(self, name: str) -> Any:
        """Return any column that both the survey and the population have.

        Parameters
        ----------
        name : str
            A column of numbers gives those. Any other gives each unit's position along a new
            dimension of this name, which holds the survey's labels. Call it before using that.
        """
        if name in self.model.responses:
            raise InputError(
                f"{name!r} is a response, which the population lacks. To let another response "
                "depend on it, use the variable that you declared for it."
            )
        if name not in self._columns:
            values = read_column(self.model.data, name, "survey", numeric=False)
            values, labels = values.iloc[survey_of(self.model).rows], None
            if pd.api.types.is_numeric_dtype(values):
                array = frames.to_numbers(values, "survey")
            else:
                array, labels = factorise(values)
                pm.modelcontext(None).add_coord(name, storable(labels))
            self._columns[name] = Column(pm.Data(f"column_{name}", array, dims="unit"), labels)
        return self._columns[name].data


class Column(NamedTuple):
    """A column that ``build`` asked for, and its labels unless it holds numbers."""

    data: Any
    labels: pd.Index | None


class Built(NamedTuple):
    """A PyMC model with its ``units``, and the ``domains`` that have an effect."""

    pymc: Any
    units: PymcUnits
    domains: pd.Index

    @property
    def columns(self) -> dict[str, Column]:
        """The further columns that it reads."""
        return self.units._columns

    @property
    def data(self) -> list[Any]:
        """Every array by unit: terms, responses, further columns, domains and any clusters."""
        units, columns = self.units, (column.data for column in self.columns.values())
        groups = units.domain, *units.nested.values()
        return [*units.x.values(), *units.y.values(), *columns, *groups]

    def dims_of(self, variable: Any) -> tuple[Any, ...]:
        """Return a variable's dimensions, with None for those that have no name."""
        named = tuple(self.pymc.named_vars_to_dims.get(variable.name, ()))
        return named + (None,) * (variable.ndim - len(named))


def build_model(model: Model, build: Callable[[PymcUnits], Any], domains: pd.Index) -> Built:
    """Call ``build`` inside a new PyMC model."""
    if not callable(build):
        raise InputError(
            f"build must be a function of the units, not a {type(build).__name__}. It declares the "
            "variables, inside a model that bk.fit_pymc opens for it."
        )
    _refuse_options(model)
    position, terms = locate_survey_domains(model, domains, "domains"), model.terms
    coords = {x: v for x, v in model_coordinates(model).items() if x in ("response", "cluster")}
    for name in model.responses:
        coords[f"{name}_term"] = np.array([term for response, term in terms if response == name])
    with pm.Model(coords=coords | {"domain": storable(domains)}) as pymc:
        pymc.add_coord("unit", length=len(survey_of(model).rows))
        build(units := PymcUnits(model, position))
    return Built(pymc, units, domains)


def observed_values(model: Model) -> Array:
    """Return the sorted survey's y ``(n, K)``, with any zeros as zeros."""
    return np.nan_to_num(survey_of(model).y)


def _refuse_options(model: Model) -> None:
    survey, own = survey_of(model), "Leave that option out, and write it in build"
    transformed = any(model.transforms[k] != Identity() for k in survey.zeros)
    refused = {
        f'variance="domain". {own}, as a scale with dims="domain"': survey.has_scales,
        f'errors="empirical". {own}, as a skewed or heavy-tailed law': survey.empirical,
        'rows with a missing response. Use missing="drop"': np.isnan(survey.z).any(),
        'zeros under a transformation. Use transform="identity", and a law that has zeros, such '
        "as pm.HurdleLogNormal": transformed,
    }
    for words in filter(refused.__getitem__, refused):
        raise InputError(f"bk.fit_pymc is not built for {words}.")
