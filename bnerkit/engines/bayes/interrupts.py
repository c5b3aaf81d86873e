"""Ctrl-C that gets through samplers and compilers."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Interrupt(BaseException):
    """Ctrl-C, under a name that no library catches."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C end the block with `KeyboardInterrupt`, whatever the code inside makes of it.

    PyMC and nutpie catch that exception, and go on to the next chain or return a partial trace. A
    compiler may turn it into an error of its own, which would pass for a broken library.
    """
    previous, pressed = signal.getsignal(signal.SIGINT), False
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handler(*details: Any) -> None:
        nonlocal pressed
        try:
            previous(*details)
        except KeyboardInterrupt:
            pressed = True
            raise _Interrupt from None

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            raise KeyboardInterrupt from None
