"""The methods that a study compares, and how each one is called.

A *method* is any function of a model, a population and a seed that returns a table of estimates.
`Method` makes one from an *engine*, the name of one of bnerkit's own. The *settings* are options
that a study, a cross-validation or the command line has for all of its methods, such as the
indicators. Each method is given those that it takes.
"""

from __future__ import annotations

import inspect
import pkgutil
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import pandas as pd

from ..census.population import Population
from ..errors import (
    DataWarning,
    IndicatorError,
    InputError,
    check_choice,
    listing,
    suggestion,
    warn,
)
from ..fits.fit import Fit
from ..indicators.resolving import resolve_indicators
from ..results.estimates import Estimates
from ..results.outside_tables import read_results
from ..running import Seed
from ..survey import frames
from ..survey.model import Model
from ..survey.transforms import Identity

# A method returns `Estimates` or a table, which `results_of` checks.
MethodFunction: TypeAlias = Callable[..., object]
# Methods as a user gives them: one, a list, or a mapping from names of the user's own.
GivenMethod: TypeAlias = str | MethodFunction
GivenMethods: TypeAlias = GivenMethod | Sequence[GivenMethod] | Mapping[str, GivenMethod]
Result = TypeVar("Result")

# Engines are known by the names of their public functions, so none is loaded before it is used.
# Those that fit by likelihood, and then predict:
FITTERS = {"ebp": "fit_reml", "ml": "fit_ml", "univariate": "fit_univariate"}
# Those that sample a posterior, and then predict:
_PYMC_MODELS = ("flexible", "gamma", "logistic")
SAMPLERS = ("bayes", *_PYMC_MODELS)
# Those that give estimates in one call:
ESTIMATORS = {
    "direct": "direct",
    "greg": "greg",
    "synthetic": "synthetic",
    "fay-herriot": "fay_herriot",
    "boosted": "boosted",
}
ENGINES = ("ebp", "ml", "bayes", "univariate", *ESTIMATORS, *_PYMC_MODELS)
_METHOD_NAMES = (*ENGINES, "plug-in")

WITHOUT_MODEL = frozenset(ESTIMATORS) - {"boosted"}  # these fit no model of the units
BOOTSTRAPPED = frozenset([*FITTERS, "boosted"])  # these estimate their MSE by the bootstrap
_UNTRANSFORMED = ("gamma", "logistic")  # these describe the responses on their original scale


