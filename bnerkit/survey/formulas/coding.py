"""`Coding`: one way to turn covariates into a model matrix, for both the survey and the census.

A *term* is one column of the model matrix. Many terms depend on the table that they are first
evaluated on: a factor on its levels, ``center(x)`` on a mean, and a spline on its knots. The fitted
coefficients apply to the census only if it is coded with the survey's levels, means and knots. So a
coding first *learns* those from the survey, and then *encodes* any other table with them.

formulaic sees the columns under their aliases, which `text.py` explains.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import compress
from textwrap import shorten

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import basis_spline, stateful_transform
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...errors import InputError, in_rows, listing
from ...settings import filtered
from .. import limits
from .empty_cells import RedundantTerms, find_redundant_terms, has_empty_cell
from .messages import explain_failure
from .text import QUOTED, alias_columns, check_right_side, restore_names

_MANY_ROWS = 20_000  # past this, a matrix is costly enough to plan how to build it
_ROWS_FOR_COUNTING = 2000  # about this many rows are coded to count a large survey's terms
_ROWS_FOR_RECODING = 25  # at most this many rows are coded again by `Coding.check_portable`
_SAME_CODING = 1e-8  # two codings agree within this fraction of a term's largest value
_TOO_MANY_TERMS = "Merge levels, or use fewer covariates."

_INTERACTION_SIGN = r"[:*/]"
_LEVEL_IN_BRACKETS = r"\[.*?\](?=:|$)"  # the [T.rural] of area[T.rural]
_PLUS_OUTSIDE_BRACKETS = r"\+(?![^()]*\))"


@stateful_transform
def extending_spline(
    x: ArrayLike, *args: object, _state: dict[str, object] | None = None, **options: object
) -> object:
    """Serve as ``bs()`` in formulas: a B-spline that continues past the survey's range, as in R.

    formulaic's own would refuse a census value outside that range. It still does if the user gives
    bounds. ``_state`` is where formulaic keeps the knots that it learnt from the survey.
    """
    has_bounds = "lower_bound" in options or "upper_bound" in options
    if not has_bounds:
        options.setdefault("extrapolation", "extend")
    return basis_spline(x, *args, _state=_state, **options)


class Coding:
    """The right side of one formula, with whatever its terms learnt from the survey.

    It is made from the right side's ``text``, all the ``columns`` of the survey, and the user's own
    functions and constants (``context``). Call `learn` before anything that concerns the terms.

    Attributes
    ----------
    text : the right side, as the user wrote it.
    columns : the names of the columns that it uses.
    """

    _spec: ModelSpec  # formulaic's record of the terms and what they learnt; `learn` sets it
    _redundant: RedundantTerms | None = None  # any terms that an empty cell makes redundant

    def __init__(
        self, text: str, columns: Iterable[Hashable], context: Mapping[str, object]
    ) -> None:
        self.text = text
        self._survey_columns = list(columns)
        self._aliased_text, self._aliases = alias_columns(text, self._survey_columns)
        self.columns = list(self._aliases)
        self._context = {"bs": extending_spline, **context}

    def learn(self, survey: pd.DataFrame, what: str = "survey") -> Array:
        """Fix the coding on the survey's covariates, and return their model matrix.

        ``what`` names their table in messages.

        The coding is what the terms take from the data: a factor's levels, the mean in
        ``center(x)``, or a spline's knots. formulaic records it in ``_spec``, so that `encode` can
        give the census the same columns.
        """
        check_right_side(self.text, self._aliased_text)
        self._check_size_in_advance(survey)
        self._redundant = None

        def build_and_remember() -> ArrayLike:
            """Build the survey's matrix, and keep what its terms learnt."""
            matrix = Formula(self._aliased_text).get_model_matrix(
                self._with_aliases(survey),
                output="numpy",
                na_action="ignore",
                context=self._context,
            )
            self._spec = matrix.model_spec
            return matrix

        matrix = self._evaluate(build_and_remember, survey, what)
        term_count = matrix.shape[1]
        if term_count == 0:
            raise InputError(f"{self.text!r} has no terms. Write '~ 1' for an intercept alone.")
        counted_terms = f"terms in {shorten(self.text, width=80)!r}"
        limits.check_limit(counted_terms, term_count, limits.TERMS, _TOO_MANY_TERMS)
        limits.check_survey_size(matrix.size)
        return self._without_redundant_terms(survey, matrix)

    def _without_redundant_terms(self, survey: pd.DataFrame, matrix: Array) -> Array:
        """Leave out the terms that an empty cell of an interaction makes redundant.

        Other collinear terms stay, and the model then refuses them.

        If no sampled unit is both rural and retired, say, the term rural:retired cannot be
        estimated. So each term whose factors lack some combination of levels is a candidate, and is
        left out of ``matrix`` (rows, terms) if it is a linear combination of earlier terms.
        ``_redundant`` remembers which, so that the census loses the same columns.
        """
        # Only a formula with :, * or / has interactions.
        if not re.search(_INTERACTION_SIGN, self.text):
            return matrix
        factors = [
            name
            for name in self.columns
            if self._is_factor(survey, name) or survey[name].nunique() == 2
        ]
        if len(factors) < 2:
            return matrix

        # The terms of one interaction read the same factors, which are examined once.
        reads_factor = np.column_stack([self.reads(name) for name in factors])
        may_leave_out = np.zeros(len(reads_factor), dtype=bool)
        for is_read in np.unique(reads_factor, axis=0):
            if has_empty_cell(survey[factors].loc[:, is_read]):
                may_leave_out |= (reads_factor == is_read).all(axis=1)
        if may_leave_out.any():
            self._redundant = find_redundant_terms(matrix, may_leave_out)
        return matrix if self._redundant is None else matrix[:, self._redundant.is_kept]

    def encode(self, frame: pd.DataFrame, what: str) -> Array:
        """Return the model matrix of other rows, coded exactly as the survey's were.

        ``what`` names their table in messages, such as "population".
        """
        # A data frame is built column by column, which is much the quicker for many rows.
        output = "pandas" if len(frame) > _MANY_ROWS else "numpy"

        def build() -> ArrayLike:
            aliased = self._with_aliases(frame)
            return self._spec.get_model_matrix(aliased, context=self._context, output=output)

        matrix = self._evaluate(build, frame, what)
        if self._redundant is None:
            return matrix
        # Some terms were left out because the survey lacks a combination of levels. A row with that
        # combination cannot be predicted, so it is refused.
        in_empty_cell = self._redundant.in_empty_cell(matrix)
        if in_empty_cell.any():
            raise InputError(
                f"The {what} has a combination of levels that the survey lacks, "
                f"{in_rows(frame.index[in_empty_cell])}. Predicting there needs the term "
                f"{listing(self.redundant_terms)}, which the survey cannot estimate. Merge levels "
                "in both tables, or remove the interaction."
            )
        return matrix[:, self._redundant.is_kept]

    @property
    def _aliased_terms(self) -> list[str]:
        """The model matrix's columns, as formulaic names them."""
        if self._redundant is None:
            return list(self._spec.column_names)
        return list(compress(self._spec.column_names, self._redundant.is_kept))

    @property
    def redundant_terms(self) -> list[str]:
        """The names of the terms that were left out because of an empty cell."""
        kept = set(self._aliased_terms)
        left_out = [term for term in self._spec.column_names if term not in kept]
        return [restore_names(term, self._aliases) for term in left_out]

    @property
    def terms(self) -> list[str]:
        """The names of the model matrix's columns."""
        return [restore_names(term, self._aliases) for term in self._aliased_terms]

    def declares_factor(self, column: str) -> bool:
        """Say whether the formula makes ``column`` a factor by wrapping it in ``C()``.

        This matters for numeric codes: ``C(region)`` gets a coefficient for each level, where
        ``region`` alone gets one slope. The alias is the column's name as the text spells it.
        """
        alias = self._aliases.get(column)
        if alias is None:
            return False
        return re.search(rf"\bC\(\s*{alias}\s*[,)]", self._aliased_text) is not None

    def reads(self, column: str) -> Array:
        """Mark the terms that depend on a column, with one boolean for each term.

        Each term's name is searched for the column's name as a whole word. So ``age`` is read by
        ``log(age)`` and ``age:rural``, but not by ``wage`` or ``group[T.age]``.
        """
        terms = self._aliased_terms
        alias = self._aliases.get(column)
        if not alias:
            return np.zeros(len(terms), dtype=bool)
        depends = []
        for term in terms:
            # A factor's level, or a string, might happen to be spelt like the column.
            variables = re.sub(f"{_LEVEL_IN_BRACKETS}|{QUOTED}", "", term)
            depends.append(re.search(rf"(?<![\w.]){alias}\b", variables) is not None)
        return np.array(depends)

    def extended_columns(self) -> list[str]:
        """List the columns whose splines continue past the survey's range only by default.

        These are inside a ``bs()`` for which the user chose neither bounds nor an extrapolation.

        The census is checked for values beyond that range in these columns, to warn that a spline
        is extrapolated. ``transform_state`` is keyed by the text of calls, like ``bs(x, df=4)``.
        """
        default_splines = [
            call
            for call in self._spec.transform_state
            if call.startswith("bs(") and not re.search("_bound|extrapolation", call)
        ]
        columns = []
        for name, alias in self._aliases.items():
            as_a_variable = rf"\b{alias}\b(?!\s*[=(])"  # and not as a keyword or a function
            if any(re.search(as_a_variable, call) for call in default_splines):
                columns.append(name)
        return columns

    def nonlinear_terms(self) -> list[str]:
        """List the terms whose domain mean does not follow from the means of the columns.

        The mean of ``center(x)`` follows from the mean of x, but that of ``log(x)`` or ``a:b`` does
        not. Such terms rule out a population that is given as domain means.
        """
        nonlinear = [term for term in self._aliased_terms if not self._is_linear(term)]
        return [restore_names(term, self._aliases) for term in nonlinear]

    def _is_linear(self, term: str) -> bool:
        """Say whether a term is the intercept, a column, or a centred or scaled column.

        Only for those can a domain's mean of the term be found from its mean of the column. The
        term's name is parsed as Python, to recognise ``center(x)`` and ``scale(x)``.
        """
        aliases = self._aliases.values()
        if term == "Intercept" or term in aliases:
            return True
        try:
            expression = ast.parse(term, mode="eval").body
        except SyntaxError:  # such as the interaction a:b
            return False
        if not isinstance(expression, ast.Call):
            return False
        function_name = ast.unparse(expression.func)
        return function_name in ("center", "scale") and ast.unparse(expression.args[0]) in aliases

    def check_portable(self, survey: pd.DataFrame, matrix: Array) -> None:
        """Refuse terms such as ``x - x.mean()``, which would be computed afresh in the census.

        The test is to code a few of the survey's rows again, alone. A sound term gives them the
        values that they have in ``matrix``, the model matrix of the whole ``survey``.
        """
        subsets = self._revealing_subsets(survey)
        if not subsets:
            return
        tolerance = _SAME_CODING * np.abs(matrix).max(axis=0)
        for rows in subsets:
            try:
                recoded = self.encode(survey.iloc[rows], "survey")
                is_unchanged = (np.abs(recoded - matrix[rows]) <= tolerance).all(axis=0)
                faulty_terms = np.array(self.terms)[~is_unchanged]
            except InputError:
                faulty_terms = np.array([self.text])
            if len(faulty_terms):
                raise InputError(
                    f"The term {listing(faulty_terms)} depends on the other rows of its table, so "
                    "the population would be coded differently from the survey. Use center(), "
                    "scale(), poly() or bs(), which remember the survey, or fixed numbers."
                )

    def _revealing_subsets(self, survey: pd.DataFrame) -> list[Array]:
        """List small sets of survey rows that would expose a term that depends on other rows.

        A term such as ``I(x - x.mean())`` would use another mean in the census, and so spoil the
        predictions. `check_portable` detects it by evaluating the formula on each of these sets
        alone, and comparing with the same rows' values in the whole survey.

        A set's mean, minimum or maximum is furthest from the survey's at a column's two ends. So
        the sets are the rows with the lowest values, and those with the highest, of each column
        that may be inside a computation. The list is empty if the formula computes nothing risky.
        """
        # C(x), log(x) and exp(x) cannot hide such a term, so they are removed from the text.
        computations = self._text_without_safe_calls()
        # Python code runs only within ( ) or { }, so without those there is nothing to test.
        if not re.search(r"[({]", computations):
            return []
        orders = []
        for name, alias in self._aliases.items():
            # `alias` is the column's name in the text. Any use after an opening bracket counts,
            # even if that bracket has closed: a needless set costs only a little time.
            comes_after_a_bracket = re.search(rf"[({{].*\b{alias}\b", computations)
            if comes_after_a_bracket:
                ranks, _ = pd.factorize(survey[name], sort=True)
                orders.append(np.argsort(ranks, kind="stable"))
        # No column follows a bracket, so use the first and last rows in the survey's order.
        if not orders:
            orders.append(np.arange(len(survey)))

        size = max(1, min(_ROWS_FOR_RECODING, len(survey) // 3))
        subsets = []
        for order in orders:
            subsets += [order[:size], order[-size:]]
        return subsets

    def _text_without_safe_calls(self) -> str:
        """Return the aliased text, less calls such as ``log(x)`` that treat each row separately.

        The aliased text is the formula's right side, with awkward column names replaced. So
        ``log(x) + I(z - z.mean())`` becomes ``+ I(z - z.mean())``. What is left is all that could
        depend on a table's other rows, and so be coded differently in the census.
        """
        # A name that the user has redefined in the context could do anything.
        safe_functions = "|".join(name for name in ("C", "log", "exp") if name not in self._context)
        # One of those functions, not as the end of a longer name, with one bare column inside.
        safe_call = rf"(?<![\w.])(?:{safe_functions}|np\.log)\(\s*\w+\s*\)"
        return re.sub(safe_call, "", self._aliased_text)

    def _check_size_in_advance(self, survey: pd.DataFrame) -> None:
        """Refuse a model matrix that would be too large, before memory is spent on building it.

        Three cheap checks are made: no factor has too many levels; in a large survey, no
        interaction has too many terms; and rows times terms is within the limit. The last needs the
        terms counted, so it is skipped if even the most terms allowed would fit.
        """
        for name in self.columns:
            if self._is_factor(survey, name):
                level_count = survey[name].nunique()
                what = f"levels of {name!r}"
                limits.check_limit(what, level_count, limits.TERMS, _TOO_MANY_TERMS)

        has_interactions = re.search(_INTERACTION_SIGN, self.text)
        if len(survey) > _MANY_ROWS and has_interactions:
            self._refuse_wide_interactions(survey)

        could_be_too_large = len(survey) * limits.TERMS > limits.SURVEY_ENTRIES
        if could_be_too_large:
            limits.check_survey_size(len(survey) * self._count_terms_on_few_rows(survey))

    def _is_factor(self, survey: pd.DataFrame, name: str) -> bool:
        """Say whether a column is coded as a factor, by its type or because the formula says so."""
        return isinstance(survey[name].dtype, pd.CategoricalDtype) or self.declares_factor(name)

    def _refuse_wide_interactions(self, survey: pd.DataFrame) -> None:
        """Refuse an interaction of factors that would make too many terms.

        Factors with a and b levels make at least (a - 1)(b - 1) terms. A summand of the formula
        with any brackets other than ``C()`` is passed over, since its text cannot tell its width.
        """
        for summand in re.split(_PLUS_OUTSIDE_BRACKETS, self.text):
            if "(" in summand.replace("C(", ""):
                continue
            _, summand_columns = alias_columns(summand, self.columns)
            factors = [name for name in summand_columns if self._is_factor(survey, name)]
            term_count = np.prod([survey[name].nunique() - 1.0 for name in factors])
            what = f"terms in {summand.strip()!r}"
            limits.check_limit(what, term_count, limits.TERMS, _TOO_MANY_TERMS)

    def _count_terms_on_few_rows(self, survey: pd.DataFrame) -> int:
        """Count the terms by coding a few rows that have every level, or return 0 if that fails.

        This gives the width of a large survey's model matrix without building it. Evenly spaced
        rows are used. A column in ``C()`` gets a term only for the levels that it shows, so a row
        of each level is added.
        """
        step = 1 + len(survey) // _ROWS_FOR_COUNTING
        rows = np.arange(0, len(survey), step)
        for name in self.columns:
            if self.declares_factor(name):
                first_row_of_each_level = np.flatnonzero(~survey[name].duplicated())
                rows = np.union1d(rows, first_row_of_each_level)
        few_rows = self._with_aliases(survey.iloc[rows])
        try:
            with filtered("ignore"):
                formula = Formula(self._aliased_text)
                return formula.get_model_matrix(few_rows, context=self._context).shape[1]
        except Exception:  # coding the whole survey will show what is wrong
            return 0

    def _with_aliases(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the table with its columns under the names that formulaic sees.

        formulaic runs names as Python code, so one with spaces or accents is replaced by an alias
        such as ``column_0__``, in the formula and here in the table.
        """
        if self._aliased_text == self.text:
            return frame
        return frame.rename(columns=self._aliases)

    def _evaluate(self, build: Callable[[], ArrayLike], frame: pd.DataFrame, what: str) -> Array:
        """Run ``build``, which makes the model matrix of ``frame``, and explain any failure.

        A value that is not finite is a failure too. ``what`` names the table in messages.
        """
        try:
            matrix = _build_refusing_new_levels(build)
        except InputError:
            raise
        except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
            message = explain_failure(error, self.text, self._aliases, self._survey_columns, what)
            raise InputError(message) from error

        is_faulty = ~np.isfinite(matrix)
        if is_faulty.any():
            first_faulty_term = int(is_faulty.any(axis=0).argmax())
            faulty_rows = frame.index[is_faulty[:, first_faulty_term]]
            raise InputError(
                f"The term {self.terms[first_faulty_term]!r} is infinite or undefined "
                f"{in_rows(faulty_rows)} of the {what}. Change the term, or correct those rows."
            )
        return matrix


def _build_refusing_new_levels(build: Callable[[], ArrayLike]) -> Array:
    """Build a model matrix, raising an error if a factor has a level that the survey lacked.

    formulaic only warns of such a level, and codes it as the reference level. So its warning is
    made an error. Another thread can remove that warning filter meanwhile, and then the matrix
    cannot be trusted and is built again.
    """
    while True:
        with filtered("error", DataMismatchWarning) as filter_is_active, np.errstate(all="ignore"):
            matrix = np.asarray(build(), dtype=float)
            if filter_is_active():
                return matrix
