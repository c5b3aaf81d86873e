"""The domains' boundaries, and which domains border which. Read ``adjacency.py`` first.

- ``adjacency.py``: `adjacency`, the table of neighbours that spatial models need.
- ``pairs.py``: reads neighbours that are listed, in a table, a mapping or a GAL file.
- ``shapes.py``: reads boundaries, for maps too.
"""
