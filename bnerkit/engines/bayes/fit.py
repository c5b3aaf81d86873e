"""`fit_bayes` and its result."""

from __future__ import annotations

import sys
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.matrices import Array
from ...data.census import Groups
from ...data.model import Model
from ...data.population import Population
from ...errors import SamplingWarning, check_count, check_level, counted, warn
from ...predict.indicators import Indicators
from ...predict.job import MOST_UNITS, prepare_job
from ...predict.posterior import predict_posterior
from ...running import Seed, entropy, one_blas_thread, stream, wants_progress
from ..fit import Fit, variance_labels
from .diagnostics import convergence
from .draws import SAMPLE, Draws, by_chain, dataset, effect_laws
from .estimates import BayesEstimates
from .priors import Priors
from .resolved import resolve_priors

_MOST_R_HAT, _LEAST_ESS_PER_CHAIN = 1.01, 100


class BayesFit(Fit):
    """The result of `fit_bayes`. Estimates are posterior means, and standard errors posterior sds.

    Attributes
    ----------
    priors : Priors
    seed : int
        Passing it as ``rng`` repeats the fit.
    converged : bool
        Whether every R-hat is under 1.01, every bulk ESS is at least 100 for each chain, and no
        transition diverged.
    divergences : int

    See Also
    --------
    Fit : The attributes that all fits share.
    """

    _title = "Bayesian fit"

    def __init__(self, model: Model, draws: Draws, *, priors: Priors, seed: int) -> None:
        self.priors, self.seed, self._draws = priors, seed, draws
        self._batch = draws.parameters()
        self._values = np.concatenate([draws.beta, draws.variances()], axis=-1)
        self._r_hat, self._ess = convergence(self._values)
        self.divergences = int(np.sum(draws.sample_stats.get("diverging", 0)))
        faults = self._faults()
        laws = effect_laws(model._survey.stats, self._batch)
        super().__init__(
            model,
            self._batch.mean(),
            beta_se=np.std(self._batch.beta, axis=0, ddof=1),
            effects=np.sum([law.mean.sum(0) for _, law in laws], axis=0) / len(self._batch),
            converged=not faults,
        )
        if faults:
            warn(
                f"The posterior draws may be unreliable: {'; '.join(faults)}. Raise draws and "
                "tune; if that does not help, use a simpler model or more informative priors.",
                SamplingWarning,
                self.notes,
            )

    def _faults(self) -> list[str]:
        r_hat, ess = np.nanmax(self._r_hat), np.nanmin(self._ess)
        least = _LEAST_ESS_PER_CHAIN * self._draws.shape[0]
        checks = {
            f"R-hat reaches {r_hat:.3f} (wanted under {_MOST_R_HAT})": r_hat < _MOST_R_HAT,
            f"the bulk ESS falls to {ess:.0f} (wanted {least})": ess >= least,
            f"{counted(self.divergences, 'transition')} diverged": not self.divergences,
        }
        return [fault for fault, passed in checks.items() if not passed]

    def _facts(self) -> dict[str, str]:
        chains, draws = self._draws.shape
        return {
            "Sample": f"{counted(chains, 'chain')} of {draws:,} draws",
            "Converged": (
                f"{'yes' if self.converged else 'no'}: R-hat up to {np.nanmax(self._r_hat):.3f}, "
                f"bulk ESS from {np.nanmin(self._ess):,.0f}, {self.divergences:,} divergent"
            ),
        }

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``InferenceData`` under ArviZ 0.23, a ``DataTree`` under ArviZ 1.

        The posterior holds ``beta``, ``sigma_u``, ``sigma_e``, ``u`` and, for two responses,
        ``rho_u`` and ``rho_e``.
        """
        from .libraries import bundle

        stats, random = self.model._survey.stats, stream(self.seed, 12)
        laws = effect_laws(stats, self._batch)
        effects = np.concatenate(
            [law.draw(random.standard_normal(law.mean.shape)) for _, law in laws]
        )
        statistics = {name: (SAMPLE, v.copy()) for name, v in self._draws.sample_stats.items()}
        return bundle(
            {
                "posterior": self._draws.labelled(self.model, effects),
                "sample_stats": dataset(statistics, self.model),
            }
        )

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
        labels = variance_labels(self.model.responses).index
        return self._table(slice(len(self.beta), None), labels, level)

    def _table(self, which: slice, index: pd.Index, level: float) -> pd.DataFrame:
        check_level(level)
        values: Array = np.concatenate(self._values[..., which])
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {
            "estimate": values.mean(0),
            "std_error": values.std(0, ddof=1),
            "lower": lower,
            "upper": upper,
            "r_hat": self._r_hat[which],
            "ess": self._ess[which],
        }
        return pd.DataFrame(columns, index)

    def predict(
        self,
        population: Population,
        *,
        indicators: Indicators = None,
        groups: Groups = None,
        level: float = 0.95,
        algorithm: str = "auto",
        draws: int = 200,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        max_units: float = MOST_UNITS,
    ) -> BayesEstimates:
        """Return the posterior of each indicator in each domain.

        Each posterior draw of the parameters gives one draw of the population. Sampled units enter
        with their observed values, if the population is linked. A domain without a sample gets a
        fresh effect from the model.

        Parameters
        ----------
        population, indicators, groups, level, algorithm, rng, n_jobs, progress, max_units
            As in `LikelihoodFit.predict`.
        draws : int
            Not used: the fit's posterior draws set the number. It is accepted so that one call
            serves every kind of fit.

        Returns
        -------
        BayesEstimates
        """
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
            table, values = predict_posterior(job, self._batch)
        return BayesEstimates(table, by_chain(values, self._draws.shape), job=job, fit=self)


def fit_bayes(
    model: Model,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    priors: Priors | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> BayesFit:
    """Draw from the posterior, with PyMC and nutpie.

    NUTS samples the standard deviations and correlations, with the domain effects and the
    coefficients integrated out. Those are then drawn exactly, so the cost does not grow with the
    sample size. The first call in a process compiles the sampler, which then serves every model.

    Parameters
    ----------
    model : Model
    draws, tune : int
        The draws to keep from each chain, and the tuning steps before them.
    chains : int
    priors : Priors, optional
        ``bk.Priors().describe(model)`` shows the defaults.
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
        On a high R-hat, a low effective sample size or divergences.

    Examples
    --------
    >>> import bnerkit as bk
    >>> fit = bk.fit_bayes(bk.datasets.spain().model(), rng=1)
    >>> fit.converged
    True
    """
    check_count("draws", draws, 10)
    check_count("tune", tune, 10)
    check_count("chains", chains, 1)
    seed, resolved, talk = entropy(rng), resolve_priors(priors, model), wants_progress(progress)
    if talk:
        print(resolved.summary, file=sys.stderr, flush=True)
    from .sampling import sample_posterior

    stats = model._survey.stats
    sample = sample_posterior(
        stats, resolved, draws=draws, tune=tune, chains=chains, seed=seed, talk=talk
    )
    with one_blas_thread():
        return BayesFit(model, sample, priors=priors or Priors(), seed=seed)
