"""The priors: as the user states them, and as arrays with the defaults worked out for a model."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.linalg import block_diag

from ..core.arrays import Array
from ..core.matrices import diagonal
from ..core.statistics import Statistics
from ..display import Summary
from ..errors import InputError, suggestion
from ..survey.model import Model, check_model, survey_of
from ..survey.parameters import level_names
from ..survey.survey import Survey
from .draws import Draws

_WIDTH = 10.0  # of the default for the coefficients, in standard deviations of the response
SCALE_SPREAD = 0.3  # of the half-normal prior on the standard deviation of the log error scales
ZERO_COEFFICIENT_SD, ZERO_SPREAD = 5.0, 1.0  # on the log odds of a zero
NORMAL_DF = 1e7  # stands for infinity, so that one compiled density serves every df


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


def resolve_priors(priors: Priors | None, model: Model) -> PriorArrays:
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
    return _as_arrays(
        model, priors.beta, sigmas, [_UNIFORM if rho is None else rho for rho in rhos]
    )


def _check_kind(name: str, item: Any) -> None:
    if name == "beta":
        known = isinstance(item, Normal) or (isinstance(item, str) and item == "flat")
        wanted = 'bk.Normal(mean, sd), "flat", or a mapping from terms to these'
    else:
        known = isinstance(item, HalfT)
        wanted = "bk.HalfT(scale, df), or a mapping from responses to these"
    if item is not None and not known:
        raise InputError(f"The prior of {name} must be {wanted}, not {item!r}.")


@dataclass(frozen=True)
class PriorArrays:
    """The priors of one model. Leading axes of length L + 1 follow `Parameters.covs`.

    Attributes
    ----------
    rows, target : (p, p), (p,)
        ``rows @ delta - target`` is standard normal, for the delta of `Statistics.to_beta`. A flat
        coefficient has a row of zeros.
    scale, df : (L + 1, K) the half t priors of the standard deviations.
    eta, free : (L + 1,) the LKJ concentrations, and whether each correlation is estimated.
    facts, levels : each prior in words; the name of each level.
    """

    rows: Array
    target: Array
    scale: Array
    df: Array
    eta: Array
    free: Array
    facts: dict[str, str]
    levels: list[str]

    @property
    def summary(self) -> Summary:
        """The priors, for printing."""
        return Summary.of("Priors, on the scale of the transformed responses", self.facts)

    def draw(self, stats: Statistics, count: int, rng: np.random.Generator) -> Draws:
        """Draw one chain of parameters from the prior."""
        if not self.rows.any(1).all():
            raise InputError(
                "A flat prior cannot be drawn from. Give every coefficient a bk.Normal prior, or "
                "leave it at the default."
            )
        noise = rng.standard_normal((count, len(self.target)))
        delta = np.linalg.solve(self.rows, (self.target + noise).T).T
        sigma = self.scale * np.abs(rng.standard_t(self.df, (count, *self.df.shape)))
        rho = self.free * (2 * rng.beta(self.eta, self.eta, (count, len(self.eta))) - 1)
        return Draws(stats.to_beta(delta)[None], sigma[None], rho[None], {})


def residual_spread(survey: Survey) -> Array:
    """Return the standard deviation of each response's least-squares residuals."""
    freedom = np.isfinite(survey.y).sum(0) - survey.regressors.membership.sum(0)
    return np.sqrt(diagonal(survey.stats.yy[0].sum(0)) / freedom)


