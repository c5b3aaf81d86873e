"""From the text of a formula to a model matrix, by way of the library formulaic.

Read `coding.py` first.

- `coding.py`: `Coding`, which learns a right side's terms on the survey and repeats them elsewhere.
- `text.py`: what the text alone shows: its two sides, its columns, and syntax that is not allowed.
- `empty_cells.py`: the terms of an interaction that are left out if one of its cells is empty.
- `messages.py`: turning formulaic's errors into messages with a remedy.
"""

from .coding import Coding

__all__ = ["Coding"]
