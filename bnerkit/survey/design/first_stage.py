"""Working out a survey's strata and primary sampling units (PSUs) from their columns.

The difficulty is a cluster's code that occurs in several domains. Either the codes *restart* in
each domain, so that these are different clusters, or one cluster *crosses* the domains' border and
is to be kept whole. The argument ``nest`` settles it. Without that, the codes are taken to restart
unless the strata show otherwise, and the other reading is kept so that direct estimates can warn.

Shapes use N for all the rows of the user's table, and n for the survey's usable, sorted rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...errors import DataWarning, InputError, counted, held_back, in_rows, listing, warn
from .. import frames
from ..keys import Key, as_key, columns_of, factorise_key, number_distinct, varies_within
from .columns import DesignColumns
from .record import Design

_YES = ["1", "1.0", "true", "t", "yes", "y"]
_NO = ["0", "0.0", "false", "f", "no", "n"]
_SEVERAL_STRATA = 3  # with this many, codes that restart would surely recur in another stratum


@dataclass(frozen=True)
class _DesignCodes:
    """The design's columns as integer codes for every row of the table, with -1 where missing.

    Attributes
    ----------
    domain : (N,)
    cluster : (N,) without clusters, each row has a code of its own.
    stratum : (N,) or None if the user named no strata.
    is_certain : (N,) whether the row is marked as taken with certainty.
    rows : (n,) the positions of the survey's sorted rows among the N.
    """

    domain: Array
    cluster: Array
    stratum: Array | None
    is_certain: Array
    rows: Array


def read_first_stage(
    columns: DesignColumns, frame: pd.DataFrame, rows: Array, notes: list[str]
) -> Design:
    """Return the design that the columns describe, with any other reading that is left in doubt.

    ``rows`` ``(n,)`` holds the positions in ``frame`` of the survey's sorted rows.

    The design gives each row's stratum and primary sampling unit, for the errors of direct
    estimates. An *other reading* is a second design that the same columns could mean. It is used
    only to warn the user if it would give different errors.
    """
    codes = _read_design_codes(columns, frame, rows, notes)
    other_readings = {}

    # Does any cluster's code occur in more than one domain? If so, it may name a different cluster
    # in each (the codes "restart"), or one cluster that crosses their border.
    codes_span_domains = bool(varies_within(codes.domain[rows], codes.cluster[rows]).any())
    if not codes_span_domains:
        restart = False  # both readings give the same clusters
    elif columns.nest is not None:
        restart = columns.nest
    else:
        restart = not _strata_show_unique_codes(columns, frame, codes)
        if restart:
            other_readings["nest"] = _number_psus(codes, restart=False, clusters_cross=True)
    clusters_cross = codes_span_domains and not restart
    design = _number_psus(codes, restart=restart, clusters_cross=clusters_cross)

    if columns.cluster is not None:
        _warn_of_shared_clusters(columns, codes, notes, restart=restart)
        if design.certain.any():
            other_readings["certainty"] = _with_second_stage(design)
    _check_certainty_is_by_psu(columns, codes, design, frame.index)
    return replace(design, other_readings=other_readings)


def _read_design_codes(
    columns: DesignColumns, frame: pd.DataFrame, rows: Array, notes: list[str]
) -> _DesignCodes:
    """Turn each of the design's columns into codes, with a neutral value for an absent column.

    Without clusters each row is its own cluster, and without a column of certainty no row is
    certain. All the table's rows are coded, since an unusable row still shows that its cluster was
    drawn. ``rows`` holds the positions of the usable ones.
    """
    with held_back():  # the model has already warned about how these are spelt
        domain = _codes_of_all_rows(frame, columns.domain)
        if columns.cluster is None:
            cluster = np.arange(len(frame))
        else:
            cluster = _codes_of_all_rows(frame, columns.cluster)

    stratum = None
    if columns.strata is not None:
        stratum = _codes_of_all_rows(frame, columns.strata, notes)
    is_certain = np.zeros(len(frame), dtype=bool)
    if columns.certainty is not None:
        is_certain = _read_certainty(frame, columns.certainty, rows)
    return _DesignCodes(domain, cluster, stratum, is_certain, rows)


def _codes_of_all_rows(frame: pd.DataFrame, key: Key, notes: list[str] | None = None) -> Array:
    """Give each distinct value of a key a number from 0, and -1 to rows that lack any of it.

    A key is one column, or several that together name a group such as a stratum. Warnings about
    labels that are spelt nearly alike are added to ``notes``.
    """
    is_missing = np.any([frames.is_missing(frame[name]) for name in columns_of(key)], axis=0)
    known_rows = frame[~is_missing] if is_missing.any() else frame
    known_codes, _ = factorise_key(known_rows, key, "survey", notes)
    codes = np.full(len(frame), -1)
    codes[~is_missing] = known_codes
    return codes


def _read_certainty(frame: pd.DataFrame, name: str, usable_rows: Array) -> Array:
    """Read a column of yes and no as booleans. Only an unusable row may be blank, which is no.

    The column marks the clusters that were bound to be in the sample, and so add no sampling
    variance. Files spell that in many ways (1, "true", "y"), so the values are compared as text.
    """
    frames.require_columns(frame, [name], "survey")
    frames.refuse_missing(frame[[name]].iloc[np.sort(usable_rows)], [name], "survey")
    column = frame[name]
    words = column.astype(str).str.strip().str.casefold()
    is_yes = words.isin(_YES).to_numpy()
    is_no = words.isin(_NO).to_numpy()
    is_unknown = ~(is_yes | is_no | frames.is_missing(column))
    if is_unknown.any():
        raise InputError(
            f"{name!r} is {listing(column[is_unknown].unique())} "
            f"{in_rows(frame.index[is_unknown])}. Make it 1 where a cluster was taken with "
            "certainty, and 0 elsewhere."
        )
    return is_yes


def _number_psus(codes: _DesignCodes, *, restart: bool, clusters_cross: bool) -> Design:
    """Give numbers to the PSUs and the strata, under one reading of the clusters' codes.

    A PSU is a distinct pair of a stratum and a cluster's code. If the codes ``restart`` in each
    domain, the domain is part of its identity too. Unusable rows count if they have all those
    codes, since their PSUs were drawn as well.
    """
    if codes.stratum is not None:
        stratum = codes.stratum
    elif clusters_cross:
        # Domains cannot be the strata of clusters that cross them, so all is one stratum.
        stratum = np.zeros_like(codes.domain)
    else:
        stratum = codes.domain

    psu_keys = [stratum, codes.domain, codes.cluster] if restart else [stratum, codes.cluster]
    # A missing code is -1, so this keeps the rows that have them all.
    coded_rows = np.flatnonzero(np.min(psu_keys, axis=0) >= 0)
    coded_stratum, *other_keys = [key[coded_rows] for key in psu_keys]
    # `number_distinct` numbers the distinct combinations, and also gives the first row of each.
    psu_of_coded_row, first_rows = number_distinct(coded_stratum, other_keys)

    # Each stratum is split in two: its PSUs that were taken with certainty, and the others.
    psu_is_certain = np.bincount(psu_of_coded_row, codes.is_certain[coded_rows]) > 0
    stratum_of_psu, first_psus = number_distinct(coded_stratum[first_rows], [psu_is_certain])

    # Keep only the survey's usable rows, in their sorted order.
    psu = psu_of_coded_row[np.searchsorted(coded_rows, codes.rows)]
    return Design(
        psu=psu,
        stratum=stratum_of_psu[psu],
        drawn=np.bincount(stratum_of_psu),
        certain=psu_is_certain[first_psus],
        # The number of PSUs that have rows in several domains.
        crossing=int(varies_within(codes.domain[codes.rows], psu).sum()),
    )


def _strata_show_unique_codes(
    columns: DesignColumns, frame: pd.DataFrame, codes: _DesignCodes
) -> bool:
    """Say whether the strata make it plain that a code in two domains is one cluster.

    Codes that restarted in each domain would recur across strata too, so the evidence is that each
    code stays in one stratum. With only two strata that is not enough: in every domain, 1 to 3 may
    be urban and 4 to 6 rural. But most domains would then have each code, which is checked.
    """
    strata_names = columns_of(columns.strata)
    # Leave out any column that also names the strata, which would make the test pass trivially.
    cluster_names = [name for name in columns_of(columns.cluster) if name not in strata_names]
    if codes.stratum is None or not cluster_names:
        return False
    with held_back():
        cluster = _codes_of_all_rows(frame, as_key(cluster_names, "cluster"))[codes.rows]
    stratum = codes.stratum[codes.rows]
    domain = codes.domain[codes.rows]
    # Some code occurs in two strata, so there is no such evidence.
    if varies_within(stratum, cluster).any():
        return False

    stratum_count = len(np.unique(stratum))
    if stratum_count >= _SEVERAL_STRATA:
        return True
    _, row_of_each_pair = number_distinct(cluster, [domain])
    domains_per_code = np.bincount(cluster[row_of_each_pair])
    no_code_is_in_most_domains = domains_per_code.max() <= len(np.unique(domain)) / 2
    return bool(stratum_count > 1 and no_code_is_in_most_domains)


def _warn_of_shared_clusters(
    columns: DesignColumns, codes: _DesignCodes, notes: list[str], *, restart: bool
) -> None:
    """Warn of clusters that lie in several strata, as their codes may restart in each stratum.

    A real cluster lies in one stratum. So "cluster 1" in two strata is probably two clusters, which
    the model would wrongly give one random effect. ``restart`` says that the same code in two
    domains is already read as two clusters.
    """
    if codes.stratum is None:
        return
    cluster = codes.cluster[codes.rows]
    if restart:
        cluster, _ = number_distinct(cluster, [codes.domain[codes.rows]])
    shared_count = int(varies_within(codes.stratum[codes.rows], cluster).sum())
    if shared_count:
        warn(
            f"Several strata share {counted(shared_count, 'cluster')}. The model takes each as one "
            "cluster, and direct errors as one in each stratum. If the codes restart in each "
            f"stratum, use cluster={columns_of(columns.strata, columns.cluster)}, or repeat "
            "--cluster.",
            DataWarning,
            notes,
        )


def _check_certainty_is_by_psu(
    columns: DesignColumns, codes: _DesignCodes, design: Design, row_labels: pd.Index
) -> None:
    """Refuse a PSU in which some units are marked as taken with certainty and others are not.

    A primary sampling unit (PSU) is selected as a whole, so such marks must be a mistake in the
    data. ``row_labels`` is the user's index, by which the message names the rows.
    """
    psu_is_mixed = varies_within(codes.is_certain[codes.rows], design.psu)
    faulty_rows = np.sort(codes.rows[psu_is_mixed[design.psu]])
    if len(faulty_rows):
        raise InputError(
            f"{columns.certainty!r} marks only some units of a cluster, "
            f"{in_rows(row_labels[faulty_rows])}. Mark all of them, or none."
        )


def _with_second_stage(design: Design) -> Design:
    """Return another design, in which units were sampled within the certainty clusters.

    It serves only for a warning, and no reported error is computed from it. The real design gives a
    cluster that was taken with certainty no variance. That is too little if only some of its units
    were surveyed. So `warn_if_design_is_ambiguous` computes the direct errors again under this
    design, and tells the user if they differ much.

    Each such cluster becomes a stratum, and its units become the primary sampling units (PSUs). New
    strata and PSUs are numbered after the existing ones. For simplicity every old PSU gets a new
    stratum, which stays empty unless the PSU was taken with certainty.
    """
    # `psu` and `stratum` have an entry for each row. `certain`, and `drawn` (the number of PSUs
    # drawn), have one for each stratum.
    row_is_certain = design.certain[design.stratum]
    stratum_count = len(design.drawn)
    psu_count = design.psu.max() + 1

    stratum_of_own_cluster = stratum_count + design.psu
    psu_of_own_row = psu_count + np.arange(len(design.psu))
    units_per_new_stratum = np.bincount(design.psu[row_is_certain], minlength=psu_count)
    # A stratum with a single unit cannot give a variance, so it still counts as certain.
    new_stratum_is_certain = units_per_new_stratum == 1
    return Design(
        psu=np.where(row_is_certain, psu_of_own_row, design.psu),
        stratum=np.where(row_is_certain, stratum_of_own_cluster, design.stratum),
        drawn=np.concatenate([design.drawn, units_per_new_stratum]),
        certain=np.concatenate([design.certain, new_stratum_is_certain]),
    )
