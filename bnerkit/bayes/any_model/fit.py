"""`fit_pymc` and `PymcFit`: any PyMC model of the responses, through the shared predictor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...census.joining import domains_of
from ...census.population import Population
from ...checks.verdicts import NullReplicates
from ...core.arrays import Array, spans
from ...core.noise import Streams
from ...display import Summary
from ...errors import InputError, check_choice, check_count, held_back
from ...fits.base_fit import BaseFit, check_method
from ...predict.problem import Problem
from ...results.estimates import Estimates
from ...running import Seed, entropy, stream, wants_progress
from ...settings import ALONE
from ...survey.model import Model, check_model, facts_of, survey_of
from ...uncertainty.benchmarks.benchmark import Benchmark
from ...uncertainty.prediction import Prediction
from ...uncertainty.weights import Weighting, weighting_for
from ..diagnostics import Health, convergence, convergence_by_variable, posterior_table
from ..draws import LEAST_DRAWS, SAMPLE, RunLength, by_chain, domain_labels, storable
from ..estimates import BayesEstimates, draw_posterior, summarise_draws
from ..groups import allocate, response_group, unit_group
from ..libraries import bundle
from ..pointwise import log_jacobian
from .building import LEVELS, Built, PymcUnits, build_model, observed_values
from .functions import Functions
from .inspection import inspected
from .law import Posterior
from .sampling import add_weights, kept_variables, own_weights, sample
from .stored import CHECK, read_posterior

Build = Callable[[PymcUnits], Any]
_NULL_REPLICATES = 49


class PymcFit(BaseFit[BayesEstimates]):
    """The result of `fit_pymc`. Its `predict` is that of every `Fit`, and gives `BayesEstimates`.

    Attributes
    ----------
    model : Model
    pymc_model : pymc.Model
        As ``build`` made it. Changing it does not change the fit.
    weighted : bool
    seed : int
        Passing it as ``rng`` repeats the fit.
    converged : bool
        Whether every R-hat is under 1.01, every bulk ESS is at least 100 for each chain, and no
        transition diverged. Every free variable is judged, the effects too.
    divergences : int
    notes : list of str
        The warnings that were raised.
    """

    _title = "PyMC model"

    def __init__(
        self,
        prepared: _Prepared,
        draws: Mapping[str, Array],
        statistics: Mapping[str, Array],
        *,
        seed: int,
        notes: Iterable[str] = (),
    ) -> None:
        built, functions, fault, weighting, self._own, self._method = prepared
        self.pymc_model, self.seed, self._statistics = built.pymc, seed, dict(statistics)
        self._coords = {k: np.array(v) for k, v in built.pymc.coords.items() if v is not None}
        self._dims = {
            str(x.name): built.dims_of(x) for x in kept_variables(built) if x.name in draws
        }
        self._draws, free = dict(draws), [rv.name for rv in built.pymc.free_RVs]
        self._shape = chains, count = draws[free[0]].shape[:2]
        values = functions.arranged({name: np.concatenate(draws[name]) for name in free})
        labels = {name: column.labels for name, column in built.columns.items()}
        model, number, of_rest = built.units.model, np.arange(chains * count), bool(self._own.any())
        weighing = bool(weighting.option) and not of_rest, of_rest
        self._inference: Posterior = Posterior(
            model, functions, values, number, built.domains, labels, fault, *weighing, seed
        )
        found = convergence_by_variable([draws[name] for name in free])
        self._health = Health.of(self._shape, found, statistics)
        self.divergences = self._health.divergences
        super().__init__(model, weighting, converged=not self._health.faults)
        self.notes += notes
        self._health.warn(self.notes)

    @classmethod
    def from_idata(
        cls,
        model: Model,
        build: Build,
        idata: Any,
        *,
        name: str | None = None,
        weighted: bool | None = None,
        rng: Seed = None,
    ) -> PymcFit:
        """Make a fit from draws that were saved, or that you sampled from a fit's `pymc_model`.

        Parameters
        ----------
        model, build, name
            As in `fit_pymc`. A saved `idata` records enough to refuse another model or survey.
        idata : arviz.InferenceData or xarray.DataTree
            Its posterior has every free variable, and its domains are the fit's.
        weighted : bool, optional
            Whether the draws are of a pseudo-posterior. A saved `idata` records that.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        PymcFit
        """
        check_model(model)
        posterior: Any = getattr(idata, "posterior", None)
        if not hasattr(posterior, "data_vars"):
            raise InputError(
                f"idata must be an ArviZ result with a posterior, not a {type(idata).__name__}. "
                "Open a saved one with arviz.from_netcdf."
            )
        domains = posterior["domain"].to_numpy() if "domain" in posterior.coords else None
        weighted = bool(posterior.attrs.get("weighted", False)) if weighted is None else weighted
        own = posterior.attrs.get("own_weights") if weighted else None
        prepared = _prepare(model, build, domains, weighted, name, own)
        draws, statistics = read_posterior(idata, prepared.built, prepared.functions)
        return cls(prepared, draws, statistics, seed=entropy(rng))

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. The posterior has every variable that is not computed by unit."""
        return self.to_arviz()

    def to_arviz(
        self,
        *,
        log_likelihood: str | None = None,
        posterior_predictive: bool = False,
        thin: int = 1,
    ) -> Any:
        """Return a new `idata` with further groups. They are large, so each is made on request.

        Parameters
        ----------
        log_likelihood : {"unit"}, optional
            Each unit's log density, given the effects and with the transformation's Jacobian. So
            ``arviz.compare`` can hold this fit against others, and against `fit_bayes`.
        posterior_predictive : bool
            Redraw the survey's units, in their own domains. Like ``observed_data``, the variables
            are ``y_<response>``, on the transformed scale.
        thin : int
            Keep every ``thin``-th draw, in all groups.
        """
        check_count("thin", thin, 1)
        kept = by_chain(self._inference.number, self._shape)[:, ::thin]
        posterior, model = self._inference.take(kept.ravel()), self.model
        order, groups = survey_of(model).data_order, self._posterior_groups(thin)
        if log_likelihood is not None:
            check_choice("log_likelihood", log_likelihood, ["unit"])
            if self.weighted:
                raise InputError(
                    "log_likelihood is not built for weighted=True: a pseudo-posterior is not the "
                    "posterior of the units' own densities. Compare unweighted fits."
                )
            values = allocate("log-likelihood", kept.size, len(order))
            for rows in spans(kept.size, 100):
                values[rows] = (posterior.take(rows).log_density() + log_jacobian(model))[:, order]
            variables = {"z": ((*SAMPLE, "unit"), by_chain(values, kept.shape))}
            groups["log_likelihood"] = unit_group(variables, model)
        if posterior_predictive:
            y = allocate("posterior predictive", kept.size, len(order), len(model.responses))
            streams = Streams([stream(self.seed, 13)])
            for rows in spans(kept.size, 100):
                y[rows] = posterior.take(rows).redrawn(streams)[:, order]
            groups["posterior_predictive"] = response_group(by_chain(y, kept.shape), SAMPLE, model)
        if log_likelihood or posterior_predictive:
            groups["observed_data"] = response_group(observed_values(model)[order], (), model)
        return bundle(groups)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the posterior means, sds, central intervals, R-hat and bulk ESS of the parameters.

        Those are the variables that have no dimension of domains or clusters. Any whose name ends
        in an underscore is taken for a working variable, and left out.

        Parameters
        ----------
        level : float
        """
        labels, parts = [], [np.empty((*self._shape, 0))]
        for name, dims in self._dims.items():
            if not set(dims) & set(LEVELS) and not name.endswith("_"):
                values = self._draws[name]
                along = [
                    self._coords.get(x, range(n))
                    for x, n in zip(dims, values.shape[2:], strict=True)
                ]
                labels += [(name, ", ".join(map(str, term))) for term in product(*along)]
                parts.append(values.reshape(*self._shape, -1))
        values = np.concatenate(parts, axis=-1)
        index = pd.MultiIndex.from_tuples(labels, names=["variable", "term"])
        return posterior_table(values, *convergence(values), index, level)

    def summary(self, level: float = 0.95) -> Summary:
        """Return the fit as text, which a notebook shows as tables.

        Parameters
        ----------
        level : float
            The level of the intervals.
        """
        tables = {f"Parameters, with {100 * level:g}% intervals": self.parameters(level)}
        facts = facts_of(self.model) | self._facts()
        return Summary.of(self._heading, facts, tables, self.model.notes + self.notes)

    def _describe(self) -> Summary:
        return self.summary()

    def _facts(self) -> dict[str, str]:
        return {"Method": self._label} | self._health.facts

    def _parameter_tables(self) -> dict[str, pd.DataFrame]:
        return {f"Parameters of {self._label}": self.parameters()}

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {"model": self.model, "method": self._label, "seed": self.seed, "draws": self._shape}

    def _posterior_groups(self, thin: int) -> dict[str, xr.Dataset]:
        def group(arrays: Mapping[str, Array]) -> xr.Dataset:
            variables = {}
            for name, values in arrays.items():
                named = enumerate(self._dims.get(name, ()) if arrays is self._draws else ())
                dims = (dim or f"{name}_dim_{k}" for k, dim in named)
                variables[name] = (*SAMPLE, *dims), values[:, ::thin].copy()
            sizes = (found := xr.Dataset(variables)).sizes.items()
            return found.assign_coords({x: self._coords.get(x, np.arange(n)) for x, n in sizes})

        posterior = group(self._draws).assign_coords(domain=storable(self._inference.domains))
        first = self._inference.take(slice(1)).log_density().sum()
        posterior.attrs |= {CHECK: first} | ({"weighted": 1} if self.weighted else {})
        posterior.attrs |= {"own_weights": self._own} if self._own.any() else {}
        statistics = {"sample_stats": group(self._statistics)} if self._statistics else {}
        return {"posterior": posterior} | statistics

    def _predict(self, problem: Problem, benchmark: Benchmark) -> Prediction:
        draws = draw_posterior(
            replace(problem, inference=replace(self._inference, seed=problem.seed))
        )
        return summarise_draws(problem, draws, benchmark)._replace(unadjusted_draws=draws)

    def _null_replicates(self, problem: Problem, found: Prediction) -> NullReplicates:
        assert found.unadjusted_draws is not None
        some = np.unique(np.linspace(0, len(self._inference) - 1, _NULL_REPLICATES).astype(int))
        return _Redrawn(found.unadjusted_draws[some], self._inference.take(some), problem.seed)

    def _estimates(self, problem: Problem, estimates: Estimates) -> BayesEstimates:
        return BayesEstimates(estimates, self._shape, problem, is_any_model=True)


@dataclass(frozen=True)
class _Redrawn:
    """`NullReplicates` without refits: posterior draws of the indicators, and of the survey."""

    predictions: Array
    posterior: Posterior
    seed: int

    def surveys(self) -> Iterator[Array]:
        streams = Streams([stream(self.seed, 17)])
        for rows in spans(len(self.posterior), 10):
            yield self.posterior.take(rows).surveys(streams)


class _Prepared(NamedTuple):
    built: Built
    functions: Functions
    fault: str | None
    weighting: Weighting
    own_weights: Array
    method: str


def _prepare(
    model: Model, build: Build, domains: Any, weighted: Any, name: Any, own: Any = None
) -> _Prepared:
    weighting = weighting_for(model, weighted)
    if weighting.option == "unscaled":
        raise InputError(
            'weighted="unscaled" is not built for bk.fit_pymc: the posterior would be as sure as '
            "if the whole population had been sampled. Use weighted=True."
        )
    method = check_method(getattr(build, "__name__", "pymc") if name is None else name)
    if own is None or np.shape(own) != model.sizes.shape:  # another survey is refused later
        own = np.zeros(len(model.sizes))
    if isinstance(domains, Population):
        with held_back():  # predict will say what is amiss with it
            own = own_weights(model, domains) if weighting.option else own
        domains = domains_of(model, domains)
    with ALONE:  # PyMC changes PyTensor's settings as it builds
        built = build_model(model, build, domain_labels(model, domains))
        functions, fault = inspected(built)
        if weighting.option:
            add_weights(built, list(functions.axes["cluster"]), own)
    return _Prepared(built, functions, fault, weighting, own, method)


def fit_pymc(
    model: Model,
    build: Build,
    *,
    domains: Iterable[Any] | Population | None = None,
    weighted: bool = False,
    name: str | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    rng: Seed = None,
    progress: bool | None = None,
) -> PymcFit:
    """Sample any PyMC model of the responses, to predict from it as from any other fit.

    Parameters
    ----------
    model : Model
        It gives the terms, the transformations, the domains and any clusters and weights.
    build : callable
        Takes `PymcUnits`, and is called inside a ``pm.Model`` with the dimensions ``unit``,
        ``domain``, ``cluster``, ``response`` and ``<response>_term``. It declares one observed
        variable for each response, named after it, on the scale of the model's transformation.
    domains : list or Population, optional
        The domains that have an effect. The default is the survey's, and any other then gets a
        fresh one. That needs independent effects, so a spatial prior needs this argument.
    weighted : bool
        Sample a pseudo-posterior, in which each unit's log density is multiplied by its scaled
        design weight. Sampled units are then predicted like the others. If ``domains`` is a linked
        population, the weights are those of the unsampled units instead, and the sampled ones keep
        their values. That is more precise where much of a domain was sampled.
    name : str, optional
        What the ``method`` column says. The default is the name of ``build``.
    draws, tune : int
        The draws to keep from each chain, and the tuning steps before them.
    chains : int
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        By default, progress shows in a terminal or a notebook.

    Returns
    -------
    PymcFit

    Raises
    ------
    InputError
        Before any sampling, if the model does not say how to draw units that it has not seen.

    Warns
    -----
    SamplingWarning
        On a high R-hat, a low effective sample size or divergences.
    """
    check_count("draws", draws, LEAST_DRAWS)
    check_count("tune", tune, 10)
    check_count("chains", chains, 1)
    prepared, seed, notes = (
        _prepare(model, build, domains, weighted, name),
        entropy(rng),
        list[str](),
    )
    length = RunLength(draws=draws, tune=tune, chains=chains)
    found = sample(prepared.built, length, seed, wants_progress(progress), notes)
    return PymcFit(prepared, *found, seed=seed, notes=notes)
