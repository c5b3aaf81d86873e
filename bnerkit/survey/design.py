"""`Design`: how a survey was drawn, as far as design-based errors need to know.

A *primary sampling unit* (PSU) is what the first stage drew: a cluster or, without clusters, a
unit. The model sees only the usable rows, cut by domain. The design also sees the PSUs that have
no row left, and those that cross domains.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, counted, held_back, in_rows, listing, warn
from . import frames
from .keys import Columns, Key, as_key, columns_of, factorise_key, number_distinct, varies_within

_MARKS = dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], True)
_MARKS |= dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], False)
_SEVERAL_STRATA = 3
_FACTORS = (
    "The survey's documentation gives it. With R replicates it is usually (R - 1) / R for a "
    "jackknife, 1 / R for balanced half samples or a bootstrap, and 4 / R for Fay's method at 0.5 "
    "or for successive differences."
)


class DesignColumns(NamedTuple):
    """The arguments of `Model` that describe the design."""

    domain: Key
    weights: str | None
    cluster: Key | None
    strata: Key | None
    nest: bool | None
    certainty: str | None
    replicate_weights: tuple[str, ...] | None
    replicate_factor: Any

    @classmethod
    def checked(
        cls,
        domain: Columns,
        weights: Any,
        cluster: Columns | None,
        strata: Columns | None,
        nest: Any,
        certainty: Any,
        replicate_weights: Any,
        replicate_factor: Any,
    ) -> DesignColumns:
        """Refuse arguments of the wrong kind, and those that contradict each other."""
        if pd.api.types.is_list_like(weights):
            raise InputError(
                f"weights must be one column's name, not a {type(weights).__name__}. Put the "
                "values in a column. If these are a main weight and its replicates, name the "
                "latter in replicate_weights=[...], with their replicate_factor=."
            )
        if pd.api.types.is_list_like(certainty) or isinstance(certainty, bool):
            raise InputError(
                "certainty must be the name of a column that is 1 for the clusters taken with "
                f"certainty and 0 for the rest, not a {type(certainty).__name__}."
            )
        if nest is not None and not isinstance(nest, bool | np.bool_):
            raise InputError(f"nest must be True or False, not {nest!r}.")
        if nest is not None and cluster is None:
            raise InputError(
                "nest says how to read the clusters' codes. Name them in cluster= (--cluster)."
            )
        if replicate_weights is not None or replicate_factor is not None:
            replicate_weights = _replicate_names(replicate_weights, weights, certainty)
            _factors(replicate_factor, len(replicate_weights))
        return cls(
            as_key(domain, "domain"),
            weights,
            None if cluster is None else as_key(cluster, "cluster"),
            None if strata is None else as_key(strata, "strata"),
            None if nest is None else bool(nest),
            certainty,
            replicate_weights,
            replicate_factor,
        )


@dataclass(frozen=True)
class Design:
    """The first stage of a survey, for its n sorted rows.

    Attributes
    ----------
    psu, stratum : (n,) PSUs that were taken with certainty lie in strata apart from the others.
    drawn, certain : (H,) each stratum's number of PSUs, and whether they were taken with certainty.
    replicates, factors : (n, R), (R,) any replicate weights. They then stand for all the above.
    crossing : the number of clusters that are kept whole across domains.
    other_readings : designs that the same columns could describe, by the argument that decides.
    """

    psu: Array
    stratum: Array
    drawn: Array
    certain: Array
    replicates: Array = field(default_factory=lambda: np.empty((0, 0)))
    factors: Array = field(default_factory=lambda: np.empty(0))
    crossing: int = 0
    other_readings: dict[str, Design] = field(default_factory=dict)


def read_design(
    named: DesignColumns,
    frame: pd.DataFrame,
    rows: Array,
    domain: Array,
    weights: Array,
    notes: list[str],
) -> Design:
    """Read the design from the whole ``frame``.

    The sorted survey rows lie at ``rows`` in it, and have these domains and weights.
    """
    if named.cluster is None and named.strata is None and named.certainty is None:
        # With no design to go by, a domain's usable rows are its sample.
        drawn = np.bincount(domain, weights > 0)
        design = Design(np.arange(len(rows)), domain, drawn, np.zeros(len(drawn), dtype=bool))
    else:
        design = _FirstStage(named, frame, rows, notes).design()
    if named.replicate_weights is None:
        return design
    replicates = _replicates(frame.iloc[np.sort(rows)], named.replicate_weights, weights.sum())
    return replace(
        design,
        replicates=replicates[np.argsort(np.argsort(rows))],
        factors=_factors(named.replicate_factor, replicates.shape[1]),
        other_readings={},
    )


class _FirstStage:
    """The design's columns, as codes for every row of the frame; -1 where one is missing."""

    def __init__(
        self, named: DesignColumns, frame: pd.DataFrame, rows: Array, notes: list[str]
    ) -> None:
        self._named, self._frame, self._rows, self._notes = named, frame, rows, notes
        with held_back():  # the model has already checked how these are spelt
            self._domain = _codes(frame, named.domain)
            self._code = np.arange(len(frame))
            if named.cluster is not None:
                self._code = _codes(frame, named.cluster)
        self._strata = None if named.strata is None else _codes(frame, named.strata, notes)
        self._certain = np.zeros(len(frame), dtype=bool)
        if named.certainty is not None:
            self._certain = _marks(frame, named.certainty, rows)

    def design(self) -> Design:
        """Choose how to read the clusters' codes, and keep any reading that is left in doubt."""
        named, rows, others = self._named, self._rows, {}
        crosses = varies_within(self._domain[rows], self._code[rows]).any()
        whole = named.cluster is None or not crosses
        if not whole:
            whole = self._codes_are_unique() if named.nest is None else not named.nest
            if not whole and named.nest is None:
                others["nest"] = self._read(whole=True, crosses=True)
        design = self._read(whole=whole, crosses=bool(whole and crosses))
        if named.cluster is not None:
            self._warn_of_shared_clusters(whole)
            if design.certain.any():
                others["certainty"] = _with_second_stage(design)
        if (mixed := varies_within(self._certain[rows], design.psu)[design.psu]).any():
            raise InputError(
                f"{named.certainty!r} marks only some units of a cluster, "
                f"{in_rows(self._frame.index[np.sort(rows[mixed])])}. Mark all of them, or none."
            )
        return replace(design, other_readings=others)

    def _read(self, *, whole: bool, crosses: bool) -> Design:
        # Domains cannot be the strata of clusters that cross them, so then there are none.
        stratum = self._domain * (not crosses) if self._strata is None else self._strata
        keys = np.array([stratum, self._domain * (not whole), self._code])
        placed = np.flatnonzero((keys >= 0).all(0))
        psu, first = number_distinct(keys[0, placed], keys[1:, placed])
        certain = np.bincount(psu, self._certain[placed]) > 0
        of_psu, head = number_distinct(stratum[placed][first], [certain])
        psu = psu[np.searchsorted(placed, self._rows)]
        crossing = int(varies_within(self._domain[self._rows], psu).sum())
        return Design(psu, of_psu[psu], np.bincount(of_psu), certain[head], crossing=crossing)

    def _codes_are_unique(self) -> bool:
        """Say whether the data make it plain that a code in two domains is one cluster.

        Codes that restarted in each domain would recur across strata too. With only two strata
        they might not, as when 1 to 3 are urban and 4 to 6 rural, but most domains would have each.
        """
        named, rows = self._named, self._rows
        key = [x for x in columns_of(named.cluster) if x not in columns_of(named.strata)]
        if self._strata is None or not key:
            return False
        with held_back():
            code = _codes(self._frame, as_key(key, "cluster"))[rows]
        stratum, domain = self._strata[rows], self._domain[rows]
        most = np.bincount(code[number_distinct(code, [domain])[1]]).max()
        count, is_local = len(np.unique(stratum)), most <= len(np.unique(domain)) / 2
        enough = count >= _SEVERAL_STRATA or (count > 1 and is_local)
        return bool(enough and not varies_within(stratum, code).any())

    def _warn_of_shared_clusters(self, whole: bool) -> None:
        """Warn of cluster codes that may restart in each stratum."""
        if self._strata is None:
            return
        named, rows = self._named, self._rows
        cluster = number_distinct(self._code[rows], [self._domain[rows] * (not whole)])[0]
        if split := int(varies_within(self._strata[rows], cluster).sum()):
            warn(
                f"Several strata share {counted(split, 'cluster')}. The model takes each as one "
                "cluster, and direct errors as one in each stratum. If the codes restart in each "
                f"stratum, use cluster={columns_of(named.strata, named.cluster)}, or repeat "
                "--cluster.",
                DataWarning,
                self._notes,
            )


