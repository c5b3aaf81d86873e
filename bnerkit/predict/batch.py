"""What every engine hands to the predictor, and small tools for working through it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..core.laws import Law
from ..core.matrices import Array, members
from ..core.objective import Likelihood
from ..core.parameters import Parameters
from ..data.census import Census
from ..data.transforms import Transform

CHUNK = 2**16  # values handled at once: small enough to stay in the processor's cache


def spans(total: int, size: int) -> Iterator[slice]:
    """Cut ``range(total)`` into slices of at most ``size``."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def add_by(totals: Array, values: Array, index: Array) -> None:
    """Add ``values[..., j]`` to ``totals[..., index[j]]``, for a sorted index."""
    if len(index):
        starts = np.concatenate([[0], np.flatnonzero(index[1:] != index[:-1]) + 1])
        first, last = index[0], index[-1]
        where = slice(first, last + 1) if last - first < len(starts) else index[starts]
        totals[..., where] += np.add.reduceat(values, starts, axis=-1)


def sum_by(values: Array, index: Array, size: int) -> Array:
    """Sum the last axis by a sorted index with ``size`` possible values."""
    totals = np.zeros((*values.shape[:-1], size))
    add_by(totals, values, index)
    return totals


@dataclass(frozen=True)
class Batch:
    """b laws for the domains of a census, with what turns their draws into responses.

    ``survey`` holds the survey's responses ``(b, n, K)`` on their original scale. It may have a
    single member, which all then share. ``medians`` (b or 1, K) set any relative lines, if those
    are not the real survey's.
    """

    law: Law
    survey: Array
    transforms: tuple[Transform, ...]
    medians: Array | None = None

    def __len__(self) -> int:
        return len(self.law)

    def take(self, rows: slice) -> Batch:
        """Select members."""
        medians = None if self.medians is None else members(self.medians, rows)
        return Batch(self.law.take(rows), members(self.survey, rows), self.transforms, medians)

    def repeat(self, times: int) -> Batch:
        """Repeat a batch of one."""
        return replace(self, law=self.law.repeat(times))

    def in_domains(self, domains: Array) -> Batch:
        """Keep the laws of some domains."""
        return replace(self, law=self.law.in_domains(domains))


class Inference(Protocol):
    """What an engine has learnt: b parameter values, which give any census its laws."""

    def __len__(self) -> int: ...

    def take(self, rows: slice) -> Inference:
        """Select members, such as a block of posterior draws."""

    def typical(self, census: Census) -> Batch:
        """Return a batch of one that stands for them all, to judge approximations by."""

    def batch(self, census: Census) -> Batch:
        """Return each member's law for the census's domains."""


def batch_for(laws: Callable[[Census], Batch], census: Census) -> Batch:
    """Call a method of an `Inference`, which knows only whole domains, for any census."""
    if census.whole is None:
        return laws(census)
    unsplit, whole = census.unsplit
    return laws(unsplit).in_domains(whole)


@dataclass(frozen=True)
class GivenSurvey:
    """The usual `Inference`: each parameter value gives the model's law, given the survey."""

    likelihood: Likelihood
    parameters: Parameters
    z: Array
    transforms: tuple[Transform, ...]

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, rows: slice) -> GivenSurvey:
        """Select parameter values, for a single survey."""
        return replace(self, parameters=self.parameters.take(rows))

    def typical(self, census: Census) -> Batch:
        """Condition on the survey at the mean of the parameter values."""
        return replace(self, parameters=self.parameters.mean()).batch(census)

    def batch(self, census: Census) -> Batch:
        """Condition on the survey at each of the parameter values."""
        return Batch(self.likelihood.law(self.parameters, census.sampled), self.z, self.transforms)
