"""`fit_bayes` when a private hook of PyTensor or nutpie is missing or has changed.

The slow sampler is replaced here by stored draws. test_ordinary.py runs it.
"""

import importlib.util
import pkgutil
import signal
import sys
from contextlib import suppress
from functools import cache
from types import SimpleNamespace

import numba
import nutpie
import pytest
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor.link.numba.dispatch import basic

import bnerkit as bk
from bnerkit import bayes
from bnerkit.bayes.sampling import callbacks, compiled_sampler, density
from bnerkit.bayes.sampling import posterior as sampling
from tests import synthetic

pytestmark = [
    pytest.mark.filterwarnings("error::bnerkit.errors.SamplingWarning"),
    pytest.mark.xdist_group("bayes"),
]

MODEL = synthetic.model(synthetic.survey(synthetic.census()), "food ~ 1")
REGISTER = basic, "register_funcify_and_cache_key"


def takes_other_arguments(one, two, three):
    raise AssertionError("No caller passes three arguments.")


def in_compiler(spoil):
    def apply(patch):
        # Compile anew, and keep the process's compiled model for the other tests.
        for name in ("compiled_model", "_callbacks"):
            patch.setattr(compiled_sampler, name, getattr(compiled_sampler, name).__wrapped__)
        spoil(patch)

    return apply


def in_sampler(change):
    """Pass nutpie.sample's result through ``change``."""
    sample = nutpie.sample
    return lambda patch: patch.setattr(nutpie, "sample", lambda *a, **k: change(sample(*a, **k)))


def in_trace(change):
    """Pass the raw trace's two lists of tables through ``change``."""

    def sampler(real):
        tables = change(*real.wait().get_arrow_trace())
        return SimpleNamespace(wait=lambda: SimpleNamespace(get_arrow_trace=lambda: tables))

    return in_sampler(sampler)


def without_statistic(name):
    return in_trace(lambda values, stats: (values, [t.drop_columns(name) for t in stats]))


def without_option(name):
    def sample(*args, real=nutpie.sample, **options):
        return real(*args, **{key: value for key, value in options.items() if key != name})

    return lambda patch: patch.setattr(nutpie, "sample", sample)


def with_other_data(self, start, real=CompiledPyMCModel._make_model):
    self.user_data[-11 * 3 :] *= 2
    return real(self, start)


MAKE = CompiledPyMCModel, "_make_model"
FAULTS = {
    "no model class": in_compiler(lambda p: p.delattr(nutpie.compile_pymc, "CompiledPyMCModel")),
    "other fields": in_compiler(
        lambda p: p.setattr(
            nutpie.compile_pymc, "CompiledPyMCModel", nutpie.compile_pymc.CompiledModel
        )
    ),
    "no cfunc": in_compiler(lambda p: p.delattr(numba, "cfunc")),
    "no nutpie": lambda p: p.setitem(sys.modules, "nutpie", None),
    "other _make_model": lambda p: p.setattr(*MAKE, takes_other_arguments),
    "data silently wrong": lambda p: p.setattr(*MAKE, with_other_data),
    "no raw trace": without_option("return_raw_trace"),
    "always blocking": without_option("blocking"),
    "no get_arrow_trace": in_sampler(lambda real: SimpleNamespace(wait=lambda: [real.wait()])),
    "tables swapped": in_trace(lambda values, stats: (stats, values)),
    "chains silently reordered": in_trace(lambda values, stats: (values[::-1], stats)),
    **{f"no statistic {name}": without_statistic(name) for name in compiled_sampler.STATISTICS},
}


@pytest.fixture(scope="module")
def fast():
    return bk.fit_bayes(MODEL, rng=1)


@pytest.fixture
def slow_runs(fast, monkeypatch):
    """Stand in for a new process, and list the models that reach the slow sampler."""
    runs = []
    monkeypatch.setattr(sampling, "known_fault", cache(sampling.known_fault.__wrapped__))
    monkeypatch.setattr(
        sampling, "_sample_pymc_model", lambda model, *_: runs.append(model) or fast._draws
    )
    return runs


@pytest.mark.parametrize("spoil", FAULTS.values(), ids=FAULTS)
def test_a_broken_hook_leads_to_the_collapsed_model(spoil, slow_runs, monkeypatch):
    spoil(monkeypatch)
    with pytest.warns(bk.SamplingWarning, match="collapsed model is built in PyMC") as caught:
        fit = bk.fit_bayes(MODEL, rng=1)
    assert fit.notes == [str(caught[-1].message)] and fit.converged
    assert slow_runs == [MODEL]


def test_a_hook_that_breaks_after_the_trial_is_found_too(slow_runs, monkeypatch):
    assert not bk.fit_bayes(MODEL, rng=1).notes and not slow_runs
    FAULTS["other _make_model"](monkeypatch)
    with pytest.warns(bk.SamplingWarning, match="TypeError.*three"):
        bk.fit_bayes(MODEL, rng=1)


def test_everything_imports_and_builds_without_any_hook(monkeypatch):
    names = [f"{bayes.__name__}.{found.name}" for found in pkgutil.iter_modules(bayes.__path__)]
    folder = bayes.sampling
    names += [f"{folder.__name__}.{found.name}" for found in pkgutil.iter_modules(folder.__path__)]
    specs = [importlib.import_module(name).__spec__ for name in names]
    monkeypatch.delattr(*REGISTER)
    monkeypatch.setitem(sys.modules, "nutpie", None)
    for spec in specs:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))
    for form, name in [("textbook", "y"), ("collapsed", "likelihood"), ("marginal", "point")]:
        assert name in bk.pymc_model(MODEL, form=form)


def test_the_sampler_needs_no_folder_for_its_cache(slow_runs, monkeypatch):
    def cfunc(signature, *, cache, real=numba.cfunc, **options):
        if cache:
            raise RuntimeError("cannot cache function: no locator available")
        return real(signature, cache=True, **options)  # which saves the test compiling

    monkeypatch.setattr(numba, "cfunc", cfunc)
    assert all(function.address for function in callbacks.callbacks(density.log_density))


def test_a_fault_of_the_input_is_not_taken_for_a_hook(slow_runs, monkeypatch):
    with pytest.raises(bk.InputError, match="not a term"):
        bk.fit_bayes(MODEL, priors=bk.Priors(beta={"size": "flat"}))

    def run(data, length, *rest, real=compiled_sampler.run):
        if length.draws == 123:
            raise RuntimeError("All initialization points failed")
        return real(data, length, *rest)

    monkeypatch.setattr(compiled_sampler, "run", run)
    with pytest.raises(RuntimeError, match="initialization"):
        bk.fit_bayes(MODEL, draws=123)
    assert not slow_runs


@pytest.mark.parametrize("disguised", [False, True])
def test_ctrl_c_while_compiling_is_not_taken_for_a_hook(disguised, slow_runs, monkeypatch):
    def interrupted():
        with suppress(*[BaseException] * disguised):
            signal.raise_signal(signal.SIGINT)
        raise SystemError("returned a result with an exception set")

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(compiled_sampler, "compiled_model", interrupted)
            bk.fit_bayes(MODEL)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not bk.fit_bayes(MODEL, rng=1).notes and not slow_runs


def test_the_module_that_old_numba_caches_name_still_imports():
    assert "cache" in importlib.import_module("bnerkit.engines.bayes.compiling").__doc__
