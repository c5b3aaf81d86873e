"""The error and warning classes, and the helpers that word their messages."""

from __future__ import annotations

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_HELD: ContextVar[list[Any] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and a remedy."""


class IndicatorError(InputError):
    """A method cannot estimate the indicators with these ``names``.

    A study, and any other comparison of methods, then runs it again without them.
    """

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = list(names)


class BnerWarning(UserWarning):
    """Base class of every bnerkit warning."""


class DataWarning(BnerWarning):
    """Part of the data was left out, or does not suit what was asked of it."""


class ModelWarning(BnerWarning):
    """The survey contradicts the model, or its estimates."""


class BoundaryWarning(BnerWarning):
    """The likelihood is highest at a singular covariance of domain or cluster effects."""


class ConvergenceWarning(BnerWarning):
    """An optimiser stopped short of a maximum, in a fit or in bootstrap refits."""


class SamplingWarning(BnerWarning):
    """Draws or replicates are too few or unreliable, or come from a slower sampler than usual."""


def warn(message: str, category: type[BnerWarning], notes: list[str] | None = None) -> None:
    """Warn at the user's own line, and keep the message in ``notes`` for summaries."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    if notes is not None:
        notes.append(message)
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_back() -> Iterator[list[tuple[str, type[BnerWarning]]]]:
    """Collect this thread's warnings instead, for the caller to raise or to drop."""
    held: list[tuple[str, type[BnerWarning]]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Join the first few items for a message, with text in quotes."""
    shown = [repr(str(x)) if isinstance(x, str) else str(x) for x in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    """Return ``'1 row'`` or ``'2 rows'``."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def in_rows(labels: Any) -> str:
    """Return ``'in 3 rows (12, 407, 980)'`` for the index labels of faulty rows."""
    return f"in {counted(len(labels), 'row')} ({listing(labels)})"


def suggestion(name: str, known: Iterable[Any]) -> str:
    """Point to the nearest known name, or list them."""
    names = [str(item) for item in known]
    folded = {item.strip().casefold(): item for item in names}
    close = difflib.get_close_matches(name.strip().casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {listing(names, 12)}."


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse an argument that is not one of ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. Choose from {listing(choices, 20)}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse an argument that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: Any) -> None:
    """Refuse an interval level outside (0, 1)."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
