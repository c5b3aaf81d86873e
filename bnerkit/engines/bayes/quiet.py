"""Importing PyMC's family of libraries without their notices."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quietly() -> Iterator[None]:
    """Hide ArviZ 0.23's notice of its successor, and PyTensor's wish for a C compiler."""
    logger = logging.getLogger("pytensor.configdefaults")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
            yield
    finally:
        logger.disabled = was_disabled
