"""Sizes past which a job is refused at once, before it can exhaust memory."""

from __future__ import annotations

from ..errors import InputError

TERMS = 300
DOMAINS = 200_000
SURVEY_ROWS = 10_000_000
SURVEY_ENTRIES = 100_000_000
POPULATION_ROWS = 200_000_000
MATRIX_ENTRIES = 1_000_000_000


def check_limit(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse ``size`` of ``what`` if it is over ``limit``."""
    if size > limit:
        raise InputError(f"There are {size:,.0f} {what}; the limit is {limit:,}. {remedy}")


def check_survey_size(entries: int) -> None:
    """Refuse a design matrix of too many entries."""
    check_limit("rows x terms", entries, SURVEY_ENTRIES, "Use fewer terms, or fit regions apart.")
