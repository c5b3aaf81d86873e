"""The terms of an interaction that a survey cannot estimate, because a cell of it is empty.

Here a *cell* is a combination of the levels of several factors. If no sampled unit has one, then a
term of their interaction is zero, or is a combination of earlier terms. It is left out, as in R's
``lm`` and ``lmer``. That changes no fitted value in the survey. A prediction for the empty cell
would depend on which term was left out, so another table may not have units in it.

In the shapes, n counts rows, p the terms that are kept and q those that are left out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.arrays import Array

_REDUNDANT = 1e-10  # the relative part of a term that earlier ones don't explain counts as zero
_SAME_VALUE = 1e-6  # a term equals its combination of the others within this relative distance


@dataclass(frozen=True)
class RedundantTerms:
    """Terms that are left out, and how they follow from the kept ones in every sampled unit.

    Attributes
    ----------
    is_kept : (p + q,) marks the kept terms among all.
    combination : (p, q) in the survey, the other terms are the kept ones times this matrix.
    largest : (q,) their largest absolute values in the survey.
    """

    is_kept: Array
    combination: Array
    largest: Array

    def in_empty_cell(self, matrix: Array) -> Array:
        """Mark the rows of a matrix ``(n, p + q)`` whose terms break the survey's combination.

        In every sampled unit, the left-out terms equal ``kept @ combination``. A row where that
        fails, by more than rounding, has a combination of levels that the survey lacks. The model
        has no coefficient for it, so the caller refuses to predict there.
        """
        kept = matrix[:, self.is_kept]
        gap = np.abs(matrix[:, ~self.is_kept] - kept @ self.combination)
        magnitude = np.abs(kept) @ np.abs(self.combination) + self.largest
        return np.any(gap > _SAME_VALUE * magnitude, axis=1)


def has_empty_cell(factors: pd.DataFrame) -> bool:
    """Say whether no row has some combination of these columns' levels."""
    if len(factors.columns) < 2:
        return False
    cell_count = math.prod(factors.nunique().tolist())
    return len(factors.drop_duplicates()) < cell_count


def find_redundant_terms(matrix: Array, may_leave_out: Array) -> RedundantTerms | None:
    """Find which of the terms marked in ``may_leave_out`` are combinations of earlier terms.

    Return None if none is. The method is Gram and Schmidt's: each column in turn is regressed on an
    orthonormal basis of the earlier ones. It runs on the R of a QR decomposition, whose columns
    have the same inner products as the matrix's, but far fewer rows.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    r = np.asarray(np.linalg.qr(matrix / lengths, mode="r"))

    basis = np.empty((len(r), 0))
    is_kept = np.ones(len(lengths), dtype=bool)
    for term, column in enumerate(r.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)  # a second pass removes the rounding error
        unexplained = np.linalg.norm(residual)
        if unexplained > _REDUNDANT:
            basis = np.column_stack([basis, residual / unexplained])
        elif may_leave_out[term]:
            is_kept[term] = False
    if is_kept.all():
        return None

    # Regress the left-out terms on the kept ones, then undo the scaling to unit length.
    unit_combination = np.linalg.lstsq(r[:, is_kept], r[:, ~is_kept])[0]
    combination = unit_combination * lengths[~is_kept] / lengths[is_kept, None]
    return RedundantTerms(is_kept, combination, np.abs(matrix[:, ~is_kept]).max(axis=0))
