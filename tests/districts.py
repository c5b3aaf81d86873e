"""A synthetic census that is large enough for its faults to stand out from sampling error."""

import numpy as np
import pandas as pd

import bnerkit as bk

FORMULAS = ["food ~ educ + urban", "other ~ educ"]


def units(seed=0, domains=30, size=400):
    """Return every household. Clusters hold 20, and share their ``urban`` and some ``educ``."""
    rng = np.random.default_rng(seed)
    district, rank = np.indices((domains, size)).reshape(2, -1)
    psu = np.arange(len(rank)) // 20
    clusters = psu.max() + 1
    educ = rng.integers(0, 7, clusters)[psu] + rng.integers(0, 11, len(rank))
    urban = (rng.random(clusters) < rng.uniform(0.1, 0.9, domains)[district[::20]])[psu].astype(int)
    y = np.column_stack([6 + 0.06 * educ + 0.3 * urban, 6 + 0.1 * educ])
    y += rng.normal(0, 0.2, (domains, 2))[district] + rng.normal(0, 0.4, y.shape)
    columns = {"district": district, "psu": psu, "rank": rank, "educ": educ, "urban": urban}
    return pd.DataFrame({"id": np.arange(len(y)), **columns}).assign(
        food=np.exp(y[:, 0]), other=np.exp(y[:, 1]), region=district % 3, persons=1 + rank % 4
    )


def sample(table, size=20, seed=0):
    """Draw households at random in each district, with their weights ``w``."""
    drawn = table.groupby("district").sample(size, random_state=seed).sort_index()
    return drawn.assign(w=drawn["district"].map(table["district"].value_counts()) / size)


def sample_of_clusters(table, clusters=4, within=5, seed=0):
    """Draw clusters at random in each district, and then households in those."""
    psu = table.drop_duplicates("psu").groupby("district").sample(clusters, random_state=seed)
    drawn = table[table["psu"].isin(psu["psu"])].groupby("psu").sample(within, random_state=seed)
    sizes = table["district"].value_counts()
    return drawn.sort_index().assign(w=lambda x: x["district"].map(sizes) / (clusters * within))


def census(table):
    return table.drop(columns=["food", "other"])


def model(survey, formulas=FORMULAS, **options):
    return bk.Model(formulas, survey, domain="district", **options)


def plug_in(model, population, **options):
    options = {"bootstrap": 0, "level": None, "draws": 20, "rng": 1} | options
    return bk.fit_reml(model).predict(population, **options)