def _with_second_stage(design: Design) -> Design:
    """Make each cluster that was taken with certainty a stratum, and its units the PSUs."""
    certain, count = design.certain[design.stratum], design.psu.max() + 1
    stratum = np.where(certain, len(design.drawn) + design.psu, design.stratum)
    psu = np.where(certain, count + np.arange(len(certain)), design.psu)
    drawn = np.r_[design.drawn, np.bincount(design.psu[certain], minlength=count)]
    return Design(psu, stratum, drawn, np.r_[design.certain, drawn[len(design.drawn) :] == 1])


def _codes(frame: pd.DataFrame, key: Key, notes: list[str] | None = None) -> Array:
    names = columns_of(key)
    known = ~np.any([frames.is_missing(frame[name]) for name in names], axis=0)
    codes = np.full(len(frame), -1)
    codes[known] = factorise_key(frame if known.all() else frame[known], key, "survey", notes)[0]
    return codes


def _marks(frame: pd.DataFrame, name: str, rows: Array) -> Array:
    """Read a column of yes and no. It may be blank only in rows that are not used."""
    frames.require_columns(frame, [name], "survey")
    frames.refuse_missing(frame[[name]].iloc[np.sort(rows)], [name], "survey")
    marks = frame[name].astype(str).str.strip().str.casefold().map(_MARKS)
    if (unknown := marks.isna().to_numpy() & ~frames.is_missing(frame[name])).any():
        raise InputError(
            f"{name!r} is {listing(frame[name][unknown].unique())} "
            f"{in_rows(frame.index[unknown])}. Make it 1 where a cluster was taken with certainty, "
            "and 0 elsewhere."
        )
    return marks.eq(True).to_numpy()


