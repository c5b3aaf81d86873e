"""What to estimate: the four standard targets, indicators that users write, and naming them."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, in_rows, listing, suggestion, warn
from ..survey.model import Model, survey_of
from ..survey.transforms import Transform

Indicators: TypeAlias = "str | Indicator | Sequence[str | Indicator] | None"


class Indicator:
    """A named function of a domain's units. Make one with `Additive` or `NonAdditive`."""

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"An indicator's first argument is its name, as text, not {name!r}.")
        self.name = name

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        """Return the indicator for a model with these responses."""
        return self

    def _reads(self) -> dict[str, bool]:
        """Name the columns that it reads beside the responses, marked if they must be numbers."""
        return {}

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        """Return a copy that holds the distinct values of those columns."""
        return self

    def _for(self, trait: Array | None, medians: Array | None = None) -> Self:
        """Return a copy set up for some units: their rows of the traits, and ``medians`` (b, M)."""
        return self

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        """Name the scale on which intervals are formed, so that they stay within range."""
        return "identity"

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Evaluate each row of whole domains ``(draws, units)``. This defines the indicator."""
        raise NotImplementedError

    def _call(
        self, function: Callable[..., Any], z: Sequence[Array], shape: tuple, **named: Array
    ) -> Array:
        """Run a user's function on arrays that it cannot alter, and check what comes back."""
        frozen = [np.broadcast_to(values, values.shape) for values in z]
        try:
            result = np.asarray(function(*frozen, **named), dtype=float)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The function of indicator {self.name!r} failed: {error}. It is called with "
                f"{len(z)} read-only NumPy array(s), one per response and then one for each of its "
                "columns, and must return numbers."
            ) from error
        if result.shape != shape:
            raise InputError(
                f"The function of indicator {self.name!r} returned shape {result.shape}, not "
                f"{shape}. bk.Additive needs one value per unit; bk.NonAdditive, one per domain."
            )
        if not np.isfinite(result).all():
            raise InputError(
                f"Indicator {self.name!r} is infinite or undefined for some observed or simulated "
                "units. Make its function finite wherever the responses can fall."
            )
        return result

    def __repr__(self) -> str:
        return f"<indicator {self.name!r}>"


class _Custom(Indicator):
    """An indicator that may call a user's function, on the responses and then on ``columns``."""

    columns: tuple[str, ...] = ()
    _values: tuple[Array, ...] = ()

    def _take_columns(self, columns: str | Sequence[str]) -> None:
        names: Any = columns if isinstance(columns, list | tuple) else [columns]
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"columns must be a list of names of columns, not {columns!r}.")
        if names:
            self.columns = tuple(names)

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        if clash := [name for name in self.columns if name in responses]:
            raise InputError(
                f"Indicator {self.name!r} lists the response {clash[0]!r} in its columns. Leave it "
                "out: the function gets every response first."
            )
        return self

    def _reads(self) -> dict[str, bool]:
        return dict.fromkeys(self.columns, False)

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        return self._with(np.asarray(traits[name]) for name in self.columns)

    def _for(self, trait: Array | None, medians: Array | None = None) -> Self:
        return self._with(rows_of(self, values, trait) for values in self._values)

    def _with(self, values: Iterable[Array]) -> Self:
        if not self.columns:
            return self
        other = copy.copy(self)
        other._values = tuple(values)
        return other

    def _arguments(self, z: Sequence[Array]) -> list[Array]:
        return [*z, *(np.broadcast_to(values, z[0].shape) for values in self._values)]


def rows_of(indicator: Indicator, values: Array, trait: Array | None) -> Array:
    """Look up some units' values of a column."""
    if trait is None:
        raise InputError(
            f"Indicator {indicator.name!r} reads {listing(indicator._reads())}, which the survey "
            "lacks. Add the column to it."
        )
    return values[trait]


