"""Domains that several columns name together."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, synthetic

pytestmark = expect.short_intervals

KEY = ["province", "district"]
UNITS = synthetic.census(areas=24, sizes=12, sampled=4)
UNITS["province"] = (UNITS["area"] > 12).map({False: "North", True: "South"})
UNITS["district"] = (UNITS["area"] - 1) % 12 + 1
MODEL = bk.Model(synthetic.FORMULAS, synthetic.survey(UNITS), domain=KEY)


def predict(model, units=UNITS, **options):
    return bk.fit_reml(model).predict(
        bk.Population(units, id="unit"), bootstrap=5, rng=1, **options
    )


def test_codes_that_restart_give_the_results_of_distinct_ones():
    expected = predict(synthetic.model(synthetic.survey(UNITS))).table
    table = predict(MODEL).table
    pd.testing.assert_frame_equal(table[expected.columns[1:]], expected.iloc[:, 1:])
    assert table.iloc[4 * 21][["domain", *KEY]].tolist() == ["South | 10", "South", 10]


def test_each_column_matches_across_spellings():
    padded = predict(MODEL, UNITS.assign(district=UNITS["district"].map("{:02d}".format)))
    assert_allclose(padded.wide(), predict(MODEL).wide())
    truth = bk.true_values(UNITS, MODEL.responses, domain=KEY)
    for form in (
        truth,
        truth.drop(columns="domain"),
        truth.pivot(index=KEY, columns="indicator", values="value"),
    ):
        assert_allclose(bk.compare(padded, truth=form).table["truth"], truth["value"])


def test_groups_may_be_a_column_or_go_by_pairs_of_codes():
    pairs = {pair: pair[0] for pair in UNITS.groupby(KEY).groups}
    by_column, by_pairs = (predict(MODEL, groups=groups).table for groups in ("province", pairs))
    pd.testing.assert_frame_equal(by_column, by_pairs)
    assert list(by_column["domain"].unique()) == ["North", "South"]


def test_codes_that_hold_the_joining_bar_stay_apart():
    data = pd.DataFrame({"a": ["x | y", "x", r"x \| y"], "b": ["z", "y | z", "z"], "food": 1.0})
    assert bk.true_values(data, "food", domain=["a", "b"])["domain"].nunique() == 3


def test_maps_and_studies_take_the_same_columns():
    def square(district):
        ring = [[district, 0], [district + 1, 0], [district + 1, 1], [district, 0]]
        return {"type": "Polygon", "coordinates": [ring]}

    features = [
        {"type": "Feature", "properties": dict(zip(KEY, pair, strict=True)), "geometry": square(k)}
        for k, pair in enumerate(UNITS.groupby(KEY).groups)
    ]
    result = predict(MODEL)
    axes = bk.plots.maps(result, {"type": "FeatureCollection", "features": features})
    assert_allclose(axes[0].collections[0].get_array(), result.wide()["mean_food"])
    plt.close("all")
    scenario = bk.DesignScenario(MODEL.formulas, UNITS, domain=KEY, sample_size=3)
    study = bk.run_study(scenario, ["direct"], replicates=2, rng=1)
    assert study.replicates["domain"].nunique() == 24 and study.replicates["estimate"].notna().all()


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ([], "list of different names"),
        (["area", "area"], "different"),
        (["area", "ward"], "'ward'"),
    ],
)
def test_bad_keys(domain, message):
    with pytest.raises(bk.InputError, match=message):
        bk.Model("food ~ 1", UNITS, domain=domain)
