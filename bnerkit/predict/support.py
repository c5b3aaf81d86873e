"""Warnings for a normal model that puts units where a transformation or an indicator fails."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from ..core.laws import Parameters
from ..core.matrices import Array, apply, root
from ..data.transforms import BoxCox, to_responses
from ..errors import DataWarning, listing, warn
from .indicators import MeanOfRatios, is_ratio
from .ready import Gini, HeadCount, PovertyGap, Quantile, RatioAbove

if TYPE_CHECKING:
    from .job import Job

_UNITS, _CELLS = 50_000, 200_000  # the most that a check looks at
_IGNORE_THE_TAIL = HeadCount | PovertyGap | Quantile | RatioAbove | MeanOfRatios


def check_support(job: Job, typical: Parameters) -> None:
    """Raise whichever of the warnings apply at typical values of the parameters."""
    model = job.model
    signs_matter = any(g.lower < 0 for g in model.transforms) and any(
        is_ratio(item) or isinstance(item, Gini) for item in job.indicators
    )
    if not signs_matter and not any(isinstance(g, BoxCox) for g in model.transforms):
        return
    rng, regressors = np.random.default_rng(0), model._survey.regressors
    fitted = regressors.fitted(typical.beta)[0][rng.integers(len(regressors.x), size=_UNITS)]
    y = fitted + apply(root(typical.cov_u + typical.cov_e), rng.standard_normal(fitted.shape))
    for k, transform in enumerate(model.transforms):
        if isinstance(transform, BoxCox) and transform._has_pole:
            _check_ceiling(job, typical, k, transform)
        elif (outside := transform._outside(y[:, k]).mean()) > 1e-3:
            _warn(
                job,
                f"About {outside:.1%} of simulated units fall below the range of the "
                f"transformation of {model.responses[k]!r} ({transform}), and count as "
                f"{transform.lower:g}. A lower power would avoid that.",
            )
    _check_signs(job, to_responses(model.transforms, y))


def _check_ceiling(job: Job, typical: Parameters, k: int, transform: BoxCox) -> None:
    """Name the domains in which units held at the ceiling make up over 1% of the total."""
    if all(isinstance(item, _IGNORE_THE_TAIL) for item in job.indicators):
        return
    census, law = job.census, job.batch(typical).law
    cells = slice(None, None, 1 + len(census.count) // _CELLS)
    domain, count = census.cell_domain[cells], census.count[cells]
    centre = census.linear_predictor(typical.beta, cells)[k, 0] + law.mean[0, domain, k]
    spread = np.sqrt(law.cov[0, domain, k, k] + typical.cov_e[0, k, k])
    ceiling = np.array(transform.ceiling, dtype=float)
    held = ndtr((centre - transform.forward(ceiling)) / spread) * (ceiling + transform.shift)
    usual = transform.inverse(centre) + transform.shift
    excess = np.bincount(census.area[domain], count * (held - 0.01 * usual), len(census.labels))
    if (excess > 0).any():
        _warn(
            job,
            f"Under a negative power ({transform}) the model has no finite mean, so simulated "
            f"values of {job.model.responses[k]!r} stop at {ceiling:.4g}. That choice moves the "
            f"total by over 1% in {listing(census.labels[excess > 0])}. Use a log, or "
            "bk.BoxCox(bounds=(0, 2)).",
        )


def _check_signs(job: Job, z: Array) -> None:
    if any(map(is_ratio, job.indicators)) and (share := (z.sum(1) <= 0).mean()) > 1e-4:
        _warn(
            job,
            f"The model gives about {share:.2%} of units a total z1 + z2 of zero or less, so "
            "estimates of ratios can be erratic. Use a log for both responses, or ask only for "
            "the means.",
        )
    for item in job.indicators:
        if isinstance(item, Gini) and (share := (z[:, item.response] < 0).mean()) > 0.01:
            _warn(
                job,
                f"The model gives about {share:.0%} of units a negative {item.column!r}, so "
                f"{item.name!r} can be erratic and leave (0, 1). Use a log, or a quantile.",
            )


def _warn(job: Job, message: str) -> None:
    warn(message, DataWarning, job.notes)
