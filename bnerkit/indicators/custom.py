"""Indicators that wrap a user's function: `Additive` of one unit, `NonAdditive` of a whole area.

Nothing is known of such a function, so every call is guarded: it cannot alter its arguments, and
what it returns is checked.

``z`` lists the responses on their original scale, each ``(b, N)`` for N units. The b rows are
*members*: simulated draws, or bootstrap replicates. ``weight`` ``(N,)`` is what each unit counts
for, or None if all count alike.

``traits`` is a table of the distinct values of any further columns that indicators read, such as
household size, and ``trait`` ``(N,)`` is each unit's row in it. An indicator is made ready in
steps, each of which returns a copy if it must: `_with_columns` stores the distinct values, and
`_for_units` picks out those of some units.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache, partial
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..errors import InputError
from ..survey.transforms import Transform
from .indicator import Indicator, UnitMean

UsersFunction: TypeAlias = Callable[..., ArrayLike]


class _Custom(Indicator):
    """An indicator that calls a user's ``function`` on the responses, and then on ``columns``."""

    _is_users_function = True

    columns: tuple[str, ...] = ()
    _column_values: tuple[Array, ...] = ()  # one array for each of the columns

    def __init__(
        self, name: str, function: UsersFunction, *, columns: str | Sequence[str] = ()
    ) -> None:
        super().__init__(name)
        self.function = function
        if names := _column_names(columns):
            self.columns = names

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        """Refuse a response among the columns, since the function would get it twice."""
        for name in self.columns:
            if name in responses:
                raise InputError(
                    f"Indicator {self.name!r} lists the response {name!r} in its columns. Leave it "
                    "out: the function gets every response first."
                )
        return self

    def _columns_read(self) -> dict[str, bool]:
        """Return its columns, none of which has to hold numbers."""
        return dict.fromkeys(self.columns, False)

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        """Return it holding the distinct values of its columns."""
        return self._holding([np.asarray(traits[name]) for name in self.columns])

    def _for_units(self, trait: Array | None, medians: Array | None = None) -> Self:
        """Return it holding each unit's values of its columns.

        So far it holds only the columns' distinct values. ``trait`` says which of those each unit
        has, so the copy's arrays line up with the units that the function is about to get.
        """
        return self._holding([self._look_up(values, trait) for values in self._column_values])

    def _holding(self, column_values: Sequence[Array]) -> Self:
        """Return a copy with these values of its columns, or itself if it has no columns."""
        if not self.columns:
            return self
        other = copy.copy(self)
        other._column_values = tuple(column_values)
        return other

    def _arguments(self, z: Sequence[Array]) -> list[Array]:
        """Return the function's positional arguments: the responses, then the columns, alike."""
        columns = [np.broadcast_to(values, z[0].shape) for values in self._column_values]
        return [*z, *columns]

    def _weights_argument(self, arguments: Sequence[Array], weight: Array | None) -> Array | None:
        """Return the ``weights`` (N,) to pass to the function, or None if it is to get none.

        It gets them only if it has a parameter named ``weights`` that the ``arguments`` do not
        fill. If it requires them and the units have none, each unit gets a weight of 1.
        """
        if not _wants_weights(self.function, len(arguments), has_weights=weight is not None):
            return None
        units = arguments[0].shape[-1]
        return np.broadcast_to(1.0 if weight is None else weight, units)

    def _call(
        self, arguments: Sequence[Array], weights: Array | None, shape: tuple[int, ...]
    ) -> Array:
        """Run the function, and check that it returns finite numbers of the expected ``shape``."""
        # A broadcast array is a read-only view, so the function cannot alter the simulated units.
        read_only = [np.broadcast_to(values, values.shape) for values in arguments]
        keywords = {} if weights is None else {"weights": weights}
        try:
            result = np.asarray(self.function(*read_only, **keywords), dtype=float)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The function of indicator {self.name!r} failed: {error}. It is called with "
                f"{len(arguments)} read-only NumPy array(s), one per response and then one for "
                "each of its columns, and must return numbers."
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


