"""Matching another program's names for responses, terms and groups to the model's."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..survey.labels import canonical
from ..survey.model import Model, survey_of

_INTERCEPTS = {"intercept", "(intercept)", "_cons", "const", "1"}


def response_named(label: Any, responses: Sequence[str]) -> int | None:
    """Find the response in such labels as ``responsefood`` or ``log(food)``. The longest counts."""
    text = _plain(str(label))
    found = [k for k, name in enumerate(responses) if _plain(name) in text]
    return max(found, key=lambda k: len(responses[k]), default=None)


def order_of_responses(labels: Iterable[Any], responses: Sequence[str]) -> list[int] | None:
    """Return each response's position among the labels. One that is named settles the other."""
    found = [response_named(label, responses) for label in labels]
    if len(found) != len(responses):
        return None
    if len(found) == 1 or found in ([0, 1], [0, None], [None, 1]):
        return list(range(len(found)))
    return [1, 0] if found in ([1, 0], [1, None], [None, 0]) else None


def coding_of(model: Model, labels: Sequence[str]) -> tuple[Array | None, list[str]]:
    """Return A, where our coefficients are A times those with these labels; and any unknown labels.

    Each label is turned into its column of the stacked design matrix. If those span our terms, it
    is the same model, whatever its reference levels are. Otherwise A is None.
    """
    survey, known = survey_of(model), _Columns(model)
    columns = [known.of(label) for label in labels]
    unknown = [label for label, column in zip(labels, columns, strict=True) if column is None]
    if unknown or len(labels) != len(model.terms):
        return None, unknown
    regressors, theirs = survey.regressors, np.array(columns)
    # The basis is orthogonal, so this is least squares.
    on_basis = np.einsum(
        "qnk,np,pk->pq", theirs, regressors.x, regressors.membership, optimize=True
    )
    on_basis /= len(survey.x)
    sizes = (theirs**2).sum((1, 2)) / len(survey.x)
    is_spanned = sizes.all() and np.allclose((on_basis**2).sum(0), sizes, 1e-8, 0)
    if not is_spanned or np.linalg.matrix_rank(on_basis / np.sqrt(sizes), 1e-9) < len(labels):
        return None, []
    return regressors.to_user @ on_basis, []


class _Columns:
    """The survey's terms, its factors' levels and its responses, by any program's spelling."""

    def __init__(self, model: Model) -> None:
        survey, self._responses = survey_of(model), model.responses
        self._known: dict[frozenset[str], Array] = {frozenset(): np.ones(len(survey.x))}
        for name, column in survey.covariates.iloc[survey.rows].items():
            is_factor = isinstance(column.dtype, pd.CategoricalDtype)
            if is_factor or any(coding.declares_factor(str(name)) for coding in survey.codings):
                for level in column.unique():
                    self._known[_parts(f"{name}{canonical(level)}")] = (
                        1.0 * (column == level).to_numpy()
                    )
            elif column.isin([0, 1]).all():  # R calls a logical column's term xTRUE
                for suffix in ("", "TRUE", "1"):
                    self._known[_parts(f"{name}{suffix}")] = column.to_numpy(float)
        for (_, term), column in zip(model.terms, survey.x.T, strict=True):
            self._known[_parts(term)] = column

    def of(self, label: str) -> Array | None:
        """Return a label's column ``(n, K)``. Without a response in it, it serves them all."""
        parts, size = _parts(label), len(self._responses)
        if (column := self._product(parts)) is not None:
            return np.outer(column, np.ones(size))
        for part in sorted(parts):
            if (k := response_named(part, self._responses)) is None:
                continue
            # The part is the response alone, or is joined to a term as in food_age.
            joined = part.replace(_plain(self._responses[k]), "", 1).strip("_.")
            # Only what stands before the response, as in responsefood, may be passed over.
            is_last = part.rstrip(")").endswith(_plain(self._responses[k]))
            for rest in [parts - {part} | _parts(joined), *[parts - {part}] * is_last]:
                if (column := self._product(rest)) is not None:
                    return np.outer(column, np.eye(size)[k])
        return None

    def _product(self, parts: frozenset[str]) -> Array | None:
        if parts in self._known:
            return self._known[parts]
        each = [self._known.get(frozenset([part])) for part in parts]
        return None if any(x is None for x in each) else np.prod(np.array(each), axis=0)


def _parts(label: str) -> frozenset[str]:
    """Split an interaction, as R, SAS or Stata writes it, into parts that are spelt one way."""
    parts = map(_plain, re.split(r"[:#*](?![^(\[]*[)\]])", label))
    return frozenset(part for part in parts if part and part not in _INTERCEPTS)


def _plain(text: str) -> str:
    text = re.sub(r"[\s`]|\bnp\.", "", text).replace("**", "^")
    text = re.sub(
        r"^(?:C|(?:as\.)?factor|relevel)\((?:factor\()?([^,()]+).*\)(?=[^()]*$)", r"\1", text
    )
    text = re.sub(r"\[(?:T\.)?(.*)\]$", lambda level: canonical(level[1]), text)
    return re.sub(r"^(\d+)\.(\w+)$", r"\2\1", text.removeprefix("c.")).casefold()
