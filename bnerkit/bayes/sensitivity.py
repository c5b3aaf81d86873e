"""How far the estimates move under other priors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..results.estimates import Estimates
from ..running import progress_bar
from ..survey.model import Model, survey_of
from ..survey.parameters import level_names
from .priors import LKJ, HalfT, Priors, residual_spread, resolve_priors

_SAME = "same priors, new draws"


def checked_alternatives(alternatives: Any, priors: Priors, model: Model) -> dict[str, Priors]:
    """Return the priors to try by name, beginning with the fit's own."""
    if alternatives is None:
        alternatives = reasonable_alternatives(priors, model)
    if not isinstance(alternatives, Mapping) or _SAME in alternatives:
        raise InputError(
            f'alternatives must name each set of priors, as in {{"tight": bk.Priors(...)}}, by any '
            f"name but {_SAME!r}."
        )
    for other in alternatives.values():
        resolve_priors(other, model)
    return {_SAME: priors, **alternatives}


def movements(
    base: Estimates,
    estimates_under: Callable[[Priors, int], Estimates],
    alternatives: Mapping[str, Priors],
    progress: bool | None,
) -> pd.DataFrame:
    """Make the table of `BayesFit.prior_sensitivity`, from a numbered run for each alternative."""
    tables = {}
    with progress_bar("Refitting", len(alternatives), progress) as advance:
        for run, (name, priors) in enumerate(alternatives.items()):
            other = estimates_under(priors, run)
            tables[name] = _movement(base, other).assign(converged=other.fit.converged)
            advance()
    return pd.concat(tables, names=["priors", "indicator"])


def reasonable_alternatives(priors: Priors, model: Model) -> dict[str, Priors]:
    """Vary one part of the priors at a time. A correlation fixed at zero stays fixed."""
    spreads = dict(zip(model.responses, residual_spread(survey_of(model)), strict=True))
    narrow = {name: HalfT(spread / 2, np.inf) for name, spread in spreads.items()}
    wide: Any = {name: HalfT(5 * spread, 1) for name, spread in spreads.items()}
    alternatives = {
        "flat coefficients": replace(priors, beta="flat"),
        "narrow half-normal sigma_u": replace(priors, sigma_u=narrow),
        "wide half-Cauchy sigmas": replace(
            priors, **{f"sigma_{n}": wide for n in level_names(model)}
        ),
    }
    for eta in (0.5, 4.0) if len(model.responses) == 2 else ():
        # A correlation that is fixed at zero stays so.
        free = [x for n in level_names(model) if getattr(priors, x := f"rho_{n}") != 0]
        changes: dict[str, Any] = dict.fromkeys(free, LKJ(eta))
        alternatives[f"LKJ({eta:g}) correlations"] = replace(priors, **changes)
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
