"""Prediction intervals from draws, and from a studentised bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..core.matrices import Array


class _Scale(NamedTuple):
    forward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    back: Callable[[Array], Array]
    ends: tuple[float, float]


_TINY, _NEARLY_ONE = 1e-150, 1 - 1e-15
_SCALES = {
    "identity": _Scale(np.asarray, np.ones_like, np.asarray, (-np.inf, np.inf)),
    "log": _Scale(np.log, np.reciprocal, np.exp, (_TINY, np.inf)),
    "logit": _Scale(logit, lambda p: 1 / (p * (1 - p)), expit, (_TINY, _NEARLY_ONE)),
    # Proportions and gaps can be exactly zero, where a log is not finite.
    "arcsine": _Scale(
        lambda p: np.arcsin(np.sqrt(p)),
        lambda p: 0.5 / np.sqrt(p * (1 - p)),
        lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
        (_TINY, _NEARLY_ONE),
    ),
    "root": _Scale(
        np.sqrt, lambda x: 0.5 / np.sqrt(x), lambda r: np.maximum(r, 0) ** 2, (_TINY, np.inf)
    ),
}


def central_quantiles(draws: Array, level: float | None) -> Array:
    """Return the ends of a central interval, placed so that a further draw is covered at level."""
    if level is None:
        return np.full((2, *draws.shape[1:]), np.nan)
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


def studentised_interval(
    estimate: Array,
    variance: Array,
    predictions: Array,
    variances: Array,
    truths: Array,
    level: float | None,
    scale_name: str,
) -> Array:
    """Return bootstrap-t limits ``(2, A)`` from replicates ``(B, A)`` of one indicator.

    Errors are taken on a scale without bounds, and divided by the replicate's own predictive
    spread. That spread is padded by the part of the MSE that it misses on average, which keeps the
    pivot finite when a refit estimates no domain variance.
    """
    scale = _SCALES[scale_name]
    centre, predictions, truths = (np.clip(x, *scale.ends) for x in (estimate, predictions, truths))
    errors = scale.forward(truths) - scale.forward(predictions)
    variances = variances * scale.slope(predictions) ** 2
    mse = (errors**2).mean(0)
    padding = np.maximum(mse - variances.mean(0), 0.02 * mse) + _TINY
    pivots = errors / np.sqrt(variances + padding)
    spread = np.sqrt(variance * scale.slope(centre) ** 2 + padding)
    limits = scale.back(scale.forward(centre) + central_quantiles(pivots, level) * spread)
    return np.where((mse > 0) | np.isnan(limits), limits, estimate)
