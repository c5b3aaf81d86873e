"""A cache that a crash has damaged repairs itself. Each run is a new process."""

import os
import subprocess
import sys

import pytest

FIT = """
import bnerkit as bk
model = bk.ModelScenario(domains=10).draw(1).model
print([note for note in bk.fit_bayes(model, draws=50, tune=50, rng=1).notes if "slower" in note])
"""
COMPILE = """
from bnerkit.bayes.libraries import pm
from bnerkit.bayes.sampling.samplers import compile_model
with pm.Model() as model:
    pm.Normal("x", pm.Normal("mean"), observed=[1.0, 2.0])
compile_model(model)
print([])
"""


@pytest.mark.slow
@pytest.mark.parametrize("script", [FIT, COMPILE], ids=["numba", "PyTensor"])
def test_damaged_files_are_written_again(script, tmp_path):
    flags = f"base_compiledir={tmp_path.as_posix()!r}"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTENSOR_FLAGS": flags}

    def run():
        done = subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True
        )
        assert done.stdout.strip() == "[]", done.stdout + done.stderr
        return sorted(tmp_path.rglob("*.nb[ic]"))

    files = run()
    assert len(files) >= 4
    # Some indices are emptied, and of the others' code some is emptied and some cut short.
    for number, path in enumerate(files):
        if path.suffix == ".nbc" or number % 4 == 1:
            path.write_bytes(path.read_bytes()[: 20 * (number % 4 == 2)])
    assert all(path.stat().st_size > 20 for path in run())
