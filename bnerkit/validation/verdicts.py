"""One row of `validate`'s table, and the ways to reach its verdict."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """One line of a validation."""

    check: str
    figure: float
    tolerance: float
    verdict: str
    detail: str


def judged(check: str, figure: float, tolerance: float, detail: str) -> Row:
    """Pass if the figure is within tolerance; NaN fails."""
    return Row(check, float(figure), tolerance, "pass" if figure <= tolerance else "fail", detail)


def skipped(check: str, reason: str) -> Row:
    """Record that a figure could not be computed."""
    return Row(check, np.nan, np.nan, "skipped", reason)
