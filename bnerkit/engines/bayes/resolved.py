"""Priors as arrays: the user's choices and the defaults, worked out for one model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ...core.matrices import Array, diagonal
from ...core.statistics import Statistics
from ...data.model import Model, survey_of
from ...data.survey import Survey
from ...display import Summary
from ...errors import InputError, suggestion
from ..fit import level_names
from .distributions import LKJ, HalfT, Normal
from .draws import Draws

_WIDTH = 10.0  # of the default for the coefficients, in standard deviations of the response
SCALE_SPREAD = 0.3  # of the half-normal prior on the standard deviation of the log error scales
ZERO_COEFFICIENT_SD, ZERO_SPREAD = 5.0, 1.0  # on the log odds of a zero
NORMAL_DF = 1e7  # stands for infinity, so that one compiled density serves every df


@dataclass(frozen=True)
class ResolvedPriors:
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


def resolve(model: Model, beta: Any, sigmas: list[Any], correlations: list[Any]) -> ResolvedPriors:
    """Work out the fields of `Priors`; the lists have an entry for each level."""
    rows, target, facts = _coefficients(beta, model)
    spreads = []
    for part, given, rho in zip(level_names(model), sigmas, correlations, strict=True):
        spreads.append(_spreads(given, model))
        for name, prior in zip(model.responses, spreads[-1], strict=True):
            facts[f"sigma_{part}[{name}]"] = str(prior)
        if len(model.responses) == 2:
            facts[f"rho_{part}"] = str(rho) if isinstance(rho, LKJ) else "fixed at 0"
    if survey_of(model).scaled:
        facts["sigma_scale"] = str(HalfT(SCALE_SPREAD, np.inf))
        facts |= {"rho_scale": str(LKJ())} if len(model.responses) == 2 else {}
    if survey_of(model).zeros:
        facts["zeros_beta"] = f"Normal: sd {ZERO_COEFFICIENT_SD:g} per orthogonalised term"
        facts |= {f"zeros_sigma_{n}": str(HalfT(ZERO_SPREAD)) for n in level_names(model)[:-1]}
    return ResolvedPriors(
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
        own = np.flatnonzero(regressors.owner == k)
        named = [j for j in own if chosen[j] is not None]
        to_user = regressors.to_user[np.ix_(named, own)]
        # The default covers the directions that the named coefficients leave free. That is its
        # law given them, so an intercept still follows a slope whose prior was replaced.
        rest = np.linalg.qr(to_user.T, mode="complete")[0][:, len(named) :].T
        mean, width = np.nanmean(survey.y[:, k]), _WIDTH * np.nanstd(survey.y[:, k])
        normals = [chosen[j] if isinstance(chosen[j], Normal) else None for j in named]
        weight = np.array([1 / prior.sd if prior else 0.0 for prior in normals])
        centre = np.array([prior.mean if prior else 0.0 for prior in normals])
        blocks.append(np.vstack([rest / width, to_user * weight[:, None]]))
        targets += [
            rest @ (mean * regressors.x[:, own].mean(0) - offset[own]) / width,
            weight * (centre - to_user @ offset[own]),
        ]
        facts |= {f"beta[{response}, {model.terms[j][1]}]": str(chosen[j]) for j in named}
        if len(rest):
            facts[f"beta[{response}{', the rest' if named else ''}]"] = (
                f"Normal: fitted values around {mean:.4g}, sd {width:.4g} per orthogonalised term"
            )
    return block_diag(*blocks), np.concatenate(targets), facts
