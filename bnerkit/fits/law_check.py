"""A trial of a user's law, so that a mistake in it is named before any long work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.effects import Effects
from ..core.laws import Law, NestedErrorLaw, Units
from ..core.noise import Streams
from ..errors import InputError, ModelWarning, warn
from ..predict.inference import Inference
from ..running import stream
from ..survey.survey import Survey

_MEMBERS, _UNITS = 3, 7  # unlike each other and the number of responses, so that axes cannot mix
_ERRORS = 20_000  # drawn to measure their moments
_FARTHEST = 3.0  # standard deviations of bias, beyond which a law is on another scale
_FORM = (
    "Write it as a @dataclass(frozen=True) subclass of bk.Law, with a field for the fit's own law"
)


def check_law(
    change: Callable[[Any], Law], inference: Inference, survey: Survey, notes: list[str]
) -> None:
    """Refuse a function unless it turns the fit's law into one that draws as the predictor asks."""
    first = inference.take(slice(1))
    original = first.given.law(first.parameters)
    try:
        law = change(original)
    except TypeError as error:
        raise InputError(
            f"The law could not be made from the fit's own ({error}). {_FORM}."
        ) from error
    if (
        not isinstance(law, Law)
        or not is_dataclass(law)
        or not any(True for _ in law.parts(Effects))
    ):
        raise InputError(f"{law!r:.60} is no law, or holds no random effects. {_FORM}.")

    def draw() -> Array:
        streams = Streams([stream(0, member) for member in range(_MEMBERS)])
        rows = np.arange(_UNITS) % len(survey.x)
        units = Units(survey.x[rows], survey.grouping.group[rows])
        return law.repeat(_MEMBERS).draw_effects(survey.levels, streams).draw_units(units, streams)

    y, shape = draw(), (_MEMBERS, _UNITS, survey.y.shape[1])
    if not isinstance(y, np.ndarray) or y.shape != shape or not np.isfinite(y).all():
        raise InputError(
            "draw_units must return an array of finite numbers by member, unit and response. Here "
            f"that is the shape {shape}; it gave {np.shape(y)}."
        )
    if not np.array_equal(y, draw()):
        raise InputError(
            "draw_units gave different units from the same streams, so no seed could repeat a "
            "result. Take every random number from streams.draw."
        )
    _check_moments(law, original, survey, notes)


def _check_moments(law: Law, original: NestedErrorLaw, survey: Survey, notes: list[str]) -> None:
    """Warn unless the errors have mean zero and the fitted covariance, as the estimator assumes.

    `Estimates.check` could miss that, since its replicates would have the same fault.
    """
    rows = np.arange(_ERRORS) % len(survey.x)
    units, streams = Units(survey.x[rows], survey.grouping.group[rows]), Streams([stream(0, 0)])
    y = law.marginal(survey.levels).draw_units(units, streams)
    errors = (y - original.marginal(survey.levels).location(units))[0]
    cov = original.errors.cov[0]
    spread = np.sqrt(np.diag(cov))
    errors, (i, j) = errors / spread, np.tril_indices(len(cov))
    gaps = np.c_[errors, errors[:, i] * errors[:, j] - cov[i, j] / (spread[i] * spread[j])]
    if (abs(errors.mean(0)) > _FARTHEST).any():
        raise InputError(
            f"This law's units lie {abs(errors.mean(0)).max():.3g} standard deviations from the "
            "fit's, on average. Return location(units) plus errors, on the scale of the "
            "transformed responses: the predictor undoes the transformation."
        )
    if (abs(gaps.mean(0)) > 0.05 + 5 * gaps.std(0) / np.sqrt(_ERRORS)).any():
        warn(
            f"In units of the fitted standard deviations, this law's errors have the means "
            f"{errors.mean(0).round(2)} and the covariance {_rounded(np.cov(errors.T))}, not "
            f"{_rounded(cov / np.outer(spread, spread))}. The parameters were estimated for errors "
            "with mean zero and covariance cov_e, so the results will be biased. Centre the "
            "errors, and scale them to have the covariance errors.cov.",
            ModelWarning,
            notes,
        )


def _rounded(matrix: Array) -> object:
    return np.round(matrix, 2).tolist()
