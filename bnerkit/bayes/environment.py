"""Running PyMC and its libraries quietly, with Ctrl-C, and whatever state their caches are in.

If the home folder cannot be written, caches go to a temporary one. A file that a crash has left
empty or cut short, in numba's cache or PyTensor's, is deleted and compiled again.
"""

from __future__ import annotations

import getpass
import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from ..settings import ALONE, filtered, importing


@contextmanager
def quietly() -> Iterator[None]:
    """Hide ArviZ 0.23's notice of its successor, and PyTensor's wish for a C compiler.

    Our own samplers need no such compiler, and `pymc_model` says when the user's would.
    """
    logger = logging.getLogger("pytensor.configdefaults")
    with with_caches(), importing(), filtered("ignore", FutureWarning, r"\s*ArviZ"):
        was_disabled, logger.disabled = logger.disabled, True
        try:
            yield
        finally:
            logger.disabled = was_disabled


@contextmanager
def with_caches() -> Iterator[None]:
    """Point the libraries to a temporary folder, for any of their caches that cannot be written."""
    with ALONE:
        home, changes = Path(os.path.expanduser("~")), {}  # noqa: PTH111 (it never raises)
        if not _is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
            changes["XDG_CACHE_HOME"] = str(spare_folder())
        usual = (
            Path(os.environ.get("LOCALAPPDATA", home))
            if sys.platform == "win32"
            else home / ".pytensor"
        )
        if not _is_writable(usual):
            # The user's own flags come last, and so prevail.
            flags = (
                f"base_compiledir={spare_folder().as_posix()!r}",
                os.environ.get("PYTENSOR_FLAGS"),
            )
            changes["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
        before = {name: os.environ.get(name) for name in changes}
        os.environ.update(changes)
        try:
            yield
        finally:
            for name, value in before.items():
                os.environ.pop(name)
                os.environ.update({} if value is None else {name: value})


def _is_writable(folder: Path) -> bool:
    """Try it, since permission bits do not reveal a read-only disk or share."""
    try:
        nearest = next((path for path in (folder, *folder.parents) if path.exists()), folder)
        with tempfile.TemporaryFile(dir=nearest):
            return True
    except OSError:
        return False


@cache
def spare_folder() -> Path:
    """Return a folder that later runs find again, unless another user could put code in it."""
    with suppress(OSError, KeyError):
        folder = Path(tempfile.gettempdir()) / f"bnerkit-{getpass.getuser()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        state = folder.lstat()
        if sys.platform == "win32" or (state.st_uid == os.getuid() and not state.st_mode & 0o077):
            return folder
    return Path(tempfile.mkdtemp(prefix="bnerkit-"))


def remove_damaged(files: Iterable[Path]) -> None:
    """Delete the files of a compiler's cache that a crash left empty or cut short.

    The compilers write a missing file again, but fail on a damaged one in every later process.
    """
    for path in files:
        with suppress(OSError):
            with path.open("rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
                last = file.read()
            # numba's files are pickles, which end in a full stop.
            if not last or (path.suffix.startswith(".nb") and last != b"."):
                path.unlink()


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
