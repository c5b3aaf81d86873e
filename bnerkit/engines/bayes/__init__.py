"""A folder that holds no code, but must stay: old caches on users' disks name its one module.

``compiling.py`` is empty, and its docstring says why it must be importable. The Bayesian engine
itself is `bnerkit.bayes`.
"""
