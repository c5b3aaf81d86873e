"""Today's figures against those of the released commits, for every case that each has stored."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.released import grid

RELEASES = {
    commit: dict(np.load(Path(__file__).with_name(f"{commit}.npz")))
    for commit in ("945b0dd", "acd63fa")
}
# The chance that sound code fails a case, shared among that case's random figures.
FALSE_ALARM = 1e-3
# Integration draws its finite-population noise on a fixed seed, so the stored spread is zero though
# randomness enters. Here those draws come in another order; another seed moves them by 4e-5 too.
# With residuals, the stored errors of inequality are themselves up to 4% from a long simulation's.
LOOSER = {"everything: large/rmse": 1e-4, "residuals: large/rmse": 2e-4}
# A share of 60 units moves in steps. Its limit may be on one step for all the stored seeds, and on
# the next for another, as 945b0dd's own is on further seeds. So one step is allowed where random
# numbers come in another order, and in sampling, whose path turns on the last digit of a gradient.
STEPPED = {"residuals: plug-in/limits", "everything: plug-in/limits"} | {
    f"{name}/limits" for name, case in grid.CASES.items() if case.engine == "bayes"
}


def disagreements(name, found):
    """Return the groups of figures that some release would not have given."""
    commits = list(RELEASES) if name in grid.CASES else ["acd63fa"]
    failed = [group for commit in commits for group in moved_from(RELEASES[commit], name, found)]
    return list(dict.fromkeys(failed))


def moved_from(stored, name, found):
    """Return the groups of figures that one release would not have given."""
    assert {f"{name}/{group}" for group in found} == {k for k in stored if k.startswith(f"{name}/")}
    count, failed = sum(map(len, found.values())), []
    for group, values in found.items():
        mean, sd = stored[f"{name}/{group}"]
        shown = np.isfinite(mean)
        if values.shape != mean.shape or (np.isfinite(values) != shown).any():
            failed.append(group)
            continue
        gap, digits, sd = abs(values - mean)[shown], 1e-9 * (1 + abs(mean[shown])), sd[shown]
        on_a_step = (abs(mean - np.round(60 * mean) / 60)[shown] < 1e-3) & (sd < 1e-3)
        on_a_step &= f"{name}/{group}" in STEPPED
        is_random = (sd > digits) & ~on_a_step
        # A new draw, less the mean of the stored ones, over its standard error, is Student's t.
        t = gap[is_random] / (sd[is_random] * np.sqrt(1 + 1 / grid.SEEDS))
        largest = stats.t.isf(FALSE_ALARM / (2 * count), grid.SEEDS - 1)
        # Many small shifts count too: the median of |t| is 0.7, though the figures move together.
        has_drifted = len(t) >= 20 and np.median(t) > 2.5
        allowed = LOOSER.get(f"{name}/{group}", 1e-6) * (1 + abs(mean[shown]))
        allowed[on_a_step] = 1 / 60 + 1e-3
        if (gap > allowed)[~is_random].any() or (t > largest).any() or has_drifted:
            failed.append(group)
    return failed


def case(name):
    is_quick = name.endswith(": plug-in") and name.split(":")[0] in ("paper", "weights", "halves")
    return pytest.param(name, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize("name", [case(name) for name in grid.NAMES])
def test_the_figures_are_the_released_ones(name):
    failed = disagreements(name, grid.figures(name, 0))
    if failed and name.startswith("bayes"):
        # Short chains have heavier tails than Student's, and 945b0dd itself fails up to one seed in
        # twelve. Another machine takes another path, so only a figure that fails again has moved.
        failed = set(failed) & set(disagreements(name, grid.figures(name, 1)))
    assert not failed


@pytest.mark.parametrize(
    ("group", "factor"), [("covariances", 1.0001), ("estimates", 1.0001), ("rmse", 1.4)]
)
def test_a_figure_that_moved_would_be_caught(group, factor):
    found = grid.figures("paper: default", 0)
    assert disagreements("paper: default", found | {group: factor * found[group]}) == [group]
