"""How these files were made: by bnerkit at commit bc447bf, under ArviZ 0.23 and under ArviZ 1.

They stand for what users have saved, so never write them again with later code.
"""

from pathlib import Path

import arviz
import numpy as np
import pandas as pd

import bnerkit as bk

rng, here = np.random.default_rng(0), Path(__file__).parent
area, size = np.arange(5).repeat(6), rng.integers(1, 5, 30)
z = np.exp(0.2 * size[:, None] + rng.normal(0, 0.4, (5, 2))[area] + rng.normal(0, 0.5, (30, 2)))
survey = pd.DataFrame(z.round(3), columns=["food", "other"]).assign(size=size)
survey["area"] = np.array(["Ávila", "B 2", "c", "04", "e"])[area]
survey.to_csv(here / "synthetic_survey.csv", index=False)

model = bk.Model(["food ~ size", "other ~ 1"], survey, domain="area")
fit, name = bk.fit_bayes(model, draws=25, chains=2, rng=1), f"arviz_{arviz.__version__[0]}"
fit.idata.to_netcdf(here / f"{name}.nc")
fit.tidy().to_csv(here / f"{name}_tidy.csv", index=False)
fit.random_effects.to_csv(here / f"{name}_effects.csv")
