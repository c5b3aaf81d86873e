"""What two shortcuts cost: the paper's independent draws, and a ratio of two predicted means."""

import numpy as np
import pandas as pd
from _common import arguments, checkpoint, save
from _published import RATIOS

import bnerkit as bk

DRAWS, UNITS = 200, 200


def shared_effect(model, population, rng):
    options = {"algorithm": "simulate", "draws": DRAWS, "bootstrap": 0, "rng": rng}
    return bk.fit_reml(model).predict(population, indicators=RATIOS, **options)


def independent_draws(model, population, rng):
    """Follow the paper, and form the intervals that bnerkit withholds from such draws."""
    kept = {}

    def keep_both_ratios(z1, z2, domain):
        both = [(z1 / (z1 + z2)).mean(-1), z1.sum(-1) / (z1 + z2).sum(-1)]
        if z1.shape[-1] == UNITS:  # the check against the survey calls this on samples too
            kept.setdefault(np.ravel(domain)[0], []).append(both)
        return both[0]

    spy = bk.NonAdditive("spy", keep_both_ratios, vectorized=True, columns=model.domain)
    options = {"algorithm": "paper", "draws": DRAWS, "bootstrap": 0, "rng": rng}
    table = bk.fit_reml(model).predict(population, indicators=[*RATIOS, spy], **options).table
    # Any later draws are that check's own replicates.
    drawn = np.array([np.hstack(kept[domain])[:, :DRAWS] for domain in sorted(kept)])
    assert np.allclose(drawn[:, 0].mean(-1), table.query("indicator == 'spy'")["estimate"])
    lower, upper = np.quantile(drawn, [0.025, 0.975], axis=-1, method="weibull").reshape(2, -1)
    return table.query("indicator != 'spy'").assign(lower=lower, upper=upper)


def ratio_of_predicted_means(model, population, rng):
    means = (
        bk.fit_reml(model)
        .predict(population, indicators=["mean_z1", "mean_z2"], bootstrap=0, level=None)
        .wide()
    )
    ratio = means["mean_z1"] / means.sum(axis=1)
    return pd.DataFrame({"domain": ratio.index, "indicator": "ratio_of_means", "estimate": ratio})


args = arguments(__doc__)
study = bk.run_study(
    {
        "equal levels": bk.ModelScenario(sample_size=[10] * 20 + [2] * 20 + [0] * 10),
        "share near 0.2": bk.ModelScenario(
            sample_size=[10] * 20 + [2] * 20 + [0] * 10, beta=((10, 1), (11.5, 1))
        ),
    },
    {
        "ebp": bk.Method("ebp", bootstrap=0, level=None),
        "shared effect": shared_effect,
        "independent draws": independent_draws,
        "ratio of predicted means": ratio_of_predicted_means,
    },
    indicators=RATIOS,
    replicates=2 if args.quick else 100,
    rng=args.seed,
    n_jobs=args.jobs,
    checkpoint=checkpoint(args, "shortcuts"),
)
assert study.failures.empty, study.failures
pairs = [("independent draws", "shared effect"), ("ratio of predicted means", "ebp")]
table = pd.concat([study.measures(by="n"), *(study.differences(*pair, by="n") for pair in pairs)])
save("shortcuts", table.query("measure in ['RE', 'bias', 'coverage']"), args)
