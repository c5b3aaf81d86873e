"""Compare a predictor's means and spreads with those of a long simulation."""

import numpy as np
from scipy import stats

from bnerkit.core.noise import Streams


def streams(seed):
    return Streams([np.random.default_rng(seed)])


def kurtosis(run):
    return stats.kurtosis(run, fisher=False)


def assert_means_agree(mean, long_run, own_draws):
    """Within 2% of the predictive spread, beyond Monte Carlo error."""
    noise = np.sqrt(1 / len(long_run) + 1 / own_draws)
    assert (np.abs(mean - long_run.mean(0)) / long_run.std(0) < 0.02 + 3.5 * noise).all()


def assert_spreads_agree(spread, long_run, own_draws):
    """Within 3%, beyond Monte Carlo error. A run too heavy-tailed to tell is refused."""
    assert (kurtosis(long_run) < 30).all()
    noise = np.sqrt((1 / len(long_run) + 1 / own_draws) * (kurtosis(long_run) - 1)) / 2
    assert (np.abs(spread / long_run.std(0) - 1) < 0.03 + 3.5 * noise).all()


def assert_agree(mean, spread, long_run, own_draws):
    assert_means_agree(mean, long_run, own_draws)
    assert_spreads_agree(spread, long_run, own_draws)
