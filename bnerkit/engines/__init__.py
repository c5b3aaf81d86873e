"""A folder that holds no code, but must stay: old caches on users' disks name a module in it.

That module is ``bayes/compiling.py``, whose docstring gives the reason.
"""
