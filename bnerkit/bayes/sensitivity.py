"""How far the estimates move under other priors: the work of `BayesFit.prior_sensitivity`."""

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

_SAME = "same priors, new draws"  # the name of the refit that shows the Monte Carlo error
_CONCENTRATIONS = (0.5, 4.0)  # LKJ priors that favour strong correlations, and weak ones


def checked_alternatives(
    alternatives: Mapping[str, Priors] | None, priors: Priors, model: Model
) -> dict[str, Priors]:
    """Return the priors to try by name: the fit's own, then the user's or the default others."""
    if alternatives is None:
        alternatives = reasonable_alternatives(priors, model)
    if not isinstance(alternatives, Mapping) or _SAME in alternatives:
        raise InputError(
            f'alternatives must name each set of priors, as in {{"tight": bk.Priors(...)}}, by any '
            f"name but {_SAME!r}."
        )
    for other in alternatives.values():
        resolve_priors(other, model)  # raises for any mistake, before the first slow refit
    return {_SAME: priors, **alternatives}


def reasonable_alternatives(priors: Priors, model: Model) -> dict[str, Priors]:
    """Vary one part of the priors at a time, and leave out any change that alters nothing.

    The narrow and wide priors of a standard deviation have half and five times the default scale.
    """
    levels = level_names(model)
    default_scales = dict(zip(model.responses, residual_spread(survey_of(model)), strict=True))
    narrow = {name: HalfT(scale / 2, df=np.inf) for name, scale in default_scales.items()}
    wide = {name: HalfT(5 * scale, df=1) for name, scale in default_scales.items()}
    alternatives = {
        "flat coefficients": replace(priors, beta="flat"),
        "narrow half-normal sigma_u": replace(priors, sigma_u=narrow),
        "wide half-Cauchy sigmas": _with_prior(priors, [f"sigma_{name}" for name in levels], wide),
    }
    if len(model.responses) == 2:
        correlations = [f"rho_{name}" for name in levels]
        # A correlation that is fixed at zero stays so.
        estimated = [name for name in correlations if getattr(priors, name) != 0]
        for eta in _CONCENTRATIONS:
            alternatives[f"LKJ({eta:g}) correlations"] = _with_prior(priors, estimated, LKJ(eta))
    return {name: other for name, other in alternatives.items() if other != priors}


def _with_prior(priors: Priors, fields: list[str], prior: LKJ | Mapping[str, HalfT]) -> Priors:
    """Return a copy of ``priors`` in which each of the named fields has the same new prior."""
    changes: dict[str, Any] = dict.fromkeys(fields, prior)
    return replace(priors, **changes)


def movements(
    base: Estimates,
    estimates_under: Callable[[Priors, int], Estimates],
    alternatives: Mapping[str, Priors],
    progress: bool | None,
) -> pd.DataFrame:
    """Make the table of `BayesFit.prior_sensitivity`, by comparing each refit with ``base``.

    ``estimates_under(priors, run)`` refits and predicts. The run's number picks its random seed.
    """
    tables = {}
    with progress_bar("Refitting", len(alternatives), progress) as advance:
        for run, (name, priors) in enumerate(alternatives.items()):
            other = estimates_under(priors, run)
            tables[name] = _movement(base, other).assign(converged=other.fit.converged)
            advance()
    return pd.concat(tables, names=["priors", "indicator"])


def _movement(base: Estimates, other: Estimates) -> pd.DataFrame:
    """Summarise over domains, for each indicator, how ``other`` differs from ``base``."""
    shift = (other.wide() - base.wide()).abs()
    posterior_sd = base.wide("rmse")
    # An estimate without uncertainty, as in a wholly sampled domain, is left out of the ratios.
    posterior_sd = posterior_sd.where(posterior_sd > 0)
    shift_in_sds = shift / posterior_sd
    width_ratio = _interval_widths(other) / _interval_widths(base)
    return pd.DataFrame(
        {
            "mean_shift": shift.mean(),
            "max_shift": shift.max(),
            "mean_shift_sd": shift_in_sds.mean(),
            "max_shift_sd": shift_in_sds.max(),
            "most_moved": shift_in_sds.fillna(0).idxmax(),
            "width_ratio": width_ratio.where(posterior_sd.notna()).mean(),
        }
    )


def _interval_widths(estimates: Estimates) -> pd.DataFrame:
    """Return the width of each interval, by domain and indicator."""
    return estimates.wide("upper") - estimates.wide("lower")
