"""`Population`: the units or cells about which estimates are wanted."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..display import Printable, Summary
from ..errors import InputError, check_choice, in_rows, listing, suggestion
from ..files.pieces import Piece, open_table
from ..files.read import readable, request_for
from ..files.request import Request, folded
from ..files.text_pieces import Mapper
from ..survey import frames, limits

_READING = (
    "codes",
    "sheet",
    "sep",
    "decimal",
    "thousands",
    "encoding",
    "header_row",
    "missing",
    "value_labels",
)
_LINKS = {
    "id": "the sampled units are among the rows, found by their id",
    "cells": "the sampled units are included, and subtracted by domain and covariates",
    "rest": "the rows are the non-sampled units only",
    "none": "the sampled units are not located; every row is predicted",
}


class Population(Printable):
    """A census, counts of its cells or a weighted sample, with the model's domains and covariates.

    Parameters
    ----------
    data : pandas, polars or Arrow table, or a path
        One row per unit or, with ``count``, per cell. A table is copied and never modified. A path
        names a file that `read_table` reads, or a folder of Parquet files. It is read each time it
        is used, and only for the columns needed; Parquet and text are read in pieces.
    count : str, optional
        The column that holds the number of units in each row. Counts may be fractional.
    weights : str, optional
        In place of ``count``, if the table is a sample: a larger survey, or the survey itself. The
        column says how many units each row stands for. The table's own sampling error then enters
        every error and interval. It is taken to be drawn within domains, and in the model's
        clusters if there are any.
    id : str, optional
        The column that identifies units, in both the survey and the population.
    link : {"id", "cells", "rest", "none"}, optional
        Where the sampled units are. ``"id"``: among the rows, found by ``id``. ``"cells"``:
        included, and subtracted by domain and covariates. ``"rest"``: not in the rows.
        ``"none"``: unknown, so every row is predicted. The default is ``"id"`` if ``id`` is given,
        else ``"cells"`` if ``count`` is, else ``"none"``.
    cluster_size : float, optional
        The typical number of units in a cluster, for a model with clusters and a table without
        their codes. Each domain is then cut into clusters of that size, none of them sampled.
    reading : dict, optional
        For a path, options of `read_table`, such as ``{"decimal": ","}``.

    See Also
    --------
    Population.from_means : When only domain sizes and covariate means are known.
    """

    def __init__(
        self,
        data: Any,
        *,
        count: str | None = None,
        weights: str | None = None,
        id: str | None = None,
        link: str | None = None,
        cluster_size: float | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        if link is None:
            link = "id" if id is not None else "cells" if count is not None else "none"
        check_choice("link", link, _LINKS)
        if cluster_size is not None and not _is_size(cluster_size):
            raise InputError(
                f"cluster_size must be a number of units, at least 1, not {cluster_size!r}."
            )
        if isinstance(id, list) or isinstance(count, list):
            raise InputError(
                "id and count each name one column. If several columns identify a unit, join them "
                "into one in both tables."
            )
        if pd.api.types.is_list_like(weights):
            raise InputError(
                f"weights must be one column's name, not a {type(weights).__name__}. Put the "
                "values in a column, and leave out any replicate weights."
            )
        if count is not None and weights is not None:
            raise InputError(
                "Give count= for the cells of a census, or weights= (--population-weights) for a "
                "sample, but not both."
            )
        if link == "id" and id is None:
            raise InputError('link="id" needs the column that identifies units. Give id=.')
        self.count, self.id, self.link, self.cluster_size = count, id, link, cluster_size
        self.weights, self._means_only = weights, False
        self._file: Request | None = None
        if isinstance(data, str | os.PathLike):
            self._file = _request(data, reading or {})
            return
        if reading:
            raise InputError("reading holds the options for a file. Give a path, or leave it out.")
        self.data = frames.as_frame(data, "population")
        remedy = "Give the path of a Parquet file instead, or counts of cells with count=."
        limits.check_limit("population rows", len(self.data), limits.POPULATION_ROWS, remedy)
        self._counts = counts_of(self.data, self._named)

    @property
    def _named(self) -> Named:
        is_sample = self.weights is not None
        return Named(self.weights if is_sample else self.count, self.id, self.link, is_sample)

    def __getattr__(self, name: str) -> Any:
        if name == "data" and vars(self).get("_file"):
            raise AttributeError(
                f"This population is read in pieces from {self._file}, so it holds no data. "
                "Read the table with bk.read_table."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @classmethod
    def from_means(
        cls, data: Any, *, count: str, link: str = "cells", cluster_size: float | None = None
    ) -> Population:
        """Describe a population by its domain sizes and covariate means alone.

        That is enough for the means of untransformed responses and for their ratio R_d, with terms
        that are plain numeric columns. Anything else depends on how the covariates are spread, and
        is refused.

        Parameters
        ----------
        data : pandas, polars or Arrow table
            One row per domain. Each covariate's column holds its mean in the domain.
        count : str
            The column of domain sizes.
        link : {"cells", "rest", "none"}
            By default the sizes and means include the sampled units.
        cluster_size : float, optional
            As in `Population`.

        Returns
        -------
        Population
        """
        check_choice("link", link, ["cells", "rest", "none"])
        table = frames.as_frame(data, "population")
        population = cls(table, count=count, link=link, cluster_size=cluster_size)
        population._means_only = True
        return population

    def replace(self, data: Any) -> Population:
        """Return a population with another table, which is read and linked as this one's is.

        Parameters
        ----------
        data : pandas, polars or Arrow table

        Returns
        -------
        Population
        """
        kept = ("count", "weights", "id", "link", "cluster_size")
        other = Population(
            frames.as_frame(data, "population"), **{x: getattr(self, x) for x in kept}
        )
        other._means_only = self._means_only
        return other

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        if (file := self._file) is None:
            return arguments | {"from_means": self._means_only or None}
        reading = {name: getattr(file, name) for name in _READING}
        return arguments | {"data": file.path.as_posix(), "reading": reading}

    def _describe(self) -> Summary:
        rows = "domain means" if self._means_only else "units" if self.count is None else "cells"
        rows = rows if self.weights is None else f"sampled units, weighted by {self.weights}"
        facts = {"Rows": f"{rows}, in {self._file}"}
        if self._file is None:
            facts = {"Rows": f"{len(self.data):,} {rows}", "Units": f"{self._counts.sum():,.0f}"}
        facts["Link"] = f"{self.link}: {_LINKS[self.link]}"
        if self.cluster_size is not None:
            facts["Clusters"] = f"about {self.cluster_size:g} units each"
        return Summary.of("Population", facts)


def _is_size(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_number and 1 <= float(value) < np.inf


def _request(path: str | os.PathLike[str], reading: Mapping[str, Any]) -> Request:
    if unknown := [name for name in reading if name not in _READING]:
        raise InputError(
            f"reading has no option {unknown[0]!r}. {suggestion(unknown[0], _READING)}"
        )
    # Workers, and later calls, may stand in another folder.
    return request_for(readable(path, or_folder=True).absolute(), **reading)


class Named(NamedTuple):
    """What a `Population` names. ``size`` is its column of counts or, in a sample, of weights."""

    size: str | None
    id: str | None
    link: str
    is_sample: bool


def counts_of(frame: pd.DataFrame, named: Named) -> Array:
    """Check the columns that a `Population` names, and return the units in each row."""
    count, id, link, is_sample = named
    frames.require_columns(frame, {count, id} - {None}, "population")
    counts = np.ones(len(frame))
    if count is not None:
        frames.refuse_missing(frame, [count], "population")
        counts = frames.to_amounts(frame[count], "population")
    if link == "id":
        check_ids(frame, id, "population")
        if not is_sample and (counts != 1).any():
            raise InputError(
                f'link="id" needs one unit per row, but {count!r} is not 1 '
                f'{in_rows(frame.index[counts != 1])}. Use link="cells" or, if the table is a '
                "weighted sample, weights= (--population-weights)."
            )
    return counts


def are_relative(weights: Array) -> bool:
    """Say whether a sample's weights are too small to count the units that rows stand for."""
    return bool(weights.mean() < 1 + 1e-6 and (weights != 1).any())


