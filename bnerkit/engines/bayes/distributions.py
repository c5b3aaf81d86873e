"""The distributions from which priors are made."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError


def _check_number(name: str, value: Any, least: float, *, infinite: bool = False) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not value > least or (value == np.inf and not infinite):
        above = f" above {least:g}" if np.isfinite(least) else ""
        raise InputError(f"{name} must be a finite number{above}, not {value!r}.")


@dataclass(frozen=True)
class Normal:
    """A normal prior for a coefficient, on the scale of ``fit.beta``.

    Parameters
    ----------
    mean, sd : float
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _check_number("The mean of a Normal prior", self.mean, -np.inf)
        _check_number("The sd of a Normal prior", self.sd, 0)

    def __str__(self) -> str:
        return f"Normal(mean={self.mean:.4g}, sd={self.sd:.4g})"


@dataclass(frozen=True)
class HalfT:
    """A half Student t prior for a standard deviation of the transformed response.

    Parameters
    ----------
    scale : float
    df : float
        1 gives the half-Cauchy, and ``math.inf`` the half-normal.
    """

    scale: float
    df: float = 3.0

    def __post_init__(self) -> None:
        _check_number("The scale of a HalfT prior", self.scale, 0)
        _check_number("The df of a HalfT prior", self.df, 0, infinite=True)

    def __str__(self) -> str:
        return f"HalfT(scale={self.scale:.4g}, df={self.df:g})"


@dataclass(frozen=True)
class LKJ:
    """An LKJ prior for a correlation, with density proportional to (1 - rho^2)^(eta - 1).

    Parameters
    ----------
    eta : float
        The concentration. 1 is uniform, and larger values favour correlations near zero.
    """

    eta: float = 1.0

    def __post_init__(self) -> None:
        _check_number("The eta of an LKJ prior", self.eta, 0)

    def __str__(self) -> str:
        return f"LKJ(eta={self.eta:g})"
