"""Other addresses of names that belong to this folder's other files."""

from .custom import Additive, NonAdditive  # noqa: F401  # OLD NAME
from .indicator import Indicator, Indicators, columns_read  # noqa: F401  # OLD NAME
from .ratio import Ratio  # noqa: F401  # OLD NAME
from .resolving import resolve_indicators  # noqa: F401  # OLD NAME
from .standard import Mean  # noqa: F401  # OLD NAME
