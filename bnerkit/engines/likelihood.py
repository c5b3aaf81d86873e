"""Fits by restricted and by full maximum likelihood."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from ..core.laws import conditional_law
from ..core.likelihood import evaluate
from ..core.optimiser import Optimum, fit_from_many_starts, join_responses
from ..core.profile import is_correlation
from ..core.statistics import Statistics
from ..data.groups import Groups
from ..data.model import Model
from ..data.population import Population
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
from ..predict.estimates import Estimates
from ..predict.indicators import Indicators
from ..predict.job import MOST_UNITS, prepare_job
from ..running import Seed, one_blas_thread
from .ebp import predict_bootstrap, predict_plug_in
from .fit import Fit, check_model, variance_labels
from .variance import METHODS, VarianceInference

_FAINT = 0.01  # about the weight that a domain's own sample then gets


class LikelihoodFit(Fit):
    """The result of `fit_reml`, `fit_ml` or `fit_univariate`.

    Attributes
    ----------
    loglik : float
        The (restricted) log-likelihood of the transformed responses, in nlme's convention.
    on_boundary : bool
        Whether the maximum is at a singular ``cov_u``. That is a valid fit, not a failure.
    aic, bic : float
        As nlme computes them. Compare REML fits only if their formulas and transformations agree.
    reml, correlated : bool

    See Also
    --------
    Fit : The attributes that all fits share.
    """

    _method = "ebp"

    def __init__(self, model: Model, optimum: Optimum, *, reml: bool, correlated: bool) -> None:
        stats, parameters = model._survey.stats, optimum.parameters
        at = evaluate(stats, parameters.cov_u, parameters.cov_e, reml=reml)
        super().__init__(
            model,
            parameters,
            beta_se=np.sqrt(np.diag(at.beta_cov[0])),
            effects=conditional_law(stats, parameters).mean[0],
            converged=optimum.converged[0],
        )
        self.reml, self.correlated = reml, correlated and len(model.responses) == 2
        self.loglik, self.on_boundary = -float(at.deviance[0]) / 2, bool(optimum.on_boundary[0])
        count = len(self.beta) + 2 * len(model.responses) + 2 * self.correlated
        observations = model._survey.y.size - reml * len(self.beta)
        self.aic = 2 * count - 2 * self.loglik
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
        responses = np.array(self.model.responses)
        ratios = np.diag(self.cov_u) / np.diag(self.cov_e) * self.model.sizes.mean()
        if not ratios.all():
            return f"the domain variance is zero for {listing(responses[ratios == 0])}"
        cause = f"the domain effects have correlation {np.sign(self.cov_u.iloc[0, -1]):+.0f}"
        if (faint := ratios < _FAINT).any():
            cause += f", though their variance is nearly zero for {listing(responses[faint])}"
        return cause

    @property
    def _title(self) -> str:  # type: ignore[override]
        uncorrelated = len(self.model.responses) == 2 and not self.correlated
        return f"{'REML' if self.reml else 'ML'} fit" + ", correlations fixed at 0" * uncorrelated

    def _facts(self) -> dict[str, str]:
        return {
            "Log-likelihood": f"{self.loglik:.3f}  (AIC {self.aic:.1f}, BIC {self.bic:.1f})",
            "Converged": "yes" if self.converged else "no",
            "On the boundary": "yes" if self.on_boundary else "no",
        }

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
        check_choice("method", method, METHODS)
        labels = variance_labels(self.model.responses).index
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
        labels = variance_labels(self.model.responses).index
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
        profile = self._variance_parts[0][1].profile
        with one_blas_thread():
            apart = fit_apart(self.model._survey.stats, reml=self.reml).deviance[0]
            singly = [min(apart, profile.deviance(index, 0.0)) for index in (2, 5)]
        statistic, df = np.maximum(np.array([apart, *singly]) + 2 * self.loglik, 0), [2, 1, 1]
        return pd.DataFrame(
            {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)},
            index=pd.Index(["rho_u = rho_e = 0", "rho_u = 0", "rho_e = 0"], name="hypothesis"),
        )

    @cached_property
    def _variance_parts(self) -> list[tuple[Any, VarianceInference]]:
        """Pair the rows of the variance table with the likelihood that determines them."""
        stats, parameters = self.model._survey.stats, self._parameters
        rows = np.arange(len(variance_labels(self.model.responses)))
        pieces = [(rows, stats, parameters)]
        if not self.correlated:
            by_response = rows[~is_correlation(len(rows))].reshape(2, -1).T
            pieces = [
                (own, stats.response(k), parameters.response(k, stats.regressors.owner))
                for k, own in enumerate(by_response)
            ]
        return [
            (own, VarianceInference(part, at.cov_u[0], at.cov_e[0], reml=self.reml))
            for own, part, at in pieces
        ]

    def predict(
        self,
        population: Population,
        *,
        indicators: Indicators = None,
        groups: Groups = None,
        level: float | None = 0.95,
        algorithm: str = "auto",
        draws: int = 200,
        bootstrap: int = 400,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        max_units: float = MOST_UNITS,
    ) -> Estimates:
        """Return the empirical best predictor of each indicator in each domain.

        Sampled units enter with their observed values, if the population is linked. A domain
        without a sample gets a fresh effect from the model.

        Parameters
        ----------
        population : Population
        indicators : list of str or Indicator, optional
            The default is each mean and, for two responses that are never negative,
            ``"mean_of_ratios"`` (A_d) and ``"ratio_of_means"`` (R_d).
        groups : str or mapping, optional
            Estimate for groups of domains instead: a population column, a mapping from domain to
            group, or ``"all"`` for the whole population.
        level : float or None
            The level of the intervals. None skips them, which makes plug-in prediction faster.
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
            Processes for the bootstrap; -1 uses every core.
        progress : bool, optional
            By default a bar shows for long work in a terminal or a notebook.
        max_units : float
            A job that would simulate more units than this is refused at once, with its cost.

        Returns
        -------
        Estimates
        """
        check_count("bootstrap", bootstrap, 0)
        with one_blas_thread():
            job = prepare_job(
                self.model,
                self._parameters,
                population,
                indicators=indicators,
                groups=groups,
                level=level,
                algorithm=algorithm,
                draws=draws,
                rng=rng,
                n_jobs=n_jobs,
                progress=progress,
                max_units=max_units,
            )
            if bootstrap:
                return predict_bootstrap(self, job, bootstrap)
            return predict_plug_in(self, job)


def fit_apart(stats: Statistics, *, reml: bool) -> Optimum:
    """Fit each response alone, from many starts."""
    responses = range(stats.regressors.responses)
    return join_responses([fit_from_many_starts(stats.response(k), reml=reml) for k in responses])


def fit_reml(model: Model, *, correlated: bool = True) -> LikelihoodFit:
    """Fit the model by restricted maximum likelihood.

    Safeguarded Newton steps climb from several starts, on sufficient statistics. They can reach a
    singular covariance of the domain effects, which ``on_boundary`` then reports.

    Parameters
    ----------
    model : Model
    correlated : bool
        False fixes both correlations at zero.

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
    return _fit(model, reml=True, correlated=correlated)


def fit_ml(model: Model, *, correlated: bool = True) -> LikelihoodFit:
    """Fit the model by maximum likelihood, so that different formulas can be compared.

    Parameters
    ----------
    model : Model
    correlated : bool
        False fixes both correlations at zero.

    Returns
    -------
    LikelihoodFit
    """
    return _fit(model, reml=False, correlated=correlated)


def _fit(model: Model, *, reml: bool, correlated: bool) -> LikelihoodFit:
    check_model(model)
    with one_blas_thread():
        optimum = (fit_from_many_starts if correlated else fit_apart)(
            model._survey.stats, reml=reml
        )
        return LikelihoodFit(model, optimum, reml=reml, correlated=correlated)
