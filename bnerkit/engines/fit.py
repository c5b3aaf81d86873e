"""What the fits of all engines have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, cast

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from ..core.matrices import Array
from ..core.parameters import Parameters
from ..data.groups import Groups
from ..data.keys import name_of
from ..data.model import Model, facts_of, survey_of
from ..data.population import Population
from ..display import Printable, Summary
from ..errors import InputError, check_choice, check_level
from ..predict.batch import Inference
from ..predict.estimates import Estimates
from ..predict.indicators import Indicators
from ..predict.job import MOST_UNITS, Job, Options, prepare_job
from ..running import Seed, one_blas_thread
from .assembly import assemble
from .benchmarks.benchmark import Benchmark
from .bootstrap import World
from .ebp import predict_plug_in
from .guard.verdicts import check_against_survey
from .prediction import Prediction
from .refitting import LikelihoodRefit, world_and_refit
from .weights import Weighted, WeightsTest, examine_weights, inference_for, warn_if_informative

Result = TypeVar("Result", bound=Estimates, default=Estimates, covariant=True)


def level_names(model: Model) -> list[str]:
    """Name the model's covariances, in the order of `Parameters.covs`."""
    return ["u", "e"] if model.cluster is None else ["u", "cluster", "e"]


def variance_labels(model: Model) -> pd.DataFrame:
    """Name the variance parameters in the paper's order, with each one's response and term."""
    responses = model.responses
    rows = []
    for part in level_names(model):
        rows += [(f"var_{part}[{name}]", name, f"var_{part}") for name in responses]
        rows += [(f"rho_{part}", "", f"rho_{part}")] * (len(responses) - 1)
    return pd.DataFrame(rows, columns=["parameter", "response", "term"]).set_index("parameter")


def zero_labels(model: Model, *, linked: bool = True, with_variances: bool = True) -> pd.MultiIndex:
    """Name the parameters of each logistic part: its coefficients, then its variances."""
    labels, refiner = [], survey_of(model).refiner(linked=linked)
    assert refiner is not None
    for k in refiner.zeros:
        name, other = model.responses[k], model.responses[-1 - k]
        terms = [term for own, term in model.terms if own == name]
        terms += np.array([f"{other} is zero", f"{other}, transformed"])[refiner.links(k)].tolist()
        terms += [f"var_{level}" for level in level_names(model)[:-1]] * with_variances
        labels += [(name, term) for term in terms]
    return pd.MultiIndex.from_tuples(labels, names=["response", "term"])


