"""`Population`: the units or cells about which estimates are wanted.

A population knows nothing of any model. It holds the user's table, or the path to it, and what the
user said about that table. ``joining.py`` later combines it with a model's survey.
"""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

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
from ..survey.frames import InputTable

# The options of `read_table` that ``reading=`` may hold.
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
# Weights that average under 1 plus this allowance for rounding were scaled to average 1.
_ROUNDING = 1e-6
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

    Examples
    --------
    A census of cells, in which the first row stands for 120 households:

    >>> import bnerkit as bk, pandas as pd
    >>> cells = pd.DataFrame({"province": [1, 1, 2], "urban": [0, 1, 0], "N": [120, 80, 300]})
    >>> bk.Population(cells, count="N").link
    'cells'
    """

    def __init__(
        self,
        data: InputTable | str | os.PathLike[str],
        *,
        count: str | None = None,
        weights: str | None = None,
        id: str | None = None,
        link: str | None = None,
        cluster_size: float | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        if link is None:
            link = _default_link(count, id)
        check_choice("link", link, _LINKS)
        _check_cluster_size(cluster_size)
        _check_column_names(count, weights, id, link)

        self.count = count
        self.weights = weights
        self.id = id
        self.link = link
        self.cluster_size = cluster_size
        self._means_only = False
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
        """The columns that the user named, as a small record that can be sent to a worker."""
        is_sample = self.weights is not None
        size_column = self.weights if is_sample else self.count
        return Named(size_column, self.id, self.link, is_sample)

    def __getattr__(self, name: str) -> NoReturn:
        """Explain why a population that is read from a file has no ``data``."""
        if name == "data" and vars(self).get("_file"):
            raise AttributeError(
                f"This population is read in pieces from {self._file}, so it holds no data. "
                "Read the table with bk.read_table."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @classmethod
    def from_means(
        cls, data: InputTable, *, count: str, link: str = "cells", cluster_size: float | None = None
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

        Examples
        --------
        >>> import bnerkit as bk, pandas as pd
        >>> means = pd.DataFrame({"province": [1, 2], "size": [3.4, 4.1], "N": [200, 300]})
        >>> bk.Population.from_means(means, count="N").link
        'cells'
        """
        check_choice("link", link, ["cells", "rest", "none"])
        table = frames.as_frame(data, "population")
        population = cls(table, count=count, link=link, cluster_size=cluster_size)
        population._means_only = True
        return population

    def replace(self, data: InputTable) -> Population:
        """Return a population with another table, which is read and linked as this one's is.

        Parameters
        ----------
        data : pandas, polars or Arrow table

        Returns
        -------
        Population

        Examples
        --------
        >>> import bnerkit as bk, pandas as pd
        >>> cells = pd.DataFrame({"province": [1, 2], "N": [200, 300]})
        >>> bk.Population(cells, count="N").replace(cells.assign(N=[210, 290])).count
        'N'
        """
        other = Population(
            frames.as_frame(data, "population"),
            count=self.count,
            weights=self.weights,
            id=self.id,
            link=self.link,
            cluster_size=self.cluster_size,
        )
        other._means_only = self._means_only
        return other

    def _public_settings(self, arguments: dict[str, object]) -> dict[str, object]:
        """Complete the constructor's ``arguments``, by which a checkpoint recognises it.

        A checkpoint may be resumed only with the same inputs. So this adds what no attribute of the
        same name shows: whether the rows are means or, for a file, its path and reading options.
        """
        if self._file is None:
            return arguments | {"from_means": self._means_only or None}
        reading = {name: getattr(self._file, name) for name in _READING}
        return arguments | {"data": self._file.path.as_posix(), "reading": reading}

    def _describe(self) -> Summary:
        """Return what printing the population shows."""
        kind = self._kind_of_rows()
        if self._file is None:
            facts = {"Rows": f"{len(self.data):,} {kind}", "Units": f"{self._counts.sum():,.0f}"}
        else:
            facts = {"Rows": f"{kind}, in {self._file}"}
        facts["Link"] = f"{self.link}: {_LINKS[self.link]}"
        if self.cluster_size is not None:
            facts["Clusters"] = f"about {self.cluster_size:g} units each"
        return Summary.of("Population", facts)

    def _kind_of_rows(self) -> str:
        """Say in words what the rows of the table are."""
        if self.weights is not None:
            return f"sampled units, weighted by {self.weights}"
        if self._means_only:
            return "domain means"
        return "units" if self.count is None else "cells"


def _default_link(count: str | None, id: str | None) -> str:
    """Choose the closest link between survey and population that the named columns allow."""
    if id is not None:
        return "id"
    if count is not None:
        return "cells"
    return "none"


