"""`Prediction`: what every model-based engine finds, before it is checked and laid out."""

from __future__ import annotations

from typing import NamedTuple

from ..core.matrices import Array
from ..predict.estimates import BootstrapCounts
from .benchmarks.benchmark import Adjustment
from .bootstrap import Replicates


class Prediction(NamedTuple):
    """Arrays ``(A, indicators)``; ``limits`` has two of them.

    Attributes
    ----------
    errors, plausible : one for each replicate or draw: the error, and a value of the truth.
    replicates : all that the bootstrap ran in the fitted world, converged or not.
    spread : the error at each area's own level, with the parameters taken as known.
    conditional : the conditional rmse, if ``rmse`` is the paper's.
    adjustment : what a benchmark does. The ``estimate`` and ``spread`` are from before it, and the
        rest from after.
    unlifted : whether ``plausible`` lacks the second bootstrap that a fit near the boundary needs.
    """

    uncertainty: str
    estimate: Array
    rmse: Array
    limits: Array
    counts: BootstrapCounts | None = None
    errors: Array | None = None
    replicates: Replicates | None = None
    spread: Array | None = None
    plausible: Array | None = None
    adjustment: Adjustment | None = None
    conditional: Array | None = None
    unlifted: bool = False