class Fit(Printable, ABC, Generic[Result]):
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
    cov_cluster, cluster_effects : pandas.DataFrame or None
        The same for the clusters, if the model has them; the effects are by domain and cluster.
    error_scales : pandas.DataFrame or None
        With ``variance="domain"``, each sampled domain's error standard deviations, as multiples
        of those in ``cov_e``.
    weighted : bool or "unscaled"
    converged : bool
    notes : list of str
        The warnings that were raised.
    """

    _title: str
    _method: str

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        *,
        beta_se: Array,
        effects: Array,
        converged: bool,
        cluster_effects: Array | None = None,
        weighted: Weighted = False,
    ) -> None:
        responses = pd.Index(model.responses, name="response")
        self.model, self._parameters, self._effects = model, parameters, effects
        self.beta = pd.Series(parameters.beta[0], model.terms, name="beta", copy=True)
        self.beta_se = pd.Series(beta_se, model.terms, name="beta_se")
        self.cov_u = pd.DataFrame(parameters.cov_u[0], responses, responses, copy=True)
        self.cov_e = pd.DataFrame(parameters.cov_e[0], responses, responses, copy=True)
        self.random_effects = pd.DataFrame(effects, model.sizes.index, responses, copy=True)
        self.cov_cluster = self.cluster_effects = None
        if (clusters := survey_of(model).clusters) is not None and model.cluster is not None:
            self.cov_cluster = pd.DataFrame(parameters.covs[0, 1], responses, responses, copy=True)
            codes = clusters.labels[clusters.code].rename(name_of(model.cluster))
            index = pd.MultiIndex.from_arrays([model.sizes.index[clusters.domain], codes])
            self.cluster_effects = pd.DataFrame(cluster_effects, index, responses, copy=True)
        self._cluster_effects, self.weighted = cluster_effects, weighted
        self.error_scales: pd.DataFrame | None = None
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

    def predict(
        self,
        population: Population,
        *,
        indicators: Indicators = None,
        groups: Groups = None,
        unit_weights: str | None = None,
        level: float | None = 0.95,
        mse: str = "unconditional",
        benchmark: str | Mapping[str, Any] | None = None,
        benchmark_by: Groups = None,
        algorithm: str = "auto",
        draws: int = 200,
        bootstrap: int = 400,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        max_units: float = MOST_UNITS,
    ) -> Result:
        """Estimate each indicator in each domain.

        A likelihood fit gives the empirical best predictor. A Bayesian fit draws the population
        once for each posterior draw, so it uses neither ``draws`` nor ``bootstrap``.

        Sampled units enter with their observed values, if the population is linked. A domain
        without a sample gets a fresh effect from the model. The estimates are then held against the
        survey, and a clear and large disagreement raises a `ModelWarning`; see `Estimates.check`.

        Parameters
        ----------
        population : Population
        indicators : list of str or Indicator, optional
            The default is each mean and, for two responses that are never negative,
            ``"mean_of_ratios"`` (A_d) and ``"ratio_of_means"`` (R_d).
        groups : str, list of str or mapping, optional
            Estimate for other areas than the domains: those of some population columns, which may
            split or cross domains, as ``["province", "sex"]`` does; a mapping from domain to
            group; or ``"all"`` for the whole population.
        unit_weights : str, optional
            A column of both tables that says how much each unit counts for. With household size,
            the indicators describe persons, who share their household's responses.
        level : float or None
            The level of the intervals. None skips them, which makes plug-in prediction faster.
        mse : {"unconditional", "conditional"}
            What the bootstrap's ``rmse`` measures. The paper's averages over every effect that the
            domain might have had. ``"conditional"`` is the error at the domain's own level, which
            is the one to base a CV on. Plug-in and posterior errors are always conditional.
        benchmark : "direct" or mapping, optional
            Move the estimates so that they add up to the survey's direct estimates, or to known
            values such as ``{"mean_food": 5200}``. See ``Estimates.benchmarks``.
        benchmark_by : str, list of str or mapping, optional
            Do that within each of some groups, given as for ``groups``. Known values are then
            mappings from group to value.
        algorithm : {"auto", "simulate", "paper"}
            ``"auto"`` uses closed forms and quadrature where they are accurate, and simulates the
            rest. ``"simulate"`` draws every unit, with a shared domain effect. ``"paper"`` draws
            units independently, as published.
        draws : int
            Draws of the population wherever it is simulated; ``"auto"`` adds more if cheap.
        bootstrap : int
            Replicates of the parametric bootstrap, each with a refit. With 0, ``rmse`` and the
            intervals take the parameters as known.
        rng : int or numpy.random.Generator, optional
            One seed gives one result, whatever ``n_jobs`` is.
        n_jobs : int
            Processes for the bootstrap or the posterior draws; -1 uses every core.
        progress : bool, optional
            By default a bar shows for long work in a terminal or a notebook.
        max_units : float
            A job that would simulate more units than this is refused at once, with its cost.

        Returns
        -------
        Estimates
            `BayesEstimates`, from a Bayesian fit.
        """
        options = Options(
            indicators=indicators,
            groups=groups,
            unit_weights=unit_weights,
            level=level,
            mse=mse,
            benchmark=benchmark,
            benchmark_by=benchmark_by,
            algorithm=algorithm,
            draws=draws,
            bootstrap=bootstrap,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            max_units=max_units,
        )
        with one_blas_thread():
            job = prepare_job(self.model, self._inference(), population, options)
            if not self.weighted:
                warn_if_informative(self.model, job.notes)
            return self._predict(job, None if benchmark is None else Benchmark(job))

    def weights_test(self) -> WeightsTest:
        """Test whether the design weights are informative: related to the model's errors.

        If they are, a fit without ``weighted=True`` is biased.

        Returns
        -------
        WeightsTest
            With ``statistic`` and ``p_value``.
        """
        with one_blas_thread():
            return examine_weights(self.model)

    @property
    def _heading(self) -> str:
        unscaled = "unscaled " * (self.weighted == "unscaled")
        return self._title + f", with {unscaled}design weights" * bool(self.weighted)

    @property
    def _label(self) -> str:
        """What the ``method`` column says."""
        return "weighted-" * bool(self.weighted) + self._method

    def _inference(self) -> Inference:
        """Return what the predictor needs of the fit. By default, its point estimates."""
        return inference_for(self.model, self._parameters, self.weighted)

    def _predict(self, job: Job, benchmark: Benchmark | None) -> Result:
        """Predict, and measure the error. By default, with the parameters taken as known."""
        table, parts = self._assemble(job, predict_plug_in(job, benchmark), benchmark)
        return cast(Result, Estimates(table, **parts))

    def _zero_table(self, level: float) -> pd.DataFrame:
        raise NotImplementedError

    def _set_scales(self, scales: Array) -> None:
        self.error_scales = pd.DataFrame(scales, self.model.sizes.index, self.cov_e.index)

    def _replicate(self) -> tuple[World, LikelihoodRefit]:
        """Return the fitted model, and how to fit its replicates. By default, REML stands in."""
        options = {"reml": True, "correlated": True}
        return world_and_refit(self.model, self._parameters, weighted=self.weighted, **options)

    @cached_property
    def _replication(self) -> tuple[World, LikelihoodRefit]:
        return self._replicate()

    def _assemble(
        self, job: Job, found: Prediction, benchmark: Benchmark | None
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Check a prediction, and return the table and the other arguments of `Estimates`."""
        asked = replace(job, indicators=job.indicators[: job.asked])
        checked = check_against_survey(asked, found, lambda: self._replication, bool(self.weighted))
        table, parts = assemble(asked, found, benchmark, self._label)
        return table, parts | {"fit": self, "checked": checked}

    def _by_row(self, values: Array) -> pd.DataFrame:
        """Label ``(n, K)`` values of the sorted rows, in the order of the user's rows."""
        model = self.model
        return pd.DataFrame(values[survey_of(model).data_order], model.data.index, model.responses)

    def _fitted(self, kind: str) -> Array:
        check_choice("kind", kind, ["conditional", "marginal"])
        survey = survey_of(self.model)
        fitted = survey.regressors.fitted(self._parameters.beta)[0]
        if kind == "conditional":
            fitted += self._effects[survey.regressors.domain]
            if survey.clusters is not None and self._cluster_effects is not None:
                fitted += self._cluster_effects[survey.clusters.regressors.domain]
        return fitted

    def _describe(self) -> Summary:
        return self.summary()
