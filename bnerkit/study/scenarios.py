"""Scenarios: ways to draw a survey together with the truth that it should recover."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..census.population import Population
from ..core import noise
from ..core.arrays import Array
from ..core.effects import Effects
from ..core.laws import Errors, NestedErrorLaw, Units
from ..core.matrices import covariance
from ..errors import InputError, check_choice, check_count
from ..indicators.indicator import Indicators
from ..results.truth import true_values
from ..running import Seed, entropy, stream
from ..survey import limits
from ..survey.model import Model
from ..survey.transforms import Transform, resolve_transforms, to_responses

_SHAPES = {"normal": noise.normal, "heavy-tailed": noise.heavy_tailed, "skewed": noise.skewed}


class Replicate(NamedTuple):
    """One draw from a scenario. ``truth`` is laid out as `true_values` returns it."""

    model: Model
    population: Population
    truth: pd.DataFrame


class Scenario(ABC):
    """A source of replicates with the same domains each time. Subclass it to write your own."""

    @abstractmethod
    def draw(self, rng: Seed = None, indicators: Indicators = None) -> Replicate:
        """Return one replicate.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
        indicators : list of str or Indicator, optional
            Those whose true values are wanted.
        """


@dataclass(frozen=True, kw_only=True)
class ModelScenario(Scenario):
    """Synthetic populations drawn afresh from the model. The defaults are the paper's Simulation 1.

    The covariates and the sample's positions stay fixed. The responses are named ``z1`` and
    ``z2``, and the domains are numbered from 1 in the column ``domain``.

    Parameters
    ----------
    domains : int
    sample_size, population_size : int or sequence of int
        One for all domains, or one each. A sample size may be 0.
    beta : sequence of sequences
        For each of one or two responses, an intercept and then slopes. Each slope has a covariate
        of its own.
    var_u, var_e : sequence of float
        For each response, the variances of the domain effects and the unit errors.
    rho_u, rho_e : float
    errors, effects : {"normal", "heavy-tailed", "skewed"}
        Normal, Student's t with 5 degrees of freedom, or chi-squared with 4; always centred, and
        scaled to the given covariance.
    covariates : {"binary", "normal"}
        Fair coins, or standard normals.
    transform : str or Transform
        The true transformation, which the fitted model also uses.
    covariate_seed : int
    """

    domains: int = 50
    sample_size: int | Sequence[int] = 10
    population_size: int | Sequence[int] = 200
    beta: Sequence[Sequence[float]] = ((10.0, 10.0), (10.0, 10.0))
    var_u: Sequence[float] = (0.75, 1.0)
    rho_u: float = -0.8
    var_e: Sequence[float] = (0.5, 0.75)
    rho_e: float = 0.8
    errors: str = "normal"
    effects: str = "normal"
    covariates: str = "binary"
    transform: str | Transform = "log"
    covariate_seed: int = 0

    def __post_init__(self) -> None:
        check_count("domains", self.domains, 2)
        check_choice("errors", self.errors, _SHAPES)
        check_choice("effects", self.effects, _SHAPES)
        check_choice("covariates", self.covariates, ["binary", "normal"])
        if len(self.beta) not in (1, 2) or not all(np.ndim(b) == 1 and len(b) for b in self.beta):
            raise InputError("beta needs one or two sequences, as in ((10, 10), (10, 10)).")
        for name, least in (("var_u", 0.0), ("var_e", 1e-300)):
            values = np.asarray(getattr(self, name), dtype=float)
            if values.shape != (len(self.beta),) or not (values >= least).all():
                raise InputError(f"{name} needs a positive variance for each response in beta.")
        if not (abs(self.rho_u) <= 1 and abs(self.rho_e) < 1):
            raise InputError("rho_u must lie in [-1, 1], and rho_e strictly inside it.")
        sample, population = self._sizes("sample_size", 0), self._sizes("population_size", 1)
        if (sample > population).any():
            raise InputError("A sample_size exceeds its population_size. Lower it.")
        remedy = "Use smaller domains: every unit is drawn in every replicate."
        limits.check_limit("units in the scenario", population.sum(), limits.SURVEY_ROWS, remedy)
        if resolve_transforms(self.transform, 1)[0]._is_free:
            raise InputError("The scenario's transform needs its parameter, as in bk.BoxCox(0.5).")

    def _sizes(self, name: str, least: int) -> Array:
        return whole_sizes(name, getattr(self, name), self.domains, least)

    def __getstate__(self) -> dict[str, Any]:
        # Workers rebuild the frame faster than they could receive it.
        return {name: value for name, value in vars(self).items() if name != "_frame"}

    @cached_property
    def _frame(self) -> pd.DataFrame:
        sizes, random = self._sizes("population_size", 1), stream(self.covariate_seed)
        domain = np.repeat(np.arange(self.domains), sizes)
        unit = np.arange(len(domain))
        sampled = unit - (sizes.cumsum() - sizes)[domain] < self._sizes("sample_size", 0)[domain]
        columns = {"unit": unit, "domain": domain + 1, "sampled": sampled}
        for name in (name for names in self._covariate_names for name in names):
            values = random.standard_normal(len(unit))
            columns[name] = values if self.covariates == "normal" else (values > 0).astype(float)
        return pd.DataFrame(columns)

    @property
    def _covariate_names(self) -> list[list[str]]:
        return [[f"x{k}{j}" for j in range(1, len(b))] for k, b in enumerate(self.beta, 1)]

    def _law(self) -> NestedErrorLaw:
        covs = covariance(np.sqrt([self.var_u, self.var_e]), np.array([self.rho_u, self.rho_e]))[
            None
        ]
        owner = np.repeat(np.arange(len(self.beta)), list(map(len, self.beta)))
        effects = Effects.before_sampling(covs[:, :1], self.domains, _SHAPES[self.effects])
        errors = Errors(covs[:, 1], _SHAPES[self.errors])
        return NestedErrorLaw(np.concatenate(self.beta)[None], owner, effects, errors)

    def draw(self, rng: Seed = None, indicators: Indicators = None) -> Replicate:
        """Draw a population, and take its sample. See `Scenario.draw`."""
        frame, seed = self._frame, entropy(rng)
        # The errors must not repeat the covariates' random numbers.
        random = stream(seed, 1) if seed == self.covariate_seed else stream(seed)
        terms = dict(zip(["z1", "z2"], self._covariate_names, strict=False))
        x = np.hstack([np.c_[np.ones(len(frame)), frame[names]] for names in terms.values()])
        streams, rows = noise.Streams([random]), Units(x, frame["domain"].to_numpy() - 1)
        (y,) = self._law().draw_effects([], streams).draw_units(rows, streams)
        z = to_responses(resolve_transforms(self.transform, len(terms)), y)
        units = frame.assign(**dict(zip(terms, z.T, strict=True)))
        formulas = [f"{name} ~ {' + '.join(x) or '1'}" for name, x in terms.items()]
        return Replicate(
            Model(formulas, units[frame["sampled"]], domain="domain", transform=self.transform),
            Population(frame, id="unit"),
            true_values(units, list(terms), domain="domain", indicators=indicators),
        )


def whole_sizes(name: str, given: Any, domains: int, least: int, of: str = "domains") -> Array:
    """Return one whole number for each of the domains, from one for all or one each."""
    values = np.asarray(given)
    if (
        values.shape not in [(), (domains,)]
        or values.dtype.kind not in "iu"
        or values.min() < least
    ):
        raise InputError(
            f"{name} must be a whole number of at least {least}, or one for each of the "
            f"{domains} {of}."
        )
    return np.broadcast_to(values, domains)
