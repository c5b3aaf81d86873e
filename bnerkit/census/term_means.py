"""The population's mean of each regression term in each domain.

That is all that GREG, synthetic and area-level estimators need to know of the covariates. A large
population is read in pieces, and only running totals are kept.

An array of *totals* here has a row for each domain. Its first column counts the units, and the
others hold the total of each of the p terms.
"""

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
from . import agreement, cell_coding, linking
from .population import Named, Population, counts_of, source_of
from .streaming.counting import Entries, ExtraColumns, count_entries, distinct_keys


def term_means(model: Model, population: Population, domains: pd.Index, notes: list[str]) -> Array:
    """Return the mean of each term over all the units of each of some ``domains``, ``(D, p)``."""
    source = source_of(population)
    covariates = list(survey_of(model).covariates)
    entries = count_entries(model, population, ExtraColumns(later=covariates))
    entry_domain, labels = factorise_key(entries.table, model.domain, "population")
    if source.means_only or agreement.holds_means(model, source, entries, len(labels), notes):
        linking.check_means_suffice(model, entries.table, entry_domain)
    cell_coding.check_portable(model)

    if entries.passes is None:
        totals = _totals(model, entries.table, entries.counts, entry_domain, len(labels))
    else:
        totals = _totals_of_pieces(model, source.named, entries, entry_domain)
    if population.link == "rest":
        _add_sampled_units(totals, model, labels)

    totals = totals[labels.get_indexer(domains)]
    sizes = totals[:, :1]
    return totals[:, 1:] / sizes


def _totals(
    model: Model, table: pd.DataFrame, counts: Array, row_domain: Array, domain_count: int
) -> Array:
    """Return the totals of a table, whose rows hold ``counts`` units each."""
    # An empty cell is left out, since it may have a level that the survey lacks.
    kept = slice(None) if counts.all() else counts > 0
    covariates = cell_coding.covariates_like_survey(model, table[kept])

    # Coding a row costs more than finding that it is like another, so each pattern is coded once.
    one_group = np.zeros(len(covariates), dtype=int)
    row_pattern, first_rows = number_distinct(one_group, cell_coding.sort_keys(covariates))
    try:
        x = cell_coding.encode_distinct(model, covariates.iloc[first_rows])
    except InputError:
        cell_coding.encode_distinct(model, covariates)  # fails too, and names all the faulty rows
        raise

    shape = (domain_count, len(first_rows))
    units_by_pattern = coo_array((counts[kept], (row_domain[kept], row_pattern)), shape)
    totals = units_by_pattern @ np.c_[np.ones(len(x)), x]
    # Responses with the same formula had their terms coded once, so those columns are repeated.
    count_and_terms = np.r_[0, 1 + cell_coding.distinct_columns(model)]
    return totals[:, count_and_terms]


def _totals_of_pieces(model: Model, named: Named, entries: Entries, entry_domain: Array) -> Array:
    """Return the totals of a population that is read in pieces.

    Each piece is summed by its domains' codes, as it spells them, and the pieces' tables are added.
    The first pass over the population found which domain each spelling means, so the totals of one
    domain's spellings can then be put together.
    """
    assert entries.passes is not None and entries.as_read is not None
    domain_columns = columns_of(model.domain)
    columns = [*domain_columns, *survey_of(model).covariates]
    if named.size:
        columns.append(named.size)
    sum_piece = partial(_totals_of_piece, model, named._replace(id=None, link="none"))
    add_pieces = partial(pd.DataFrame.add, fill_value=0)
    by_spelling = entries.passes.total(sum_piece, add_pieces, columns, "Summing the terms")

    # The pieces may spell one domain's code in several ways, such as "1" and "1.0".
    spellings = pd.MultiIndex.from_frame(entries.as_read[domain_columns])
    domain_of_spelling = pd.Series(entry_domain, spellings)[~spellings.duplicated()]
    domain = domain_of_spelling[by_spelling.index].to_numpy()
    return by_spelling.groupby(domain).sum().to_numpy(copy=True)


def _totals_of_piece(model: Model, named: Named, piece: pd.DataFrame) -> pd.DataFrame:
    """Return the totals of one piece, indexed by the domains' codes as that piece spells them."""
    row_domain, codes = distinct_keys(piece[columns_of(model.domain)])
    totals = _totals(model, piece, counts_of(piece, named), row_domain, len(codes))
    return pd.DataFrame(totals, pd.MultiIndex.from_frame(codes))


def _add_sampled_units(totals: Array, model: Model, labels: pd.Index) -> None:
    """Add the survey's units to the ``totals`` of a population that leaves them out."""
    survey = survey_of(model)
    position_in_population = match(model.sizes.index, labels, "the domains")  # -1 if absent
    unit_domain = position_in_population[survey.regressors.domain]
    has_domain = unit_domain >= 0
    count_and_terms = np.c_[np.ones(len(unit_domain)), survey.x]
    np.add.at(totals, unit_domain[has_domain], count_and_terms[has_domain])
