"""The methods that a study compares, and running them on one replicate."""

from __future__ import annotations

import inspect
import pkgutil
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import (
    BnerWarning,
    DataWarning,
    IndicatorError,
    InputError,
    check_choice,
    listing,
    suggestion,
    warn,
)
from ..fits.fit import Fit
from ..indicators.indicator import Indicators
from ..indicators.resolving import resolve_indicators
from ..results.estimates import Estimates
from ..results.table import read_results
from ..running import stream
from ..settings import filtered
from ..survey import frames
from ..survey.keys import columns_of
from ..survey.model import Model
from ..survey.transforms import Identity
from .scenarios import Replicate, Scenario

# Methods are known by their public names alone, so none is loaded before it is used.
FITTERS = {"ebp": "fit_reml", "ml": "fit_ml", "univariate": "fit_univariate"}
SAMPLERS = ("bayes", "flexible", "gamma", "logistic")
ESTIMATORS = {
    name: name.replace("-", "_")
    for name in ("direct", "greg", "synthetic", "fay-herriot", "boosted")
}
ENGINES = ("ebp", "ml", "bayes", "univariate", *ESTIMATORS, *SAMPLERS[1:])
WITHOUT_MODEL = frozenset(ESTIMATORS) - {"boosted"}  # of units
BOOTSTRAPPED = frozenset([*FITTERS, "boosted"])
_UNTRANSFORMED = ("gamma", "logistic")
STANDARD_COLUMNS = ("estimate", "rmse", "lower", "upper")


class Method:
    """One of bnerkit's own methods, with its options, as a function of a model and a population.

    Parameters
    ----------
    engine : str
        ``"ebp"`` fits by REML and ``"ml"`` by maximum likelihood. The others are ``"bayes"``,
        ``"univariate"`` and ``"direct"``; the rivals ``"fay-herriot"``, ``"greg"``, ``"synthetic"``
        and ``"boosted"``; and the ready PyMC models ``"flexible"``, ``"gamma"`` and ``"logistic"``.
        The last two describe the responses themselves, so they set the transformation aside.
    fit : mapping, optional
        Options for the fit, such as ``{"draws": 500}``.
    **options
        Options for ``predict`` or for the estimator, such as ``bootstrap=0``.
    """

    def __init__(
        self, engine: str, *, fit: Mapping[str, Any] | None = None, **options: Any
    ) -> None:
        check_choice("engine", engine, ENGINES)
        known = options_of(engine)
        for name in sorted(set(options) - known):
            raise InputError(
                f"{engine!r} has no option {name!r}. {suggestion(name, sorted(known))}"
            )
        if fit and engine in WITHOUT_MODEL - {"direct"}:
            raise InputError(f"{engine!r} fits no model of units, and takes no fit=. Leave it out.")
        self.engine, self.fit, self.options = engine, dict(fit or {}), options

    def __call__(self, model: Model, population: Any, rng: Any = None, **shared: Any) -> Estimates:
        """Fit and predict; ``shared`` options give way to the method's own."""
        engine, options = self.engine, shared | self.options
        if engine in ESTIMATORS:
            if engine in BOOTSTRAPPED:
                options |= self.fit | {"rng": rng}
            else:
                options.pop("progress", None)
            return _public(ESTIMATORS[engine])(model, population, **options)
        settings = {"progress": options.get("progress"), "rng": rng} | self.fit
        if engine in FITTERS:
            fit = _public(FITTERS[engine])(model, **self.fit)
        elif engine == "bayes":
            fit = _public("fit_bayes")(model, **settings)
        else:
            if engine in _UNTRANSFORMED and any(g != Identity() for g in model.transforms):
                model = model.replace(transform="identity")
            if settings.get("weighted"):
                settings = {"domains": population} | settings
            fit = _public("fit_pymc")(model, _public(f"models.{engine}"), **settings)
        return fit.predict(population, rng=rng, **options)

    def __repr__(self) -> str:
        options = ({"fit": self.fit} if self.fit else {}) | self.options
        return (
            f"Method({', '.join([repr(self.engine), *(f'{k}={v!r}' for k, v in options.items())])})"
        )


def options_of(engine: str) -> set[str]:
    """Name the options that a `Method` with this engine takes."""
    functions = [_public(ESTIMATORS[engine])] if engine in ESTIMATORS else []
    functions += [Fit.predict] * (engine not in WITHOUT_MODEL)
    given = {"self", "model", "population", "rng", "options", *["bootstrap"] * (engine in SAMPLERS)}
    return {name for x in functions for name in inspect.signature(x).parameters} - given


def run_beside_others(
    method: Callable[..., Any], model: Model, population: Any, rng: Any, settings: dict[str, Any]
) -> Any:
    """Call a method with the ``settings`` that it takes, less any indicators that it refuses."""
    taken = _settings_for(method, settings)
    try:
        if _takes_rng_third(method):
            return method(model, population, rng, **taken)
        return method(model, population, **taken | _settings_for(method, {"rng": rng}))
    except IndicatorError as error:
        asked = resolve_indicators(settings.get("indicators"), model)
        others = [item for item in asked if item.name not in error.names]
        if "indicators" not in taken or not 0 < len(others) < len(asked):
            raise
        result = run_beside_others(
            method, model, population, rng, settings | {"indicators": others}
        )
        note = f"{listing(error.names)} is left out of one method's estimates. {error}"
        warn(note, DataWarning, getattr(result, "notes", None))
        return result


