"""What the fits of all engines have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from ..core.laws import Parameters
from ..core.matrices import Array
from ..data.model import Model
from ..display import Printable, Summary
from ..errors import InputError, check_choice


def check_model(model: Any) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a bk.Model, not {type(model).__name__}. "
            "Build one with bk.Model(formulas, survey, domain=...)."
        )


def variance_labels(responses: tuple[str, ...]) -> pd.DataFrame:
    """Name the variance parameters in the paper's order, with each one's response and term."""
    rows = []
    for part in "ue":
        rows += [(f"var_{part}[{name}]", name, f"var_{part}") for name in responses]
        rows += [(f"rho_{part}", "", f"rho_{part}")] * (len(responses) - 1)
    return pd.DataFrame(rows, columns=["parameter", "response", "term"]).set_index("parameter")


class Fit(Printable, ABC):
    """A fitted model. For a Bayesian fit the estimates are posterior means.

    Attributes
    ----------
    model : Model
    beta, beta_se : pandas.Series
        The coefficients and their standard errors, indexed by response and term.
    cov_u, cov_e : pandas.DataFrame
        The covariance matrices of the domain effects and of the unit errors.
    random_effects : pandas.DataFrame
        The predicted effect of each sampled domain.
    converged : bool
    notes : list of str
        The warnings that were raised.
    """

    _title: str

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        *,
        beta_se: Array,
        effects: Array,
        converged: bool,
    ) -> None:
        responses = pd.Index(model.responses, name="response")
        self.model, self._parameters, self._effects = model, parameters, effects
        self.beta = pd.Series(parameters.beta[0], model.terms, name="beta", copy=True)
        self.beta_se = pd.Series(beta_se, model.terms, name="beta_se")
        self.cov_u = pd.DataFrame(parameters.cov_u[0], responses, responses, copy=True)
        self.cov_e = pd.DataFrame(parameters.cov_e[0], responses, responses, copy=True)
        self.random_effects = pd.DataFrame(effects, model.sizes.index, responses, copy=True)
        self.converged = bool(converged)
        self.notes: list[str] = []

    @abstractmethod
    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with ``estimate``, ``std_error``, ``lower`` and ``upper``."""

    @abstractmethod
    def variance_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the variances and correlations, with the same columns."""

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """Describe how the fit ended, for the summary."""

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return every parameter in one long table.

        Parameters
        ----------
        level : float
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns ``kind`` (``coefficient`` or ``variance``), ``response`` and ``term``, then
            those of `coefficients`.
        """
        variances = variance_labels(self.model.responses).join(self.variance_parameters(level))
        coefficients = self.coefficients(level).reset_index()
        parts = [coefficients.assign(kind="coefficient"), variances.assign(kind="variance")]
        return pd.concat(parts, ignore_index=True)[["kind", *coefficients.columns]]

    def summary(self, level: float = 0.95) -> Summary:
        """Return the fit as text, which a notebook shows as tables.

        Parameters
        ----------
        level : float
            The level of the intervals.
        """
        intervals = f"{100 * level:g}% intervals"
        tables = {
            f"Coefficients, with {intervals}": self.coefficients(level),
            f"Variance parameters, with {intervals}": self.variance_parameters(level),
        }
        facts = self.model._facts() | self._facts()
        return Summary.of(self._title, facts, tables, self.model.notes + self.notes)

    def fitted(self, kind: str = "conditional") -> pd.DataFrame:
        """Return the fitted values of the survey's rows, on the transformed scale.

        Parameters
        ----------
        kind : {"conditional", "marginal"}
            With or without the predicted domain effects.
        """
        return self.model._in_data_order(self._fitted(kind))

    def residuals(self, kind: str = "conditional", *, standardised: bool = False) -> pd.DataFrame:
        """Return the residuals of the survey's rows, on the transformed scale.

        Parameters
        ----------
        kind : {"conditional", "marginal"}
            With or without the predicted domain effects taken out.
        standardised : bool
            Centre them and divide by their standard deviation, as the paper does.
        """
        residuals = self.model._survey.y - self._fitted(kind)
        if standardised:
            residuals = (residuals - residuals.mean(0)) / np.std(residuals, axis=0, ddof=1)
        return self.model._in_data_order(residuals)

    def _fitted(self, kind: str) -> Array:
        check_choice("kind", kind, ["conditional", "marginal"])
        regressors = self.model._survey.regressors
        fixed = regressors.fitted(self._parameters.beta)[0]
        return fixed + self._effects[regressors.domain] if kind == "conditional" else fixed

    def _describe(self) -> Summary:
        return self.summary()
