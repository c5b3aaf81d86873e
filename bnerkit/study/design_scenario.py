"""`DesignScenario`: repeated samples from one fixed population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..census.population import Population
from ..core.arrays import Array
from ..errors import InputError, listing
from ..indicators.indicator import Indicators
from ..results.truth import true_values
from ..running import Seed, entropy, stream
from ..survey import frames
from ..survey.keys import (
    Columns,
    Key,
    as_key,
    columns_of,
    factorise_key,
    number_distinct,
    with_joined_index,
)
from ..survey.labels import match
from ..survey.model import Model, survey_of
from .sampling import draw_sample
from .scenarios import Replicate, Scenario, whole_sizes


@dataclass(frozen=True)
class _FirstStage:
    """The population's clusters: each unit's, each one's stratum, and how many to draw."""

    of_unit: Array
    stratum: Array
    wanted: Array
    measure: Array | None


@dataclass(frozen=True)
class _Design:
    """Whatever a design has beyond simple random samples of each domain's units."""

    strata: Key | None = None
    cluster: Key | None = None
    first_stage: _FirstStage | None = None
    measure: Array | None = None
    poisson: bool = False


class DesignScenario(Scenario):
    """Repeated samples from one fixed population: by default, simple random ones in each domain.

    Each replicate's `Model` names the design's strata and clusters, and has its weights (one over
    each unit's probability of being drawn) in the column ``_weight``.

    Parameters
    ----------
    formulas, domain, transform, zeros, variance, errors
        As in `Model`.
    data : pandas, polars or Arrow table
        Every unit, with its responses.
    sample_size : int or mapping from stratum to int
        The units to draw in each stratum or, with ``clusters``, in each of its drawn clusters. One
        with fewer units is taken whole.
    strata : str or list of str, optional
        The groups that are sampled apart. By default they are the domains.
    proportional_to : str, optional
        A positive column, in proportion to which units are drawn.
    poisson : bool
        Draw each unit by a coin of its own, so that ``sample_size`` holds only on average.
    cluster : str or list of str, optional
        The clusters of a two-stage design. A code in two domains or strata names two clusters.
    clusters : int or mapping from stratum to int, optional
        How many to draw in each stratum.
    clusters_proportional_to : str, optional
        A positive column; clusters are drawn in proportion to their means of it.
    unit_weights : str, optional
        As in `true_values`. Give the methods the same: ``bk.Method("ebp", unit_weights=...)``.
    columns : list of str, optional
        Further columns that indicators or methods read, such as a poverty line.
    """

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: Any,
        *,
        domain: Columns,
        sample_size: Any,
        transform: Any = "log",
        strata: Columns | None = None,
        proportional_to: str | None = None,
        poisson: bool = False,
        cluster: Columns | None = None,
        clusters: Any = None,
        clusters_proportional_to: str | None = None,
        unit_weights: str | None = None,
        zeros: bool = False,
        variance: str = "common",
        errors: str = "normal",
        columns: Sequence[str] = (),
    ) -> None:
        if (cluster is None) != (clusters is None) or (clusters_proportional_to and not cluster):
            raise InputError(
                "A two-stage design needs both cluster=, the column, and clusters=, how many to "
                "draw in each stratum."
            )
        self.zeros, self.variance, self.errors = zeros, variance, errors
        whole = Model(formulas, data, domain=domain, transform=transform, **self._options)
        self.formulas, self.responses = whole.formulas, whole.responses
        self.domain, self.transform, self.unit_weights = whole.domain, transform, unit_weights
        strata = None if strata is None else as_key(strata, "strata")
        cluster = None if cluster is None else as_key(cluster, "cluster")
        columns = [
            *whole.responses,
            *survey_of(whole).covariates,
            *([columns] if isinstance(columns, str) else columns),
        ]
        columns += columns_of(self.domain, strata, cluster, unit_weights)
        frame = frames.as_frame(data, "population")
        frames.require_columns(frame, columns, "population")
        frames.refuse_missing(frame, columns, "population")
        self.data = frame[list(dict.fromkeys(columns))].assign(_unit=np.arange(len(frame)))
        self._codes, labels = factorise_key(frame, strata or self.domain, "population")
        of = "domains" if strata is None else "strata"
        self.sample_size = _by_stratum("sample_size", sample_size, labels, of)

        first_stage = None
        if cluster is not None:
            keys = [factorise_key(frame, key, "population")[0] for key in (self.domain, cluster)]
            of_unit, first = number_distinct(self._codes, keys)
            if len(first) > len(number_distinct(keys[0], keys[1:])[1]):
                # The codes restart in each stratum, which the model must be told.
                cluster = as_key(columns_of(strata, cluster), "cluster")
            measure = _measure(frame, clusters_proportional_to)
            if measure is not None:
                measure = np.bincount(of_unit, measure) / np.bincount(of_unit)
            wanted = _by_stratum("clusters", clusters, labels, of)
            first_stage = _FirstStage(of_unit, self._codes[first], wanted, measure)
        design = _Design(strata, cluster, first_stage, _measure(frame, proportional_to), poisson)
        self._design = design if strata or cluster or proportional_to or poisson else None

    @property
    def _options(self) -> dict[str, Any]:
        return {"zeros": self.zeros, "variance": self.variance, "errors": self.errors}

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        design = self._design or _Design()
        settings = {
            "strata": design.strata,
            "cluster": design.cluster,
            "proportional_to": design.measure,
            "poisson": design.poisson,
        }
        if (stage := design.first_stage) is not None:
            settings |= {"clusters": stage.wanted, "clusters_proportional_to": stage.measure}
        return arguments | settings

    def draw(self, rng: Seed = None, indicators: Indicators = None) -> Replicate:
        """Draw a sample. See `Scenario.draw`."""
        design, random = self._design or _Design(), stream(entropy(rng))
        group, wanted, chance = self._codes, self.sample_size, np.ones(1)
        if (stage := design.first_stage) is not None:
            drawn, chances = draw_sample(stage.stratum, stage.wanted, stage.measure, False, random)
            group, wanted, chance = (
                stage.of_unit,
                drawn * wanted[stage.stratum],
                chances[stage.of_unit],
            )
        drawn, probability = draw_sample(group, wanted, design.measure, design.poisson, random)
        survey = self.data[drawn].assign(_weight=1 / (chance * probability)[drawn])
        model = Model(
            self.formulas,
            survey,
            domain=self.domain,
            transform=self.transform,
            weights="_weight",
            cluster=design.cluster,
            strata=design.strata,
            nest=None if design.cluster is None else True,
            **self._options,
        )
        truth = true_values(
            self.data,
            self.responses,
            domain=self.domain,
            indicators=indicators,
            unit_weights=self.unit_weights,
            zeros=self.zeros,
        )
        return Replicate(
            model, Population(self.data.drop(columns=list(self.responses)), id="_unit"), truth
        )


def _by_stratum(name: str, given: Any, labels: pd.Index, of: str) -> Array:
    if not np.isscalar(given):
        given = with_joined_index(pd.Series(given))
        found = match(labels, given.index, f"the {of} in {name}")
        if (found < 0).any():
            raise InputError(f"{name} lacks {listing(labels[found < 0])}. Add them.")
        given = given.to_numpy()[found]
    return whole_sizes(name, given, len(labels), 0, of)


def _measure(frame: pd.DataFrame, name: str | None) -> Array | None:
    if name is None:
        return None
    frames.require_columns(frame, [name], "population")
    frames.refuse_missing(frame, [name], "population")
    return frames.to_amounts(frame[name], "population", positive=True)