class Additive(_Custom):
    """The domain mean of a function of one unit.

    Parameters
    ----------
    name : str
        Its name in the table of estimates.
    function : callable
        Takes one array per response, on the original scale, and works element by element. If it
        has a further argument named ``weights``, that gets the units' ``unit_weights``.
    columns : list of str, optional
        Further columns of the population, such as household size. ``function`` gets an array for
        each, after the responses.

    Examples
    --------
    >>> import bnerkit as bk
    >>> bk.Additive("total_spending", lambda food, nonfood: food + nonfood)
    <indicator 'total_spending'>
    """

    def __init__(
        self, name: str, function: Callable[..., Any], *, columns: str | Sequence[str] = ()
    ) -> None:
        super().__init__(name)
        self.function = function
        self._take_columns(columns)

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        z = self._arguments(z)
        flat, named = [values.ravel() for values in z], _weights_for(self.function, z, weight)
        named = {name: np.broadcast_to(w, z[0].shape).ravel() for name, w in named.items()}
        return self._call(self.function, flat, flat[0].shape, **named).reshape(z[0].shape)

    def _weighted(self, z: Sequence[Array], weight: Array | None) -> Array:
        """Return what each unit adds to its domain's total."""
        values = self._of_units(z, weight)
        return values if weight is None else values * weight

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return self._weighted(z, weight).mean(-1) / (1 if weight is None else weight.mean())


class NonAdditive(_Custom):
    """A function of all the units of a domain, such as a quantile.

    Parameters
    ----------
    name : str
        Its name in the table of estimates.
    function : callable
        Takes one 1-D array per response, holding the whole domain, and returns a number. If it has
        a further argument named ``weights``, that gets what each unit counts for. Without one,
        units with whole-number weights are repeated, and other unequal weights are refused. The
        check against the survey passes the design weights, and is skipped if they are refused.
    vectorized : bool
        If true, ``function`` takes arrays of shape (draws, units) and reduces the last axis,
        which is much faster for small domains.
    columns : list of str, optional
        As in `Additive`.

    Examples
    --------
    >>> import numpy as np, bnerkit as bk
    >>> bk.NonAdditive("median_total", lambda food, nonfood: np.median(food + nonfood))
    <indicator 'median_total'>
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        *,
        vectorized: bool = False,
        columns: str | Sequence[str] = (),
    ) -> None:
        super().__init__(name)
        self.function, self.vectorized = function, vectorized
        self._take_columns(columns)

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        z = self._arguments(z)
        named = _weights_for(self.function, z, weight)
        if weight is not None and not named:
            if not (weight % 1).any():
                z = [np.repeat(values, weight.astype(int), axis=-1) for values in z]
            elif np.ptp(weight):
                raise InputError(
                    f"Indicator {self.name!r} takes no weights, and the unit or design weights "
                    "differ within a domain. Give its function a last argument named weights, or "
                    "leave it out."
                )
        if self.vectorized:
            return self._call(self.function, z, z[0].shape[:1], **named)
        rows = zip(*z, strict=True)
        return np.array([self._call(self.function, row, (), **named) for row in rows])


def reads_more(indicator: Indicator, responses: int) -> bool:
    """Say whether a user's function is given more than the responses: weights, or columns."""
    has_columns = bool(getattr(indicator, "columns", ()))
    return has_columns or _takes_weights(indicator, responses)


def needs_every_unit(indicator: Indicator, responses: int) -> bool:
    """Say whether an indicator would notice if stand-in cells took the place of the units."""
    return type(indicator) is NonAdditive or any(
        _takes_weights(part, responses) for part in parts_of(indicator)
    )


def _takes_weights(indicator: Indicator, responses: int) -> bool:
    z = [np.ones(1)] * (responses + len(getattr(indicator, "columns", ())))
    function = getattr(indicator, "function", None)
    return function is not None and bool(_weights_for(function, z, np.ones(1)))


@lru_cache(maxsize=64)
def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _weights_for(
    function: Callable[..., Any], z: Sequence[Array], weight: Array | None
) -> dict[str, Array]:
    """Return ``weights`` for a function that has such an argument, beyond its responses."""
    read = _parameters if inspect.isfunction(function) else _parameters.__wrapped__
    for position, argument in enumerate(read(function)):
        further = position >= len(z) or argument.kind == argument.KEYWORD_ONLY
        # Without unit weights, a default of the function's own stands. Several never mean units.
        keeps_default = weight is None or isinstance(argument.default, Collection)
        needed = argument.default is argument.empty or not keeps_default
        if argument.name == "weights" and further and needed:
            return {"weights": np.broadcast_to(1.0 if weight is None else weight, z[0].shape[-1])}
    return {}


class Mean(Additive):
    """The domain mean of one response."""

    def __init__(self, name: str, response: int) -> None:
        Indicator.__init__(self, name)
        self.response = response

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return z[self.response]

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "log" if transforms[self.response].lower >= 0 else "identity"


class MeanOfRatios(Additive):
    """A_d, the domain mean of z1 / (z1 + z2)."""

    def __init__(self) -> None:
        Indicator.__init__(self, "mean_of_ratios")

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return z[0] / (z[0] + z[1])

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "logit" if _all_positive(transforms) else "identity"


