"""One coding of a formula's right side, for both the survey and the census."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import basis_spline, stateful_transform

from ..core.arrays import Array
from ..errors import InputError, in_rows, listing, suggestion
from ..settings import filtered
from . import limits
from .formula_text import QUOTED, alias_columns

_FROM_R = {
    "factor": "Write C(x) for a factor.",
    "relevel": "Write C(x, contr.treatment('level')) to choose the reference level.",
    "offset": "The model has no offsets: divide the response, or add a covariate.",
    "ns": "Write cr(x, df=4, constraints='center') for a natural spline.",
}


@stateful_transform
def extending_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Return ``bs()``, continued past the survey's range as in R, unless bounds are given."""
    if not options.keys() & {"lower_bound", "upper_bound"}:
        options.setdefault("extrapolation", "extend")
    return basis_spline(x, *args, _state=_state, **options)


class Coding:
    """The right side of one formula, with whatever its terms learnt from the survey."""

    def __init__(self, text: str, columns: Iterable[Any], context: Mapping[str, Any]) -> None:
        self._known = list(columns)
        self.text = text
        self._code, self._aliases = alias_columns(text, self._known)
        self.columns = list(self._aliases)
        self._context = {"bs": extending_spline, **context}
        self._spec: Any = None

    def declares_factor(self, column: str) -> bool:
        """Say whether the formula wraps ``column`` in ``C()``."""
        alias = self._aliases.get(column)
        return alias is not None and bool(re.search(rf"\bC\(\s*{alias}\s*[,)]", self._code))

    def reads(self, column: str) -> Array:
        """Mark the terms that depend on a column."""
        alias, names = self._aliases.get(column), self._spec.column_names
        bare = (re.sub(rf"\[.*?\](?=:|$)|{QUOTED}", "", name) for name in names)
        return np.array([bool(alias and re.search(rf"(?<![\w.]){alias}\b", x)) for x in bare])

    def extended_columns(self) -> list[str]:
        """List the columns inside an `extending_spline` that was left to its default."""
        calls = [
            call
            for call in self._spec.transform_state
            if call.startswith("bs(") and not re.search("_bound|extrapolation", call)
        ]
        return [
            name
            for name, alias in self._aliases.items()
            if any(re.search(rf"\b{alias}\b(?!\s*[=(])", call) for call in calls)
        ]

    def _aliased(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame if self._code == self.text else frame.rename(columns=self._aliases)

    def _restored(self, text: str) -> str:
        names = {alias: name for name, alias in self._aliases.items()}
        return re.sub(r"column_\d+__", lambda found: names.get(found[0], found[0]), text)

    @property
    def terms(self) -> list[str]:
        """The names of the design columns."""
        return [self._restored(name) for name in self._spec.column_names]

    def learn(self, survey: pd.DataFrame) -> Array:
        """Fix the coding on the survey, and return the survey's design matrix."""
        if re.search(r"~|^[^({]*\||(?<!\w)\(\s*[01]\b[^()]*\|", re.sub(QUOTED, "", self.text)):
            raise InputError(
                f"The formula part {self.text!r} has a '|' or a second '~'. Give fixed effects "
                "only: the domain effect comes from the domain argument."
            )
        if re.search(r"(?:^|[+(])\s*\.\s*(?:$|[-+)*^:])", self._code):
            raise InputError(f"{self.text!r} has '.' for all columns. Name each covariate.")
        if re.search(r"\bas\.factor\(", self._code):
            raise InputError(f"Formulas have no function 'as.factor'. {_FROM_R['factor']}")
        remedy = "Merge levels, or use fewer covariates."
        for name in self.columns:
            if isinstance(survey[name].dtype, pd.CategoricalDtype) or self.declares_factor(name):
                what = f"levels of {name!r}"
                limits.check_limit(what, survey[name].nunique(), limits.TERMS, remedy)
        # Interactions can multiply into a huge matrix, so count their columns first.
        if len(survey) > 20_000 and re.search(r"[:*/]", self.text):
            self._refuse_wide_interactions(survey, remedy)
        if len(survey) * limits.TERMS > limits.SURVEY_ENTRIES:
            limits.check_survey_size(len(survey) * self._width(survey))

        def build() -> Any:
            matrix = Formula(self._code).get_model_matrix(
                self._aliased(survey), output="numpy", na_action="ignore", context=self._context
            )
            self._spec = matrix.model_spec
            return matrix

        matrix = self._evaluate(build, survey, "survey")
        if not matrix.shape[1]:
            raise InputError(f"{self.text!r} has no terms. Write '~ 1' for an intercept alone.")
        limits.check_limit(
            f"terms in {shorten(self.text, 80)!r}", matrix.shape[1], limits.TERMS, remedy
        )
        limits.check_survey_size(matrix.size)
        return matrix

    def _width(self, survey: pd.DataFrame) -> int:
        """Count the terms on a few rows that have every level, or return 0 if that fails."""
        rows = [np.arange(0, len(survey), 1 + len(survey) // 2000)]
        for name in filter(self.declares_factor, self.columns):
            rows.append(np.flatnonzero(~survey[name].duplicated()))
        few = self._aliased(survey.iloc[np.unique(np.concatenate(rows))])
        try:
            with filtered("ignore"):
                return Formula(self._code).get_model_matrix(few, context=self._context).shape[1]
        except Exception:  # the whole survey will show what is wrong
            return 0

    def encode(self, frame: pd.DataFrame, what: str) -> Array:
        """Code other rows exactly as the survey's were."""
        # A frame is built column by column, which is much the quicker for many rows.
        output = "pandas" if len(frame) > 20_000 else "numpy"
        return self._evaluate(
            lambda: self._spec.get_model_matrix(
                self._aliased(frame), context=self._context, output=output
            ),
            frame,
            what,
        )

    def check_portable(self, survey: pd.DataFrame, matrix: Array) -> None:
        """Refuse terms such as ``x - x.mean()``, which would be coded afresh in the census."""
        by_row = "|".join(name for name in ("C", "log", "exp") if name not in self._context)
        computed = re.sub(rf"(?<![\w.])(?:{by_row}|np\.log)\(\s*\w+\s*\)", "", self._code)
        if not re.search(r"[({]", computed):
            return
        # Whatever a term learns from its table differs most between a column's two ends.
        size, scale = max(1, min(25, len(survey) // 3)), np.abs(matrix).max(0)
        orders = [
            np.argsort(pd.factorize(survey[name], sort=True)[0], kind="stable")
            for name, alias in self._aliases.items()
            if re.search(rf"[({{].*\b{alias}\b", computed)
        ]
        orders = orders or [np.arange(len(survey))]
        for rows in (end for order in orders for end in (order[:size], order[-size:])):
            try:
                again = self.encode(survey.iloc[rows], "survey")
                terms = np.array(self.terms)[~(abs(again - matrix[rows]) <= 1e-8 * scale).all(0)]
            except InputError:
                terms = np.array([self.text])
            if len(terms):
                raise InputError(
                    f"The term {listing(terms)} depends on the other rows of its table, so the "
                    "population would be coded differently from the survey. Use center(), "
                    "scale(), poly() or bs(), which remember the survey, or fixed numbers."
                )

    def _refuse_wide_interactions(self, survey: pd.DataFrame, remedy: str) -> None:
        for term in re.split(r"\+(?![^()]*\))", self.text):
            if "(" in term.replace("C(", ""):
                continue
            factors = [
                name
                for name in alias_columns(term, self.columns)[1]
                if isinstance(survey[name].dtype, pd.CategoricalDtype) or self.declares_factor(name)
            ]
            width = np.prod([survey[name].nunique() - 1.0 for name in factors])
            limits.check_limit(f"terms in {term.strip()!r}", width, limits.TERMS, remedy)

    def _evaluate(self, build: Callable[[], Any], frame: pd.DataFrame, what: str) -> Array:
        try:
            while True:
                with filtered("error", DataMismatchWarning) as stands, np.errstate(all="ignore"):
                    matrix = np.asarray(build(), dtype=float)
                    if stands():  # or an unknown level might have passed for the first
                        break
        except InputError:
            raise
        except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
            raise InputError(self._explain(error, what)) from error
        faulty = ~np.isfinite(matrix)
        if faulty.any():
            column = int(faulty.any(0).argmax())
            raise InputError(
                f"The term {self.terms[column]!r} is infinite or undefined "
                f"{in_rows(frame.index[faulty[:, column]])} of the {what}. "
                "Change the term, or correct those rows."
            )
        return matrix

    def _explain(self, error: Exception, what: str) -> str:
        message = re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", " ".join(str(error).split()))
        message = self._restored(message)
        if absent := re.search(r"NameError: (?:name '|`)(.+?)['`] is not", message):
            if re.search(rf"(?<![\w.]){re.escape(absent[1])}\(", self.text):
                remedy = _FROM_R.get(absent[1], "Use np, or supply it in context=.")
                return f"Formulas have no function {absent[1]!r}. {remedy}"
            return f"The {what} has no column {absent[1]!r}. {suggestion(absent[1], self._known)}"
        if unseen := re.search(r"categories outside .*?: \{(.*)\}", message):
            levels = re.sub(r"np\.\w+\((.*?)\)", r"\1", unseen[1])
            return (
                f"A factor in {self.text!r} has the level {levels} in the {what}, for which the "
                "model has no coefficient. Merge it with a level that the survey has."
            )
        remedy = "Check the formula; put unusual column names in backticks."
        if "bound" in message:
            remedy = "Give the spline a lower_bound and an upper_bound that cover the population."
        return f"{self.text!r} cannot be applied to the {what}: {message} {remedy}"

    def nonlinear_terms(self) -> list[str]:
        """List the terms whose domain mean does not follow from the means of the columns."""
        return [self._restored(t) for t in self._spec.column_names if not self._is_linear(t)]

    def _is_linear(self, term: str) -> bool:
        if term in ("Intercept", *self._aliases.values()):
            return True
        try:
            call = ast.parse(term, mode="eval").body
        except SyntaxError:
            return False
        return (
            isinstance(call, ast.Call)
            and ast.unparse(call.func) in {"center", "scale"}
            and ast.unparse(call.args[0]) in self._aliases.values()
        )