class Method:
    """One of bnerkit's own methods, with its options, as a function of a model and a population.

    Parameters
    ----------
    engine : str
        ``"ebp"`` fits by REML and ``"ml"`` by maximum likelihood. The others are ``"bayes"``,
        ``"univariate"`` and ``"direct"``; the rivals ``"fay-herriot"``, ``"greg"``, ``"synthetic"``
        and ``"boosted"``; and the ready PyMC models ``"flexible"``, ``"gamma"`` and ``"logistic"``.
        The last two describe the responses themselves, so they set the transformation aside.
        ``"plug-in"`` is short for ``"ebp"`` with ``bootstrap=0``.
    fit : mapping, optional
        Options for the fit, such as ``{"draws": 500}``.
    **options
        Options for ``predict`` or for the estimator, such as ``bootstrap=0``.

    Examples
    --------
    >>> import bnerkit as bk
    >>> model, population, _ = bk.ModelScenario(domains=10).draw(1)
    >>> plug_in = bk.Method("ebp", bootstrap=0, indicators=["mean_of_ratios"])
    >>> plug_in(model, population, rng=1).wide().shape
    (10, 1)
    """

    def __init__(
        self, engine: str, *, fit: Mapping[str, object] | None = None, **options: object
    ) -> None:
        check_choice("engine", engine, _METHOD_NAMES)
        self._name = engine
        if engine == "plug-in":
            if options.get("bootstrap"):
                raise InputError('"plug-in" runs no bootstrap. Use "ebp", or leave bootstrap out.')
            engine = "ebp"
            options["bootstrap"] = 0
        known = options_of(engine)
        unknown = sorted(set(options) - known)
        if unknown:
            raise InputError(
                f"{engine!r} has no option {unknown[0]!r}. {suggestion(unknown[0], sorted(known))}"
            )
        if fit and engine in WITHOUT_MODEL - {"direct"}:
            raise InputError(f"{engine!r} fits no model of units, and takes no fit=. Leave it out.")
        self.engine = engine
        self.fit = dict(fit or {})
        self.options = options

    def __call__(
        self, model: Model, population: Population | None, rng: Seed = None, **shared: object
    ) -> Estimates:
        """Fit the model, and estimate the population's domains.

        Parameters
        ----------
        model : Model
        population : Population
            Only direct estimates can do with None.
        rng : int or numpy.random.Generator, optional
        **shared
            Further options, such as a study's indicators. They give way to the method's own.

        Returns
        -------
        Estimates
        """
        options: dict[str, Any] = shared | self.options
        if self.engine in ESTIMATORS:
            if self.engine in BOOTSTRAPPED:  # it fits a model too, and takes that fit's options
                options |= self.fit | {"rng": rng}
            else:
                options.pop("progress", None)
            estimator = _public_function(ESTIMATORS[self.engine])
            return estimator(model, population, **options)

        if self.engine in FITTERS:
            fit = _public_function(FITTERS[self.engine])(model, **self.fit)
        else:
            fit = self._sample_posterior(model, population, rng, options.get("progress"))
        return fit.predict(cast(Population, population), rng=rng, **options)  # it refuses None

    def _sample_posterior(
        self, model: Model, population: Population | None, rng: Seed, progress: bool | None
    ) -> Fit:
        """Return the Bayesian fit of the paper's model, or of one of the ready PyMC models."""
        fit_options = {"progress": progress, "rng": rng} | self.fit
        if self.engine == "bayes":
            return _public_function("fit_bayes")(model, **fit_options)

        is_transformed = any(transform != Identity() for transform in model.transforms)
        if is_transformed and self.engine in _UNTRANSFORMED:
            model = model.replace(transform="identity")
        if fit_options.get("weighted"):  # such a fit must know which units the population holds
            fit_options.setdefault("domains", population)
        ready_model = _public_function(f"models.{self.engine}")
        return _public_function("fit_pymc")(model, ready_model, **fit_options)

    def __repr__(self) -> str:
        arguments = [repr(self.engine)]
        if self.fit:
            arguments.append(f"fit={self.fit!r}")
        arguments += [f"{name}={value!r}" for name, value in self.options.items()]
        return f"Method({', '.join(arguments)})"


def _public_function(name: str) -> Callable[..., Any]:
    """Load and return the function that users know as ``bk.<name>``."""
    return pkgutil.resolve_name(f"bnerkit:{name}")


def options_of(engine: str) -> set[str]:
    """Name the options that a `Method` with this engine takes, from its functions' signatures.

    An engine is the name of one of bnerkit's methods, such as "ebp". One that estimates in a single
    call takes its own function's arguments, and one that fits a model of the units takes those of
    `Fit.predict`. Arguments that the study supplies are not options.
    """
    names: set[str] = set()
    if engine in ESTIMATORS:
        names.update(inspect.signature(_public_function(ESTIMATORS[engine])).parameters)
    if engine not in WITHOUT_MODEL:
        names.update(inspect.signature(Fit.predict).parameters)
    if engine in SAMPLERS:
        names.discard("bootstrap")  # a posterior has errors of its own
    return names - {"self", "model", "population", "rng", "options"}


def resolve_methods(methods: GivenMethods) -> dict[str, MethodFunction]:
    """Return each method as a function, under a distinct name."""
    pairs: list[tuple[Any, Any]]  # names and methods, neither of them checked yet
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    elif isinstance(methods, list | tuple):
        pairs = [(_default_name(method), method) for method in methods]
    else:
        pairs = [(_default_name(methods), methods)]

    names = [name for name, _ in pairs]
    are_all_text = all(isinstance(name, str) for name in names)
    if not names or not are_all_text or len(set(names)) < len(names):
        raise InputError(
            f"The methods need distinct names, not [{listing(names)}]. Give a mapping such as "
            '{"plug-in": bk.Method("ebp", bootstrap=0), "mine": my_function}.'
        )
    return {name: _as_function(method) for name, method in pairs}


def _default_name(method: object) -> Any:
    """Return a `Method`'s engine or a function's name. Anything else, like text, names itself."""
    if isinstance(method, Method):
        return method._name
    if hasattr(method, "engine"):
        return method.engine
    return getattr(method, "__name__", method)


