"""The colour and marker of each method.

The named methods take Okabe and Ito's palette for colour-blind readers. Any other name picks one of
seven further colours and a marker, and changes them only to avoid another method in the figure.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from typing import NamedTuple


class Look(NamedTuple):
    """How one method is drawn. The marker tells methods apart where colour cannot."""

    color: str
    marker: str


# Okabe and Ito's colours for our methods; Paul Tol's darker ones fill up the spares.
RESERVED = {
    "ebp": Look("#0072B2", "o"),
    "bayes": Look("#D55E00", "s"),
    "univariate": Look("#009E73", "^"),
    "direct": Look("#777777", "x"),
    "plug-in": Look("#56B4E9", "D"),
    "ml": Look("#CC79A7", "v"),
}
_SPARE_COLOURS = ("#E69F00", "#332288", "#882255", "#999933", "#000000", "#663300", "#AA4499")
_SPARE_MARKERS = ("P", "*", "<", ">", "p", "X", "h", "d")
# The names that `compare` gives to two results of one method.
_ALIASES = {
    "ebp (bootstrap)": "ebp",
    "ebp (plug-in)": "plug-in",
    "bayes (posterior)": "bayes",
    "univariate (bootstrap)": "univariate",
    "direct (design)": "direct",
}


def looks(methods: Iterable[str]) -> dict[str, Look]:
    """Give each method its look, which follows from its name unless two would clash."""
    names = sorted(
        set(methods), key=lambda name: (name not in RESERVED, name not in _ALIASES, name)
    )
    found: dict[str, Look] = {}
    for name in names:
        reserved = RESERVED.get(_ALIASES.get(name, name.removeprefix("weighted-")))
        if reserved is not None and reserved not in found.values():
            found[name] = reserved
            continue
        start = zlib.crc32(name.encode(errors="replace"))
        found[name] = Look(
            _least_used(_SPARE_COLOURS, start, [look.color for look in found.values()]),
            _least_used(_SPARE_MARKERS, start, [look.marker for look in found.values()]),
        )
    return found


def _least_used(choices: tuple[str, ...], start: int, used: list[str]) -> str:
    start %= len(choices)
    return min(choices[start:] + choices[:start], key=used.count)
