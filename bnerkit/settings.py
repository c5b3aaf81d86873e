"""Changing settings of the whole process for a while, in ways that threads cannot leave changed.

The usual way is to save a setting and put it back, as `warnings.catch_warnings` does. If two
threads overlap, the second saves the first one's change, and puts that back for good. So here we
add single entries to Python's list of warning filters, and take only those out again. Other
settings are changed under the lock `ALONE`.
"""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias

# Held while a library's settings are changed by saving and restoring them.
ALONE = threading.RLock()

# An entry of `warnings.filters`: action, pattern of the message, category, module and line.
_Filter: TypeAlias = tuple[str, object, type[Warning], object, int]


class _InThisThread:
    """A pattern for a warning filter, which matches only in the thread that made it.

    Python only ever calls a pattern's ``match``, so this can replace a regular expression.
    """

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        """Say whether this is our thread, and the message begins with the pattern in any case."""
        if self.thread != threading.get_ident():
            return False
        return re.match(self.pattern, text, re.IGNORECASE) is not None

    def switch_off(self) -> None:
        """Never match again, even from a copy of the filters that another thread puts back."""
        self.thread = None


@contextmanager
def filtered(
    action: str, category: type[Warning] = Warning, message: str = ""
) -> Iterator[Callable[[], bool]]:
    """Apply an ``action``, such as "ignore", to this thread's warnings of a category and message.

    Yield a function that says whether the filter is still in force. It may not be, since another
    thread's `warnings.catch_warnings` can replace the list of filters.
    """
    pattern = _InThisThread(message)
    entry = (action, pattern, category, None, 0)
    filters_at_start = _filters()
    filters_at_start.insert(0, entry)
    _forget_shown_warnings()
    try:
        yield lambda: entry in _filters()
    finally:
        pattern.switch_off()
        _discard(entry, filters_at_start)
        _discard(entry, _filters())  # the list may have been replaced by a copy


@contextmanager
def importing() -> Iterator[None]:
    """Take out the warning filters that libraries add to the user's as they are imported."""
    filters_before = list(_filters())
    try:
        yield
    finally:
        for entry in list(_filters()):
            is_ours = isinstance(entry[1], _InThisThread)  # from `filtered`, in another thread
            if entry not in filters_before and not is_ours:
                _discard(entry, _filters())


def _filters() -> list[_Filter]:
    """Return Python's current list of warning filters: the list itself, and not a copy."""
    return warnings.filters  # type: ignore[return-value]


def _discard(entry: _Filter, filters: list[_Filter]) -> None:
    """Remove an entry from a list of filters, if it is there."""
    with suppress(ValueError):
        filters.remove(entry)


def _forget_shown_warnings() -> None:
    """Tell Python that the filters have changed.

    Otherwise a warning that was shown once would be passed over before any filter is asked. The
    function for this is private to Python, so we do without it if it is missing.
    """
    mark_as_changed = getattr(warnings, "_filters_mutated", None)
    if mark_as_changed is not None:
        mark_as_changed()
