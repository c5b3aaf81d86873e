"""The population's mean of each term in each domain."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from ..core.arrays import Array
from ..errors import InputError
from ..survey.keys import columns_of, factorise_key, number_distinct
from ..survey.labels import match
from ..survey.model import Model, survey_of
from . import agreement, linking
from . import cell_coding as cells
from .population import Named, Population, counts_of, source_of
from .streaming.counting import count_entries, distinct_keys


def term_means(model: Model, population: Population, domains: pd.Index, notes: list[str]) -> Array:
    """Return ``(domains, p)``. A large population is read in pieces, and nothing of it is kept."""
    survey, source, key = survey_of(model), source_of(population), columns_of(model.domain)
    how = {"n_jobs": 1, "progress": None}
    listed = count_entries(model, population, [], {}, list(survey.covariates), how)
    row_domain, labels = factorise_key(listed.table, model.domain, "population")
    if source.means_only or agreement.holds_means(model, source, listed, len(labels), notes):
        linking.check_means_suffice(model, listed.table, row_domain)
    cells.check_portable(model)

    if listed.passes is None or listed.as_read is None:
        sums = _sums(model, listed.table, listed.counts, row_domain, len(labels))
    else:
        columns = [*key, *survey.covariates, *filter(None, [source.named.size])]
        work = partial(_of_piece, model, source.named._replace(id=None, link="none"))
        found = listed.passes.total(
            work, partial(pd.DataFrame.add, fill_value=0), columns, "Summing the terms"
        )
        domain = pd.Series(row_domain, pd.MultiIndex.from_frame(listed.as_read[key]))
        sums = found.groupby(domain[~domain.index.duplicated()][found.index].to_numpy()).sum()
        sums = sums.to_numpy(copy=True)
    if population.link == "rest":
        place = match(model.sizes.index, labels, "the domains")[survey.regressors.domain]
        np.add.at(sums, place[place >= 0], np.c_[np.ones(len(place)), survey.x][place >= 0])
    sums = sums[labels.get_indexer(domains)]
    return sums[:, 1:] / sums[:, :1]


def _sums(model: Model, table: pd.DataFrame, counts: Array, group: Array, groups: int) -> Array:
    """Return each group's count, and then its total of each term."""
    # An empty cell may have a level that the survey lacks.
    kept = slice(None) if counts.all() else counts > 0
    covariates = cells.covariates_like_survey(model, table[kept])
    # Coding a row costs more than finding that it is like another.
    pattern, first = number_distinct(np.zeros(len(covariates), int), cells.sort_keys(covariates))
    try:
        x = cells.encode_distinct(model, covariates.iloc[first])
    except InputError:
        cells.encode_distinct(model, covariates)  # names all the faulty rows
        raise
    by_pattern = coo_array((counts[kept], (group[kept], pattern)), (groups, len(first)))
    sums = by_pattern @ np.c_[np.ones(len(x)), x]
    return sums[:, np.r_[0, 1 + cells.distinct_columns(model)]]


def _of_piece(model: Model, named: Named, frame: pd.DataFrame) -> pd.DataFrame:
    entry, keys = distinct_keys(frame[columns_of(model.domain)])
    sums = _sums(model, frame, counts_of(frame, named), entry, len(keys))
    return pd.DataFrame(sums, pd.MultiIndex.from_frame(keys))
