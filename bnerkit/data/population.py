"""`Population`: the units or cells about which estimates are wanted."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from ..display import Printable, Summary
from ..errors import InputError, check_choice, in_rows, listing
from . import frames, limits

_LINKS = {
    "id": "the sampled units are among the rows, found by their id",
    "cells": "the sampled units are included, and subtracted by domain and covariates",
    "rest": "the rows are the non-sampled units only",
    "none": "the sampled units are not located; every row is predicted",
}


class Population(Printable):
    """A census, or counts of its cells, with the model's domain column and covariates.

    Parameters
    ----------
    data : pandas, polars or Arrow table
        One row per unit or, with ``count``, per cell. It is copied and never modified.
    count : str, optional
        The column that holds the number of units in each row. Counts may be fractional.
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

    See Also
    --------
    Population.from_means : When only domain sizes and covariate means are known.
    """

    def __init__(
        self,
        data: Any,
        *,
        count: str | None = None,
        id: str | None = None,
        link: str | None = None,
        cluster_size: float | None = None,
    ) -> None:
        if link is None:
            link = "id" if id is not None else "cells" if count is not None else "none"
        check_choice("link", link, _LINKS)
        if cluster_size is not None and not _is_size(cluster_size):
            raise InputError(
                f"cluster_size must be a number of units, at least 1, not {cluster_size!r}."
            )
        self.cluster_size = cluster_size
        self.data = frames.as_frame(data, "population")
        self.count, self.id, self.link = count, id, link
        self._means_only = False
        remedy = "Count the identical rows, and pass the cells with count=."
        limits.check_limit("population rows", len(self.data), limits.POPULATION_ROWS, remedy)
        frames.require_columns(self.data, {count, id} - {None}, "population")

        self._counts = np.ones(len(self.data))
        if count is not None:
            frames.refuse_missing(self.data, [count], "population")
            self._counts = frames.to_amounts(self.data[count], "population")
        if link == "id":
            if id is None:
                raise InputError('link="id" needs the column that identifies units. Give id=.')
            check_ids(self.data, id, "population")
            if (self._counts != 1).any():
                raise InputError(
                    f'link="id" needs one unit per row, but {count!r} is not 1 '
                    f'{in_rows(self.data.index[self._counts != 1])}. Use link="cells".'
                )

    @classmethod
    def from_means(
        cls, data: Any, *, count: str, link: str = "cells", cluster_size: float | None = None
    ) -> Population:
        """Describe a population by its domain sizes and covariate means alone.

        That is enough for the means of untransformed responses, with terms that are plain numeric
        columns. Anything else depends on how the covariates are spread, and is refused.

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
        population = cls(data, count=count, link=link, cluster_size=cluster_size)
        population._means_only = True
        return population

    def _describe(self) -> Summary:
        rows = "domain means" if self._means_only else "units" if self.count is None else "cells"
        facts = {
            "Rows": f"{len(self.data):,} {rows}",
            "Units": f"{self._counts.sum():,.0f}",
            "Link": f"{self.link}: {_LINKS[self.link]}",
        }
        if self.cluster_size is not None:
            facts["Clusters"] = f"about {self.cluster_size:g} units each"
        return Summary.of("Population", facts)


def _is_size(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_number and 1 <= float(value) < np.inf


def check_ids(frame: Any, name: str, what: str) -> None:
    """Require an id for each row, and no id twice."""
    others = 'or use link="cells" to match by covariates, or link="none" not to match at all'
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
            f"{in_rows(frame.index[repeated])}. Give each unit its own id, {others}."
        )
