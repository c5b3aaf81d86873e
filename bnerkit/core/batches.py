"""Batches: b parameter values, data sets or laws, which are worked on at once.

The *members* of a batch are the replicates of a bootstrap, or the draws from a posterior. They lie
along the first axis of an array. An array with a single member is shared by all.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import cache
from typing import Annotated, Any, Self, TypeAlias, TypeVar, cast

from .arrays import Array

# Marks a field of a `Batched` record whose first axis runs over the members.
PerMember: TypeAlias = Annotated[Array, "members on the first axis"]

Part = TypeVar("Part")


def members(values: Array, index: slice | Array) -> Array:
    """Select members. A slice leaves a shared array as it is, and a list of indices repeats it."""
    return values if isinstance(index, slice) and len(values) == 1 else values[index]


class Batched:
    """A dataclass whose fields may be `PerMember` arrays, `Batched` records, or tuples of those.

    Each method works through all of them, so that a new record needs no bookkeeping of its own.
    """

    def take(self, index: slice | Array) -> Self:
        """Select members."""
        return self._each(lambda values: members(values, index), lambda part: part.take(index))

    def averaged(self) -> Self:
        """Return a batch of one that stands for all the members."""
        return self._each(
            lambda values: values if len(values) == 1 else values.mean(0, keepdims=True),
            lambda part: part.averaged(),
        )

    def map(self, kind: type[Part], change: Callable[[Part], Any]) -> Self:
        """Apply ``change`` to every part of this kind, however deep it lies."""
        if isinstance(self, kind):
            return cast(Self, change(self))
        return self._each(lambda values: values, lambda part: part.map(kind, change))

    def parts(self, kind: type[Part]) -> Iterator[Part]:
        """Yield the parts that `map` would change."""
        if isinstance(self, kind):
            yield self
            return
        for name, _ in _layout(cast(type, type(self))):
            value = getattr(self, name)
            for part in value if type(value) is tuple else (value,):
                if isinstance(part, Batched):
                    yield from part.parts(kind)

    def _each(self, of_array: Callable[[Array], Array], of_part: Callable[[Any], Any]) -> Self:
        changes = {}
        for name, per_member in _layout(cast(type, type(self))):
            value = getattr(self, name)
            visit: Any = of_array if per_member else of_part
            if type(value) is tuple:
                items = [visit(x) if per_member or isinstance(x, Batched) else x for x in value]
                if not all(map(operator.is_, items, value)):
                    changes[name] = tuple(items)
            elif (per_member or isinstance(value, Batched)) and (new := visit(value)) is not value:
                changes[name] = new
        return replace(self, **changes) if changes else self  # type: ignore[type-var]


@cache
def _layout(kind: Any) -> list[tuple[str, bool]]:
    """List a record's fields, and whether each is `PerMember`. Annotations may be mere text."""
    return [(x.name, x.type is PerMember or "PerMember" in str(x.type)) for x in fields(kind)]
