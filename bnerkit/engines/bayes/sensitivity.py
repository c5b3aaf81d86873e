"""How far the estimates move under other priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.model import Model
from ...data.population import Population
from ...errors import InputError
from ...predict.estimates import Estimates
from ...predict.indicators import Indicators
from ...running import progress_bar, stream
from .fit import fit_bayes
from .priors import LKJ, HalfT, Priors
from .resolved import residual_spread, resolve_priors
from .result import BayesFit

_SAME = "same priors, new draws"


def prior_sensitivity(
    fit: BayesFit,
    population: Population,
    alternatives: Mapping[str, Priors] | None,
    indicators: Indicators,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    """Make the table of `BayesFit.prior_sensitivity`."""
    model, priors = fit.model, fit._known_priors()
    if alternatives is None:
        alternatives = reasonable_alternatives(priors, model)
    if not isinstance(alternatives, Mapping) or _SAME in alternatives:
        raise InputError(
            f'alternatives must name each set of priors, as in {{"tight": bk.Priors(...)}}, by any '
            f"name but {_SAME!r}."
        )
    for other in alternatives.values():
        resolve_priors(other, model)

    # One seed for all the predictions, so that the noise of drawing the population cancels.
    options: dict[str, Any] = {"indicators": indicators, "rng": seed, "progress": False}
    base, (chains, draws) = fit.predict(population, **options), fit._draws.shape
    tables: dict[str, pd.DataFrame] = {}
    with progress_bar("Refitting", len(alternatives) + 1, progress) as advance:
        for name, other in {_SAME: priors, **alternatives}.items():
            random = stream(seed, 15, len(tables))
            refit = fit_bayes(
                model, draws=draws, chains=chains, priors=other, rng=random, progress=False
            )
            table = _movement(base, refit.predict(population, **options))
            tables[name] = table.assign(converged=refit.converged)
            advance()
    return pd.concat(tables, names=["priors", "indicator"])


def reasonable_alternatives(priors: Priors, model: Model) -> dict[str, Priors]:
    """Vary one part of the priors at a time. A correlation fixed at zero stays fixed."""
    spreads = dict(zip(model.responses, residual_spread(model._survey.stats), strict=True))
    narrow = {name: HalfT(spread / 2, np.inf) for name, spread in spreads.items()}
    wide = {name: HalfT(5 * spread, 1) for name, spread in spreads.items()}
    alternatives = {
        "flat coefficients": replace(priors, beta="flat"),
        "narrow half-normal sigma_u": replace(priors, sigma_u=narrow),
        "wide half-Cauchy sigmas": replace(priors, sigma_u=wide, sigma_e=wide),
    }
    for eta in (0.5, 4.0) if len(model.responses) == 2 else ():
        rho_u, rho_e = (rho and LKJ(eta) for rho in (priors.rho_u, priors.rho_e))
        alternatives[f"LKJ({eta:g}) correlations"] = replace(priors, rho_u=rho_u, rho_e=rho_e)
    return {name: other for name, other in alternatives.items() if other != priors}


def _movement(base: Estimates, other: Estimates) -> pd.DataFrame:
    """Summarise over domains, for each indicator, how ``other`` differs from ``base``."""
    change, spread = (other.wide() - base.wide()).abs(), base.wide("rmse")
    spread = spread.where(spread > 0)
    widths = [each.wide("upper") - each.wide("lower") for each in (other, base)]
    return pd.DataFrame(
        {
            "mean_shift": change.mean(),
            "max_shift": change.max(),
            "mean_shift_sd": (change / spread).mean(),
            "max_shift_sd": (change / spread).max(),
            "most_moved": (change / spread).fillna(0).idxmax(),
            "width_ratio": (widths[0] / widths[1]).where(spread.notna()).mean(),
        }
    )
