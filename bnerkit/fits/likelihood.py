"""Fits by restricted and by full maximum likelihood."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri, stdtr, stdtrit

from ..core.arrays import Array
from ..errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    check_level,
    listing,
    suggestion,
    warn,
)
from ..estimation.optimiser import Optimum, canonical, fit_apart, fit_from_many_starts
from ..estimation.profile import INTERVAL_METHODS, VarianceInference, is_correlation
from ..estimation.scales import estimate_scales
from ..estimation.small_samples import adjusted, error_directions
from ..predict.problem import Problem
from ..results.table import normal_limits
from ..running import one_blas_thread
from ..survey.model import Model, survey_of
from ..survey.parameters import level_names, variance_labels
from ..uncertainty.analytic import analytic_parts
from ..uncertainty.benchmarks.benchmark import Benchmark
from ..uncertainty.bootstrap_errors import predict_bootstrap
from ..uncertainty.ebp import predict_plug_in
from ..uncertainty.estimator import Estimator
from ..uncertainty.prediction import Prediction
from ..uncertainty.weights import Weighted
from .fit import Fit
from .influence import influence_table

_FAINT = 0.01  # about the weight that a domain's own sample then gets


class LikelihoodFit(Fit):
    """The result of `fit_reml`, `fit_ml` or `fit_univariate`.

    Attributes
    ----------
    loglik : float
        The (restricted) log-likelihood of the transformed responses, in nlme's convention.
        A weighted fit takes it, and its variances, from the unweighted likelihood. With
        ``zeros=True`` it is that of the values that are not zero, and with ``variance="domain"`` it
        takes the estimated scales as given.
    on_boundary : bool
        Whether the maximum is at a singular ``cov_u`` or ``cov_cluster``. That is a valid fit,
        not a failure.
    aic, bic : float
        As nlme computes them. Compare REML fits only if their formulas and transformations agree.
    reml, correlated : bool

    See Also
    --------
    Fit : The attributes that all fits share.
    """

    _method = "ebp"

    def __init__(self, model: Model, estimator: Estimator, optimum: Optimum) -> None:
        survey, inference = survey_of(model), estimator.at(optimum.parameters)
        super().__init__(
            model,
            estimator,
            inference,
            beta_se=np.sqrt(np.diag(inference.given.beta_cov(optimum.covs))),
            converged=optimum.converged[0] and inference.extended.converged[0],
        )
        self._likelihood = likelihood = estimator.likelihood
        self.reml = likelihood.reml
        self.correlated = estimator.correlated and len(model.responses) == 2
        self.loglik = -float(likelihood.evaluate(optimum.covs).deviance[0]) / 2
        self.on_boundary = bool(optimum.on_boundary[0])
        count = len(self.beta) + len(level_names(model)) * (len(model.responses) + self.correlated)
        if survey.has_scales:
            scales = estimate_scales(survey.grouping, survey.y[None])
            count += scales.freedom[0]
            self._set_scales(scales.mean[0])
        observations = np.isfinite(survey.y).sum() - self.reml * len(self.beta)
        self.aic = float(2 * count) - 2 * self.loglik
        self.bic = float(count * np.log(observations)) - 2 * self.loglik
        self._warn()

    def _warn(self) -> None:
        if not self.converged:
            warn(
                "The optimiser did not converge from any start, so the estimates may not be the "
                "maximum. Run bk.validate(fit), and try a simpler model.",
                ConvergenceWarning,
                self.notes,
            )
        elif self.on_boundary:
            warn(
                f"The maximum is on the boundary: {self._boundary_cause()}. The fit is valid, but "
                "the rmse of its predictions can be too small; bk.fit_bayes allows for the "
                "uncertainty.",
                BoundaryWarning,
                self.notes,
            )

    def _boundary_cause(self) -> str:
        covs, sizes = self._parameters.covs[0], self._likelihood.mean_sizes
        least = canonical(covs[:-1], covs[-1:])[1].min(-1) * sizes
        # statsmodels stops short of zero, so the nearest level counts even if it is not singular.
        levels = np.flatnonzero(least <= max(1e-6, least.min()))
        causes = (self._singularity(["domain", "cluster"][k], covs[k], sizes[k]) for k in levels)
        return ", and ".join(causes)

    def _singularity(self, noun: str, cov: Array, mean_size: float) -> str:
        responses = np.array(self.model.responses)
        ratios = np.diag(cov) / np.diag(self.cov_e) * mean_size
        zero = ratios == 0 if self.correlated else ratios <= max(1e-6, ratios.min())
        if zero.any():
            return f"the {noun} variance is zero for {listing(responses[zero])}"
        cause = f"the {noun} effects have correlation {np.sign(cov[0, -1]):+.0f}"
        if (faint := ratios < _FAINT).any():
            cause += f", though their variance is nearly zero for {listing(responses[faint])}"
        return cause

    @property
    def _title(self) -> str:  # type: ignore[override]
        uncorrelated = len(self.model.responses) == 2 and not self.correlated
        return f"{'REML' if self.reml else 'ML'} fit" + ", correlations fixed at 0" * uncorrelated

    def _facts(self) -> dict[str, str]:
        return {
            "Log-likelihood": f"{self.loglik:.3f}  (AIC {self.aic:.1f}, BIC {self.bic:.1f})"
            + ", without weights" * bool(self.weighted),
            "Converged": "yes" if self.converged else "no",
            "On the boundary": "yes" if self.on_boundary else "no",
        }

    def _identity(self) -> dict[str, Any]:
        # The estimates follow from these, and their last digits depend on the processor.
        return {"reml": self.reml, "correlated": self.correlated, "weighted": self.weighted}

    def coefficients(self, level: float = 0.95, *, method: str = "wald") -> pd.DataFrame:
        """Return the coefficients with standard errors, tests and intervals.

        Parameters
        ----------
        level : float
        method : {"wald", "satterthwaite", "kenward-roger"}
            Wald's take the variances as known, and are too sure with few domains. The other two
            refer ``z`` to Student's t, whose degrees of freedom they add as ``df``. Kenward and
            Roger's also enlarges the standard errors. On the boundary, where the observed
            information does not measure the variances' error, both use the expected one.

        Returns
        -------
        pandas.DataFrame
        """
        check_choice("method", method, ["wald", "satterthwaite", "kenward-roger"])
        table, is_adjusted = super().coefficients(level), method == "kenward-roger"
        if method == "wald":
            return table
        if self.weighted or survey_of(self.model).has_scales or (is_adjusted and not self.reml):
            raise InputError(
                f'method="{method}" is not built for a weighted fit or for variance="domain", and '
                'Kenward and Roger\'s needs REML. Use method="wald", or an unweighted bk.fit_reml.'
            )
        given, observed = (self._likelihood, self._parameters.covs[0]), not is_adjusted
        with one_blas_thread():
            directions = error_directions(
                *given, correlated=self.correlated, observed=observed and not self.on_boundary
            )
            cov, df = adjusted(*given, directions)
        se = np.sqrt(np.diag(cov)) if is_adjusted else self.beta_se
        z, margin = self.beta / se, stdtrit(df, (1 + level) / 2) * se
        limits = {"lower": self.beta - margin, "upper": self.beta + margin}
        return table.assign(std_error=se, z=z, p_value=2 * stdtr(df, -z.abs()), **limits, df=df)

    def influence(self, by: str = "domain", *, refits: int = 5) -> pd.DataFrame:
        """Return how far leaving out each domain, or each unit, moves the estimates.

        The coefficients' change is exact at the fitted variances, and theirs is one scoring step.
        The most influential cases, for which one step falls short, are refitted.

        Parameters
        ----------
        by : {"domain", "unit"}
        refits : int
            How many to refit.

        Returns
        -------
        pandas.DataFrame
            By domain, or by row of ``model.data``. ``cooks_distance`` is the squared change of the
            coefficients, in standard errors, for each of them. ``variance_distance`` is the same
            for the variance parameters. Each parameter's change follows, and then ``refitted``.
            A case without which the model cannot be fitted has missing figures.
        """
        check_choice("by", by, ["domain", "unit"])
        check_count("refits", refits, 0)
        if self.weighted:
            raise InputError("influence is not built for a weighted fit. Fit without weighted=.")
        covs = self._parameters.covs[0]
        with one_blas_thread():
            return influence_table(self.model, self._likelihood, covs, self.correlated, by, refits)

    def variance_parameters(self, level: float = 0.95, *, method: str = "auto") -> pd.DataFrame:
        """Return the variances and correlations, with standard errors and intervals.

        Parameters
        ----------
        level : float
        method : {"auto", "transformed", "profile", "wald"}
            ``"wald"`` gives the paper's symmetric intervals, which can leave the parameter's range.
            ``"transformed"`` forms them for log variances and Fisher's z. ``"profile"`` inverts the
            likelihood-ratio test. ``"auto"`` is transformed where the standard error on that scale
            is under 0.5, and profile elsewhere, as on the boundary.

        Returns
        -------
        pandas.DataFrame
            Indexed by parameter. ``rho_u`` is missing if a domain variance is zero.
        """
        check_level(level)
        check_choice("method", method, INTERVAL_METHODS)
        labels = variance_labels(self.model).index
        table = np.zeros((len(labels), 4))
        with one_blas_thread():
            for rows, part in self._variance_parts:
                table[rows] = np.c_[part.theta, part.std_error, part.limits(level, method)]
        return pd.DataFrame(table, labels, ["estimate", "std_error", "lower", "upper"])

    def profile(self, parameter: str, values: Any = None) -> pd.DataFrame:
        """Return the profile log-likelihood of one variance parameter.

        Parameters
        ----------
        parameter : str
            A row label of `variance_parameters`, such as ``"rho_u"`` or ``"var_u[food]"``.
        values : array-like, optional
            Where to evaluate it. The default spans the 99.9% profile interval.

        Returns
        -------
        pandas.DataFrame
            The columns ``value`` and ``loglik``.
        """
        labels = variance_labels(self.model).index
        free = {
            labels[row]: (part.profile, index)
            for rows, part in self._variance_parts
            for index, row in enumerate(rows)
        }
        if parameter not in free:
            raise InputError(f"{parameter!r} is not estimated. {suggestion(str(parameter), free)}")
        profile, index = free[parameter]
        with one_blas_thread():
            if values is None:
                values = np.linspace(*profile.interval(index, ndtri(0.9995) ** 2), 31)
            values = np.atleast_1d(np.asarray(values, dtype=float))
            inside = np.abs(values) <= 1 if parameter.startswith("rho") else values >= 0
            if not inside.all() or (parameter.startswith("var_e") and not values.all()):
                raise InputError(f"Some values lie outside the range of {parameter}. Remove them.")
            rise = np.array([profile.deviance(index, value) for value in values]) - profile.least
        return pd.DataFrame({"value": values, "loglik": self.loglik - rise / 2})

    def correlation_test(self) -> pd.DataFrame:
        """Test by likelihood ratio whether the correlations are zero, together and one by one.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``p_value``, indexed by hypothesis. The chi-squared reference
            is approximate, and conservative if a domain variance is near zero.
        """
        if not self.correlated:
            raise InputError("This fit has no correlations. Fit two responses with bk.fit_reml.")
        profile, terms = self._variance_parts[0][1].profile, variance_labels(self.model)["term"]
        places = np.flatnonzero(terms.str.startswith("rho")).tolist()
        with one_blas_thread():
            apart = fit_apart(self._likelihood).deviance[0]
            singly = [min(apart, profile.deviance(index, 0.0)) for index in places]
        statistic = np.maximum(np.array([apart, *singly]) + 2 * self.loglik, 0)
        names, df = list(terms.iloc[places]), [len(places), *[1] * len(places)]
        hypotheses = [f"{name} = 0" for name in [" = ".join(names), *names]]
        return pd.DataFrame(
            {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)},
            index=pd.Index(hypotheses, name="hypothesis"),
        )

    @cached_property
    def _variance_parts(self) -> list[tuple[Any, VarianceInference]]:
        """Pair the rows of the variance table with the likelihood that determines them."""
        covs, rows = self._parameters.covs[0], np.arange(len(variance_labels(self.model)))
        if self.correlated:
            return [(rows, VarianceInference(self._likelihood, covs))]
        by_response = rows[~is_correlation(*covs.shape[:2])].reshape(len(covs), -1).T
        return [
            (
                of_response,
                VarianceInference(self._likelihood.response(k), covs[:, k, k, None, None]),
            )
            for k, of_response in enumerate(by_response)
        ]

    def _predict(self, problem: Problem, benchmark: Benchmark) -> Prediction:
        if problem.options.mse == "analytic":
            return self._predict_analytic(problem, benchmark)
        if not problem.options.bootstrap:
            return predict_plug_in(problem, benchmark)
        return predict_bootstrap(problem, self._true_model, benchmark)

    @property
    def _beyond_analytic(self) -> str:
        refused = {"an ML fit": not self.reml, "a weighted fit": self.weighted}
        refused["another law"] = bool(self._estimator.replacements)
        return next(filter(refused.__getitem__, refused), "")

    def _predict_analytic(self, problem: Problem, benchmark: Benchmark) -> Prediction:
        covs, level = self._parameters.covs, problem.options.level
        parts = analytic_parts(problem, covs[0], self._likelihood.beta_cov(covs), self.correlated)
        quick = replace(problem, options=replace(problem.options, level=None))
        found, rmse = predict_plug_in(quick, benchmark), np.sqrt(parts.mse)
        limits = np.array(normal_limits(found.estimate, rmse, level or np.nan))
        return found._replace(uncertainty="analytic", rmse=rmse, limits=limits, parts=list(parts))


def fit_reml(model: Model, *, correlated: bool = True, weighted: Weighted = False) -> LikelihoodFit:
    """Fit the model by restricted maximum likelihood.

    Safeguarded Newton steps climb from several starts, on sufficient statistics. They can reach a
    singular covariance of the domain effects, which ``on_boundary`` then reports.

    Parameters
    ----------
    model : Model
    correlated : bool
        False fixes every correlation at zero.
    weighted : bool or "unscaled"
        Let the model's design weights enter the coefficients and the prediction: the pseudo-EBP.
        True scales them within each domain, so that a domain counts for its sample's precision.
        ``"unscaled"`` leaves them as given, as R's emdi does.

    Returns
    -------
    LikelihoodFit

    Examples
    --------
    >>> import bnerkit as bk
    >>> model = bk.datasets.spain().model()
    >>> bk.fit_reml(model).converged
    True
    """
    return _fit(model, reml=True, correlated=correlated, weighted=weighted)


def fit_ml(model: Model, *, correlated: bool = True, weighted: Weighted = False) -> LikelihoodFit:
    """Fit the model by maximum likelihood, so that different formulas can be compared.

    Parameters
    ----------
    model : Model
    correlated : bool
        False fixes every correlation at zero.
    weighted : bool or "unscaled"
        As in `fit_reml`.

    Returns
    -------
    LikelihoodFit
    """
    return _fit(model, reml=False, correlated=correlated, weighted=weighted)


def _fit(model: Model, *, reml: bool, correlated: bool, weighted: Weighted) -> LikelihoodFit:
    with one_blas_thread():
        estimator = Estimator.of(model, weighted, reml=reml, correlated=correlated)
        optimum = (fit_from_many_starts if correlated else fit_apart)(estimator.likelihood)
        return LikelihoodFit(model, estimator, optimum)
