"""--chains, --tune and --posterior-draws reach the methods that sample, and no other."""

import pytest

import bnerkit as bk
from tests import expect
from tests.cli.invoking import estimate

FLAGS = ["--chains", "2", "--tune", "30", "--posterior-draws", "50"]


@expect.short_intervals
@pytest.mark.parametrize(("method", "function"), [("bayes", "fit_bayes"), ("gamma", "fit_pymc")])
def test_the_flags_reach_the_sampler(files, monkeypatch, method, function):
    def fit(*arguments, chains, tune, draws, **others):
        raise bk.InputError(f"Asked for {chains}, {tune} and {draws}.")

    monkeypatch.setattr(bk, function, fit)
    result = estimate("--method", method, "--method", "ebp", *FLAGS)
    assert "Asked for 2, 30 and 50." in result.stderr
    assert "ebp" in result.stdout


def test_the_flags_are_refused_without_a_sampler(files):
    result = estimate(*FLAGS)
    assert result.exit_code == 2 and "no method here has one" in result.stderr
