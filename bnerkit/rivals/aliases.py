"""Names for the types that the rivals share, written with public names alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

import bnerkit as bk

Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

# What to estimate. None stands for the model's default indicators.
Indicators: TypeAlias = str | bk.Indicator | Sequence[str | bk.Indicator] | None