def _as_arrays(model: Model, beta: Any, sigmas: list[Any], correlations: list[Any]) -> PriorArrays:
    """Work out the fields of `Priors`; the lists have an entry for each level."""
    rows, target, facts = _coefficients(beta, model)
    spreads = []
    for part, given, rho in zip(level_names(model), sigmas, correlations, strict=True):
        spreads.append(_spreads(given, model))
        for name, prior in zip(model.responses, spreads[-1], strict=True):
            facts[f"sigma_{part}[{name}]"] = str(prior)
        if len(model.responses) == 2:
            facts[f"rho_{part}"] = str(rho) if isinstance(rho, LKJ) else "fixed at 0"
    if survey_of(model).has_scales:
        facts["sigma_scale"] = str(HalfT(SCALE_SPREAD, np.inf))
        facts |= {"rho_scale": str(LKJ())} if len(model.responses) == 2 else {}
    if survey_of(model).zeros:
        facts["zeros_beta"] = f"Normal: sd {ZERO_COEFFICIENT_SD:g} per orthogonalised term"
        facts |= {f"zeros_sigma_{n}": str(HalfT(ZERO_SPREAD)) for n in level_names(model)[:-1]}
    return PriorArrays(
        rows=rows,
        target=target,
        scale=np.array([[prior.scale for prior in part] for part in spreads], dtype=float),
        df=np.minimum([[prior.df for prior in part] for part in spreads], NORMAL_DF),
        eta=np.array([rho.eta if isinstance(rho, LKJ) else 1.0 for rho in correlations], float),
        free=np.array([isinstance(rho, LKJ) and len(model.responses) == 2 for rho in correlations]),
        facts=facts,
        levels=level_names(model),
    )


def _spreads(given: Any, model: Model) -> list[HalfT]:
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(model.responses, given)
    for name in chosen:
        if name not in model.responses:
            hint = suggestion(str(name), model.responses)
            raise InputError(f"The priors name {name!r}, which is not a response. {hint}")
    defaults = zip(model.responses, residual_spread(survey_of(model)), strict=True)
    return [chosen.get(name) or HalfT(float(spread)) for name, spread in defaults]


def _by_term(given: Any, model: Model) -> list[Any]:
    """Return the prior given for each coefficient, or None."""
    if not isinstance(given, Mapping):
        return [given] * len(model.terms)
    pairs = list(model.terms)
    terms = list(dict.fromkeys(term for _, term in pairs))
    for key in given:
        if key not in pairs and key not in terms:
            hint = suggestion(str(key), pairs if isinstance(key, tuple) else terms)
            raise InputError(f"The priors name {key!r}, which is not a term of the model. {hint}")
    return [given.get(pair, given.get(pair[1])) for pair in pairs]


def _coefficients(given: Any, model: Model) -> tuple[Array, Array, dict[str, str]]:
    survey, chosen = survey_of(model), _by_term(given, model)
    regressors, offset = survey.regressors, survey.stats.offset[0]
    blocks, targets = [], []
    facts: dict[str, str] = {}
    for k, response in enumerate(model.responses):
        of_response = np.flatnonzero(regressors.owner == k)
        named = [j for j in of_response if chosen[j] is not None]
        to_user = regressors.to_user[np.ix_(named, of_response)]
        # The default covers the directions that the named coefficients leave free. That is its
        # law given them, so an intercept still follows a slope whose prior was replaced.
        rest = np.linalg.qr(to_user.T, mode="complete")[0][:, len(named) :].T
        mean, width = np.nanmean(survey.y[:, k]), _WIDTH * np.nanstd(survey.y[:, k])
        normals = [chosen[j] if isinstance(chosen[j], Normal) else None for j in named]
        weight = np.array([1 / prior.sd if prior else 0.0 for prior in normals])
        centre = np.array([prior.mean if prior else 0.0 for prior in normals])
        blocks.append(np.vstack([rest / width, to_user * weight[:, None]]))
        targets += [
            rest @ (mean * regressors.x[:, of_response].mean(0) - offset[of_response]) / width,
            weight * (centre - to_user @ offset[of_response]),
        ]
        facts |= {f"beta[{response}, {model.terms[j][1]}]": str(chosen[j]) for j in named}
        if len(rest):
            facts[f"beta[{response}{', the rest' if named else ''}]"] = (
                f"Normal: fitted values around {mean:.4g}, sd {width:.4g} per orthogonalised term"
            )
    return block_diag(*blocks), np.concatenate(targets), facts
