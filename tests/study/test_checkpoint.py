import functools
import inspect
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.study import format_1
from bnerkit.study.digests import Digest
from tests.study import own_method, reads_a_fit, settings
from tests.study.small_study import RATIO, SMALL, guess, run

HERE = Path(__file__).parent
STORED = json.loads((HERE / "stored_digests.json").read_text())


def test_a_killed_study_resumes_without_repeating_or_losing_replicates(tmp_path):
    script = (
        "import sys, tests.study.small_study as t; t.run(replicates=9999, checkpoint=sys.argv[1])"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2]
    ) as child:
        while len(list(tmp_path.glob("*.npz"))) < 3 and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    finished = len(list(tmp_path.glob("*.npz")))
    resumed = run(replicates=finished + 3, checkpoint=tmp_path, rng=None)
    made_by = resumed.replicates.groupby("replicate")["pid"].max()
    assert list(made_by) == [child.pid] * finished + [os.getpid()] * 3
    pd.testing.assert_frame_equal(
        resumed.table, run(replicates=finished + 3).table, check_exact=True
    )


def shifted_by(amount):
    return {"mine": lambda *arguments: guess(*arguments).assign(estimate=amount)}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rng": 2}, "seed"),
        ({"level": 0.9}, "level"),
        ({"indicators": [*RATIO, "mean_z1"]}, "indicators"),
        ({"methods": shifted_by(0.6)}, "methods"),
        ({"scenario": replace(SMALL, rho_u=0)}, "scenario"),
    ],
)
def test_a_checkpoint_refuses_other_settings(tmp_path, change, named):
    options = {"methods": shifted_by(0.5), "replicates": 2, "checkpoint": tmp_path}
    run(**options)
    run(**options | {"methods": shifted_by(0.5)})
    with pytest.raises(bk.InputError, match=f"other settings: '{named}"):
        run(**options | change)


def test_a_damaged_replicate_is_run_again(tmp_path):
    expected = run(checkpoint=tmp_path).table
    next(tmp_path.glob("*.npz")).write_bytes(b"PK")
    with pytest.warns(bk.DataWarning, match="damaged"):
        pd.testing.assert_frame_equal(run(checkpoint=tmp_path).table, expected)


@pytest.mark.filterwarnings("ignore:The checkpoint was begun")
def test_a_checkpoint_of_format_1_still_opens(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent / "checkpoint_format_1", tmp_path / "stored")
    monkeypatch.setattr(bk.ModelScenario, "draw", lambda *_: pytest.fail("a replicate was rerun"))
    study = run(["plug-in", "direct"], replicates=2, checkpoint=folder)
    assert_allclose(study.summary()["RE"], [0.031576316, 0.12516766], rtol=1e-6)


def test_only_the_variables_that_a_method_reads_count_as_its_settings(tmp_path, monkeypatch):
    expected = own_method.run(tmp_path).table
    monkeypatch.setattr(own_method, "table", expected)
    pd.testing.assert_frame_equal(own_method.run(tmp_path).table, expected)
    monkeypatch.setattr(own_method, "level", 0.8)
    with pytest.raises(bk.InputError, match="other settings: 'methods"):
        own_method.run(tmp_path)


@pytest.mark.filterwarnings("ignore:The checkpoint was begun")
def test_a_checkpoint_that_digested_a_namesake_still_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent / "checkpoint_of_own_method", tmp_path / "old")
    monkeypatch.setattr(bk.ModelScenario, "draw", lambda *_: pytest.fail("a replicate was rerun"))
    assert own_method.run(folder).replicates["replicate"].nunique() == 2


@pytest.mark.parametrize("name", settings.SETTINGS)
def test_settings_keep_the_digests_of_format_1(name):
    assert format_1.matches(settings.SETTINGS[name], STORED["1"][name])


