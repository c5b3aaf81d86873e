"""The Bayesian engine: the only part of the package that imports PyMC, ArviZ or nutpie."""