def _takes_rng_third(method: Callable[..., Any]) -> bool:
    """Say so unless all but two arguments go by name, as in `direct` and the rivals."""
    try:
        third = list(inspect.signature(method).parameters.values())[2]
    except (TypeError, ValueError, IndexError):
        return True
    return third.kind != third.KEYWORD_ONLY


def _settings_for(method: Callable[..., Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that a method asks for, by naming them as arguments."""
    if isinstance(method, Method):
        known = options_of(method.engine)
        return {"progress": False} | {k: v for k, v in settings.items() if k in known}
    try:
        parameters = inspect.signature(method).parameters
    except (TypeError, ValueError):
        return {}
    asked = set(list(parameters)[3:]) | {
        name for name, item in parameters.items() if item.kind == item.KEYWORD_ONLY
    }
    # What a partial has fixed stands, and so does a default where the study names nothing.
    asked -= set(getattr(method, "keywords", ()))
    return {
        name: value
        for name, value in settings.items()
        if name in asked
        and (value is not None or parameters[name].default is inspect.Parameter.empty)
    }


def results_of(result: Any) -> pd.DataFrame:
    """Return the checked table of whatever a method gave."""
    table = getattr(result, "table", result)
    if not frames.is_table(table):
        raise InputError(
            "A method must return Estimates, or a DataFrame with domain, indicator and estimate."
        )
    return read_results(table, "method's table")


def _public(name: str) -> Any:
    return pkgutil.resolve_name(f"bnerkit:{name}")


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

    def run(
        self, task: tuple[str, int], stored: Record | None = None
    ) -> tuple[tuple[str, int], Record]:
        """Run the methods on one replicate of one scenario, unless it has them ``stored``."""
        name, index = task
        done = {} if stored is None else stored.outcomes
        waiting = {label: method for label, method in self.methods.items() if label not in done}
        # Streams follow names, so adding a method or a scenario leaves the others' figures alone.
        key = (zlib.crc32(name.encode()), index)
        with filtered("ignore", BnerWarning):
            try:
                drawn = self.scenarios[name].draw(stream(self.seed, *key), self.indicators)
            except InputError as error:
                failures = dict.fromkeys(waiting, Outcome({}, error=f"InputError: {error}"))
                record = Record([], [], np.empty(0), np.empty((0, 0)), done | failures)
                return task, _checked_against(stored, record, task)
            domains, indicators = (drawn.truth[c].unique() for c in ("domain", "indicator"))
            cells = pd.MultiIndex.from_product([domains, indicators])
            sizes = drawn.model.sizes.reindex(domains, fill_value=0).to_numpy()
            truth = _arrange(drawn.truth, cells, drawn.model)["value"]
            record = Record(domains.tolist(), indicators.tolist(), sizes, truth, dict(done))
            _checked_against(stored, record, task)
            for label, method in waiting.items():
                rng = stream(self.seed, *key, zlib.crc32(label.encode()))
                record.outcomes[label] = self._apply(method, drawn, cells, rng)
        return task, record

    def _apply(
        self, method: Callable[..., Any], drawn: Replicate, cells: pd.MultiIndex, rng: Any
    ) -> Outcome:
        try:
            settings = {"indicators": self.indicators, "level": self.level}
            result = run_beside_others(method, drawn.model, drawn.population, rng, settings)
            columns = _arrange(results_of(result), cells, drawn.model)
            if not np.isfinite(columns["estimate"]).any():
                raise InputError("The method gave no estimate for any domain and indicator.")
            is_grouped = (
                isinstance(result, Estimates) and result._details.provenance.grouping is not None
            )
            if is_grouped and not cells.levels[0].isin(result.table["domain"]).all():
                raise InputError(
                    "The method estimates groups, but the scenario's truth is of other areas. "
                    "Leave out groups=, or write a Scenario whose truth is by those groups."
                )
        except Exception as error:  # a failure is a result, and is counted
            return Outcome({}, error=f"{type(error).__name__}: {error}")
        fit = getattr(result, "fit", None)
        return Outcome(columns, getattr(fit, "on_boundary", None), getattr(fit, "converged", None))


def _checked_against(stored: Record | None, record: Record, task: tuple[str, int]) -> Record:
    """Refuse a replicate that was drawn again for a new method, and came out differently."""
    if stored is None:
        return record
    pairs = (stored.truth, record.truth), (stored.sample_sizes, record.sample_sizes)
    if not all(a.shape == b.shape and np.allclose(a, b, 1e-8, 0, True) for a, b in pairs):
        raise InputError(
            f"Replicate {task[1]} of {task[0]!r} is not the one that the checkpoint holds, so a "
            "new method cannot be run on it. Make the scenario draw from its rng alone, and name "
            "another folder."
        )
    return record


def _arrange(table: pd.DataFrame, cells: pd.MultiIndex, model: Model) -> dict[str, Array]:
    values = table.set_index(["domain", "indicator"]).select_dtypes("number").reindex(cells)
    return {
        str(name): column.to_numpy(dtype=float).reshape(cells.levshape)
        for name, column in values.items()
        if name not in ("n", "N", "cv", *columns_of(model.domain))
    }
