"""The lines of text that describe a survey, in a printed model or fit and in the report.

`model.facts_of` puts them together. A function that returns a dictionary gives each line under its
heading, and leaves out any line that does not apply.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import counted
from .design import Design
from .keys import Key, columns_of, name_of
from .survey import Survey
from .transforms import Transform


def describe_formulas(
    survey: Survey, formulas: Sequence[str], transforms: Sequence[Transform]
) -> dict[str, str]:
    """Give each response's formula and transformation, and say if REML chose the latter."""
    facts = {}
    for k, formula in enumerate(formulas):
        # `requested` is the transformation as given. It is free if its parameter was "auto".
        how_chosen = ", chosen by REML" if survey.requested[k]._is_free else ""
        facts[f"Response {k + 1}"] = f"{formula}  ({transforms[k]}{how_chosen})"
    return facts


def describe_sample(sample_sizes: pd.Series, domain_name: str) -> str:
    """Give the numbers of units and of domains, and the range of the domains' sample sizes."""
    smallest = sample_sizes.min()
    largest = sample_sizes.max()
    size_range = f"{smallest:,}" if smallest == largest else f"{smallest:,} to {largest:,}"
    return (
        f"{sample_sizes.sum():,} units in {len(sample_sizes):,} domains of {domain_name}, "
        f"{size_range} each"
    )


def describe_zeros_and_missing(
    survey: Survey, responses: Sequence[str], *, zeros: bool
) -> dict[str, str]:
    """Say how many values of each response are zeros with a model of their own, or are missing.

    Both are NaN in ``survey.y``. A model cannot have both kinds, so ``zeros`` tells them apart.
    """
    facts = {}
    nan_counts = np.isnan(survey.y).sum(axis=0)
    for name, count in zip(responses, nan_counts, strict=True):
        if count == 0:
            continue
        if zeros:
            share = count / len(survey.y)
            facts[f"Zeros of {name}"] = f"{share:.1%} of units, with a logistic model of their own"
        else:
            facts[f"Missing {name}"] = f"{counted(count, 'unit')}, kept for the other response"
    return facts


def describe_errors(survey: Survey) -> dict[str, str]:
    """Describe the unit errors, unless they are the paper's: normal, with a common variance."""
    if not survey.has_scales and not survey.empirical:
        return {}
    text = "shaped as the residuals are" if survey.empirical else "normal"
    if survey.has_scales:
        text += ", with a scale for each domain"
    return {"Errors": text}


def describe_clusters(survey: Survey) -> dict[str, str]:
    """Give the number of clusters and the name of their column, if the model has clusters."""
    # `labels` lists the groups at each level: the domains, and then any clusters.
    if len(survey.labels) == 1:
        return {}
    clusters = survey.labels[-1]
    column = clusters.names[-1]
    return {"Clusters": f"{len(clusters):,} ({column}), each with an effect of its own"}


def describe_replicates(design: Design) -> str:
    """Give the number of replicate weights, and their factor or its range."""
    smallest = f"{design.factors.min():.4g}"
    largest = f"{design.factors.max():.4g}"
    factor_range = smallest if smallest == largest else f"{smallest} to {largest}"
    return f"{len(design.factors):,}, with a factor of {factor_range}, for direct errors"


def describe_strata(survey: Survey, data: pd.DataFrame, strata: Key) -> str:
    """Give the number of strata, and say whether any of them has units in several domains."""
    stratum = survey.design.stratum
    # A stratum with units in two domains appears in two of these distinct pairs.
    stratum_domain_pairs = np.unique(np.column_stack([stratum, survey.regressors.domain]), axis=0)
    crosses_domains = len(stratum_domain_pairs) > len(np.unique(stratum))
    relation = "cut across domains" if crosses_domains else "lie within domains"
    count = len(data[columns_of(strata)].drop_duplicates())
    return f"{count:,} ({name_of(strata)}), for direct errors; they {relation}"


def describe_crossing_clusters(design: Design, *, has_strata: bool) -> str:
    """Give the number of clusters that have units in several domains."""
    text = f"{counted(design.crossing, 'cluster')}, kept whole for direct errors"
    if not has_strata:
        text += ", which then have no strata"
    return text


def describe_certainty(design: Design, column: str, *, has_clusters: bool) -> str:
    """Give the number of clusters, or of units, that were sampled with probability one."""
    noun = "cluster" if has_clusters else "unit"
    # `drawn` counts each stratum's sampling units, and `certain` marks the strata taken whole.
    count = int(design.drawn[design.certain].sum())
    return f"{counted(count, noun)} ({column}), with no direct variance"