def test_settings_keep_the_digests_of_format_2():
    """The stored ones are another process's, and stand for those of other code and processors."""
    digests = {k: Digest.of(v) for k, v in (settings.SETTINGS | settings.HOLDERS).items()}
    for name, digest in digests.items():
        same = [other for other, stored in STORED["2"].items() if digest.matches(Digest(*stored))]
        assert same == [name]


def test_private_names_and_unused_options_are_no_part_of_a_digest(monkeypatch):
    model, indicator = bk.Model(settings.FORMULAS, settings.UNITS, domain="area"), bk.gini("food")
    before = Digest.of([model, indicator])
    vars(model)["_survey"] = SimpleNamespace(requested=model._survey.requested, layout="another")
    indicator.__class__ = type("Renamed", (type(indicator),), {"__module__": "bnerkit.moved"})
    parameters = [*inspect.signature(bk.Model).parameters.values()]
    parameters.append(parameters[-1].replace(name="notes", default=[]))
    monkeypatch.setattr(bk.Model, "__signature__", inspect.Signature(parameters), raising=False)
    assert Digest.of([model, indicator]).matches(before)


def test_a_subclass_s_own_attributes_count():
    scenario = settings.Own(settings.FORMULAS, settings.UNITS, domain="area", sample_size=4)
    before, scenario._mine = Digest.of(scenario), 1
    assert not Digest.of(scenario).matches(before)


def test_a_digest_ignores_last_bits_and_notices_one_changed_value():
    rng = np.random.default_rng(0)
    values = np.r_[rng.lognormal(0, 3, 200_000), 0.0, 3.0, np.nan]
    digest = Digest.of(pd.DataFrame({"x": values}))
    blurred = values * (1 + rng.integers(-4, 5, len(values)) * np.finfo(float).eps) + 1e-17
    assert Digest.of(pd.DataFrame({"x": blurred})).matches(digest)
    one, swapped = values.copy(), values[[1, 0, *range(2, len(values))]]
    one[-2] = 3.0000001
    for changed in (one, swapped, values * 1.0000001, np.nan_to_num(values)):
        assert not Digest.of(pd.DataFrame({"x": changed})).matches(digest)


def test_a_covariate_made_categorical_is_another_study(tmp_path):
    options = {"methods": "plug-in", "replicates": 2, "checkpoint": tmp_path}
    run(scenario=settings.design(), **options)
    run(scenario=settings.design(settings.UNITS.astype({"x": "int32"})), **options)
    with pytest.raises(bk.InputError, match="other settings: 'scenario"):
        run(scenario=settings.design(settings.UNITS.astype({"x": "category"})), **options)


def test_format_1_cannot_vouch_for_a_categorical_covariate():
    factor = settings.design(settings.UNITS.astype({"x": "category"}))
    with pytest.raises(format_1.Unverifiable, match="whether 'x' was categorical"):
        format_1.matches(factor, STORED["1"]["design scenario"])


def test_a_resumed_study_runs_only_the_method_that_it_adds(tmp_path, monkeypatch):
    expected = run(["direct", guess]).table
    run(["direct"], checkpoint=tmp_path)
    monkeypatch.setattr(bk.Method, "__call__", lambda *_, **__: pytest.exit("it ran again"))
    pd.testing.assert_frame_equal(run(["direct", guess], checkpoint=tmp_path).table, expected)

    # A method that is left out keeps its results.
    monkeypatch.setattr(bk.ModelScenario, "draw", lambda *_: pytest.exit("it was drawn again"))
    assert set(run([guess], checkpoint=tmp_path).table["method"]) == {"guess"}
    pd.testing.assert_frame_equal(run(["direct", guess], checkpoint=tmp_path).table, expected)


def test_a_method_is_not_added_to_replicates_that_cannot_be_drawn_again(tmp_path):
    class Unseeded(bk.Scenario):
        def draw(self, rng=None, indicators=None):
            return SMALL.draw(None, indicators)

    run(["direct"], Unseeded(), checkpoint=tmp_path)
    with pytest.raises(bk.InputError, match="not the one that the checkpoint holds"):
        run(["direct", guess], Unseeded(), checkpoint=tmp_path)


