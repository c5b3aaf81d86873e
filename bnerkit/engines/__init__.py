"""Holds only a name that caches on disk refer to: see ``bayes/compiling.py`` in this folder."""
