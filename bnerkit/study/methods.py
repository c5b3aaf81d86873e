"""The methods that a study compares, and running them on one replicate."""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..data.keys import columns_of
from ..data.model import Model
from ..data.population import Population
from ..engines.direct.estimator import direct
from ..engines.fit import Fit
from ..engines.likelihood import LikelihoodFit, fit_ml, fit_reml
from ..engines.univariate import fit_univariate
from ..errors import BnerWarning, InputError, check_choice, listing, suggestion
from ..predict.estimates import Estimates
from ..predict.indicators import Indicators
from ..running import stream
from ..settings import filtered
from .scenarios import Replicate, Scenario

ENGINES = ("ebp", "ml", "bayes", "univariate", "direct")
STANDARD_COLUMNS = ("estimate", "rmse", "lower", "upper")


class Method:
    """One of bnerkit's own methods, with its options, as a function of a model and a population.

    Parameters
    ----------
    engine : {"ebp", "ml", "bayes", "univariate", "direct"}
        ``"ebp"`` fits by REML and ``"ml"`` by maximum likelihood.
    fit : mapping, optional
        Options for the fit, such as ``{"draws": 500}``.
    **options
        Options for ``predict``, such as ``bootstrap=0``.
    """

    def __init__(
        self, engine: str, *, fit: Mapping[str, Any] | None = None, **options: Any
    ) -> None:
        check_choice("engine", engine, ENGINES)
        predict: Callable[..., Any] = direct if engine == "direct" else Fit.predict
        known = set(inspect.signature(predict).parameters) - {"self", "model", "population", "rng"}
        known -= {"bootstrap"} if engine == "bayes" else set()
        for name in sorted(set(options) - known):
            raise InputError(
                f"{engine!r} has no option {name!r}. {suggestion(name, sorted(known))}"
            )
        self.engine, self.fit, self.options = engine, dict(fit or {}), options

    def __call__(
        self, model: Model, population: Population, rng: Any = None, **shared: Any
    ) -> Estimates:
        """Fit and predict; ``shared`` options give way to the method's own."""
        options = shared | self.options
        if self.engine == "direct":
            options.pop("progress", None)
            return direct(model, population, **options)
        if self.engine == "bayes":
            from ..engines.bayes.fit import fit_bayes

            settings = {"progress": options.get("progress"), "rng": rng} | self.fit
            return fit_bayes(model, **settings).predict(population, rng=rng, **options)
        fitters: dict[str, Callable[..., LikelihoodFit]] = {
            "ebp": fit_reml,
            "ml": fit_ml,
            "univariate": fit_univariate,
        }
        return fitters[self.engine](model, **self.fit).predict(population, rng=rng, **options)

    def __repr__(self) -> str:
        options = ({"fit": self.fit} if self.fit else {}) | self.options
        return (
            f"Method({', '.join([repr(self.engine), *(f'{k}={v!r}' for k, v in options.items())])})"
        )


def resolve_methods(methods: Any) -> dict[str, Callable[..., Any]]:
    """Return named callables from a list of names or functions, or from a mapping."""
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    else:
        items = methods if isinstance(methods, list | tuple) else [methods]
        pairs = [(getattr(m, "engine", getattr(m, "__name__", m)), m) for m in items]
    names = [name for name, _ in pairs]
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise InputError(
            f"The methods need distinct names, not [{listing(names)}]. Give a mapping such as "
            '{"plug-in": bk.Method("ebp", bootstrap=0), "mine": my_function}.'
        )
    return {name: method if callable(method) else _named(method) for name, method in pairs}


def _named(name: Any) -> Method:
    check_choice("method", name, [*ENGINES, "plug-in"])
    return Method("ebp", bootstrap=0) if name == "plug-in" else Method(name)


@dataclass(frozen=True)
class Outcome:
    """One method on one replicate: arrays ``(D, I)`` by column, or the error that stopped it."""

    columns: dict[str, Array]
    on_boundary: bool | None = None
    converged: bool | None = None
    error: str = ""


@dataclass(frozen=True)
class Record:
    """One finished replicate. It has no domains if the survey drawn could not be modelled."""

    domains: list[Any]
    indicators: list[str]
    sample_sizes: Array
    truth: Array
    outcomes: dict[str, Outcome]


@dataclass(frozen=True)
class Plan:
    """Everything that decides a study's figures, apart from the number of replicates."""

    scenarios: dict[str, Scenario]
    methods: dict[str, Callable[..., Any]]
    indicators: Indicators
    level: float
    seed: int

    def run(self, task: tuple[str, int]) -> tuple[tuple[str, int], Record]:
        """Run every method on one replicate of one scenario."""
        name, index = task
        # Streams follow names, so adding a method or a scenario leaves the others' figures alone.
        key = (zlib.crc32(name.encode()), index)
        with filtered("ignore", BnerWarning):
            try:
                drawn = self.scenarios[name].draw(stream(self.seed, *key), self.indicators)
            except InputError as error:
                failures = dict.fromkeys(self.methods, Outcome({}, error=f"InputError: {error}"))
                return task, Record([], [], np.empty(0), np.empty((0, 0)), failures)
            domains, indicators = (drawn.truth[c].unique() for c in ("domain", "indicator"))
            cells = pd.MultiIndex.from_product([domains, indicators])
            outcomes = {
                label: self._apply(
                    method, drawn, cells, stream(self.seed, *key, zlib.crc32(label.encode()))
                )
                for label, method in self.methods.items()
            }
        sizes = drawn.model.sizes.reindex(domains, fill_value=0).to_numpy()
        truth = _arrange(drawn.truth, cells, drawn.model)["value"]
        return task, Record(domains.tolist(), indicators.tolist(), sizes, truth, outcomes)

    def _apply(
        self, method: Callable[..., Any], drawn: Replicate, cells: pd.MultiIndex, rng: Any
    ) -> Outcome:
        shared = {"indicators": self.indicators, "level": self.level, "progress": False}
        try:
            own = isinstance(method, Method)
            result = method(drawn.model, drawn.population, rng, **(shared if own else {}))
            columns = _arrange(getattr(result, "table", result), cells, drawn.model)
            if not np.isfinite(columns.get("estimate", np.nan)).any():
                raise InputError("The method gave no estimate for any domain and indicator.")
            is_grouped = isinstance(result, Estimates) and result._grouping is not None
            if is_grouped and not cells.levels[0].isin(result.table["domain"]).all():
                raise InputError(
                    "The method estimates groups, but the scenario's truth is of other areas. "
                    "Leave out groups=, or write a Scenario whose truth is by those groups."
                )
        except Exception as error:  # a failure is a result, and is counted
            return Outcome({}, error=f"{type(error).__name__}: {error}")
        fit = getattr(result, "fit", None)
        return Outcome(columns, getattr(fit, "on_boundary", None), getattr(fit, "converged", None))


def _arrange(table: Any, cells: pd.MultiIndex, model: Model) -> dict[str, Array]:
    if not isinstance(table, pd.DataFrame) or not {"domain", "indicator"} <= set(table.columns):
        raise InputError(
            "A method must return Estimates, or a DataFrame with domain, indicator and estimate."
        )
    values = table.set_index(["domain", "indicator"]).select_dtypes("number").reindex(cells)
    return {
        str(name): column.to_numpy(dtype=float).reshape(cells.levshape)
        for name, column in values.items()
        if name not in ("n", "N", "cv", *columns_of(model.domain))
    }
