"""Routes that use formulas for the paper's normal distribution, and so draw no unit.

Most indicators here are built on the *unobserved total* of a slice (a domain's part of an area):
the weighted sum over the units that were not observed. Read ``exact.py`` first.

- ``exact.py`` is the route that gives predictive means and variances with no random draws.
- ``matched.py`` is the route that draws each slice's totals at once, from their moments.
- ``totals.py`` has the moments of the totals of the responses, and of their ratio.
- ``curves.py`` has the moments of the totals of other functions of a unit, such as being poor.
- ``clusters.py`` extends those two to a model in which clusters have effects of their own.
"""
