"""Have R write its fits of a synthetic survey: ``python -m tests.checks.r_fits.write [FOLDER]``.

It needs Rscript with nlme, lme4 and glmmTMB. The tests read FOLDER if BNERKIT_R_FITS names it.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests import synthetic
from tests.synthetic import TWO_LEVEL

HERE = Path(__file__).parent


def survey():
    units = synthetic.uneven_sample(TWO_LEVEL.census(seed=5, areas=20))
    return units.assign(kind=np.array(["city", "town", "farm"])[units["unit"] * 7 // 3 % 3])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        function, data = Path(folder, "function.R"), Path(folder, "survey.csv")
        command = [sys.executable, "-m", "bnerkit", "validate", "--r-function"]
        function.write_bytes(subprocess.check_output(command))
        survey().to_csv(data, index=False)
        subprocess.check_call(["Rscript", HERE / "write.R", function, data, [*sys.argv, HERE][1]])
