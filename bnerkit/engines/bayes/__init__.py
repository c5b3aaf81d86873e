"""Holds only a name that caches on disk refer to. The Bayesian engine is `bnerkit.bayes`."""
