"""Ready PyMC models for `fit_pymc`. Each uses only public names, so you can copy it."""

from bnerkit import fit_pymc  # noqa: F401 (it loads PyMC first, with caches that can be written)
from bnerkit.models.flexible import flexible
from bnerkit.models.gamma import gamma
from bnerkit.models.logistic import logistic
from bnerkit.models.moran import moran_test
from bnerkit.models.priors import effects, regression
from bnerkit.models.spatial import spatial

__all__ = [
    "effects",
    "flexible",
    "gamma",
    "logistic",
    "moran_test",
    "regression",
    "spatial",
]
