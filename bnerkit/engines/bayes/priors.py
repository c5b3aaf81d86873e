"""The priors as the user states them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ...data.model import Model, check_model
from ...display import Summary
from ...errors import InputError
from ..fit import level_names
from .distributions import LKJ, HalfT, Normal
from .resolved import ResolvedPriors, resolve

_UNIFORM = LKJ()


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors for `fit_bayes`. Whatever is not given keeps its scale-aware default.

    Parameters
    ----------
    beta : Normal, "flat" or mapping, optional
        A mapping's keys are terms, or ``(response, term)`` pairs, which take precedence. By default
        the fitted values lie around the mean of the transformed response, with ten of its standard
        deviations for each orthogonalised term, so the covariates' coding does not matter.
    sigma_u, sigma_e, sigma_cluster : HalfT or mapping from response to HalfT, optional
        The default scale is the standard deviation of the least-squares residuals.
    rho_u, rho_e, rho_cluster : LKJ or 0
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
    rho_u: LKJ | Literal[0] = _UNIFORM
    rho_e: LKJ | Literal[0] = _UNIFORM
    sigma_cluster: HalfT | Mapping[str, HalfT] | None = None
    rho_cluster: LKJ | Literal[0] | None = None

    def __post_init__(self) -> None:
        for name in ("beta", "sigma_u", "sigma_e", "sigma_cluster"):
            given = getattr(self, name)
            if isinstance(given, Mapping):
                object.__setattr__(self, name, dict(given))
            for item in given.values() if isinstance(given, Mapping) else [given]:
                _check_kind(name, item)
        for name in ("rho_u", "rho_e", *["rho_cluster"] * (self.rho_cluster is not None)):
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
        return resolve_priors(self, model).summary


def resolve_priors(priors: Priors | None, model: Model) -> ResolvedPriors:
    """Fill in the defaults, and check the names that the user's priors mention."""
    check_model(model)
    priors = Priors() if priors is None else priors
    if not isinstance(priors, Priors):
        raise InputError(f"priors must be a bk.Priors(...), not {type(priors).__name__}.")
    if model.cluster is None and (priors.sigma_cluster, priors.rho_cluster) != (None, None):
        raise InputError(
            "The priors describe clusters, and the model has none. Name them in "
            "bk.Model(..., cluster=...), or leave out sigma_cluster and rho_cluster."
        )
    sigmas, rhos = (
        [getattr(priors, f"{kind}_{level}") for level in level_names(model)]
        for kind in ("sigma", "rho")
    )
    return resolve(model, priors.beta, sigmas, [_UNIFORM if rho is None else rho for rho in rhos])


def _check_kind(name: str, item: Any) -> None:
    if name == "beta":
        known = isinstance(item, Normal) or (isinstance(item, str) and item == "flat")
        wanted = 'bk.Normal(mean, sd), "flat", or a mapping from terms to these'
    else:
        known = isinstance(item, HalfT)
        wanted = "bk.HalfT(scale, df), or a mapping from responses to these"
    if item is not None and not known:
        raise InputError(f"The prior of {name} must be {wanted}, not {item!r}.")