def test_format_1_takes_a_new_method_and_still_refuses_a_changed_one(tmp_path):
    folder = shutil.copytree(HERE / "checkpoint_format_1", tmp_path / "stored")
    before = (folder / "study.json").read_text()
    with pytest.raises(bk.InputError, match="'methods: plug-in' changed"):
        run({"plug-in": "ml"}, replicates=2, checkpoint=folder)
    assert (folder / "study.json").read_text() == before
    run(["direct", guess], replicates=2, checkpoint=folder)
    assert json.loads((folder / "study.json").read_text())["format"] == 2
    study = run(["plug-in", "direct", guess], replicates=2, checkpoint=folder)
    assert_allclose(study.summary()["RE"][:2], [0.031576316, 0.12516766], rtol=1e-6)
    assert not study.notes


def test_format_1_resumes_with_a_warning_of_what_it_cannot_check(tmp_path):
    folder = shutil.copytree(HERE / "checkpoint_that_reads_a_fit", tmp_path / "stored")
    stored = [np.load(path)["method1"][0] for path in sorted(folder.glob("*.npz"))]
    doubt = r"could not be checked.*'methods: from_the_pilot' \(the LikelihoodFit that it uses\)\."
    for replicates in (2, 3):
        with pytest.warns(bk.DataWarning, match=doubt):
            study = reads_a_fit.run(folder, replicates=replicates)
        found = study.replicates.query("method == 'from_the_pilot' and replicate < 2")
        assert (found["estimate"] == np.ravel(stored)).all()
    with pytest.raises(bk.InputError, match="'methods: direct' changed"):
        reads_a_fit.run(folder, {"direct": "ebp", "from_the_pilot": reads_a_fit.from_the_pilot})


def test_a_checkpoint_of_format_2_opens(tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "checkpoint_format_2", tmp_path / "stored")
    monkeypatch.setattr(bk.ModelScenario, "draw", lambda *_: pytest.exit("it was drawn again"))
    study = run(["direct"], replicates=2, checkpoint=folder)
    assert_allclose(study.summary()["RE"], 0.12516766, rtol=1e-6)


ESTIMATED_POWER = 0.03262952371234567


def run_with_power(power, folder):
    return run(["direct"], replace(SMALL, transform=bk.BoxCox(power)), checkpoint=folder)


def rewrite_as_format_1(power, folder):
    index = json.loads((folder / "study.json").read_text())
    index["scenarios"]["scenario"] = format_1.digest_of(replace(SMALL, transform=bk.BoxCox(power)))
    (folder / "study.json").write_text(json.dumps(index | {"format": 1}))


def test_the_last_digits_of_an_estimated_transformation_may_differ(tmp_path):
    """They depend on how the likelihood is computed, as for ``transform=model.transforms``."""
    expected = run_with_power(ESTIMATED_POWER, tmp_path).table
    resumed = run_with_power(ESTIMATED_POWER * (1 + 1e-8), tmp_path)
    pd.testing.assert_frame_equal(resumed.table, expected, check_exact=True)
    with pytest.raises(bk.InputError, match="other settings: 'scenario"):
        run_with_power(ESTIMATED_POWER * (1 + 1e-4), tmp_path)

    rewrite_as_format_1(ESTIMATED_POWER, tmp_path)
    with pytest.warns(bk.DataWarning, match="the estimated transformation that it uses"):
        resumed = run_with_power(ESTIMATED_POWER * (1 + 1e-12), tmp_path)
    pd.testing.assert_frame_equal(resumed.table, expected, check_exact=True)


