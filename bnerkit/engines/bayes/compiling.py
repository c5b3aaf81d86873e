"""An empty module that must stay importable.

Commit 945b0dd had numba compile a function from here into PyTensor's cache on disk. numba imports
a function's module when it loads the cached code. Without this one, any PyMC model that shares
those entries would fail to compile.
"""