def _replicate_names(given: Any, weights: str | None, certainty: str | None) -> tuple[str, ...]:
    names = list(given) if isinstance(given, list | tuple | pd.Index | np.ndarray) else []
    if len(names) < 2 or not all(isinstance(x, str) for x in names) or len({*names}) < len(names):
        raise InputError(
            "replicate_weights must list two or more different columns, as in "
            f"replicate_weights=list(survey.filter(like='rep')), not {listing(names or [given])}."
        )
    if weights is None:
        raise InputError("Replicate weights need the main weight. Name it in weights= (--weights).")
    if weights in names:
        raise InputError(f"replicate_weights lists the main weight, {weights!r}. Leave it out.")
    if certainty is not None:
        raise InputError(
            "Replicate weights already allow for the whole design. Leave certainty out."
        )
    return tuple(map(str, names))


def _factors(given: Any, count: int) -> Array:
    if given is None:
        raise InputError(
            "Replicate weights need replicate_factor= (--replicate-factor), by which the sum of "
            f"squared differences is multiplied. {_FACTORS}"
        )
    values = list(given) if pd.api.types.is_list_like(given) else [given] * count
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in values)
    if len(values) != count or not are_numbers or not 0 <= np.min(values) < np.sum(values) < np.inf:
        raise InputError(
            f"replicate_factor must be a positive number, or one for each of the {count} "
            f"replicates, not {listing(values[: 1 if np.isscalar(given) else None])}. {_FACTORS}"
        )
    return np.array(values, dtype=float)


def _replicates(frame: pd.DataFrame, names: Sequence[str], total: float) -> Array:
    """Read the replicate weights. Calibration can make some of them negative."""
    frames.require_columns(frame, names, "survey")
    frames.refuse_missing(frame, names, "survey")
    values = np.column_stack([frames.to_numbers(frame[name], "survey") for name in names])
    if not 0.5 < (mean := values.sum(0).mean()) / total < 2:
        raise InputError(
            f"The replicate weights sum to {mean:,.6g} on average, and the main weights to "
            f"{total:,.6g}. If the replicates are factors, multiply each by the main weight; "
            "otherwise put them on its scale."
        )
    return values
