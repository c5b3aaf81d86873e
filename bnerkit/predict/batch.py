"""What every engine hands to the predictor, and small tools for working through it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.laws import EffectLaw, Parameters
from ..core.matrices import Array
from ..data.transforms import Transform

CHUNK = 2**16  # values handled at once: small enough to stay in the processor's cache


def spans(total: int, size: int) -> Iterator[slice]:
    """Cut ``range(total)`` into slices of at most ``size``."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def members(values: Array, rows: slice) -> Array:
    """Select members of a batch; an array with a single member is shared by all."""
    return values if len(values) == 1 else values[rows]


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
    """b parameter values, each with the law of the effects of a census's domains.

    ``survey`` holds the survey's responses ``(b, n, K)`` on their original scale. Any part may
    have a single member, which all then share.
    """

    parameters: Parameters
    law: EffectLaw
    survey: Array
    transforms: tuple[Transform, ...]

    def __len__(self) -> int:
        return len(self.law.mean)

    def take(self, rows: slice) -> Batch:
        """Select members."""
        return Batch(
            self.parameters if len(self.parameters) == 1 else self.parameters.take(rows),
            EffectLaw(members(self.law.mean, rows), members(self.law.cov, rows)),
            members(self.survey, rows),
            self.transforms,
        )

    def repeat(self, times: int) -> Batch:
        """Repeat a batch of one."""
        mean = np.broadcast_to(self.law.mean, (times, *self.law.mean.shape[1:]))
        return Batch(self.parameters, EffectLaw(mean, self.law.cov), self.survey, self.transforms)

    def in_domains(self, domains: Array) -> Batch:
        """Keep the laws of some domains."""
        law = EffectLaw(self.law.mean[:, domains], self.law.cov[:, domains])
        return Batch(self.parameters, law, self.survey, self.transforms)


@dataclass(frozen=True)
class Streams:
    """Random numbers for a batch: one generator for each member, or one for them all."""

    generators: Sequence[np.random.Generator]

    def take(self, rows: slice) -> Streams:
        """Select the generators of some members."""
        return self if len(self.generators) == 1 else Streams(self.generators[rows])

    def normal(self, count: int, *shape: int) -> Array:
        """Draw standard normals ``(count, *shape)``."""
        if len(self.generators) == 1:
            return self.generators[0].standard_normal((count, *shape))
        normals = np.empty((count, *shape))
        for generator, member in zip(self.generators, normals, strict=True):
            generator.standard_normal(out=member)
        return normals
