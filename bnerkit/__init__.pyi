from .data.files import read_table as read_table
from .errors import BnerWarning as BnerWarning
from .errors import BoundaryWarning as BoundaryWarning
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .errors import SamplingWarning as SamplingWarning
from .report.files import write_table as write_table

__version__: str