def check_ids(frame: Any, name: Any, what: str) -> None:
    """Require an id for each row, and no id twice."""
    others = (
        'or use link="cells" (--link cells) to match by covariates, or link="none" not to match '
        "at all"
    )
    missing = frames.is_missing(frame[name])
    if missing.any():
        raise InputError(
            f"The id {name!r} is missing {in_rows(frame.index[missing])} of the {what}. "
            f"Fill it in, {others}."
        )
    repeated = frame[name].duplicated(keep=False).to_numpy()
    if repeated.any():
        raise InputError(
            f"The id {name!r} repeats in the {what}: {listing(frame[name][repeated].unique())} "
            f"{in_rows(frame.index[repeated])}. Give each unit its own id, by joining columns if "
            f"need be, {others}."
        )


class Source(NamedTuple):
    """Where a population's rows are: in a ``table`` with their ``counts``, or in a ``file``."""

    table: pd.DataFrame | None
    counts: Array | None
    file: Request | None
    means_only: bool
    named: Named

    def open(
        self, needed: Sequence[str], optional: Sequence[str], labels: Sequence[str], each: Mapper
    ) -> tuple[Sequence[Piece], list[str]] | pd.DataFrame:
        """Open the file for some columns, as `open_table` does. ``labels`` are read as codes."""
        assert self.file is not None

        def chosen(header: list[str]) -> list[str]:
            present = set(map(folded, header))
            return list(dict.fromkeys([*needed, *(x for x in optional if folded(x) in present)]))

        codes = tuple(dict.fromkeys([*labels, *self.file.codes]))
        return open_table(replace(self.file, columns=chosen, codes=codes), each)


def source_of(population: Population) -> Source:
    """Return a population's rows. No other module reads a population's private attributes."""
    if not isinstance(population, Population):
        raise InputError(
            f"The population must be a bk.Population, not {type(population).__name__}. "
            "Wrap the table, as in bk.Population(table, count=...)."
        )
    if population._file is None:
        return Source(
            population.data, population._counts, None, population._means_only, population._named
        )
    return Source(None, None, population._file, population._means_only, population._named)
