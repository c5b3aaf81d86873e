"""`fit_fay_herriot`: the area-level model for a table of published direct estimates.

This file reads and checks the table, and lays out the results. The model is in ``area_level.py``.
Shapes use D for the areas.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from scipy.linalg import block_diag
from scipy.special import ndtri

import bnerkit as bk
from bnerkit.rivals.aliases import Floats
from bnerkit.rivals.area_level import SPARE_AREAS, AreaFit, fit_one, fit_two, mse_for_intervals

_SINGULAR = 1e-9  # the largest determinant of a singular cov_u, over its variances' product
_TINY = 1e-300  # keeps a column of zeros from being divided by zero
_MOST_COLUMNS_LISTED = 12  # in a message


class _ForeignTable(Protocol):
    """A table of another library, such as polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame:
        """Return the same table as a pandas data frame."""


class _PublishedResponse(NamedTuple):
    """What one formula and its column of standard errors select from the table of areas."""

    name: str
    estimates: Floats  # (D,) NaN for an area without a sample
    standard_errors: Floats  # (D,)
    terms: pd.DataFrame  # a row for each area


class FayHerriotFit:
    """The result of `fit_fay_herriot`.

    Attributes
    ----------
    beta, beta_se : pandas.Series
        By response and term.
    cov_u : pandas.DataFrame
        The covariance matrix of the areas' effects.
    loglik : float
        The REML log-likelihood.
    on_boundary : bool
        Whether ``cov_u`` is singular.
    notes : list of str
        The warnings that were raised.

    Examples
    --------
    >>> import pandas as pd
    >>> import bnerkit as bk
    >>> areas = pd.DataFrame({"area": list("abcde"), "income": [8, 12, 9, 15, 11], "se": 1.0})
    >>> fit = bk.fit_fay_herriot("income ~ 1", areas, domain="area", se="se")
    >>> round(float(fit.cov_u.loc["income", "income"]), 3)
    6.5
    """

    def __init__(
        self, domains: pd.Series, terms: pd.MultiIndex, fit: AreaFit, adjusted: AreaFit
    ) -> None:
        self._domains = domains
        self._fit = fit
        self._interval_mse = mse_for_intervals(fit, adjusted)

        responses = terms.unique("response")
        self.beta = pd.Series(fit.beta, terms, name="beta")
        self.beta_se = pd.Series(np.sqrt(np.diag(fit.beta_cov)), terms, name="beta_se")
        self.cov_u = pd.DataFrame(np.atleast_2d(fit.variance), responses, responses)
        self.loglik = float(fit.loglik)

        product_of_variances = np.diag(self.cov_u).prod()
        self.on_boundary = bool(np.linalg.det(self.cov_u) <= _SINGULAR * product_of_variances)
        self.notes: list[str] = []
        if self.on_boundary:
            note = (
                "REML puts a variance of the areas' effects at zero, or their correlation at -1 or "
                "1. The rmse may then be too small. The intervals allow for that, so prefer them."
            )
            self.notes.append(note)
            warnings.warn(note, bk.BoundaryWarning, stacklevel=3)

    def predict(self, level: float = 0.95) -> bk.Estimates:
        """Return each area's EBLUP, with the root of its second-order MSE.

        An area without a direct estimate gets the regression's. The intervals are somewhat wider
        than ``rmse`` makes them, since they rest on an estimate of the variance that is never zero.

        Parameters
        ----------
        level : float
            The level of the intervals.

        Returns
        -------
        Estimates
            Each indicator is named after its response.

        Examples
        --------
        >>> import pandas as pd
        >>> import bnerkit as bk
        >>> areas = pd.DataFrame({"area": list("abcde"), "income": [8, 12, 9, 15, 11], "se": 1.0})
        >>> fit = bk.fit_fay_herriot("income ~ 1", areas, domain="area", se="se")
        >>> fit.predict().table["estimate"].round(1).tolist()
        [8.4, 11.9, 9.3, 14.5, 11.0]
        """
        if not isinstance(level, float) or not 0 < level < 1:
            raise bk.InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        estimate = self._fit.eblup.ravel()
        margin = ndtri((1 + level) / 2) * np.sqrt(self._interval_mse.ravel())
        columns = {
            "estimate": estimate,
            "rmse": np.sqrt(self._fit.mse.ravel()),
            "lower": estimate - margin,
            "upper": estimate + margin,
            "uncertainty": "analytic",
        }
        responses = self.cov_u.columns
        rows = pd.MultiIndex.from_product([self._domains, responses], names=["domain", "indicator"])
        result = bk.Estimates.from_table(pd.DataFrame(columns, rows), "fay-herriot", level=level)
        result.notes += self.notes
        return result

    def __repr__(self) -> str:
        heading = f"Fay-Herriot model of {len(self._domains):,} areas, by REML"
        coefficients = pd.concat([self.beta, self.beta_se], axis=1)
        parts = [heading, str(coefficients), str(self.cov_u), *self.notes]
        return "\n\n".join(parts)


