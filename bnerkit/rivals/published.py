"""`fit_fay_herriot`: the area-level model for a table of published direct estimates."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from scipy.linalg import block_diag
from scipy.special import ndtri

import bnerkit as bk
from bnerkit.rivals.area_level import SPARE_AREAS, AreaFit, fit_one, fit_two, mse_for_intervals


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
    """

    def __init__(self, domains: Any, terms: pd.MultiIndex, fit: AreaFit, adjusted: AreaFit) -> None:
        self._domains, self._fit, self._wide = domains, fit, mse_for_intervals(fit, adjusted)
        responses = terms.unique("response")
        self.beta = pd.Series(fit.beta, terms, name="beta")
        self.beta_se = pd.Series(np.sqrt(np.diag(fit.beta_cov)), terms, name="beta_se")
        self.cov_u = pd.DataFrame(np.atleast_2d(fit.variance), responses, responses)
        least = 1e-9 * np.diag(self.cov_u).prod()
        self.loglik, self.on_boundary = float(fit.loglik), bool(np.linalg.det(self.cov_u) <= least)
        self.notes = [
            "REML puts a variance of the areas' effects at zero, or their correlation at -1 or 1. "
            "The rmse may then be too small. The intervals allow for that, so prefer them."
        ] * self.on_boundary
        for note in self.notes:
            warnings.warn(note, bk.BoundaryWarning, stacklevel=3)

    def predict(self, level: float = 0.95) -> bk.Estimates:
        """Return each area's EBLUP, with the root of its second-order MSE.

        An area without a direct estimate gets the regression's. The intervals are somewhat wider
        than ``rmse`` makes them, since they rest on an estimate of the variance that is never zero.

        Parameters
        ----------
        level : float

        Returns
        -------
        Estimates
            Each indicator is named after its response.
        """
        if not isinstance(level, float) or not 0 < level < 1:
            raise bk.InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        estimate, margin = self._fit.eblup, ndtri((1 + level) / 2) * np.sqrt(self._wide)
        figures = {"estimate": estimate, "rmse": np.sqrt(self._fit.mse)}
        figures |= {"lower": estimate - margin, "upper": estimate + margin}
        cells = pd.MultiIndex.from_product(
            [self._domains, self.cov_u], names=["domain", "indicator"]
        )
        table = pd.DataFrame({name: x.ravel() for name, x in figures.items()}, cells)
        result = bk.Estimates.from_table(
            table.assign(uncertainty="analytic"), "fay-herriot", level=level
        )
        result.notes += self.notes
        return result

    def __repr__(self) -> str:
        heading = f"Fay-Herriot model of {len(self._domains):,} areas, by REML"
        parts = heading, pd.concat([self.beta, self.beta_se], axis=1), self.cov_u, *self.notes
        return "\n\n".join(map(str, parts))


def fit_fay_herriot(
    formulas: str | Sequence[str],
    areas: Any,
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
    """
    formulas, errors = ([x] if isinstance(x, str) else list(x) for x in (formulas, se))
    if len(formulas) not in (1, 2) or len(errors) != len(formulas):
        raise bk.InputError("Give one or two formulas, and a column in se= for each of them.")
    areas = areas.to_pandas() if hasattr(areas, "to_pandas") else areas
    if not isinstance(areas, pd.DataFrame):
        raise bk.InputError(f"areas must be a table, not a {type(areas).__name__}.")
    labels = _column(areas, domain)
    _require(labels.notna() & ~labels.duplicated(), f"{domain!r} is missing or repeats", "Mend it.")
    names, ys, xs, sds = zip(*map(_read, formulas, [areas] * 2, errors), strict=False)
    if len(set(names)) < len(names):
        raise bk.InputError(f"Both formulas have the response {names[0]!r}. Give each its own.")
    pairs = [(name, term) for name, x in zip(names, xs, strict=True) for term in x]
    terms = pd.MultiIndex.from_tuples(pairs, names=["response", "term"])

    if len(names) == 1:
        fit, arrays = fit_one, (ys[0], xs[0].to_numpy(float), sds[0] ** 2)
    else:
        y, sd = np.column_stack(ys), np.column_stack(sds)
        is_column = isinstance(correlation, str)
        rho = (
            _numbers(areas, str(correlation)) if is_column else pd.Series(correlation, areas.index)
        )
        is_sound = (rho.abs() < 1) | np.isnan(y).any(1)
        _require(is_sound, "The correlation is not between -1 and 1", "Correct it.")
        psi = sd[:, :, None] * sd[:, None] * np.where(np.eye(2), 1, rho.to_numpy()[:, None, None])
        fit, arrays = fit_two, (y, block_diag(*xs).reshape(2, len(y), -1).swapaxes(0, 1), psi)
    return FayHerriotFit(labels, terms, *fit(*arrays))


def _read(formula: str, areas: pd.DataFrame, se: str) -> tuple[str, Any, pd.DataFrame, Any]:
    """Return a response's name, its direct estimates, its terms and its standard errors."""
    left, tilde, right = str(formula).partition("~")
    if not tilde:
        raise bk.InputError(f"{formula!r} is no formula. Write it as 'estimate ~ covariates'.")
    y, sd = _numbers(areas, name := left.strip(" `")), _numbers(areas, se)
    remedy = "Such an area would be taken as exact. Smooth its error, or blank its estimate."
    _require((sd > 0) | y.isna(), f"{se!r} is missing, zero or negative", remedy)
    try:
        with np.errstate(all="ignore"):
            x = pd.DataFrame(formulaic.model_matrix(right, areas, na_action="raise", context={}))
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise bk.InputError(
            f"{formula!r} cannot be applied to the areas: {error} Check the formula, and fill in "
            "any missing covariates."
        ) from error
    _require(np.isfinite(x).all(axis=1), f"A term of {formula!r} is not finite", "Change the term.")
    sampled = x[y.notna().to_numpy()].to_numpy(float)
    if len(sampled) < x.shape[1] + SPARE_AREAS:
        raise bk.InputError(
            f"{name!r} has {len(sampled)} direct estimates for {x.shape[1]} terms, and needs "
            f"{SPARE_AREAS} more than those. Use fewer terms."
        )
    if np.linalg.matrix_rank(sampled / np.maximum(abs(sampled).max(0), 1e-300)) < x.shape[1]:
        raise bk.InputError(
            f"The terms of {formula!r} repeat one another in the areas with a direct estimate. "
            "Drop one, or merge a level that has no such area."
        )
    return name, y.to_numpy(), x, sd.to_numpy()


def _column(areas: pd.DataFrame, name: str) -> pd.Series:
    if list(areas.columns).count(name) != 1:
        raise bk.InputError(
            f"The areas need one column {name!r}, and have {list(areas.columns)[:12]}. Name one of "
            "those."
        )
    return areas[name]


def _numbers(areas: pd.DataFrame, name: str) -> pd.Series:
    given = _column(areas, name)
    values = pd.to_numeric(given, errors="coerce").astype(float)
    _require(np.isfinite(values) | given.isna(), f"{name!r} is no finite number", "Correct it.")
    return values


def _require(is_sound: pd.Series, fault: str, remedy: str) -> None:
    if len(rows := is_sound.index[~is_sound]):
        raise bk.InputError(f"{fault} in {len(rows)} of the rows, first in {rows[0]!s}. {remedy}")
