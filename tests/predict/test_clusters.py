"""Prediction with clusters: closed forms against simulation, and that against full matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.census.joining import JoinOptions, join
from bnerkit.core.noise import Streams
from bnerkit.core.parameters import Parameters
from bnerkit.indicators.resolving import resolve_indicators
from bnerkit.predict.predictor import Predictor
from bnerkit.uncertainty.estimator import Estimator
from tests import dense, dense_clusters, expect, synthetic
from tests.synthetic import TWO_LEVEL

UNITS = TWO_LEVEL.census()
SURVEY = synthetic.uneven_sample(UNITS)
with pytest.warns(bk.BoundaryWarning):
    FIT = bk.fit_reml(TWO_LEVEL.model(SURVEY))
CODED = bk.Population(UNITS, id="unit")
STANDARD = ["mean_food", "mean_other", "mean_of_ratios", "ratio_of_means"]
READY = [bk.head_count("food", 5), bk.poverty_gap("other", 6), bk.ratio_above(0.5)]


def covs(*thetas):
    return np.array([dense.covariances((*theta, 1, 1, 0))[0] for theta in thetas])


SETTINGS = {
    "usual": covs((0.02, 0.06, 0.5), (0.03, 0.1, 0.6), (0.14, 0.24, 0.5)),
    "large clusters' effects": covs((0.1, 0.1, -0.5), (0.4, 0.3, -0.6), (0.1, 0.2, 0.3)),
    "large domains' effects": covs((0.4, 0.3, -1), (0.1, 0.05, 1), (0.2, 0.1, 0)),
}


@pytest.mark.parametrize(
    ("setting", "options", "transform"),
    [
        *((name, {}, "log") for name in SETTINGS),
        ("large clusters' effects", {"cluster_size": 5}, "log"),
        ("large clusters' effects", {}, "identity"),
        ("large domains' effects", {"cluster_size": 12}, "identity"),
    ],
)
def test_closed_forms_agree_with_a_long_simulation(setting, options, transform):
    """Means within 2% of the predictive spread and spreads within 3%, beyond Monte Carlo error."""
    units = TWO_LEVEL.census(seed=1, areas=5, sizes=72, cluster_size=6, covs=SETTINGS[setting])
    units = units[(units["psu"] <= 3 * units["area"]) & (units["rank"] < 4 + units["psu"] % 3)]
    if transform == "identity":
        units[["food", "other"]] = np.log(units[["food", "other"]])
    model = TWO_LEVEL.model(synthetic.uneven_sample(units).query("area != 4"), transform=transform)
    population = bk.Population(units, id="unit", **options)
    census = join(model, population, JoinOptions(unit_weights="size")).census
    parameters = Parameters(np.array([[1, 0.2, 0.3, 1.5, 0.1]]), SETTINGS[setting][None])
    batch = Estimator.of(model).at(parameters).batch(census)
    asked = STANDARD + READY if transform == "log" else [*STANDARD[:2], bk.head_count("food", 1.6)]
    auto = Predictor(census, resolve_indicators(asked, model), batch, "auto")
    run = auto.draw_many(batch, 20_000, Streams([np.random.default_rng(1)]))

    (mean,), (variance,) = auto.exact_moments(batch)
    closed, sd, noise = ~np.isnan(mean), run.std(0), 3.5 / np.sqrt(len(run))
    assert np.delete(closed, [3] * (transform == "log"), axis=1).all()
    assert closed[-1].all() or setting != "usual"
    kurtosis = ((run - run.mean(0)) ** 4).mean(0) / sd**4
    assert (np.abs(mean - run.mean(0)) / sd < 0.02 + noise)[closed].all()
    assert (np.abs(np.sqrt(variance) / sd - 1) < 0.03 + noise * np.sqrt(kurtosis - 1) / 2)[
        closed
    ].all()
    # Replicates merge the unsampled clusters, which must leave additive indicators' means alone.
    quick = auto.for_replicates()
    assert len(quick.census.cells) < len(census.cells) or options
    assert_allclose(quick.exact_moments(batch)[0][0, :, :2], mean[:, :2])


def test_simulation_follows_the_dense_conditional_law():
    one = UNITS[UNITS["area"] == 4]
    seen = np.repeat(one.index.isin(SURVEY.index), 2)
    (x, y), cov = (
        dense_clusters.matrices(one),
        dense_clusters.covariance(one, dense_clusters.covs_of(FIT)),
    )
    gain = cov[~seen][:, seen] @ np.linalg.inv(cov[seen][:, seen])
    centre = x @ FIT.beta.to_numpy()
    draws = np.tile(y, (4000, 1))
    draws[:, ~seen] = np.random.default_rng(1).multivariate_normal(
        centre[~seen] + gain @ (y - centre)[seen],
        cov[~seen][:, ~seen] - gain @ cov[seen][:, ~seen],
        4000,
    )
    food, other = np.exp(draws[:, ::2]), np.exp(draws[:, 1::2])
    expected = {
        "ratio_of_means": food.sum(1) / (food + other).sum(1),
        "q90_other": np.quantile(other, 0.9, axis=1),
    }
    asked = ["ratio_of_means", bk.quantile("other", 0.9)]
    result = FIT.predict(CODED, indicators=asked, draws=4000, bootstrap=0, rng=2)
    for name, values in expected.items():
        assert abs(result.wide().loc[4, name] - values.mean()) < 4 * values.std() / np.sqrt(2000)
        assert result.wide("rmse").loc[4, name] == pytest.approx(values.std(), rel=0.08)


def plug_in(population, fit=FIT):
    return fit.predict(population, indicators=STANDARD[:3], bootstrap=0, level=None, rng=1)


def test_each_way_of_giving_clusters_says_what_was_assumed():
    coded = plug_in(CODED)
    assert "48 clusters, of which 25 are sampled" in str(coded) and not coded.notes
    with pytest.warns(bk.DataWarning, match="matches no sampled cluster"):
        foreign = plug_in(bk.Population(UNITS.assign(psu=UNITS["psu"] + 100), id="unit"))
    sized = plug_in(bk.Population(UNITS.drop(columns="psu"), id="unit", cluster_size=7))
    assert "clusters of about 7 units" in str(sized) and "unsampled" in foreign.clusters
    assert_allclose(sized.wide(), foreign.wide(), rtol=1e-4)
    assert_allclose(sized.wide("rmse"), foreign.wide("rmse"), rtol=0.1)
    assert (coded.wide("cv").mean() < foreign.wide("cv").mean()).all()
    fewer = plug_in(bk.Population(UNITS, id="unit", cluster_size=20))
    assert (fewer.wide("rmse") > sized.wide("rmse")).all(axis=None)
    with pytest.raises(bk.InputError, match="cluster_size=100"):
        plug_in(bk.Population(UNITS.drop(columns="psu")))
    with pytest.raises(bk.InputError, match="at least 1"):
        bk.Population(UNITS, cluster_size=0)


def test_codes_that_only_happen_to_agree_are_not_trusted():
    moved = UNITS.assign(psu=UNITS["psu"].mask(UNITS["area"] == 1, 7 - UNITS["psu"]))
    with pytest.warns(bk.DataWarning, match="lacks 3 sampled clusters"):
        plug_in(bk.Population(moved, id="unit"))


@pytest.mark.filterwarnings("ignore:The population's 'psu' matches no")
@pytest.mark.parametrize("offset", [0, 100])
def test_every_link_finds_the_same_units(offset):
    units = UNITS.assign(psu=(UNITS["psu"] + offset).map("{:03d}".format))
    cells = units.groupby(["area", "psu", "size", "town"]).size().rename("N").reset_index()
    by_id = plug_in(bk.Population(units, id="unit"))
    for other in (
        bk.Population(cells, count="N"),
        bk.Population(units.drop(SURVEY.index), link="rest"),
    ):
        assert_allclose(plug_in(other).wide(), by_id.wide(), rtol=1e-9)
        # Without codes, nothing says which cluster of a cell held a sampled unit.
        assert_allclose(
            plug_in(other).wide("rmse"), by_id.wide("rmse"), rtol=0.15 if offset else 1e-9
        )


@expect.boundary
def test_a_code_in_two_domains_names_two_clusters():
    distinct = UNITS.assign(psu=10 * UNITS["area"] + UNITS["psu"]).sample(frac=1, random_state=1)
    fit = bk.fit_reml(TWO_LEVEL.model(distinct.loc[distinct.index.isin(SURVEY.index)]))
    assert fit.loglik == pytest.approx(FIT.loglik) and len(fit.cluster_effects) == 25
    pd.testing.assert_frame_equal(
        plug_in(bk.Population(distinct, id="unit"), fit).table, plug_in(CODED).table
    )
