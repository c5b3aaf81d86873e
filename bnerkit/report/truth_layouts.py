"""Reading the true values that a user gives to `compare`, whatever their layout.

The truth may be *long*, with a row for each domain and indicator, or *wide*, with a row for each
domain and a column for each indicator. Its domains may be in a column, in several, or in the
index. `long_truth` brings all of these to one layout.
"""

from __future__ import annotations

from typing import TypeAlias

import pandas as pd

from ..errors import InputError
from ..results.estimates import Estimates
from ..survey import frames
from ..survey.keys import Key, as_key, labels_of_rows, name_of

# polars and Arrow tables are accepted too.
GivenTruth: TypeAlias = Estimates | pd.DataFrame | pd.Series


def long_truth(truth: GivenTruth, estimates: Estimates) -> pd.DataFrame:
    """Return a copy of the truth with the columns ``domain``, ``indicator`` and ``value``.

    The ``estimates`` say what the survey calls its domain columns, since the truth may use those
    names too.
    """
    if isinstance(truth, Estimates):
        truth = truth.table
    elif isinstance(truth, pd.Series):
        truth = truth.to_frame("value")
    frame = frames.as_frame(truth, "truth")
    frame = _with_domain_column(frame, _area_key(frame, estimates))

    is_wide = "indicator" not in frame
    if is_wide:
        indicators = frame.drop(columns="domain").select_dtypes("number").columns
        return frame.melt(id_vars="domain", value_vars=indicators, var_name="indicator")
    for column in ("value", "truth", "estimate"):
        if column in frame:
            return frame[["domain", "indicator", column]].rename(columns={column: "value"})
    raise InputError("The truth needs the columns domain, indicator and value. Rename them.")


def _area_key(truth: pd.DataFrame, estimates: Estimates) -> Key:
    """Return the name of the column, or the names of the columns, that may label the truth's areas.

    For estimates of groups of domains, those are the grouping columns, if the truth has them.
    Otherwise they are the model's domain columns.
    """
    grouping_columns = estimates._details.provenance.grouping
    names_in_truth = {*truth.columns, *truth.index.names}
    if grouping_columns and set(grouping_columns) <= names_in_truth:
        return as_key(grouping_columns, "groups")
    if estimates.model is None:
        return "domain"
    return estimates.model.domain


def _with_domain_column(truth: pd.DataFrame, key: Key) -> pd.DataFrame:
    """Return the truth with its areas' labels in a column called ``domain``.

    They are taken from the columns that ``key`` names, or else from the index. An index of two
    levels that are not those of ``key`` is read as the domain and the indicator.
    """
    if isinstance(key, tuple) and "domain" not in truth:
        truth = _join_key_columns(truth, key)
    if truth.index.nlevels == 2:
        truth = truth.rename_axis(["domain", "indicator"]).reset_index()
    if "domain" in truth:
        return truth
    key_name = name_of(key)
    if key_name not in truth:
        truth = truth.rename_axis(key_name).reset_index()
    return truth.rename(columns={key_name: "domain"})


def _join_key_columns(truth: pd.DataFrame, key: tuple[str, ...]) -> pd.DataFrame:
    """Replace several columns that name a domain together, such as state and county, by one label.

    They may be levels of the index too. A truth that lacks them is returned as it is.
    """
    if set(key) <= set(truth.index.names):
        truth = truth.reset_index()
    if not set(key) <= set(truth.columns):
        return truth
    labels = labels_of_rows(truth, key, "truth")
    return truth.drop(columns=list(key)).assign(domain=labels)
