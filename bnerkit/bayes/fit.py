"""`fit_bayes` and `BayesFit`: posterior draws, and what can be asked of them."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..census.population import Population
from ..errors import (
    InputError,
    check_choice,
    check_count,
    counted,
)
from ..fits.fit import Fit
from ..indicators.indicator import Indicators
from ..predict.problem import Problem
from ..results.estimates import Estimates
from ..running import Seed, entropy, one_blas_thread, stream, wants_progress
from ..survey.model import Model, check_model, refuse_options
from ..survey.parameters import variance_labels, zero_labels
from ..uncertainty.benchmarks.benchmark import Benchmark
from ..uncertainty.estimator import Estimator
from ..uncertainty.prediction import Prediction
from .diagnostics import Health, convergence, convergence_by_variable, posterior_table
from .draws import LEAST_DRAWS, Draws, RunLength
from .estimates import BayesEstimates, draw_posterior, summarise_draws
from .groups import GroupMaker
from .inference import GivenEffects, inference_from, warn_of_discarded_effects
from .priors import Priors, resolve_priors
from .reading import read_draws, warn_of_another_likelihood
from .sensitivity import checked_alternatives, movements
from .target import bayes_estimator, build_target


class BayesFit(Fit[BayesEstimates]):
    """The result of `fit_bayes`. Estimates are posterior means, and standard errors posterior sds.

    Attributes
    ----------
    priors : Priors or None
        None if the draws came through `from_idata`.
    seed : int
        Passing it as ``rng`` repeats the fit.
    converged : bool
        Whether every R-hat is under 1.01, every bulk ESS is at least 100 for each chain, and no
        transition diverged. Sampled effects are judged too.
    divergences : int

    See Also
    --------
    Fit : The attributes that all fits share.
    """

    _title, _method = "Bayesian fit", "bayes"
    _has_posterior = True

    def __init__(
        self,
        model: Model,
        estimator: Estimator,
        draws: Draws,
        *,
        priors: Priors | None,
        seed: int,
        notes: Sequence[str] = (),
    ) -> None:
        self.priors, self.seed, self._draws = priors, seed, draws
        self._values = np.concatenate([draws.beta, draws.variances()], axis=-1)
        self._r_hat, self._ess = result = convergence(self._values)
        effects = [] if draws.effects is None else [draws.effects.values]
        found = [
            result,
            *convergence_by_variable([*effects, *draws.extras.values()]),
        ]
        self._health = Health.of(draws.shape, found, draws.sample_stats)
        self.divergences, faults = self._health.divergences, self._health.faults
        inference = inference_from(draws, estimator)
        beta_se = np.std(inference.parameters.beta, axis=0, ddof=1)
        super().__init__(model, estimator, inference, beta_se=beta_se, converged=not faults)
        self.notes += notes
        if "scale" in draws.extras:
            self._set_scales(draws.extras["scale"].mean((0, 1)))
        self._health.warn(self.notes)

    @classmethod
    def from_idata(
        cls,
        model: Model,
        idata: Any,
        *,
        rng: Seed = None,
        effects: str = "redraw",
        weighted: bool | None = None,
    ) -> BayesFit:
        """Make a fit from draws that were saved, or sampled from a PyMC model of your own.

        Given its domain's effect, each unit must still be normal, as ``model`` has it. For any
        other law, use `fit_pymc`.

        Parameters
        ----------
        model : Model
            The model, with the survey, that was sampled.
        idata : arviz.InferenceData or xarray.DataTree
            Its posterior has the variables and dimensions of `idata`.
        rng : int or numpy.random.Generator, optional
        effects : {"redraw", "sampled"}
            ``"redraw"`` draws independent normal domain effects afresh, given the survey.
            ``"sampled"`` uses the posterior's own ``u``, whatever its prior. That must cover the
            survey's domains, and may cover others. ``sigma_u`` and ``rho_u`` are then optional:
            where they are missing, the spread of ``u`` over the survey's domains stands for them.
        weighted : bool, optional
            Whether the draws are of a pseudo-posterior. The `idata` of a weighted fit records that;
            say True for your own draws from ``pymc_model(..., weighted=True)``.

        Returns
        -------
        BayesFit

        Warns
        -----
        DataWarning
            If ``"redraw"`` discards draws of ``u`` that are plainly not the model's own. Also if
            the posterior has variables that would be ignored, or does not fit the survey as the
            normal model's would.

        Notes
        -----
        ``"redraw"`` needs ``beta``, ``sigma_u``, ``rho_u``, ``sigma_e`` and ``rho_e``. With
        ``"sampled"``:

        - Domains are matched by label, in any order. `idata` has all of yours, and `random_effects`
          the survey's. `converged` judges every effect too.
        - The *spread* of a draw is the mean of u u' over the survey's domains. It stands for a
          ``sigma_u`` or ``rho_u`` that is missing or has other dimensions. Otherwise the fit
          reports yours, whatever it means in your model.
        - A population domain without draws gets a fresh normal effect, with a warning. Its
          covariance comes from ``sigma_u`` and ``rho_u`` if ``sigma_u`` is within a factor of 1.25
          of the spread's standard deviation. If not, it is some other scale, such as a t
          distribution's, and the spread is used.
        - ``log_likelihood="unit"`` conditions on the effect, so ``loo`` is less stable in very
          small samples. ``"domain"`` and ``algorithm="paper"`` rest on normal effects, and are
          refused.
        """
        check_model(model)
        check_choice("effects", effects, ["redraw", "sampled"])
        if effects == "sampled":
            refuse_options(model, 'effects="sampled"', 'Use "redraw".')
        draws = read_draws(idata, model, with_effects=effects == "sampled")
        if weighted is None:
            weighted = bool(idata.posterior.attrs.get("weighted", False))
        estimator = bayes_estimator(model, weighted)
        if weighted and effects == "sampled":
            raise InputError('effects="sampled" is not built for weighted=True. Use "redraw".')
        fit = cls(model, estimator, draws, priors=None, seed=entropy(rng))
        warn_of_another_likelihood(idata, draws, model, weighted, fit.notes)
        if effects == "redraw":
            warn_of_discarded_effects(idata, draws, model, estimator, fit.notes)
        return fit

    def _facts(self) -> dict[str, str]:
        priors = resolve_priors(self.priors, self.model).facts if self.priors else {}
        facts = self._health.facts
        if self._draws.effects is not None:
            facts["Effects"] = (
                f"as sampled, for {counted(len(self._draws.effects.labels), 'domain')}"
            )
        return facts | {f"Prior of {name}": text for name, text in priors.items()}

    def _identity(self) -> dict[str, Any]:
        # A sampler magnifies any difference in rounding, so its settings stand for its draws.
        sampled = {"priors": self.priors, "seed": self.seed, "draws": self._draws.shape}
        return sampled if self.priors else super()._identity()

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``InferenceData`` under ArviZ 0.23, a ``DataTree`` under ArviZ 1.

        The posterior holds ``beta``, ``sigma_u``, ``sigma_e``, ``u`` and, for two responses,
        ``rho_u`` and ``rho_e``. Clusters add ``sigma_cluster``, ``rho_cluster`` and their effects
        ``v``. Sampled effects come back as they were given. ``variance="domain"`` adds ``scale``,
        ``sigma_scale`` and ``rho_scale``, and ``zeros=True`` the variables named ``zeros_...``.
        """
        return self.to_arviz()

    def to_arviz(
        self,
        *,
        log_likelihood: str | None = None,
        posterior_predictive: bool = False,
        prior_predictive: bool = False,
        thin: int = 1,
    ) -> Any:
        """Return a new `idata` with further groups. They are large, so each is made on request.

        Parameters
        ----------
        log_likelihood : {"unit", "domain"}, optional
            What ``arviz.loo`` and ``arviz.compare`` should leave out. The domain effect is
            integrated out and the transformation's Jacobian is included. With sampled effects,
            ``"unit"`` conditions on the effect instead, and ``"domain"`` is refused.
        posterior_predictive : bool
            Redraw the survey's units, in their own domains. Like ``observed_data``, the variables
            are ``y_<response>``, on the transformed scale.
        prior_predictive : bool
            Add the groups ``prior`` and ``prior_predictive``, as one chain.
        thin : int
            Keep every ``thin``-th draw, in all groups.
        """
        if log_likelihood is not None:
            check_choice("log_likelihood", log_likelihood, ["unit", "domain"])
        check_count("thin", thin, 1)
        if log_likelihood or posterior_predictive or prior_predictive:
            what, remedy = "A log-likelihood or predictive group", "Use estimates.check()."
            refuse_options(self.model, what, remedy)
        priors = resolve_priors(self._known_priors(), self.model) if prior_predictive else None
        maker = GroupMaker(self.model, self._draws.thinned(thin), self.seed, self._estimator)
        with one_blas_thread():
            return maker.idata(log_likelihood, posterior_predictive, priors)

    def prior_sensitivity(
        self,
        population: Population,
        alternatives: Mapping[str, Priors] | None = None,
        *,
        indicators: Indicators = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit under other priors, and show how far the estimates move.

        Parameters
        ----------
        population : Population
        alternatives : mapping from name to Priors, optional
            By default: flat coefficients, narrow and wide priors for the standard deviations, and
            LKJ concentrations of 0.5 and 4, each in place of that part of the fit's own priors.
        indicators, rng, progress
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            Indexed by priors and indicator. ``mean_shift`` and ``max_shift`` summarise the absolute
            change over domains, and the ``_sd`` columns give it in posterior standard deviations.
            Then come the domain ``most_moved``, the mean ``width_ratio`` of the intervals, and
            whether the refit ``converged``. The first rows refit the same priors, so they show how
            much of a shift is Monte Carlo error.
        """
        priors, seed, (chains, draws) = self._known_priors(), entropy(rng), self._draws.shape
        alternatives = checked_alternatives(alternatives, priors, self.model)
        # One seed for all the predictions, so that the noise of drawing the population cancels.
        options: dict[str, Any] = {"indicators": indicators, "rng": seed, "progress": False}

        def estimates_under(other: Priors, run: int) -> Estimates:
            length, run_seed = RunLength(draws, 1000, chains), entropy(stream(seed, 15, run))
            fit = sample_fit(self.model, other, bool(self.weighted), length, run_seed, False)
            for replacement in self._estimator.replacements:
                fit = fit.with_law(replacement.change)
            return fit.predict(population, **options)

        return movements(
            self.predict(population, **options), estimates_under, alternatives, progress
        )

    def _known_priors(self) -> Priors:
        if self.priors is None:
            raise InputError("A fit made by from_idata has no record of priors. Use bk.fit_bayes.")
        return self.priors

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients' posterior means, sds, central intervals, R-hat and bulk ESS.

        Parameters
        ----------
        level : float
        """
        return self._table(slice(len(self.beta)), self.model.terms, level)

    def variance_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the variances and correlations, with the columns of `coefficients`.

        Parameters
        ----------
        level : float

        Returns
        -------
        pandas.DataFrame
            A correlation that is fixed at zero has no R-hat or ESS.
        """
        labels = variance_labels(self.model).index
        return self._table(slice(len(self.beta), None), labels, level)

    def _table(self, which: slice, index: pd.Index, level: float) -> pd.DataFrame:
        return posterior_table(
            self._values[..., which], self._r_hat[which], self._ess[which], index, level
        )

    def _zero_table(self, level: float) -> pd.DataFrame:
        extras, labels = self._draws.extras, zero_labels(self.model)
        spreads = [values for name, values in extras.items() if name.startswith("zeros_sigma")]
        is_variance = ~labels.isin(zero_labels(self.model, with_variances=False))
        values = np.empty((*self._draws.shape, len(labels)))
        values[..., ~is_variance] = extras["zeros_beta"]
        values[..., is_variance] = np.stack(spreads, axis=-1).reshape(*self._draws.shape, -1) ** 2
        return posterior_table(values, *convergence(values), labels, level)

    def _predict(self, problem: Problem, benchmark: Benchmark) -> Prediction:
        for effects in self._inference.parts(GivenEffects):
            if problem.options.algorithm == "paper":
                raise InputError(
                    'algorithm="paper" gives each unit a normal effect of its own, so it cannot '
                    'use effects="sampled". Predict with "auto" or "simulate".'
                )
            effects.warn_of_fresh_effects(problem.census, problem.notes)
        inference = self._estimator.weighting.for_draws(self._inference, stream(problem.seed, 4))
        draws = draw_posterior(replace(problem, inference=inference))
        return summarise_draws(problem, draws, benchmark)

    def _estimates(self, problem: Problem, estimates: Estimates) -> BayesEstimates:
        return BayesEstimates(estimates, self._draws.shape, problem)


def sample_fit(
    model: Model, priors: Priors | None, weighted: bool, length: RunLength, seed: int, talk: bool
) -> BayesFit:
    """Sample the posterior; ``talk`` shows the priors and the progress."""
    arrays, estimator = resolve_priors(priors, model), bayes_estimator(model, weighted)
    if talk:
        print(arrays.summary, file=sys.stderr, flush=True)
    # The samplers take seconds to import, so the arguments are checked first.
    from .sampling.posterior import sample_posterior

    notes: list[str] = []
    with one_blas_thread():
        target = build_target(estimator, arrays)
    sample = sample_posterior(model, target, length, seed, talk, notes)
    with one_blas_thread():
        return BayesFit(model, estimator, sample, priors=priors or Priors(), seed=seed, notes=notes)


def fit_bayes(
    model: Model,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    priors: Priors | None = None,
    weighted: bool = False,
    rng: Seed = None,
    progress: bool | None = None,
) -> BayesFit:
    """Draw from the posterior of the model that `pymc_model` states, by nutpie's NUTS.

    For the paper's model it does not run PyMC. It samples a compiled density of the standard
    deviations and correlations, with the domain effects and the coefficients integrated out. Those
    are then drawn exactly, so the cost does not grow with the sample size. The very first call
    compiles that density, which is kept on disk for every model. Clusters and missing halves
    share a second one. PyMC builds scales by domain and the chance of a zero, and compiles each
    shape of those once in a process.

    Parameters
    ----------
    model : Model
    draws, tune : int
        The draws to keep from each chain, and the tuning steps before them.
    chains : int
    priors : Priors, optional
        ``bk.Priors().describe(model)`` shows the defaults.
    weighted : bool
        Sample the pseudo-posterior, whose likelihood has weighted means and effective sample sizes,
        and predict as a weighted `fit_reml` does.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to show the priors and the progress on standard error. By default they show in a
        terminal or a notebook.

    Returns
    -------
    BayesFit

    Warns
    -----
    SamplingWarning
        On a high R-hat, a low effective sample size or divergences. Also if the compiled sampler
        does not work with the installed libraries, and a slower one takes its place.

    Examples
    --------
    >>> import bnerkit as bk
    >>> fit = bk.fit_bayes(bk.datasets.spain().model(), rng=1)
    >>> fit.converged
    True
    """
    check_count("draws", draws, LEAST_DRAWS)
    check_count("tune", tune, 10)
    check_count("chains", chains, 1)
    size = RunLength(draws=draws, tune=tune, chains=chains)
    return sample_fit(model, priors, weighted, size, entropy(rng), wants_progress(progress))
