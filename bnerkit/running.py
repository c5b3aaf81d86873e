"""Tools for long work: random streams, parallel tasks and progress bars.

One seed must give one result, however many processes share the work. So each task takes its random
numbers from its own `stream`, which depends only on the seed and on which task it is, and runs its
linear algebra in a single thread.
"""

from __future__ import annotations

import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache, partial
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .errors import InputError

if TYPE_CHECKING:
    from tqdm import tqdm

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Task = TypeVar("Task")
Result = TypeVar("Result")

_SECONDS_BEFORE_BAR = 1.0  # of work, before a bar appears that the user did not ask for
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
_TASKS_PER_WORKER = 4  # in each round of `_run_in_rounds`


def entropy(rng: Seed) -> int:
    """Reduce the user's ``rng`` to the one integer from which every `stream` is derived.

    An integer is kept as it is. From anything else, such as a generator or None, one is drawn.
    """
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The seed must be a whole number of at least 0 or a numpy Generator, not {rng!r}."
        ) from error


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return the random generator for one purpose, which the integers of ``key`` name.

    The same seed and key always give the same numbers, and different keys give independent ones.
    """
    seed_sequence = np.random.SeedSequence(seed, spawn_key=key)
    return np.random.Generator(np.random.SFC64(seed_sequence))


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of jobs that joblib would not understand."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise InputError(f"n_jobs must be 1 or more, or -1 for every core, not {n_jobs!r}.")


def wants_progress(progress: bool | None) -> bool:
    """Say whether to show progress. ``progress=None`` means yes in a terminal or a notebook."""
    if progress is not None:
        return progress
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(label: str, total: float, progress: bool | None) -> Iterator[Callable[..., None]]:
    """Yield a function ``advance(amount=1)``, which moves a bar on standard error to ``total``.

    With ``progress=None`` the bar appears only after a delay, so that quick work prints nothing.
    """
    is_wanted = wants_progress(progress)
    delay = 0 if progress else _SECONDS_BEFORE_BAR
    time_to_appear = time.monotonic() + delay
    done = 0.0
    bar: tqdm | None = None

    def advance(amount: float = 1) -> None:
        """Record more work as done, and create the bar if it is due."""
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(min(amount, total - bar.n))  # never past the end
        elif is_wanted and time.monotonic() >= time_to_appear:
            from tqdm import tqdm

            bar = tqdm(desc=label, total=total, initial=done, leave=False, bar_format=_BAR_FORMAT)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    ordered: bool = True,
) -> Iterator[Result]:
    """Yield ``function(task)`` for each task, with a progress bar that has this ``label``.

    Unless ``n_jobs`` is 1, joblib runs the tasks in parallel. With ``ordered=False``, results may
    then come as they finish, and not in the order of the tasks.
    """
    if n_jobs == 1 or len(tasks) <= 1:
        results = (_single_threaded(function, task) for task in tasks)
    else:
        results = _in_parallel(function, tasks, n_jobs, ordered)
    with progress_bar(label, len(tasks), progress) as advance, closing(results):
        for result in results:
            advance()
            yield result


def _in_parallel(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None, ordered: bool
) -> Generator[Result, None, None]:
    """Yield ``function(task)`` for each task, through whichever backend joblib is set to use."""
    # Workers may be threads, in which any library's own catch_warnings can leave its filters set.
    with warnings.catch_warnings(), one_blas_thread():
        import joblib

        backend, _ = joblib.parallel.get_active_backend()
        if not backend.supports_return_generator:
            yield from _run_in_rounds(function, tasks, n_jobs)
            return
        return_as = "generator" if ordered else "generator_unordered"
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as=return_as, batch_size=1)
        yield from parallel(joblib.delayed(_single_threaded)(function, task) for task in tasks)


def _run_in_rounds(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None
) -> Iterator[Result]:
    """Yield the results in order, from a backend such as multiprocessing that returns only lists.

    The tasks are sent a few at a time, so that results arrive while the work goes on.
    """
    import joblib

    tasks_per_round = _TASKS_PER_WORKER * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs=n_jobs) as parallel:
        for start in range(0, len(tasks), tasks_per_round):
            calls: list[object] = []
            for task in tasks[start : start + tasks_per_round]:
                # That backend cannot pickle a lambda unless it is wrapped.
                call = joblib.wrap_non_picklable_objects(partial(_single_threaded, function, task))
                calls.append((call, (), {}))  # joblib's form: a function, its args and its kwargs
            yield from parallel(calls)


def _single_threaded(function: Callable[[Task], Result], task: Task) -> Result:
    """Run one task, with its linear algebra in a single thread."""
    with one_blas_thread():
        return function(task)


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the loaded libraries' threads, which is looked up only once."""
    return ThreadpoolController()


_SETTING_BLAS_LIMIT = threading.RLock()  # held by the thread that has set the limit


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, the linear algebra library under NumPy, to one thread.

    Our matrices are small, and threads change the rounding. The limit is the whole process's, so
    only one thread at a time sets it and puts it back. Any other runs under that thread's limit.
    """
    if not _SETTING_BLAS_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _SETTING_BLAS_LIMIT.release()
