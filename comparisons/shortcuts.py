"""What do two shortcuts cost: the paper's independent draws, and a ratio of two predicted means?

Design. The paper draws each unsampled unit on its own, though the units of a domain share a random
effect. And it is tempting to estimate a ratio of means by dividing one predicted mean by another.
Each shortcut is paired with the full method, on 100 synthetic populations of 50 domains with 10, 2
or no sampled units. The share of the first response is near 0.5 in one scenario, and near 0.2 in
the other. figures.py draws the table.

    python comparisons/shortcuts.py --jobs 2
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from _common import parse_arguments, run_study, save
from _published import RATIOS, both_ratios

import bnerkit as bk

DRAWS = 200
UNITS_PER_DOMAIN = 200  # the default of `bk.ModelScenario`
SAMPLE_SIZES = [10] * 20 + [2] * 20 + [0] * 10


def shared_effect(model, population, rng):
    """Simulate as the model says: in each draw, the units of a domain share one random effect."""
    fit = bk.fit_reml(model)
    return fit.predict(
        population, indicators=RATIOS, algorithm="simulate", draws=DRAWS, bootstrap=0, rng=rng
    )


def independent_draws(model, population, rng):
    """Follow the paper, and form the intervals that bnerkit withholds from such draws.

    `predict` does not return its draws. So it is given one more indicator, whose function records
    both ratios of every simulated domain that it is shown.
    """
    recorded = defaultdict(list)  # by domain: arrays of shape (2 ratios, some draws)

    def record_ratios(z1, z2, domain):
        mean_of_ratios, ratio_of_means = both_ratios(z1, z2)
        # The check of the estimates against the survey calls this function on samples too.
        is_whole_domain = z1.shape[-1] == UNITS_PER_DOMAIN
        if is_whole_domain:
            label = np.ravel(domain)[0]
            recorded[label].append(np.array([mean_of_ratios, ratio_of_means]))
        return mean_of_ratios

    recorder = bk.NonAdditive("spy", record_ratios, vectorized=True, columns=model.domain)
    estimates = bk.fit_reml(model).predict(
        population,
        indicators=[*RATIOS, recorder],
        algorithm="paper",
        draws=DRAWS,
        bootstrap=0,
        rng=rng,
    )
    table = estimates.table
    is_recorder = table["indicator"] == recorder.name

    # Any draws after the first DRAWS are the replicates of that check.
    by_domain = [np.hstack(recorded[label])[:, :DRAWS] for label in sorted(recorded)]
    draws = np.array(by_domain)  # (domains, 2 ratios, DRAWS)
    assert np.allclose(draws[:, 0].mean(axis=-1), table.loc[is_recorder, "estimate"])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=-1, method="weibull")
    return table[~is_recorder].assign(lower=lower.ravel(), upper=upper.ravel())


def ratio_of_predicted_means(model, population, rng):
    """Predict the mean of each response, and divide the first by their sum."""
    fit = bk.fit_reml(model)
    estimates = fit.predict(population, indicators=["mean_z1", "mean_z2"], bootstrap=0, level=None)
    means = estimates.wide()
    ratio = means["mean_z1"] / (means["mean_z1"] + means["mean_z2"])
    return pd.DataFrame({"domain": ratio.index, "indicator": "ratio_of_means", "estimate": ratio})


def main():
    """Run the study, and save the measures and the paired differences, by sample size."""
    args = parse_arguments(__doc__)
    scenarios = {
        "equal levels": bk.ModelScenario(sample_size=SAMPLE_SIZES),
        "share near 0.2": bk.ModelScenario(sample_size=SAMPLE_SIZES, beta=((10, 1), (11.5, 1))),
    }
    methods = {
        "ebp": bk.Method("ebp", bootstrap=0, level=None),
        "shared effect": shared_effect,
        "independent draws": independent_draws,
        "ratio of predicted means": ratio_of_predicted_means,
    }
    replicates = 2 if args.quick else 100
    study = run_study(
        "shortcuts", scenarios, methods, args, replicates=replicates, indicators=RATIOS
    )
    assert study.failures.empty, study.failures

    tables = [
        study.measures(by="n"),
        study.differences("independent draws", "shared effect", by="n"),
        study.differences("ratio of predicted means", "ebp", by="n"),
    ]
    save("shortcuts", pd.concat(tables).query("measure in ['RE', 'bias', 'coverage']"), args)


if __name__ == "__main__":
    main()
