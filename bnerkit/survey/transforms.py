"""Transformations y = g(z) from a response to the scale on which the model is normal."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..errors import InputError, check_choice


class Transform(ABC):
    """An increasing transformation of one response. Subclass it to write your own."""

    @abstractmethod
    def forward(self, z: Array) -> Array:
        """Return y = g(z)."""

    @abstractmethod
    def inverse(self, y: Array) -> Array:
        """Return z, for any real y."""

    @abstractmethod
    def log_jacobian(self, z: Array) -> Array:
        """Return log g'(z)."""

    @property
    def lower(self) -> float:
        """The value that z must exceed."""
        return -np.inf

    @property
    def _is_free(self) -> bool:
        """Whether a parameter is still to be chosen from the data."""
        return False

    def _candidate(self, position: float, z: Array) -> Transform:
        """Set the free parameter by its ``position``, from 0 to 1, in the range searched."""
        return self

    def _position(self, z: Array) -> float:
        """Undo `_candidate`."""
        raise NotImplementedError

    def _quick_forward(self, z: Array) -> Array:
        """Do as `forward`, to within rounding."""
        return self.forward(z)

    def _normalised(self, positions: Array, z: Array, members: Array) -> Array:
        """Return ``z[members]``, each under its `_candidate`, scaled so that the Jacobian is 1.

        NaN is passed over.
        """
        rows = []
        for position, values in zip(positions, z[members], strict=True):
            g = self._candidate(position, shown := values[~np.isnan(values)])
            rows.append(g.forward(values) / np.exp(g.log_jacobian(shown).mean()))
        return np.array(rows)

    def _for_survey(self, z: Array) -> Transform:
        """Fill in any default that depends on the survey's values of the response."""
        return self

    def _outside(self, y: Array) -> Array:
        """Mark the values of y that no z maps to."""
        return np.zeros(np.shape(y), dtype=bool)


@dataclass(frozen=True)
class Identity(Transform):
    """No transformation: y = z."""

    def forward(self, z: Array) -> Array:
        """Return z."""
        return z

    def inverse(self, y: Array) -> Array:
        """Return y."""
        return y

    def log_jacobian(self, z: Array) -> Array:
        """Return zeros."""
        return np.zeros(np.shape(z))

    def __str__(self) -> str:
        return "identity"


@dataclass(frozen=True)
class Log(Transform):
    """The shifted logarithm, y = log(z + shift).

    Parameters
    ----------
    shift : float or "auto"
        ``"auto"`` chooses it by Jacobian-adjusted REML, and again in each bootstrap replicate.
    """

    shift: float | Literal["auto"] = 0.0

    def __post_init__(self) -> None:
        _check_parameter("shift", self.shift, may_be_auto=True)

    def forward(self, z: Array) -> Array:
        """Return log(z + shift)."""
        return np.log(z + _known(self.shift))

    def inverse(self, y: Array) -> Array:
        """Return exp(y) - shift."""
        return np.exp(y) - _known(self.shift) if self.shift else np.exp(y)

    def log_jacobian(self, z: Array) -> Array:
        """Return -log(z + shift)."""
        return -self.forward(z)

    @property
    def lower(self) -> float:
        """Minus the shift."""
        return -np.inf if self.shift == "auto" else 0.0 - self.shift

    @property
    def _is_free(self) -> bool:
        return self.shift == "auto"

    def _candidate(self, position: float, z: Array) -> Transform:
        # The likelihood is unbounded as the least z + shift nears 0, so the search stops short.
        return Log(float(_above_least(z) * 10 ** (5 * position - 3) - z.min()))

    def _position(self, z: Array) -> float:
        return float(np.log10((_known(self.shift) + z.min()) / _above_least(z)) + 3) / 5

    def __str__(self) -> str:
        return f"log, shift {_shown(self.shift)}" if self.shift else "log"


