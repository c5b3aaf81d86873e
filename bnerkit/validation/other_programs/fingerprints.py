"""Recognises another program's data and design matrix from sums, whatever its labels are.

Labels cannot be trusted to say what a column holds: R calls a sum contrast ``band1``, just as it
calls the indicator of level 1. So a report may carry a *fingerprint*. It has a short summary of
each response, and the matrix W'X, where X is the program's design matrix.

Each column of W is a *wave*, cos(j (10 t + 1)) for j = 1, 2, and so on. A row's t is its
standardised response, plus sqrt(2) times the mean of that in its domain. Both programs can thus
compute W from their own data, with the rows in any order. The waves oscillate so fast that they act
like random numbers, and there are ten more of them than coefficients.

If the other program's design matrix is X A, where X is ours, then its sums are (W'X) A. A
regression of its sums on ours then fits exactly, and gives A. If it has other covariates, the ten
spare rows leave a residual. The R function in ``cli/write_fit.R`` computes the same sums.

In the shapes, p counts coefficients and m waves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from ...core.arrays import Array
from ...errors import InputError
from ...survey.model import Model, survey_of

# These three are part of the file's format, so the R function has them too.
_SPARE_WAVES = 10
_FREQUENCY = 10
_DOMAIN_FACTOR = np.sqrt(2)  # irrational, so that evenly spaced responses still give distinct t

_WORST_CONDITION = 1e6  # if our sums have a larger condition number, they cannot tell terms apart


class ResponseSummary(NamedTuple):
    """A few figures that tell one response's values, and their domains, from any others."""

    size: int  # the number of observed values
    mean: float
    sd: float  # with the divisor `size`
    between: float  # the root mean square, over the rows, of the standardised domain means

    def gap_in_values(self, other: ResponseSummary) -> float:
        """Return the larger difference in mean or spread, in standard deviations."""
        if self.size != other.size:
            return np.inf
        return max(abs(self.mean - other.mean), abs(self.sd - other.sd)) / self.sd


@dataclass(frozen=True)
class Fingerprint:
    """The summary of each response, and the sums W'X ``(m, p)`` under the coefficients' labels."""

    responses: list[ResponseSummary]
    sums: pd.DataFrame


class DesignMatch(NamedTuple):
    """How well another program's design matrix can be written as ours times a matrix A."""

    coding: Array  # (p, p) the best A
    gap: float  # the sine of the largest angle between the two spans of sums; 0 if they are equal


def summarise_response(y: Array, domain: Array) -> ResponseSummary:
    """Summarise one response's observed values ``y``, which lie in these domains."""
    _, domain_mean = _standardise(y, domain)
    between = np.sqrt(np.mean(domain_mean**2))
    return ResponseSummary(len(y), float(y.mean()), float(y.std()), float(between))


def _standardise(y: Array, domain: Array) -> tuple[Array, Array]:
    """Return each value in standard deviations from the mean, and its domain's mean of those."""
    standardised = (y - y.mean()) / y.std()
    domain_mean = pd.Series(standardised).groupby(domain).transform("mean")
    return standardised, domain_mean.to_numpy()


def _sums_with_waves(y: Array, domain: Array, x: Array) -> Array:
    """Return W'X ``(m, p)`` over the rows of one response, whose design matrix is ``x``.

    Column j of W is cos(j angle), where a row's angle comes from its response and its domain's
    mean. These columns act like random weights that two programs can both compute, in any order of
    the rows. So equal sums show equal design matrices, without the data being exchanged.
    """
    standardised, domain_mean = _standardise(y, domain)
    angle = _FREQUENCY * (standardised + _DOMAIN_FACTOR * domain_mean) + 1
    wave_count = x.shape[1] + _SPARE_WAVES
    return np.array([np.cos(j * angle) @ x for j in range(1, wave_count + 1)])


def fingerprint_entry(
    y: Array, domain: Array, x: Array, labels: Sequence[str]
) -> dict[str, object]:
    """Return a report's entry ``fingerprint`` for a fit of one response, as R would write it."""
    summary = summarise_response(y, domain)
    sums = _sums_with_waves(y, domain, x)
    return {"responses": {"y": summary._asdict()}, "sums": dict(zip(labels, sums.T, strict=True))}


def read_fingerprint(entry: object) -> Fingerprint | None:
    """Read a report's entry ``fingerprint``, which may be absent."""
    if entry is None:
        return None
    damaged = InputError(
        "The reported fingerprint is damaged. Write the file again with the function that "
        "`bnerkit validate --r-function` prints, or remove that entry."
    )
    if not isinstance(entry, Mapping):
        raise damaged
    try:
        summaries = [ResponseSummary(**figures) for figures in entry["responses"].values()]
        sums = pd.DataFrame(entry["sums"], dtype=float)
        is_finite = np.isfinite(summaries).all() and np.isfinite(sums.to_numpy()).all()
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    if not summaries or not is_finite or len(sums) != len(sums.columns) + _SPARE_WAVES:
        raise damaged
    return Fingerprint(summaries, sums)


def match_design(model: Model, their_sums: Array) -> DesignMatch | None:
    """Regress another program's sums ``(m, p)`` on the model's.

    Return None if the numbers of terms differ, or if the sums cannot tell our terms apart, as
    when the response has only a few distinct values.

    The sums are W'X, for weights W that both programs compute alike. If their design matrix is ours
    times A, their sums are ours times A too. So the regression gives A, and the largest angle
    between the spans of the two sets of sums is zero exactly when it fits.
    """
    survey = survey_of(model)
    regressors = survey.regressors
    if their_sums.shape[1] != len(model.terms):
        return None

    # regressors.x is an orthogonal basis of our terms, so their units cannot harm the accuracy.
    our_sums = np.zeros(their_sums.shape)
    for k, y in enumerate(survey.y.T):
        observed = ~np.isnan(y)
        # `membership` sets the other response's columns to zero.
        x = regressors.x[observed] * regressors.membership[:, k]
        our_sums += _sums_with_waves(y[observed], regressors.domain[observed], x)
    if np.linalg.cond(our_sums) > _WORST_CONDITION:
        return None

    coding = regressors.to_user @ np.linalg.lstsq(our_sums, their_sums)[0]
    lengths = np.linalg.norm(their_sums, axis=0)
    unit_sums = their_sums / np.where(lengths > 0, lengths, 1)
    angles = scipy.linalg.subspace_angles(our_sums, unit_sums)
    if len(angles) < len(coding):  # their columns are collinear, and so span less than ours
        return DesignMatch(coding, 1.0)
    return DesignMatch(coding, float(np.sin(angles.max())))