def fit_fay_herriot(
    formulas: str | Sequence[str],
    areas: pd.DataFrame | _ForeignTable,
    *,
    domain: str,
    se: str | Sequence[str],
    correlation: float | str = 0.0,
) -> FayHerriotFit:
    """Fit the Fay-Herriot model to direct estimates whose standard errors are taken as known.

    Parameters
    ----------
    formulas : str or list of str
        One or two, such as ``"income ~ urban + C(region)"``. The left side is the column of direct
        estimates, which is missing for an area without a sample. The right side is run as code.
    areas : pandas, polars or Arrow table
        One row for each area.
    domain : str
        The column that names the areas.
    se : str or list of str
        The column of standard errors, for each formula.
    correlation : float or str
        That of two direct estimates' sampling errors, or a column of them. It is seldom zero if
        they come from the same survey.

    Returns
    -------
    FayHerriotFit

    Examples
    --------
    >>> import pandas as pd
    >>> import bnerkit as bk
    >>> areas = pd.DataFrame({"area": list("abcde"), "income": [8, 12, 9, 15, 11], "se": 1.0})
    >>> bk.fit_fay_herriot("income ~ 1", areas, domain="area", se="se").beta.round(3).tolist()
    [11.0]
    """
    formulas = [formulas] if isinstance(formulas, str) else list(formulas)
    se_columns = [se] if isinstance(se, str) else list(se)
    if len(formulas) not in (1, 2) or len(se_columns) != len(formulas):
        raise bk.InputError("Give one or two formulas, and a column in se= for each of them.")
    table = areas.to_pandas() if hasattr(areas, "to_pandas") else areas
    if not isinstance(table, pd.DataFrame):
        raise bk.InputError(f"areas must be a table, not a {type(table).__name__}.")
    labels = _column(table, domain)
    _require(labels.notna() & ~labels.duplicated(), f"{domain!r} is missing or repeats", "Mend it.")

    responses = [
        _read_response(formula, table, se_column)
        for formula, se_column in zip(formulas, se_columns, strict=True)
    ]
    if len(responses) == 1:
        (response,) = responses
        x = response.terms.to_numpy(float)
        fit, adjusted = fit_one(response.estimates, x, psi=response.standard_errors**2)
    else:
        first, second = responses
        fit, adjusted = _fit_together(first, second, table, correlation)

    pairs = [(response.name, term) for response in responses for term in response.terms]
    terms = pd.MultiIndex.from_tuples(pairs, names=["response", "term"])
    return FayHerriotFit(labels, terms, fit, adjusted)


def _fit_together(
    first: _PublishedResponse,
    second: _PublishedResponse,
    areas: pd.DataFrame,
    correlation: float | str,
) -> tuple[AreaFit, AreaFit]:
    """Arrange two responses as `fit_two` takes them, and return its REML and adjusted fits.

    ``correlation`` is that of their sampling errors: a number, or the name of a column.
    """
    if first.name == second.name:
        raise bk.InputError(f"Both formulas have the response {first.name!r}. Give each its own.")
    y = np.column_stack([first.estimates, second.estimates])
    se = np.column_stack([first.standard_errors, second.standard_errors])

    if isinstance(correlation, str):
        rho = _numeric_column(areas, correlation)
    else:
        rho = pd.Series(correlation, areas.index)
    lacks_an_estimate = np.isnan(y).any(axis=1)  # such an area needs no correlation
    is_valid = (rho.abs() < 1) | lacks_an_estimate
    _require(is_valid, "The correlation is not between -1 and 1", "Correct it.")
    correlation_matrices = np.where(np.eye(2, dtype=bool), 1, rho.to_numpy()[:, None, None])
    psi = se[:, :, None] * se[:, None, :] * correlation_matrices  # (D, 2, 2)

    stacked_x = block_diag(first.terms, second.terms)  # the first's D rows, then the second's
    x = stacked_x.reshape(2, len(y), -1).swapaxes(0, 1)  # (D, 2, terms of both)
    return fit_two(y, x, psi)


