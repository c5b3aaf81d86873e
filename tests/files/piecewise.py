"""Read a table piece by piece, as a large population is read."""

import pandas as pd

from bnerkit.files import pieces
from bnerkit.files.read import request_for


def in_pieces(path, seen=None, **options):
    opened = pieces.open_table(request_for(path, **options))
    if isinstance(opened, pd.DataFrame):
        return opened
    if seen is not None:
        seen["in many pieces"] += len(opened[0]) > 3
    return pd.concat(frame for piece in opened[0] for frame in piece.frames(opened[1]))
