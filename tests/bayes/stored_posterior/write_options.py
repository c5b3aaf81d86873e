"""How the files with options were made: by bnerkit at commit 945b0dd, under both ArviZ versions.

They stand for what users have saved, so never write them again with later code.
"""

from pathlib import Path

import pandas as pd

import bnerkit as bk

HERE = Path(__file__).parent
OPTIONS = {
    "weights": {},
    "clusters_weights": {"cluster": "psu"},
    "clusters_zeros_scales": {"cluster": "psu", "zeros": True, "variance": "domain"},
}


def model_with(name):
    survey = pd.read_csv(HERE / "synthetic_survey_with_options.csv")
    survey["food"] *= survey["buys"] if "zeros" in OPTIONS[name] else 1
    formulas = ["food ~ size", "other ~ 1"]
    return bk.Model(formulas, survey, domain="area", weights="w", **OPTIONS[name])


if __name__ == "__main__":
    import sys

    import arviz

    from tests import synthetic
    from tests.synthetic import TWO_LEVEL

    units = synthetic.with_scales(TWO_LEVEL.census(seed=2, areas=6, sizes=15, cluster_size=5))
    units["buys"] = 1 * (synthetic.with_zeros(units)["food"] > 0)
    columns = ["area", "psu", "size", "w", "food", "other", "buys"]
    units[columns].round(3).to_csv(HERE / "synthetic_survey_with_options.csv", index=False)
    for name in sys.argv[1:]:
        weighted = "weights" in name
        fit = bk.fit_bayes(model_with(name), weighted=weighted, draws=25, tune=200, chains=2, rng=1)
        stem = f"{name}_arviz_{arviz.__version__[0]}"
        fit.idata.to_netcdf(HERE / f"{stem}.nc")
        fit.tidy().to_csv(HERE / f"{stem}_tidy.csv", index=False)
        fit.random_effects.to_csv(HERE / f"{stem}_effects.csv")
