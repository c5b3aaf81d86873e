"""Small tools for arrays: dividing safely, working in blocks, and summing sorted groups."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


CHUNK = 2**16  # values handled at once: small enough to stay in the processor's cache


def spans(total: int, size: int) -> Iterator[slice]:
    """Cut ``range(total)`` into slices of at most ``size``."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def add_by(totals: Array, values: Array, index: Array) -> None:
    """Add ``values[..., j]`` to ``totals[..., index[j]]``, for a sorted index."""
    if len(index):
        starts = run_starts(index)
        first, last = index[0], index[-1]
        where = slice(first, last + 1) if last - first < len(starts) else index[starts]
        totals[..., where] += np.add.reduceat(values, starts, axis=-1)


def sum_by(values: Array, index: Array, size: int) -> Array:
    """Sum the last axis by a sorted index with ``size`` possible values."""
    totals = np.zeros((*values.shape[:-1], size))
    add_by(totals, values, index)
    return totals


def run_starts(index: Array) -> Array:
    """Return the position at which each run of equal values begins."""
    begins = np.ones(len(index), dtype=bool)
    np.not_equal(index[1:], index[:-1], out=begins[1:])
    return np.flatnonzero(begins)


def sum_runs(values: Array, index: Array, axis: int = 0) -> Array:
    """Sum along an axis, over each run of equal values in ``index``."""
    return np.add.reduceat(values, run_starts(index), axis=axis)


class Runs:
    """Stretches of the last axis, which lie between successive ``edges``. None is empty."""

    def __init__(self, edges: Any) -> None:
        self.starts, self.sizes = np.asarray(edges[:-1]), np.diff(edges)
        self.slices = [slice(*ends) for ends in pairwise(np.asarray(edges).tolist())]

    @cached_property
    def width(self) -> Array:
        """Each element's share of its run."""
        return np.repeat(1 / self.sizes, self.sizes)

    @cached_property
    def middle(self) -> Array:
        """The share of its run that lies before the middle of each element."""
        return (np.arange(len(self.width)) + 0.5 - np.repeat(self.starts, self.sizes)) * self.width

    @cached_property
    def centred(self) -> Array:
        """The same on a scale from -1 to 1."""
        return 2 * self.middle - 1

    def total(self, values: Array) -> Array:
        """Sum each run."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def sorted(self, values: Array) -> Array:
        """Return a copy in which each run ascends."""
        values = np.array(values, dtype=float, order="C")
        for run in self.slices:
            values[..., run].sort()
        return values


def quotient(top: Array, bottom: Array) -> Array:
    """Divide, with zero for a sum over nothing."""
    return top / np.where(bottom > 0, bottom, np.inf)
