"""Have R write its fits of a synthetic survey: ``python -m tests.validation.r_fits.write FOLDER``.

It needs Rscript with nlme, lme4 and glmmTMB. The tests read FOLDER if BNERKIT_R_FITS names it.
Otherwise they read the stored files. Those in this folder are of format 1, and must stay as they
are. Those of `write_more.R` go into the folder format_2.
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


def survey_with_traps():
    """Add numeric levels, missing responses, an empty cell of kind by owner, and round codes."""
    units = survey()
    row = np.arange(len(units))
    return units.assign(
        band=row // 2 % 3 + 1,
        part=units["food"].mask(row % 7 == 0),
        owner=np.where((row % 2 == 0) & (units["kind"] != "farm"), "yes", "no"),
        code=units["area"] * 100_000,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        function, data = Path(folder, "function.R"), Path(folder, "survey.csv")
        command = [sys.executable, "-m", "bnerkit", "validate", "--r-function"]
        function.write_bytes(subprocess.check_output(command))
        survey_with_traps().to_csv(data, index=False)
        results = Path(sys.argv[1])
        (results / "format_2").mkdir(parents=True, exist_ok=True)
        for script, target in {"write.R": results, "write_more.R": results / "format_2"}.items():
            subprocess.check_call(["Rscript", HERE / script, function, data, target])