@pytest.mark.parametrize("other_power", [0.35, 1 / 3])
def test_format_1_refuses_another_power_that_was_typed(tmp_path, other_power):
    run_with_power(0.5, tmp_path)
    rewrite_as_format_1(0.5, tmp_path)
    with pytest.raises(bk.InputError, match="other settings: 'scenario"):
        run_with_power(other_power, tmp_path)


def compiled(function):
    return pytest.importorskip("numba").njit(function)


def dispatched(function):
    general = functools.singledispatch(abs)
    general.register(float, function)
    return general


def as_member(decorator):
    return lambda function: type("Holder", (), {"member": decorator(function)})


class OwnDecorator:
    def __init__(self, function):
        self.function = function

    def __get__(self, instance, owner):
        return self

    def __call__(self, x):
        return self.function(x)


CALLABLE_DECORATORS = {
    "cache": functools.cache,
    "njit": compiled,
    "errstate": lambda function: np.errstate(all="ignore")(function),
    "vectorize": np.vectorize,
    "joblib": lambda function: joblib.Memory(None).cache(function),
    "singledispatch": dispatched,
    "stacked": lambda function: functools.cache(np.errstate(all="ignore")(function)),
    "cached partial": lambda function: functools.cache(functools.partial(function)),
    "a class": OwnDecorator,
}
MEMBER_DECORATORS = [property, staticmethod, classmethod, functools.cached_property]
DECORATORS = CALLABLE_DECORATORS | {item.__name__: as_member(item) for item in MEMBER_DECORATORS}


def times(factor):
    return lambda x: factor * x


@pytest.mark.parametrize("name", DECORATORS)
def test_a_digest_sees_through_a_decorator(name):
    decorate = DECORATORS[name]
    decorated = decorate(times(2))
    digest = Digest.of(decorated)
    assert Digest.of(decorate(times(2))).matches(digest)
    assert not Digest.of(decorate(times(3))).matches(digest)
    assert not Digest.of(decorate(lambda x: x + 2)).matches(Digest.of(decorate(lambda x: x - 2)))
    if name in CALLABLE_DECORATORS:  # to fill a cache, or to compile, is no change
        assert decorated(1.5) == 3
        assert Digest.of(decorated).matches(digest)


def test_the_code_of_a_users_own_wrapper_counts():
    @functools.wraps(guess)
    def before(*arguments):
        return guess(*arguments)

    @functools.wraps(guess)
    def after(*arguments):
        return guess(*arguments).head()

    assert not Digest.of(after).matches(Digest.of(before))


def test_the_methods_that_python_writes_leave_a_stored_digest_as_it_is():
    @dataclass
    class Options:
        size: int = 1

    values = [Options(), Digest("", 0.0), np.mean, bk.direct]
    assert Digest.of(values) == Digest.of(values, opens_decorators=False)


def with_cached_helper(factor):
    helper = functools.cache(times(factor))
    return {"mine": lambda *arguments: guess(*arguments).assign(estimate=helper(0.1))}


@pytest.mark.parametrize("old_format", [None, 1, 2])
def test_a_checkpoint_refuses_a_changed_function_under_a_decorator(tmp_path, old_format):
    options = {"replicates": 2, "checkpoint": tmp_path}
    expected = run(with_cached_helper(2), **options).table
    if old_format is None:
        resumed = run(with_cached_helper(2), **options)
    else:
        method = with_cached_helper(2)["mine"]
        by_name = {1: format_1.digest_of(method), 2: Digest.of(method, opens_decorators=False)}
        index = json.loads((tmp_path / "study.json").read_text())
        index["settings"]["methods"]["mine"] = by_name[old_format]
        (tmp_path / "study.json").write_text(json.dumps(index))
        with pytest.warns(bk.DataWarning, match="the code of a decorated function"):
            resumed = run(with_cached_helper(2), **options)
    pd.testing.assert_frame_equal(resumed.table, expected)
    with pytest.raises(bk.InputError, match="'methods: mine' changed"):
        run(with_cached_helper(3), **options)