class MeanOfDefinedRatios(NonAdditive):
    """A_d over the units that have a ratio. One whose responses are both zero has none."""

    def __init__(self) -> None:
        Indicator.__init__(self, "mean_of_ratios")

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        top, bottom = (np.average(part, axis=-1, weights=weight) for part in ratio_parts(self, z))
        return share(top, bottom)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "logit" if _all_positive(transforms) else "identity"


class RatioOfMeans(Indicator):
    """R_d, the domain total of z1 over that of z1 + z2."""

    def __init__(self) -> None:
        super().__init__("ratio_of_means")

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        first, second = (np.average(values, axis=-1, weights=weight) for values in z)
        return share(first, first + second)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "probit" if _all_positive(transforms) else "identity"


class Ratio(Indicator):
    """One additive indicator over another, with an error of its own.

    An area whose denominator is zero has no ratio. Where the model makes that possible, the
    estimate is for the case that it has one. Where it hardly ever has, the estimate is missing.

    Parameters
    ----------
    name : str
        Its name in the table of estimates.
    numerator, denominator : str or Indicator
        Means over units: names such as ``"mean_food"``, ready ones such as `head_count`, or
        `Additive` ones.

    Examples
    --------
    >>> import bnerkit as bk
    >>> food = bk.Additive("food", lambda food, other: food * (food + other < 9000))
    >>> total = bk.Additive("total", lambda food, other: (food + other) * (food + other < 9000))
    >>> bk.Ratio("food_share_of_poor", food, total)
    <indicator 'food_share_of_poor'>
    """

    def __init__(self, name: str, numerator: str | Indicator, denominator: str | Indicator) -> None:
        super().__init__(name)
        self.numerator: Any = numerator
        self.denominator: Any = denominator
        self._check(str)

    def _check(self, *allowed: type) -> None:
        for part in (self.numerator, self.denominator):
            if not isinstance(part, (Additive, *allowed)):
                raise InputError(
                    f"Indicator {self.name!r} needs two means over units, and {part!r} is not one. "
                    'Give a name such as "mean_food", a head count or gap, or '
                    "bk.Additive(name, function)."
                )

    def _changed(self, change: Callable[[Any], Indicator]) -> Self:
        other = copy.copy(self)
        other.numerator, other.denominator = change(self.numerator), change(self.denominator)
        return other

    def _reads(self) -> dict[str, bool]:
        return columns_read([self.numerator, self.denominator])

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        return self._changed(lambda part: part._with_columns(traits))

    def _for(self, trait: Array | None, medians: Array | None = None) -> Self:
        return self._changed(lambda part: part._for(trait, medians))

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return ratio(*(part._of_domains(z, weight) for part in parts_of(self)))


def parts_of(indicator: Indicator) -> list[Indicator]:
    """List a `Ratio`'s numerator and denominator. Any other indicator is its own only part."""
    if isinstance(indicator, Ratio):
        return [indicator.numerator, indicator.denominator]
    return [indicator]


def ratio(top: Array, bottom: Array) -> Array:
    """Divide, with a missing value for an empty denominator."""
    return top / np.where(bottom == 0, np.nan, bottom)


def warn_of_empty_ratios(
    indicators: Sequence[Indicator], values: Array, labels: pd.Index, notes: list[str] | None
) -> None:
    """Name the areas in which a `Ratio` is missing from ``values`` (A, indicators)."""
    for item, missing in zip(indicators, np.isnan(values).T, strict=True):
        if isinstance(item, Ratio) and missing.any():
            warn(
                f"{item.name!r} is missing in {listing(labels[missing])}, where its denominator "
                f"{item.denominator.name!r} is zero, or nearly always is. Estimate it for larger "
                "areas (groups=).",
                DataWarning,
                notes,
            )


def columns_read(indicators: Sequence[Indicator]) -> dict[str, bool]:
    """Return the columns that any of them reads, marked if they must be numbers."""
    pairs = [pair for item in indicators for pair in item._reads().items()]
    return {name: (name, True) in pairs for name, _ in pairs}


def responses_read(indicator: Indicator, responses: int) -> Array:
    """Mark the responses that an indicator reads."""
    only, every = only_response([indicator]), np.arange(responses)
    return every == (every if only is None else only)


