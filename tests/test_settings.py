"""No call leaves the process changed, even from several threads; and none needs a home folder."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bnerkit as bk
from bnerkit.running import one_blas_thread
from bnerkit.settings import filtered
from tests import synthetic

SMALL = bk.ModelScenario(domains=8, beta=((1, 1),), var_u=[1], var_e=[1])


def state():
    return (
        list(warnings.filters),
        warnings.showwarning,
        [x["num_threads"] for x in threadpool_info()],
    )


def study(methods=("plug-in", "direct"), **options):
    return bk.run_study(SMALL, list(methods), replicates=4, rng=1, **options).table


@pytest.mark.parametrize("backend", ["threading", "dask"])
def test_a_threaded_study_leaves_no_trace(backend, survey):
    methods = ["plug-in", "direct", bk.Method("univariate", bootstrap=0)]
    expected = study(methods)
    with ExitStack() as stack:
        if backend == "dask":
            from dask.distributed import Client

            stack.enter_context(
                Client(processes=False, threads_per_worker=4, dashboard_address=None)
            )
        with threadpool_limits(2), warnings.catch_warnings(record=True) as shown:
            warnings.simplefilter("always")
            before = state()
            with joblib.parallel_config(backend=backend):
                assert study(methods, n_jobs=4).equals(expected)
            assert state() == before
            synthetic.model(survey.assign(size=survey["size"].mask(survey["unit"] == 100)))
    ours = [str(own.message)[:7] for own in shown if issubclass(own.category, bk.BnerWarning)]
    assert ours == ["Dropped"]


@pytest.mark.parametrize("change", [one_blas_thread, lambda: filtered("ignore")])
def test_threads_that_overlap_put_everything_back(change):
    """The first in is the first out, which is what saving and restoring gets wrong."""
    entered, left = threading.Event(), threading.Event()

    def second():
        with change():
            entered.set()
            left.wait()

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = state()
        with change():
            pool.submit(second)
            entered.wait()
        left.set()
        pool.shutdown()
        assert state() == before


def test_a_filter_hides_only_its_own_threads_warnings():
    with pytest.warns(UserWarning) as shown, filtered("ignore"), ThreadPoolExecutor(1) as pool:
        warnings.warn("mine", stacklevel=1)
        pool.submit(warnings.warn, "theirs").result()
    assert [str(own.message) for own in shown] == ["theirs"]


@pytest.mark.xdist_group("bayes")
def test_threads_that_compile_leave_pytensor_as_it_was(monkeypatch):
    import nutpie

    from bnerkit.bayes.libraries import pytensor
    from bnerkit.bayes.sampling.samplers import compile_model

    # Each lingers inside the changed settings, so that the other would come in if it could.
    monkeypatch.setattr(
        nutpie, "compile_pymc_model", lambda wait, **_: threading.Event().wait(wait)
    )
    before = pytensor.config.mode, pytensor.config.cxx
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(compile_model, [0.05, 0.2]))
    assert (pytensor.config.mode, pytensor.config.cxx) == before


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_the_multiprocessing_backend_takes_lambdas(fit, population):
    asked = {
        "indicators": bk.Additive("total", lambda a, b: a + b),
        "bootstrap": 120,
        "draws": 4,
        "rng": 1,
    }
    with joblib.parallel_config(backend="multiprocessing"):
        table, estimates = study(n_jobs=2), fit.predict(population, n_jobs=2, **asked)
    assert table.equals(study()) and estimates.table.equals(fit.predict(population, **asked).table)


FIRST_CALLS = """
import os, sys, warnings
import bnerkit as bk

model, population, _ = bk.ModelScenario(domains=8, population_size=30).draw(1)
fits = [bk.fit_reml, bk.fit_univariate, lambda model: bk.fit_bayes(model, draws=50, rng=1)]
before = list(warnings.filters)
fits = [fit(model) for fit in fits]
estimates = [fit.predict(population, bootstrap=40) for fit in fits]
bk.pymc_model(model), fits[2].idata, bk.validate(fits[0]), estimates[0].to_excel("a.xlsx")
bk.read_table("a.xlsx"), sys.modules["pytensor"].config.compiledir
added = [own for own in warnings.filters if own not in before]
assert not added and list(warnings.filters) == before, added
assert not os.environ.keys() & {"XDG_CACHE_HOME", "PYTENSOR_FLAGS"}
"""


@pytest.mark.slow
def test_first_calls_add_no_filters_and_need_no_home(tmp_path):
    (tmp_path / "file").touch()  # no one can make a folder inside a file
    home = str(tmp_path / "file" / "home")
    kept = os.environ.keys() - {"XDG_CACHE_HOME", "PYTENSOR_FLAGS"}
    environment = {name: os.environ[name] for name in kept} | {
        "HOME": home,
        "TMPDIR": str(tmp_path),
    }
    ran = subprocess.run(
        [sys.executable, "-c", FIRST_CALLS],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    assert sys.platform == "win32" or any(tmp_path.glob("bnerkit-*/compiledir*"))


@pytest.mark.xdist_group("bayes")
def test_a_pymc_model_says_if_it_would_run_as_python(fit):
    from bnerkit.bayes.libraries import pytensor

    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        bk.pymc_model(fit.model)
    told = [own for own in shown if 'nuts_sampler="nutpie"' in str(own.message)]
    assert len(told) == pytensor.__version__.startswith("2.")


def test_every_path_may_begin_with_the_home_folder(fit, population, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    study(checkpoint="~/ck")
    bk.write_table(population.data, "~/census.parquet")
    fit.predict(bk.Population("~/census.parquet"), bootstrap=0).to_excel("~/a.xlsx")
    bk.write_table(bk.read_table("~/a.xlsx"), "~$b.csv")
    assert {own.name for own in home.iterdir()} >= {"ck", "census.parquet", "a.xlsx"}
    assert {own.name for own in tmp_path.iterdir()} == {"home", "~$b.csv"}

    # A checkpoint that was stored under a folder named "~" still resumes.
    (tmp_path / "~").mkdir()
    (home / "ck").rename(tmp_path / "~" / "ck")
    study(checkpoint="~/ck")
    assert not (home / "ck").exists()


def test_a_checkpoint_that_cannot_be_written(tmp_path):
    """A folder in a file's place stops even an administrator from writing it."""
    (tmp_path / "study.partial").mkdir()
    with pytest.raises(bk.InputError, match=r"cannot be written.*Name another folder"):
        bk.run_study(SMALL, {"never": lambda *_: pytest.exit("it ran")}, checkpoint=tmp_path)
    (tmp_path / "study.partial").rmdir()
    with pytest.MonkeyPatch.context() as patch, pytest.warns(bk.DataWarning, match="no longer be"):
        patch.setattr(np, "savez", lambda *_, **__: open(tmp_path, "w"))  # noqa: SIM115, PTH123
        assert study(checkpoint=tmp_path).equals(study())
