"""Sizes past which a job is refused at once, before it can exhaust memory."""

from __future__ import annotations

from ..errors import InputError

TERMS = 300  # columns of one formula's model matrix, and so also levels of one factor
DOMAINS = 200_000
SURVEY_ROWS = 10_000_000
SURVEY_ENTRIES = 100_000_000  # rows times terms of a survey's model matrix: 0.8 GB of floats
POPULATION_ROWS = 200_000_000
MATRIX_ENTRIES = 1_000_000_000  # entries of a population's model matrix: 8 GB of floats


def check_limit(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse a ``size`` that is over its ``limit``. ``what`` names the things that were counted."""
    if size > limit:
        raise InputError(f"There are {size:,.0f} {what}; the limit is {limit:,}. {remedy}")


def check_survey_size(entries: int) -> None:
    """Refuse a survey whose model matrix has too many entries."""
    check_limit("rows x terms", entries, SURVEY_ENTRIES, "Use fewer terms, or fit regions apart.")
