"""Long work: random streams, parallel tasks and progress bars."""

from __future__ import annotations

import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .errors import InputError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
T = TypeVar("T")

_PATIENCE = 1.0  # seconds of work before an unasked-for bar appears


def entropy(rng: Seed) -> int:
    """Reduce a seed or a generator to the integer from which every stream is derived."""
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The seed must be a whole number of at least 0 or a numpy Generator, not {rng!r}."
        ) from error


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return the independent stream that ``key`` names, whoever asks and in whatever order."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def check_jobs(n_jobs: Any) -> None:
    """Refuse a number of jobs that joblib would not understand."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise InputError(f"n_jobs must be 1 or more, or -1 for every core, not {n_jobs!r}.")


def wants_progress(progress: bool | None) -> bool:
    """Resolve ``progress=None``: yes in a terminal or a notebook."""
    if progress is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return progress


@contextmanager
def progress_bar(label: str, total: float, progress: bool | None) -> Iterator[Callable[..., None]]:
    """Yield a function that advances a bar on standard error."""
    appears = time.monotonic() + (0 if progress else _PATIENCE)
    wanted, done = wants_progress(progress), 0.0
    bar: Any = None

    def advance(amount: float = 1) -> None:
        nonlocal bar, done
        done += amount
        if bar is None and wanted and time.monotonic() >= appears:
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
            bar = tqdm(desc=label, total=total, initial=done, leave=False, bar_format=layout)
        elif bar is not None:
            bar.update(min(amount, total - bar.n))

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def run_tasks(
    function: Callable[[Any], T],
    tasks: Sequence[Any],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    ordered: bool = True,
) -> Iterator[T]:
    """Yield ``function(task)`` for each task, through joblib if ``n_jobs`` is not 1."""
    if n_jobs == 1 or len(tasks) <= 1:
        results = (_single_threaded(function, task) for task in tasks)
    else:
        results = _in_parallel(function, tasks, n_jobs, ordered)
    with progress_bar(label, len(tasks), progress) as advance, closing(results):
        for result in results:
            advance()
            yield result


def _in_parallel(
    function: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None, ordered: bool
) -> Generator[T, None, None]:
    # Workers may be threads, in which any library's own catch_warnings can leave its filters set.
    with warnings.catch_warnings(), one_blas_thread():
        import joblib

        call = joblib.delayed(_single_threaded)
        if joblib.parallel.get_active_backend()[0].supports_return_generator:
            kind = "generator" if ordered else "generator_unordered"
            parallel = joblib.Parallel(n_jobs=n_jobs, return_as=kind, batch_size=1)
            yield from parallel(call(function, task) for task in tasks)
            return
        # The multiprocessing backend returns only whole lists, and cannot pickle a lambda.
        size = 4 * joblib.effective_n_jobs(n_jobs)
        with joblib.Parallel(n_jobs=n_jobs) as parallel:
            for start in range(0, len(tasks), size):
                calls = (
                    partial(_single_threaded, function, task)
                    for task in tasks[start : start + size]
                )
                yield from parallel(
                    (joblib.wrap_non_picklable_objects(call), (), {}) for call in calls
                )


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_LIMITING = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread: the matrices are small, and threads change the rounding.

    The limit is the whole process's, so only one thread at a time sets it and puts it back.
    """
    with ExitStack() as undo:
        if _LIMITING.acquire(blocking=False):
            undo.callback(_LIMITING.release)
            undo.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


def _single_threaded(function: Callable[[Any], T], task: Any) -> T:
    with one_blas_thread():
        return function(task)
