"""Matches another program's labels for responses and coefficients to the model's.

Programs spell one term in many ways: level 2 of a factor is ``C(kind)[T.2]`` here, ``kind2`` in R,
``kind 2`` in SAS and ``2.kind`` in Stata. So each label is reduced to a *standard spelling*, here
``kind2``. An interaction has several *parts*, whose order does not matter, and the intercept has
none. In the shapes, n counts sampled units, K responses and p coefficients.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...survey.labels import canonical
from ...survey.model import Model, survey_of

_INTERCEPTS = {"intercept", "(intercept)", "_cons", "const", "1"}

# The signs of an interaction in R (:), Stata (#) and SAS (*), unless they stand inside brackets.
_INTERACTION_SIGN = re.compile(r"[:#*](?![^(\[]*[)\]])")
# Spaces, R's backticks, and the "np." of np.log(x).
_DECORATION = re.compile(r"[\s`]|\bnp\.")
# A call that declares a factor, such as C(kind, ...), as.factor(kind) or relevel(factor(kind), 2).
# The group is the column's name.
_FACTOR_CALL = re.compile(r"^(?:C|(?:as\.)?factor|relevel)\((?:factor\()?([^,()]+).*\)(?=[^()]*$)")
_BRACKETED_LEVEL = re.compile(r"\[(?:T\.)?(.*)\]$")  # [T.2] or [2]
_STATA_LEVEL = re.compile(r"^(\d+)\.(\w+)$")  # 2.kind

# A column lies in the span of our terms if its projection keeps its mean square to this precision.
_SPAN_TOLERANCE = 1e-8
_RANK_TOLERANCE = 1e-9  # a smaller singular value of the normalised columns counts as zero


def response_named(label: Hashable, responses: Sequence[str]) -> int | None:
    """Return the position of the response whose name occurs in a label, or None if none does.

    Such labels are ``responsefood`` or ``log(food)``. If several names occur, as "food" and
    "nonfood" may, the longest counts.
    """
    text = _standard_spelling(str(label))
    matches = [k for k, name in enumerate(responses) if _standard_spelling(name) in text]
    return max(matches, key=lambda k: len(responses[k]), default=None)


def order_of_responses(labels: Iterable[Hashable], responses: Sequence[str]) -> list[int] | None:
    """Return each response's position among the labels, or None if they cannot be paired off.

    With one response, any single label will do. With two, one recognised label settles the other.
    """
    named = [response_named(label, responses) for label in labels]
    if len(named) != len(responses):
        return None
    if len(named) == 1:
        return [0]
    if named in ([0, 1], [0, None], [None, 1]):
        return [0, 1]
    if named in ([1, 0], [1, None], [None, 0]):
        return [1, 0]
    return None


def coding_of(model: Model, labels: Sequence[str]) -> tuple[Array | None, list[str]]:
    """Find the matrix A ``(p, p)`` that turns the coefficients with these labels into ours.

    Each label is turned into its column of the other program's design matrix. If those columns span
    the same space as our X, they equal X A for some A. It is then the same model, whatever its
    reference levels are.

    Return A, or None if there is none, and a list of any labels that could not be understood.
    """
    known_columns = _KnownColumns(model)
    columns = [known_columns.design_column(label) for label in labels]
    unknown = [label for label, column in zip(labels, columns, strict=True) if column is None]
    if unknown or len(labels) != len(model.terms):
        return None, unknown
    return _express_in_our_terms(model, np.array(columns)), []


def _express_in_our_terms(model: Model, their_columns: Array) -> Array | None:
    """Regress another design matrix's columns ``(p, n, K)`` on ours, and return the coefficients.

    The result is None unless every column is fitted exactly, and they are linearly independent.

    The coefficients form the matrix A with (their X) = (our X) A, so that our beta is A times
    theirs. A column is fitted exactly if its fitted values have the same mean square as it has.
    """
    regressors = survey_of(model).regressors
    unit_count = len(regressors.x)
    # regressors.x is an orthogonal basis of our terms, with mean squares of 1. So the least squares
    # coefficient of their column q on basis column p is the mean of the two columns' product.
    # `membership` (p, K) is 1 where a basis column belongs to a response, and 0 elsewhere.
    cross_products = np.einsum(
        "qnk,np,pk->pq", their_columns, regressors.x, regressors.membership, optimize=True
    )
    coefficients = cross_products / unit_count

    mean_squares = (their_columns**2).sum(axis=(1, 2)) / unit_count
    fitted_mean_squares = (coefficients**2).sum(axis=0)
    if (mean_squares == 0).any():
        return None
    if not np.allclose(fitted_mean_squares, mean_squares, rtol=_SPAN_TOLERANCE, atol=0):
        return None
    rank = np.linalg.matrix_rank(coefficients / np.sqrt(mean_squares), _RANK_TOLERANCE)
    if rank < len(their_columns):
        return None
    # Go from coefficients of the orthogonal basis to those of the model's own terms.
    return regressors.to_user @ coefficients


class _KnownColumns:
    """Looks up the column of a design matrix that a coefficient's label stands for.

    It knows the intercept, the model's own terms, and an indicator of every level of every factor,
    including our reference level. Each is filed under the parts of its label, in standard spelling.
    """

    def __init__(self, model: Model) -> None:
        survey = survey_of(model)
        self._responses = model.responses
        self._columns: dict[frozenset[str], Array] = {frozenset(): np.ones(len(survey.x))}
        for name, values in survey.covariates.iloc[survey.rows].items():
            is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
            is_declared = any(coding.declares_factor(str(name)) for coding in survey.codings)
            if is_categorical or is_declared:
                for level in values.unique():
                    self._add(f"{name}{canonical(level)}", (values == level).to_numpy(float))
            elif values.isin([0, 1]).all():
                for suffix in ("", "TRUE", "1"):  # R calls the term of a logical column xTRUE
                    self._add(f"{name}{suffix}", values.to_numpy(float))
        for (_, term), column in zip(model.terms, survey.x.T, strict=True):
            self._add(term, column)

    def _add(self, label: str, column: Array) -> None:
        """File a column ``(n,)`` under the parts of its label."""
        self._columns[_label_parts(label)] = column

    def design_column(self, label: str) -> Array | None:
        """Return a label's column of the design matrix, ``(n, K)``, or None if it is unknown.

        A label that names a response, such as ``food:age``, has zeros for the other response. One
        that names none applies to them all.
        """
        parts = _label_parts(label)
        response_count = len(self._responses)
        column = self._term_column(parts)
        if column is not None:
            return np.outer(column, np.ones(response_count))

        for part in sorted(parts):
            k = response_named(part, self._responses)
            if k is None:
                continue
            column = self._column_without_response(parts, part, self._responses[k])
            if column is not None:
                return np.outer(column, np.eye(response_count)[k])
        return None

    def _column_without_response(
        self, parts: frozenset[str], response_part: str, response: str
    ) -> Array | None:
        """Return the column ``(n,)`` of the term that remains once a label's response is taken out.

        ``response_part`` is the one of the label's ``parts`` in which the response's name occurs.

        For example, the label ``responsefood:age`` has the parts "responsefood" and "age". Taking
        out the response "food" leaves the term "age". The result is None if what remains is
        unknown.
        """
        name = _standard_spelling(response)
        other_parts = parts - {response_part}
        # That part may be the name alone, or the name joined to a term, as in food_age.
        remainder = response_part.replace(name, "", 1).strip("_.")
        column = self._term_column(other_parts | _label_parts(remainder))
        if column is not None:
            return column
        # Unknown text may be ignored only if it stands before the name, as in responsefood.
        if response_part.rstrip(")").endswith(name):
            return self._term_column(other_parts)
        return None

    def _term_column(self, parts: frozenset[str]) -> Array | None:
        """Return the column ``(n,)`` of the term with these parts, or None if any part is unknown.

        An interaction that is not on file itself is the product of its parts' columns.
        """
        if parts in self._columns:
            return self._columns[parts]
        factors = []
        for part in parts:
            column = self._columns.get(frozenset([part]))
            if column is None:
                return None
            factors.append(column)
        return np.prod(np.array(factors), axis=0)


def _label_parts(label: str) -> frozenset[str]:
    """Split an interaction, as R, SAS or Stata writes it, into parts in the standard spelling.

    Stata's ``c.age#2.kind`` gives {"age", "kind2"}. Any name for the intercept gives no part.
    """
    parts = [_standard_spelling(part) for part in _INTERACTION_SIGN.split(label)]
    return frozenset(part for part in parts if part and part not in _INTERCEPTS)


def _standard_spelling(text: str) -> str:
    """Reduce the programs' different spellings of a term to one, in lower case."""
    text = _DECORATION.sub("", text)  # np.log( x ) -> log(x)
    text = text.replace("**", "^")
    text = _FACTOR_CALL.sub(r"\1", text)  # C(kind)[T.2] -> kind[T.2]
    text = _BRACKETED_LEVEL.sub(lambda match: canonical(match[1]), text)  # kind[T.2] -> kind2
    text = text.removeprefix("c.")  # Stata's c.age -> age
    text = _STATA_LEVEL.sub(r"\2\1", text)  # 2.kind -> kind2
    return text.casefold()
