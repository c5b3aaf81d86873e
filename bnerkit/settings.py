"""Changing settings of the whole process for a while, in ways that threads cannot leave changed.

The usual way is to save a setting and put it back. If two threads overlap, the second saves the
first one's change, and puts that back for good.
"""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

# Held while a library's settings are changed by saving and restoring them.
ALONE = threading.RLock()


class _InThisThread:
    """Stands in for a filter's pattern. It matches only in one thread, and only until it is off."""

    def __init__(self, pattern: str) -> None:
        self.pattern, self.thread = pattern, threading.get_ident()

    def match(self, text: str) -> bool:
        return self.thread == threading.get_ident() and bool(re.match(self.pattern, text, re.I))


@contextmanager
def filtered(
    action: str, category: type[Warning] = Warning, message: str = ""
) -> Iterator[Callable[[], bool]]:
    """Filter this thread's warnings. Yield a function that says whether the filter still stands.

    It may not, since another thread's `warnings.catch_warnings` can replace the list of filters.
    """
    pattern, filters = _InThisThread(message), _filters()
    entry = (action, pattern, category, None, 0)
    filters.insert(0, entry)
    # Or a warning that was shown once would be passed over before any filter is asked.
    getattr(warnings, "_filters_mutated", bool)()
    try:
        yield lambda: entry in _filters()
    finally:
        pattern.thread = -1
        for active in (filters, _filters()):
            with suppress(ValueError):
                active.remove(entry)


@contextmanager
def importing() -> Iterator[None]:
    """Take out the filters that libraries add to the user's as they are imported."""
    before = list(_filters())
    try:
        yield
    finally:
        for entry in list(_filters()):
            if entry not in before and not isinstance(entry[1], _InThisThread):
                with suppress(ValueError):
                    _filters().remove(entry)


def _filters() -> list[Any]:
    return warnings.filters  # type: ignore[return-value]
