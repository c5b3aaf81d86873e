"""`fit_bayes`."""

from __future__ import annotations

from ...data.model import Model
from ...errors import check_count
from ...running import Seed, entropy, wants_progress
from .draws import LEAST_DRAWS, RunLength
from .priors import Priors
from .result import BayesFit, sample_fit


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
    """Draw from the posterior, with PyMC and nutpie.

    NUTS samples the standard deviations and correlations, with the domain effects and the
    coefficients integrated out. Those are then drawn exactly, so the cost does not grow with the
    sample size. The very first call compiles the sampler, which is kept on disk for every model.

    With clusters, zeros, scales by domain or missing halves, NUTS samples the coefficients too, and
    each shape of model is compiled once.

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
        does not work with the installed libraries, and PyMC's slower NUTS takes its place.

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