def _read_response(formula: str, areas: pd.DataFrame, se_column: str) -> _PublishedResponse:
    """Take one response's direct estimates, standard errors and terms, and check them."""
    left_side, tilde, right_side = str(formula).partition("~")
    if not tilde:
        raise bk.InputError(f"{formula!r} is no formula. Write it as 'estimate ~ covariates'.")
    name = left_side.strip(" `")
    estimates = _numeric_column(areas, name)
    se = _numeric_column(areas, se_column)
    remedy = "Such an area would be taken as exact. Smooth its error, or blank its estimate."
    _require((se > 0) | estimates.isna(), f"{se_column!r} is missing, zero or negative", remedy)

    terms = _evaluate_terms(formula, right_side, areas)
    sampled_x = terms[estimates.notna().to_numpy()].to_numpy(float)
    _check_estimable(formula, name, sampled_x)
    return _PublishedResponse(name, estimates.to_numpy(), se.to_numpy(), terms)


def _evaluate_terms(formula: str, right_side: str, areas: pd.DataFrame) -> pd.DataFrame:
    """Return the design matrix of a formula's right side. The whole ``formula`` is for messages."""
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(right_side, areas, na_action="raise", context={})
            terms = pd.DataFrame(matrix)
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise bk.InputError(
            f"{formula!r} cannot be applied to the areas: {error} Check the formula, and fill in "
            "any missing covariates."
        ) from error
    is_finite = np.isfinite(terms).all(axis=1)
    _require(is_finite, f"A term of {formula!r} is not finite", "Change the term.")
    return terms


def _check_estimable(formula: str, name: str, sampled_x: Floats) -> None:
    """Refuse terms that are too many, or collinear, in the areas that have a direct estimate."""
    area_count, term_count = sampled_x.shape
    if area_count < term_count + SPARE_AREAS:
        raise bk.InputError(
            f"{name!r} has {area_count} direct estimates for {term_count} terms, and needs "
            f"{SPARE_AREAS} more than those. Use fewer terms."
        )
    column_sizes = np.maximum(abs(sampled_x).max(axis=0), _TINY)  # so that units do not matter
    if np.linalg.matrix_rank(sampled_x / column_sizes) < term_count:
        raise bk.InputError(
            f"The terms of {formula!r} repeat one another in the areas with a direct estimate. "
            "Drop one, or merge a level that has no such area."
        )


def _column(areas: pd.DataFrame, name: str) -> pd.Series:
    """Return the column of this name, and refuse a table that has none or several."""
    names = list(areas.columns)
    if names.count(name) != 1:
        raise bk.InputError(
            f"The areas need one column {name!r}, and have {names[:_MOST_COLUMNS_LISTED]}. Name "
            "one of those."
        )
    return areas[name]


def _numeric_column(areas: pd.DataFrame, name: str) -> pd.Series:
    """Return a column as floats. Each of its values must be a finite number, or missing."""
    given = _column(areas, name)
    values = pd.to_numeric(given, errors="coerce").astype(float)
    _require(np.isfinite(values) | given.isna(), f"{name!r} is no finite number", "Correct it.")
    return values


def _require(is_valid: pd.Series, fault: str, remedy: str) -> None:
    """Unless every row is valid, raise an error that counts the others and names the first."""
    rows = is_valid.index[~is_valid]
    if len(rows):
        raise bk.InputError(f"{fault} in {len(rows)} of the rows, first in {rows[0]!s}. {remedy}")