class Additive(_Custom, UnitMean):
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

    def _unit_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Call the function once, on flat arrays that hold the units of all the members."""
        shape = z[0].shape
        arguments = self._arguments(z)
        weights = self._weights_argument(arguments, weight)
        if weights is not None:
            weights = np.broadcast_to(weights, shape).ravel()
        flat = [values.ravel() for values in arguments]
        return self._call(flat, weights, flat[0].shape).reshape(shape)

    def _needs_every_unit(self, responses: int) -> bool:
        """Say whether every unit must be simulated, which is so if the function takes weights.

        To save time, the predictor may let a few representative units stand for many, with larger
        weights. A function that reads the weights would mistake those for the units' own.
        """
        return _wants_weights(self.function, responses + len(self.columns), has_weights=True)

    def _can_integrate(self, transforms: tuple[Transform, ...], zeros: Collection[int]) -> bool:
        """Say whether the function gets only the responses, and neither columns nor weights.

        Numerical integration evaluates it on a grid of responses. Those points are not real units,
        so they have no columns or weights to give.
        """
        return not self.columns and not self._needs_every_unit(len(transforms))

    def _tolerating_nan(self) -> Indicator:
        """Return an indicator that counts the function's infinite or undefined values as zero.

        Numerical integration calls the function far out in the tails, where it may overflow.
        """
        return Additive(self.name, partial(_zero_unless_finite, self.function))

    def _value_range(
        self, transforms: tuple[Transform, ...], survey_parts: Callable[[], Array]
    ) -> tuple[float, float]:
        """Judge the range by the survey: whether the function is negative, or only ever 0 or 1.

        ``survey_parts()`` returns the function's value at each survey unit, and a 1 for each.
        """
        # Both parts carry the unit's weight, so they are equal where the function is 1.
        values, ones = survey_parts()
        is_binary = ((values == 0) | (values == ones) | np.isnan(values)).all()
        least = -np.inf if (values < 0).any() else 0
        most = 1 if is_binary else np.inf
        return least, most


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

    _is_unknown_statistic = True

    def __init__(
        self,
        name: str,
        function: UsersFunction,
        *,
        vectorized: bool = False,
        columns: str | Sequence[str] = (),
    ) -> None:
        super().__init__(name, function, columns=columns)
        self.vectorized = vectorized

    def _area_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Call the function on each member's units, or once on all if it is vectorized."""
        arguments = self._arguments(z)
        weights = self._weights_argument(arguments, weight)
        if weight is not None and weights is None:
            arguments = self._repeated_by_weight(arguments, weight)
        members = len(arguments[0])
        if self.vectorized:
            return self._call(arguments, weights, (members,))
        by_member = zip(*arguments, strict=True)
        return np.array([self._call(one_member, weights, ()) for one_member in by_member])

    def _repeated_by_weight(self, arguments: list[Array], weight: Array) -> list[Array]:
        """Stand in for weights that the function cannot take, by repeating each unit.

        That needs whole numbers. Equal weights can be ignored, and any others are refused.
        """
        are_whole = not (weight % 1).any()
        if are_whole:
            return [np.repeat(values, weight.astype(int), axis=-1) for values in arguments]
        if np.ptp(weight):
            raise InputError(
                f"Indicator {self.name!r} takes no weights, and the unit or design weights "
                "differ within a domain. Give its function a last argument named weights, or "
                "leave it out."
            )
        return arguments


def _column_names(columns: str | Sequence[str]) -> tuple[str, ...]:
    """Check the argument ``columns``, which is one name or a list of names."""
    given = columns if isinstance(columns, list | tuple) else [columns]
    names = tuple(name for name in given if isinstance(name, str))
    if len(names) < len(given):
        raise InputError(f"columns must be a list of names of columns, not {columns!r}.")
    return names


def _wants_weights(function: UsersFunction, positional: int, *, has_weights: bool) -> bool:
    """Say whether to pass ``weights`` to a function, after ``positional`` other arguments.

    It must have a parameter of that name which those arguments do not fill. If the parameter has a
    default, that default stands when the units have no weights. It also stands when it is a
    collection, such as ``weights=(0.3, 0.7)``, which cannot be meant for the units.
    """
    for position, parameter in enumerate(_parameters_of(function)):
        is_unfilled = position >= positional or parameter.kind == parameter.KEYWORD_ONLY
        if parameter.name == "weights" and is_unfilled:
            if parameter.default is parameter.empty:
                return True
            return has_weights and not isinstance(parameter.default, Collection)
    return False


def _parameters_of(function: UsersFunction) -> list[inspect.Parameter]:
    """Return a callable's parameters. Only plain functions are cached: others may not hash."""
    if inspect.isfunction(function):
        return _cached_parameters(function)
    return _read_parameters(function)


def _read_parameters(function: UsersFunction) -> list[inspect.Parameter]:
    """Return a callable's parameters, or none if it has no signature, as some built-ins do not."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


_cached_parameters = lru_cache(maxsize=64)(_read_parameters)


def _zero_unless_finite(function: UsersFunction, *z: Array) -> Array:
    """Call a function, and replace any infinite or undefined results by zero."""
    with np.errstate(all="ignore"):
        values = np.asarray(function(*z), dtype=float)
        return np.nan_to_num(values, nan=0, posinf=0, neginf=0)
