"""The Bayesian engine: the only part of the package that imports PyMC, ArviZ or nutpie."""

from .fit import fit_bayes

__all__ = ["fit_bayes"]
