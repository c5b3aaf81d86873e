"""The sampling design, as far as the errors of direct (design-based) estimates need to know it.

Read `record.py` first.

- `record.py`: `Design`, the result, and the words used in this folder.
- `columns.py`: `DesignColumns`, the arguments of `Model` that describe the design.
- `reading.py`: `read_design`, which makes the one from the other.
- `first_stage.py`: working out the strata and the primary sampling units from their columns.
- `replicates.py`: checking and reading replicate weights.
"""

from .columns import DesignColumns
from .reading import read_design
from .record import Design

__all__ = ["Design", "DesignColumns", "read_design"]