def _check_cluster_size(size: object) -> None:
    """Require a cluster size, if there is one, to be a finite number of at least 1."""
    if size is None:
        return
    if isinstance(size, numbers.Real) and not isinstance(size, bool) and 1 <= float(size) < np.inf:
        return
    raise InputError(f"cluster_size must be a number of units, at least 1, not {size!r}.")


def _check_column_names(count: object, weights: object, id: object, link: str) -> None:
    """Require each argument to name one column, and the arguments to make sense together."""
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


def _request(path: str | os.PathLike[str], reading: Mapping[str, Any]) -> Request:
    """Check a path and its ``reading`` options, and keep them for when the file is read."""
    unknown = [name for name in reading if name not in _READING]
    if unknown:
        raise InputError(
            f"reading has no option {unknown[0]!r}. {suggestion(unknown[0], _READING)}"
        )
    # The path is made absolute, since workers and later calls may have another working directory.
    return request_for(readable(path, or_folder=True).absolute(), **reading)


class Named(NamedTuple):
    """The columns that a `Population` names, and what they mean.

    Attributes
    ----------
    size
        The column that says how many units each row stands for: its counts or its weights.
    id, link
        As in `Population`.
    is_sample
        Whether the table is a sample, so that ``size`` holds sampling weights.
    """

    size: str | None
    id: str | None
    link: str
    is_sample: bool


def counts_of(frame: pd.DataFrame, named: Named) -> Array:
    """Check the columns that a `Population` names, and return the number of units in each row."""
    frames.require_columns(frame, {named.size, named.id} - {None}, "population")
    if named.size is None:
        counts = np.ones(len(frame))
    else:
        frames.refuse_missing(frame, [named.size], "population")
        counts = frames.to_amounts(frame[named.size], "population")

    if named.link == "id":
        check_ids(frame, named.id, "population")
        if not named.is_sample and (counts != 1).any():
            raise InputError(
                f'link="id" needs one unit per row, but {named.size!r} is not 1 '
                f'{in_rows(frame.index[counts != 1])}. Use link="cells" or, if the table is a '
                "weighted sample, weights= (--population-weights)."
            )
    return counts


def are_relative(weights: Array) -> bool:
    """Say whether sampling weights average 1 or less, and so cannot count population units.

    Weights that are all exactly 1 do count units: the sample is then the whole population.
    """
    return bool(weights.mean() < 1 + _ROUNDING and (weights != 1).any())


def check_ids(frame: pd.DataFrame, name: str | None, what: str) -> None:
    """Require an id for each row of a table, and no id twice. ``what`` names the table."""
    other_remedies = (
        'or use link="cells" (--link cells) to match by covariates, or link="none" not to match '
        "at all"
    )
    is_missing = frames.is_missing(frame[name])
    if is_missing.any():
        raise InputError(
            f"The id {name!r} is missing {in_rows(frame.index[is_missing])} of the {what}. "
            f"Fill it in, {other_remedies}."
        )
    is_repeated = frame[name].duplicated(keep=False).to_numpy()
    if is_repeated.any():
        raise InputError(
            f"The id {name!r} repeats in the {what}: {listing(frame[name][is_repeated].unique())} "
            f"{in_rows(frame.index[is_repeated])}. Give each unit its own id, by joining columns "
            f"if need be, {other_remedies}."
        )


class Source(NamedTuple):
    """Where a population's rows are: in a ``table`` with their ``counts``, or else in a ``file``.

    ``means_only`` says that the rows are domain means, as from `Population.from_means`.
    """

    table: pd.DataFrame | None
    counts: Array | None
    file: Request | None
    means_only: bool
    named: Named

    def open(
        self, needed: Sequence[str], optional: Sequence[str], labels: Sequence[str], each: Mapper
    ) -> tuple[Sequence[Piece], list[str]] | pd.DataFrame:
        """Open the file for the ``needed`` columns, and for those ``optional`` ones that it has.

        ``labels`` are columns of codes, which must not be turned into numbers. ``each`` applies a
        function to each piece of the file. The result is that of `open_table`: a small file as a
        table, or a large one as its pieces and the names of their columns.
        """
        assert self.file is not None

        def choose_columns(header: list[str]) -> list[str]:
            in_file = {folded(name) for name in header}
            present = [name for name in optional if folded(name) in in_file]
            return list(dict.fromkeys([*needed, *present]))

        codes = tuple(dict.fromkeys([*labels, *self.file.codes]))
        return open_table(replace(self.file, columns=choose_columns, codes=codes), each)


def source_of(population: Population) -> Source:
    """Return where a population's rows are. No other module reads its private attributes."""
    if not isinstance(population, Population):
        raise InputError(
            f"The population must be a bk.Population, not {type(population).__name__}. "
            "Wrap the table, as in bk.Population(table, count=...)."
        )
    is_in_memory = population._file is None
    return Source(
        table=population.data if is_in_memory else None,
        counts=population._counts if is_in_memory else None,
        file=population._file,
        means_only=population._means_only,
        named=population._named,
    )
