"""One row of `validate`'s table, and the ways to reach its verdict."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np


class Row(NamedTuple):
    """The result of one check, which is one row of `validate`'s table."""

    check: str  # the check's name
    figure: float  # what it measured, usually a difference that should be near zero
    tolerance: float  # the limit that the figure is compared with
    verdict: Literal["pass", "fail", "advice", "skipped"]
    detail: str  # what the figure means, what to do, or why the check was skipped


def judged(check: str, figure: float, tolerance: float, detail: str) -> Row:
    """Return a row that passes if the figure is at most the tolerance. A figure of NaN fails."""
    if figure <= tolerance:
        return Row(check, float(figure), tolerance, "pass", detail)
    return Row(check, float(figure), tolerance, "fail", detail)


def skipped(check: str, reason: str) -> Row:
    """Return a row which says that a check could not be made, and why."""
    return Row(check, np.nan, np.nan, "skipped", reason)
