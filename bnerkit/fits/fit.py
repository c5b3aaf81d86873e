"""`Fit`: what the fits of the nested error model share, whatever their engine."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..checks.verdicts import NullReplicates
from ..core.arrays import Array, spans
from ..core.laws import Law, Replacement
from ..core.parameters import Parameters
from ..display import Summary
from ..errors import InputError, check_choice, check_level
from ..estimation.profile import to_theta
from ..predict.inference import Extended, Inference
from ..predict.problem import Problem
from ..running import one_blas_thread
from ..survey.model import Model, facts_of, survey_of
from ..survey.parameters import (
    covariance_fault,
    read_covariances,
    read_numbers,
    variance_labels,
    zero_labels,
)
from ..uncertainty.benchmarks.benchmark import Benchmark
from ..uncertainty.ebp import predict_plug_in
from ..uncertainty.estimator import Estimator
from ..uncertainty.null_replicates import ReplicatesForChecks
from ..uncertainty.prediction import Prediction
from ..uncertainty.true_model import TrueModel
from .base_fit import BaseFit, Result, check_method
from .law_check import check_law

_BLOCK = 200_000  # members times groups that are worked on at once


class Fit(BaseFit[Result]):
    """A fit of the nested error model. For a Bayesian fit the estimates are posterior means.

    Attributes
    ----------
    model : Model
    beta, beta_se : pandas.Series
        The coefficients and their standard errors, indexed by response and term.
    cov_u, cov_e : pandas.DataFrame
        The covariance matrices of the domain effects and of the unit errors.
    cov_cluster : pandas.DataFrame or None
        That of the cluster effects, if the model has them.
    error_scales : pandas.DataFrame or None
        With ``variance="domain"``, each sampled domain's error standard deviations, as multiples
        of those in ``cov_e``.
    weighted : bool or "unscaled"
    converged : bool
    notes : list of str
        The warnings that were raised.
    """

    _title, _method = "Fit from given parameters", "given"
    _has_posterior = False
    _inference: Inference

    def __init__(
        self,
        model: Model,
        estimator: Estimator,
        inference: Inference,
        *,
        beta_se: Array,
        converged: bool,
    ) -> None:
        super().__init__(model, estimator.weighting, converged=converged)
        self._estimator, self._inference = estimator, inference
        self._parameters = parameters = inference.parameters.averaged()
        self.beta = pd.Series(parameters.beta[0], model.terms, name="beta", copy=True)
        self.beta_se = pd.Series(beta_se, model.terms, name="beta_se")
        self.cov_u, *nested, self.cov_e = (
            pd.DataFrame(cov, self._responses, self._responses, copy=True)
            for cov in parameters.covs[0]
        )
        self.cov_cluster: pd.DataFrame | None = next(iter(nested), None)
        self.error_scales: pd.DataFrame | None = None

    @staticmethod
    def from_parameters(
        model: Model, *, beta: Any, cov_u: Any, cov_e: Any, cov_cluster: Any = None, method: str
    ) -> Fit:
        """Make a fit from estimates that were found in any other way, to predict from them.

        Its errors and intervals take those estimates as known.

        Parameters
        ----------
        model : Model
        beta : array-like
            The coefficients, in the order of ``model.terms`` or labelled as they are.
        cov_u, cov_e, cov_cluster : array-like
            The covariance matrices, on the scale of the transformed responses.
        method : str
            What the ``method`` column says.

        Returns
        -------
        Fit
        """
        estimator = Estimator.of(model)
        covs = read_covariances(model, {"cov_u": cov_u, "cov_cluster": cov_cluster, "cov_e": cov_e})
        if not covariance_fault(covs) < 1e-4:
            raise InputError(
                "The covariance matrices must be symmetric, with cov_e positive definite and no "
                "negative eigenvalue in the others. Correct them."
            )
        parameters = Parameters(read_numbers("beta", beta, model.terms)[None], covs[None])
        with one_blas_thread():
            inference, unknown = estimator.at(parameters), np.full(len(model.terms), np.nan)
        fit: Fit = Fit(model, estimator, inference, beta_se=unknown, converged=True)
        fit._method = check_method(method)
        return fit

    def with_law(self, law: Callable[[Any], Law], *, method: str | None = None) -> Self:
        """Return the same fit, but with another way to draw the units that were not observed.

        The new law serves prediction, the bootstrap's populations and surveys, and the checks
        against the survey. The parameters are still estimated as before.

        Parameters
        ----------
        law : callable
            Takes the fit's own law and returns a `Law`. A dataclass with one field will do.
        method : str, optional
            What the ``method`` column says. By default, ``law``'s name is added to the fit's.

        Returns
        -------
        Fit
        """
        if self._estimator.replacements:
            raise InputError("This fit has another law already. Start from the original fit.")
        replacement, other = Replacement(law), copy.copy(self)
        other._estimator = replace(self._estimator, replacements=(replacement,))
        extended = Extended((*self._inference.extended.extensions, replacement))
        other._inference = self._inference.map(Extended, lambda _: extended)
        name = getattr(law, "__name__", "law")
        other._label = check_method(f"{self._label}-{name}" if method is None else method)
        other.notes = list(self.notes)
        vars(other).pop("_true_model", None)
        with one_blas_thread():
            check_law(law, self._inference, survey_of(self.model), other.notes)
        return other

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effect of each sampled domain."""
        return self._effect_tables()[0]

    @cached_property
    def cluster_effects(self) -> pd.DataFrame | None:
        """The predicted effect of each sampled cluster, by domain and cluster, if there are any."""
        return next(iter(self._effect_tables()[1:]), None)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with standard errors, z, p-values and Wald intervals.

        Parameters
        ----------
        level : float
        """
        check_level(level)
        z, margin = self.beta / self.beta_se, ndtri((1 + level) / 2) * self.beta_se
        return pd.DataFrame(
            {
                "estimate": self.beta,
                "std_error": self.beta_se,
                "z": z,
                "p_value": 2 * ndtr(-np.abs(z)),
                "lower": self.beta - margin,
                "upper": self.beta + margin,
            }
        )

    def variance_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the variances and correlations, with whatever errors and intervals the fit has.

        Parameters
        ----------
        level : float
        """
        check_level(level)
        table = pd.DataFrame(
            {"estimate": to_theta(self._parameters.covs[0])}, variance_labels(self.model).index
        )
        return table.assign(std_error=np.nan, lower=np.nan, upper=np.nan)

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        laws = [item.change for item in self._estimator.replacements]
        shared = {"model": self.model, "method": self._label, "laws": laws or None}
        return shared | self._identity()

    def _identity(self) -> dict[str, Any]:
        """Return what else tells this fit from others of its model, for a checkpoint."""
        return {"beta": self._parameters.beta, "covs": self._parameters.covs}

    def zero_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the logistic models of being zero, for a model with ``zeros=True``.

        Parameters
        ----------
        level : float
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by response and term. Coefficients
            are on the log odds of a zero. The variances of the effects follow them; a likelihood
            fit gives those no standard error.
        """
        check_level(level)
        if not survey_of(self.model).zeros:
            raise InputError(
                "This model has no part for zeros. That needs zeros=True in bk.Model, and a "
                "response that has some."
            )
        with one_blas_thread():
            return self._zero_table(level)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return every parameter in one long table.

        Parameters
        ----------
        level : float
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns ``kind`` (``coefficient``, ``variance`` or ``zeros``), ``response`` and
            ``term``, then those of `coefficients`.
        """
        variances = variance_labels(self.model).join(self.variance_parameters(level))
        coefficients = self.coefficients(level).reset_index()
        parts = [coefficients.assign(kind="coefficient"), variances.assign(kind="variance")]
        if survey_of(self.model).zeros:
            parts.append(self.zero_parameters(level).reset_index().assign(kind="zeros"))
        return pd.concat(parts, ignore_index=True)[["kind", *coefficients.columns]]

    def r_squared(self) -> pd.DataFrame:
        """Return how the variance of each transformed response divides among the model's parts.

        Returns
        -------
        pandas.DataFrame
            By response. ``marginal`` is the share that the covariates explain, and ``conditional``
            adds the effects' (Nakagawa and Schielzeth 2013). ``icc_domain`` is the intraclass
            correlation: that of two units of one domain, given their covariates. With clusters, it
            is for units in different clusters, and ``icc_cluster`` for two in the same one.
        """
        shown = ~np.isnan(survey_of(self.model).y)
        explained = np.var(self._fitted("marginal"), axis=0, ddof=1, where=shown)
        *shared, left = np.diagonal(self._parameters.covs[0], axis1=1, axis2=2).cumsum(0)
        total = explained + left
        columns = {"marginal": explained / total, "conditional": (explained + shared[-1]) / total}
        columns |= {
            f"icc_{k}": v / left for k, v in zip(["domain", "cluster"], shared, strict=False)
        }
        return pd.DataFrame(columns, self.cov_e.index)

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
        if survey_of(self.model).zeros:
            tables[f"Log odds of a zero, with {intervals}"] = self.zero_parameters(level)
        tables["R-squared and intraclass correlation (ICC)"] = self.r_squared()
        facts = facts_of(self.model) | self._facts()
        if self.error_scales is not None:
            ranges = self.error_scales.agg(["min", "max"]).items()
            facts["Error scales"] = "; ".join(
                "{}: {:.2f} to {:.2f}".format(n, *r) for n, r in ranges
            )
        return Summary.of(self._heading, facts, tables, self.model.notes + self.notes)

    def fitted(self, kind: str = "conditional") -> pd.DataFrame:
        """Return the fitted values of the survey's rows, on the transformed scale.

        Parameters
        ----------
        kind : {"conditional", "marginal"}
            With or without the predicted effects of domains and clusters.
        """
        return self._by_row(self._fitted(kind))

    def residuals(self, kind: str = "conditional", *, standardised: bool = False) -> pd.DataFrame:
        """Return the residuals of the survey's rows, on the transformed scale.

        Parameters
        ----------
        kind : {"conditional", "marginal"}
            With or without the predicted effects of domains and clusters taken out.
        standardised : bool
            Centre them and divide by their standard deviation, as the paper does.

        Returns
        -------
        pandas.DataFrame
            A response that is missing, or a zero under ``zeros=True``, has no residual.
        """
        residuals = survey_of(self.model).y - self._fitted(kind)
        if standardised:
            residuals = (residuals - np.nanmean(residuals, 0)) / np.nanstd(residuals, 0, ddof=1)
        return self._by_row(residuals)

    def _predict(self, problem: Problem, benchmark: Benchmark) -> Prediction:
        """Predict, and measure the error. By default, with the parameters taken as known."""
        return predict_plug_in(problem, benchmark)

    def _null_replicates(self, problem: Problem, found: Prediction) -> NullReplicates:
        return ReplicatesForChecks(problem, lambda: self._true_model, found.replicates)

    def _parameter_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Coefficients": self.coefficients()}
        tables["Variances and correlations"] = self.variance_parameters()
        has_zeros = survey_of(self.model).zeros
        return tables | ({"Log odds of a zero": self.zero_parameters()} if has_zeros else {})

    @cached_property
    def _true_model(self) -> TrueModel:
        """The model from which replicates are drawn. REML refits them, unless ML made this fit."""
        is_single = len(self._inference) == 1
        fitted = self._inference if is_single else self._estimator.at(self._parameters)
        return TrueModel(self._estimator, fitted, fitted.parameters)

    @cached_property
    def _effects(self) -> list[Array]:
        """The mean effects ``(G, K)`` at each level, over all the members."""
        levels, inference = survey_of(self.model).levels, self._inference
        with one_blas_thread():
            sums = [
                [means.sum(0) for means in inference.take(rows).survey_effects().means(levels)]
                for rows in spans(len(inference), _BLOCK // len(levels[-1].domain))
            ]
        return [np.sum(blocks, axis=0) / len(inference) for blocks in zip(*sums, strict=True)]

    def _effect_tables(self) -> list[pd.DataFrame]:
        pairs = zip(self._effects, survey_of(self.model).labels, strict=True)
        return [pd.DataFrame(values, index, self._responses, copy=True) for values, index in pairs]

    @property
    def _responses(self) -> pd.Index:
        return pd.Index(self.model.responses, name="response")

    def _zero_table(self, level: float) -> pd.DataFrame:
        survey, correlated, rows = survey_of(self.model), self._estimator.correlated, []
        hurdle = survey.hurdle(self._estimator.weighting.weights, correlated=correlated)
        for k in survey.zeros:
            found = hurdle.fit(k, survey.y)
            errors = np.r_[np.sqrt(np.diag(found.beta_cov)), np.nan * found.variances]
            rows.append(np.c_[np.r_[found.beta, found.variances], errors])
        estimate, error = np.concatenate(rows).T
        margin = ndtri((1 + level) / 2) * error
        columns = {"estimate": estimate, "std_error": error}
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        return pd.DataFrame(columns | limits, zero_labels(self.model, correlated=correlated))

    def _set_scales(self, scales: Array) -> None:
        self.error_scales = pd.DataFrame(scales, self.model.sizes.index, self.cov_e.index)

    def _by_row(self, values: Array) -> pd.DataFrame:
        """Label ``(n, K)`` values of the sorted rows, in the order of the user's rows."""
        model = self.model
        return pd.DataFrame(values[survey_of(model).data_order], model.data.index, model.responses)

    def _fitted(self, kind: str) -> Array:
        check_choice("kind", kind, ["conditional", "marginal"])
        survey = survey_of(self.model)
        fitted = survey.regressors.fitted(self._parameters.beta)[0]
        if kind == "conditional":
            for level, effects in zip(survey.levels, self._effects, strict=True):
                fitted += effects[level.of_row]
        return fitted

    def _describe(self) -> Summary:
        return self.summary()
