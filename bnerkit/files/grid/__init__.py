"""From a grid of texts to a data frame with typed columns. Read ``table.py`` first.

A text file or a sheet does not say which row is its header, or which columns hold numbers. Both are
inferred here. In this folder a *cell* is one entry of a table, as in a spreadsheet.

- ``table.py``: the grid, and the steps from it to a data frame.
- ``header.py``: finds the row of names, and the columns that the caller asked for.
- ``evidence.py``: summarises a column by its distinct texts.
- ``column.py``: decides from that summary whether a column holds numbers, truth values or labels.
- ``conversion.py``: converts the cells as was decided.
"""