def only_response(indicators: Sequence[Indicator]) -> int | None:
    """Return the response that all of them read, if they read no other."""
    read = {getattr(part, "response", None) for item in indicators for part in parts_of(item)}
    return read.pop() if len(read) == 1 else None


def _all_positive(transforms: tuple[Transform, ...]) -> bool:
    return all(transform.lower >= 0 for transform in transforms)


def is_ratio(indicator: Indicator) -> bool:
    """Say whether the indicator is A_d or R_d."""
    return isinstance(indicator, MeanOfRatios | MeanOfDefinedRatios | RatioOfMeans)


def share(top: Array, bottom: Array) -> Array:
    """Divide. Where all is zero, as a tiny domain with zeros can be, the share is zero."""
    return top / np.where(bottom == 0, np.inf, bottom)


def is_quotient(indicator: Indicator) -> bool:
    """Say whether the indicator is one total over another, which `ratio_parts` then gives."""
    return isinstance(indicator, Additive | Ratio) or is_ratio(indicator)


def ratio_parts(
    indicator: Indicator, z: Sequence[Array], weight: Array | None = None
) -> tuple[Array, Array]:
    """Return each unit's part of the two totals, before any weighting."""
    if isinstance(indicator, Additive):
        return indicator._of_units(z, weight), np.ones(z[0].shape)
    if isinstance(indicator, Ratio):
        return indicator.numerator._of_units(z, weight), indicator.denominator._of_units(z, weight)
    total = z[0] + z[1]
    if isinstance(indicator, MeanOfDefinedRatios):
        return share(z[0], total), 1.0 * (total != 0)
    return z[0], total


def is_custom(indicator: Indicator) -> bool:
    """Say whether the indicator is a user's function."""
    return type(indicator) in (Additive, NonAdditive)


def resolve_indicators(
    indicators: Indicators, model: Model, *, means_only: bool = False
) -> tuple[Indicator, ...]:
    """Turn the user's ``indicators`` argument into indicators for this model."""
    if indicators is None and means_only:
        indicators = [f"mean_{name}" for name in model.responses]
    survey = survey_of(model)
    rows = model.data.index[survey.rows]
    return indicators_for(indicators, model.responses, survey.z, rows, len(survey.zeros) == 2)


def indicators_for(
    indicators: Indicators,
    responses: tuple[str, ...],
    z: Array,
    rows: pd.Index,
    zeros: bool = False,
) -> tuple[Indicator, ...]:
    """Resolve ``indicators`` for responses with the values ``z`` in the labelled rows.

    With ``zeros``, a unit may have a total of zero, and A_d leaves it out.
    """
    standard: list[Indicator] = [Mean(f"mean_{r}", k) for k, r in enumerate(responses)]
    if len(responses) == 2:
        standard += [MeanOfDefinedRatios() if zeros else MeanOfRatios(), RatioOfMeans()]
    has_shares = not (z < 0).any() and (zeros or z.sum(1).all())
    if indicators is None:
        indicators = standard if has_shares else standard[: z.shape[1]]

    by_name = {indicator.name: indicator for indicator in standard}

    def resolved(item: Any) -> Indicator:
        if isinstance(item, str) and item not in by_name:
            raise InputError(
                f"This model has no indicator {item!r}. {suggestion(item, by_name)} "
                + "Ratios need two responses. " * (len(responses) == 1)
                + "Others need arguments, as a poverty rate does: "
                f"bk.head_count({responses[0]!r}, 900), or --indicator "
                f"head_count:{responses[0]}:900."
            )
        if not isinstance(item, str | Indicator):
            raise InputError(
                f"{item!r} is not an indicator. Give a list of names and indicators, and wrap a "
                "function as bk.Additive(name, function) or bk.NonAdditive(name, function)."
            )
        if isinstance(item, Ratio):
            (item := item._changed(resolved))._check()
        return by_name[item] if isinstance(item, str) else item._bind(responses)

    asked = list(
        map(resolved, indicators if isinstance(indicators, list | tuple) else [indicators])
    )
    names = [indicator.name for indicator in asked]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"Give one or more indicators with different names, not [{listing(names)}]."
        )
    parts = [part for item in asked for part in parts_of(item)]
    if any(isinstance(item, MeanOfRatios) for item in parts) and not z.sum(1).all():
        raise InputError(
            f"The two responses sum to zero {in_rows(rows[z.sum(1) == 0])}, so those units have "
            "no ratio. Drop the rows, leave out 'mean_of_ratios', or use zeros=True, under which "
            "it is the mean over the other units."
        )
    return tuple(asked)