def _as_function(method: GivenMethod) -> MethodFunction:
    """Return a function as it is, and the `Method` that a name stands for."""
    if callable(method):
        return method
    check_choice("method", method, _METHOD_NAMES)
    return Method(method)


def stream_key(name: str) -> int:
    """Turn the name of a method or a scenario into the number that selects its random stream.

    A checksum of the name is the same in every run, and does not depend on the name's place in a
    list. So adding a method leaves the others' random numbers as they were.
    """
    return zlib.crc32(name.encode())


def run_beside_others(
    method: Callable[..., Result],
    model: Model,
    population: Population | None,
    rng: Seed,
    settings: Mapping[str, Any],
) -> Result:
    """Run one of several methods that share their ``settings``, and return what it gives.

    If it refuses only some of the indicators, it is run again without those, with a warning.
    """
    accepted = _accepted_settings(method, settings)
    try:
        if _takes_rng_third(method):
            return method(model, population, rng, **accepted)
        accepted_rng = _accepted_settings(method, {"rng": rng})
        return method(model, population, **(accepted | accepted_rng))
    except IndicatorError as error:
        asked = resolve_indicators(settings.get("indicators"), model)
        remaining = [indicator for indicator in asked if indicator.name not in error.names]
        refuses_only_some = 0 < len(remaining) < len(asked)
        if "indicators" not in accepted or not refuses_only_some:
            raise
        fewer_indicators = {**settings, "indicators": remaining}
        result = run_beside_others(method, model, population, rng, fewer_indicators)
        note = f"{listing(error.names)} is left out of one method's estimates. {error}"
        warn(note, DataWarning, getattr(result, "notes", None))
        return result


def _takes_rng_third(method: MethodFunction) -> bool:
    """Say whether to pass the seed as the third argument, after the model and the population.

    That is the rule, unless the further arguments must be named, as in `direct` and the rivals.
    """
    try:
        third = list(inspect.signature(method).parameters.values())[2]
    except (TypeError, ValueError, IndexError):
        return True
    return third.kind != third.KEYWORD_ONLY


def _accepted_settings(method: MethodFunction, settings: Mapping[str, object]) -> dict[str, object]:
    """Return the settings that a method asks for, by having arguments of the same names.

    The settings are options that all of a study's methods share, such as ``indicators`` and
    ``level``. So ``def mine(model, population, rng, level)`` is given ``level`` and nothing else.
    An argument that ``functools.partial`` has fixed keeps its value.
    """
    accepted: dict[str, object] = {}
    if isinstance(method, Method):
        known = options_of(method.engine)
        accepted["progress"] = False  # unless the settings ask for it
        return accepted | {name: value for name, value in settings.items() if name in known}

    try:
        parameters = inspect.signature(method).parameters
    except (TypeError, ValueError):
        return {}
    fixed_by_partial = getattr(method, "keywords", ())
    for position, (name, parameter) in enumerate(parameters.items()):
        # The first three arguments are the model, the population and the seed.
        is_option = position >= 3 or parameter.kind == parameter.KEYWORD_ONLY
        if not is_option or name not in settings or name in fixed_by_partial:
            continue
        # A setting of None asks for nothing, so the method's own default stands if it has one.
        has_default = parameter.default is not inspect.Parameter.empty
        if settings[name] is not None or not has_default:
            accepted[name] = settings[name]
    return accepted


def unit_weights_of(method: MethodFunction, shared: str | None) -> object:
    """Return the ``unit_weights`` that a method uses, if the settings offer it the ``shared`` ones.

    A `Method`'s own option comes first. A function that is not given any keeps its default.
    """
    if isinstance(method, Method):
        return method.options.get("unit_weights", shared)
    if "unit_weights" in _accepted_settings(method, {"unit_weights": shared}):
        return shared
    if isinstance(method, partial) and "unit_weights" in method.keywords:
        return method.keywords["unit_weights"]
    try:
        default = inspect.signature(method).parameters["unit_weights"].default
    except (TypeError, ValueError, KeyError):
        return None
    return None if default is inspect.Parameter.empty else default


def results_of(result: object) -> pd.DataFrame:
    """Return the checked table of whatever a method gave."""
    table = getattr(result, "table", result)
    if not frames.is_table(table):
        raise InputError(
            "A method must return Estimates, or a DataFrame with domain, indicator and estimate."
        )
    return read_results(table, "method's table")
