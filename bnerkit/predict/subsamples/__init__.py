"""The route that simulates only some of a large area's units. Read ``subsample.py`` first.

subsample.py    the route itself: how the subsample's noise is measured and replaced
sampler.py      picking systematic samples of an area's units
heavy_units.py  the few units with very large weights, which are in every subsample
"""
