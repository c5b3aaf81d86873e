"""The priors as the user states them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ...errors import InputError

if TYPE_CHECKING:
    from ...data.model import Model
    from ...display import Summary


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


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors for `fit_bayes`. Whatever is not given keeps its scale-aware default.

    Parameters
    ----------
    beta : Normal, "flat" or mapping, optional
        A mapping's keys are terms, or ``(response, term)`` pairs, which take precedence. By default
        the fitted values lie around the mean of the transformed response, with ten of its standard
        deviations for each orthogonalised term, so the covariates' coding does not matter.
    sigma_u, sigma_e : HalfT or mapping from response to HalfT, optional
        The default scale is the standard deviation of the least-squares residuals.
    rho_u, rho_e : LKJ or 0
        0 fixes the correlation at zero. The default is uniform. One response has no correlations.

    Examples
    --------
    >>> import bnerkit as bk
    >>> priors = bk.Priors(beta="flat", sigma_u=bk.HalfT(0.2), rho_u=bk.LKJ(2), rho_e=0)
    >>> "fixed at 0" in priors.describe(bk.datasets.spain().model())
    True
    """

    beta: Normal | Literal["flat"] | Mapping[Any, Normal | Literal["flat"]] | None = None
    sigma_u: HalfT | Mapping[str, HalfT] | None = None
    sigma_e: HalfT | Mapping[str, HalfT] | None = None
    rho_u: LKJ | Literal[0] = LKJ()
    rho_e: LKJ | Literal[0] = LKJ()

    def __post_init__(self) -> None:
        for name in ("beta", "sigma_u", "sigma_e"):
            given = getattr(self, name)
            if isinstance(given, Mapping):
                object.__setattr__(self, name, dict(given))
            for item in given.values() if isinstance(given, Mapping) else [given]:
                _check_kind(name, item)
        for name in ("rho_u", "rho_e"):
            given = getattr(self, name)
            if not isinstance(given, LKJ) and not (isinstance(given, numbers.Real) and given == 0):
                raise InputError(
                    f"{name} must be bk.LKJ(eta), or 0 to fix it at zero, not {given!r}."
                )

    def describe(self, model: Model) -> Summary:
        """Return the priors that a fit of ``model`` would use, with the defaults worked out.

        Parameters
        ----------
        model : Model
        """
        from .resolved import resolve_priors

        return resolve_priors(self, model).summary


def _check_kind(name: str, item: Any) -> None:
    if name == "beta":
        known = isinstance(item, Normal) or (isinstance(item, str) and item == "flat")
        wanted = 'bk.Normal(mean, sd), "flat", or a mapping from terms to these'
    else:
        known = isinstance(item, HalfT)
        wanted = "bk.HalfT(scale, df), or a mapping from responses to these"
    if item is not None and not known:
        raise InputError(f"The prior of {name} must be {wanted}, not {item!r}.")
