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
from types import FrameType

from ..settings import ALONE, filtered, importing

_GROUP_AND_OTHERS = 0o077  # the permission bits that give other users access to a folder


@contextmanager
def quietly() -> Iterator[None]:
    """Hide ArviZ 0.23's notice of its successor, and PyTensor's wish for a C compiler.

    Our own samplers need no such compiler, and `pymc_model` says when the user's would.
    """
    logger = logging.getLogger("pytensor.configdefaults")
    with with_caches(), importing(), filtered("ignore", FutureWarning, r"\s*ArviZ"):
        was_disabled = logger.disabled
        logger.disabled = True
        try:
            yield
        finally:
            logger.disabled = was_disabled


@contextmanager
def with_caches() -> Iterator[None]:
    """Point the libraries to a temporary folder, for any of their caches that cannot be written.

    The environment variables that do so are put back at the end of the block.
    """
    with ALONE:
        changes = _cache_redirections()
        original = {name: os.environ.get(name) for name in changes}
        os.environ.update(changes)
        try:
            yield
        finally:
            for name, value in original.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


def _cache_redirections() -> dict[str, str]:
    """Return the environment variables that move each unwritable cache to the `spare_folder`.

    The libraries write to their caches when they are imported or compile, which fails if the home
    folder is read-only, as on some servers.
    """
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (unlike Path.home, it never raises)
    changes = {}

    general_cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    if not _is_writable(general_cache):
        changes["XDG_CACHE_HOME"] = str(spare_folder())

    if sys.platform == "win32":
        pytensor_cache = Path(os.environ.get("LOCALAPPDATA", home))
    else:
        pytensor_cache = home / ".pytensor"
    if not _is_writable(pytensor_cache):
        flags = f"base_compiledir={spare_folder().as_posix()!r}"
        users_flags = os.environ.get("PYTENSOR_FLAGS")
        if users_flags:
            flags = f"{flags},{users_flags}"  # they come last, and so prevail
        changes["PYTENSOR_FLAGS"] = flags
    return changes


def _is_writable(folder: Path) -> bool:
    """Say whether a file can be made in the folder or, if it is missing, in its nearest parent.

    This tries it, since permission bits do not reveal a read-only disk or share.
    """
    try:
        existing = (path for path in (folder, *folder.parents) if path.exists())
        with tempfile.TemporaryFile(dir=next(existing, folder)):
            return True
    except OSError:
        return False


@cache
def spare_folder() -> Path:
    """Return a temporary folder for caches, under a fixed name so that later runs find it again.

    Caches hold code that is run. So if another user could write to that folder, a new one is made.
    """
    with suppress(OSError, KeyError):
        folder = Path(tempfile.gettempdir()) / f"bnerkit-{getpass.getuser()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        if _is_private(folder):
            return folder
    return Path(tempfile.mkdtemp(prefix="bnerkit-"))


def _is_private(folder: Path) -> bool:
    """Say whether this user owns the folder, and no other has access. Windows is not checked."""
    status = folder.lstat()
    if sys.platform == "win32":
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _GROUP_AND_OTHERS


def remove_damaged(files: Iterable[Path]) -> None:
    """Delete the files of a compiler's cache that a crash left empty or cut short.

    The compilers write a missing file again, but fail on a damaged one in every later process.
    """
    for path in files:
        with suppress(OSError):
            last_byte = _last_byte(path)
            # numba's files (.nbi and .nbc) are pickles, which end in a full stop.
            is_cut_short = path.suffix.startswith(".nb") and last_byte != b"."
            if not last_byte or is_cut_short:
                path.unlink()


def _last_byte(path: Path) -> bytes:
    """Read the last byte of a file, or nothing if it is empty."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        return file.read()


class _Interrupt(BaseException):
    """Ctrl-C, under a name that no library catches."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C end the block with `KeyboardInterrupt`, whatever the code inside makes of it.

    PyMC and nutpie catch that exception, and go on to the next chain or return a partial trace. A
    compiler may turn it into an error of its own, which would pass for a broken library. So inside
    the block Ctrl-C raises `_Interrupt`, and `KeyboardInterrupt` is raised on the way out.
    """
    previous_handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    # Only the main thread may set a handler, and only a Python handler can be wrapped.
    if not callable(previous_handler) or not is_main_thread:
        yield
        return

    was_pressed = False

    def handler(signal_number: int, frame: FrameType | None) -> None:
        """Run the previous handler, and turn its `KeyboardInterrupt` into `_Interrupt`."""
        nonlocal was_pressed
        try:
            previous_handler(signal_number, frame)
        except KeyboardInterrupt:
            was_pressed = True
            raise _Interrupt from None

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)
        if was_pressed:
            raise KeyboardInterrupt from None