@dataclass(frozen=True)
class BoxCox(Transform):
    """The Box-Cox transformation, y = ((z + shift)^power - 1) / power; the log at power 0.

    Parameters
    ----------
    power : float or "auto"
        ``"auto"`` chooses it by Jacobian-adjusted REML, and again in each bootstrap replicate.
    shift : float
        Added first, for responses that can be zero or negative.
    bounds : (float, float)
        The range in which ``"auto"`` searches.
    ceiling : float, optional
        The largest value to simulate under a negative power, whose inverse is infinite at a finite
        y. `Model` sets it to ten times the survey's largest, counted from ``-shift``.
    """

    power: float | Literal["auto"] = "auto"
    shift: float = 0.0
    bounds: tuple[float, float] = (-1.0, 2.0)
    ceiling: float | None = None

    def __post_init__(self) -> None:
        _check_parameter("power", self.power, may_be_auto=True)
        _check_parameter("shift", self.shift, may_be_auto=False)
        if np.shape(self.bounds) != (2,) or not -np.inf < self.bounds[0] < self.bounds[1] < np.inf:
            raise InputError(f"bounds must be (lower, upper), such as (0, 1), not {self.bounds!r}.")
        if self.ceiling is not None:
            _check_parameter("ceiling", self.ceiling, may_be_auto=False)

    def forward(self, z: Array) -> Array:
        """Return the Box-Cox transform of z + shift."""
        return special.boxcox(z + self.shift, _known(self.power))

    def inverse(self, y: Array) -> Array:
        """Return z; a y beyond the transformation's range counts as being at its end."""
        power = _known(self.power)
        if power == 0:
            return np.exp(y) - self.shift
        z = np.asarray(power * y, dtype=float)  # worked on in place, since simulation waits on it
        with np.errstate(divide="ignore", over="ignore"):
            z.clip(1e-15 * (power > 0) - 1, np.inf, out=z)
            if abs(power) < 1e-2:
                np.log1p(z, out=z)
            else:  # twice as quick on many processors, and good to 1e-14
                np.log(np.add(z, 1, out=z), out=z)
            np.exp(np.multiply(z, 1 / power, out=z), out=z)
        if self.shift:
            z -= self.shift
        if power < 0 and self.ceiling is not None:
            z.clip(-np.inf, self.ceiling, out=z)
        return z[()]

    def log_jacobian(self, z: Array) -> Array:
        """Return (power - 1) log(z + shift)."""
        return (_known(self.power) - 1) * np.log(z + self.shift)

    @property
    def lower(self) -> float:
        """Minus the shift."""
        return 0.0 - self.shift

    @property
    def _is_free(self) -> bool:
        return self.power == "auto"

    def _candidate(self, position: float, z: Array) -> Transform:
        return replace(self, power=float(np.interp(position, (0, 1), self.bounds)))

    def _position(self, z: Array) -> float:
        return float(np.interp(_known(self.power), self.bounds, (0, 1)))

    def _quick_forward(self, z: Array) -> Array:
        return _box_cox(np.log(z + self.shift), _known(self.power))

    def _normalised(self, positions: Array, z: Array, members: Array) -> Array:
        logs, power = np.log(z + self.shift), np.interp(positions, (0, 1), self.bounds)[:, None]
        centre = np.nanmean(logs, axis=1, keepdims=True)[members]
        return _box_cox(logs[members], power, np.exp((1 - power) * centre))

    @property
    def _has_pole(self) -> bool:
        return (self.bounds[0] if self.power == "auto" else self.power) < 0

    def _for_survey(self, z: Array) -> Transform:
        if not self._has_pole:
            return self
        if self.ceiling is None:
            return replace(self, ceiling=float(10 * (z.max() + self.shift) - self.shift))
        if self.ceiling < z.max():
            raise InputError(
                f"The ceiling {self.ceiling:g} is below the survey's largest value, {z.max():g}. "
                "Raise it."
            )
        return self

    def _outside(self, y: Array) -> Array:
        if self._has_pole and self.ceiling is not None:
            return y > self.forward(np.array(self.ceiling))
        return _known(self.power) * y <= -1

    def __str__(self) -> str:
        shift = f", shift {_shown(self.shift)}" if self.shift else ""
        return f"Box-Cox, power {_shown(self.power)}{shift}"


def _box_cox(logs: Array, power: Array | float, factor: Array | float = 1.0) -> Array:
    """Transform ``logs`` in place, times a ``factor``, several times as quickly as SciPy."""
    power = np.where(power == 0, 1e-30, power)  # which gives the log, to the last digit
    logs *= power
    np.expm1(logs, out=logs)
    logs *= factor / power
    return logs


def resolve_transforms(transform: Any, responses: int) -> tuple[Transform, ...]:
    """Return one transformation per response from a name, an object or a list of them."""
    given = list(transform) if isinstance(transform, list | tuple) else [transform] * responses
    if len(given) != responses:
        raise InputError(
            f"There are {len(given)} transformations for {responses} formulas. "
            "Give one for all, or one each."
        )
    for item in given:
        if not isinstance(item, Transform):
            check_choice("transform", item, _NAMED)
    return tuple(item if isinstance(item, Transform) else _NAMED[item] for item in given)


def to_responses(transforms: tuple[Transform, ...], y: Array) -> Array:
    """Transform ``(..., K)`` back to the original scale."""
    if transforms[0] == transforms[-1]:
        return transforms[0].inverse(y)
    return np.stack([g.inverse(y[..., k]) for k, g in enumerate(transforms)], axis=-1)


def to_model_scale(transforms: tuple[Transform, ...], z: Array) -> Array:
    """Transform ``(..., K)`` to the scale of the model."""
    return np.stack([g.forward(z[..., k]) for k, g in enumerate(transforms)], axis=-1)


def _above_least(z: Array) -> float:
    return np.quantile(z[z > z.min()], 0.5) - z.min()


def _check_parameter(name: str, value: Any, *, may_be_auto: bool) -> None:
    is_number = isinstance(value, numbers.Real) and np.isfinite(float(value))
    if not is_number and not (may_be_auto and value == "auto"):
        also = ' or "auto"' if may_be_auto else ""
        raise InputError(f"{name} must be a finite number{also}, not {value!r}.")


def _known(value: float | str) -> float:
    if isinstance(value, str):
        raise InputError('An "auto" parameter is chosen by bk.Model. Use model.transforms.')
    return value


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


_NAMED: dict[str, Transform] = {
    "log": Log(),
    "identity": Identity(),
    "shifted-log": Log("auto"),
    "box-cox": BoxCox(),
}
