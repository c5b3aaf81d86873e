"""`boosted` with few domains, and with regressors of a user's own. All the data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder

import bnerkit as bk


def draw(formula, domains=12, seed=0):
    """Return a model and its population, in which the effects and the errors have variance 1."""
    rng = np.random.default_rng(seed)
    unit = np.arange(30 * domains)
    census = pd.DataFrame({"unit": unit, "area": unit // 30, "sex": unit % 2})
    census["age"] = rng.integers(20, 80, len(unit))
    census["job"] = rng.choice(["farm", "shop", "office"], len(unit))
    effects = rng.normal(size=domains).repeat(30)
    y = 10 + census["sex"] + effects + rng.normal(size=len(unit))
    survey = census.assign(y=y)[unit % 30 < 10]
    model = bk.Model(formula, survey, domain="area", transform="identity")
    return model, bk.Population(census, id="unit")


def estimates_with(regressor, formula="y ~ log(age) + job", **options):
    found = bk.boosted(*draw(formula), regressor=regressor, bootstrap=0, rng=1, **options)
    return found.table["estimate"]


@pytest.mark.filterwarnings("ignore::bnerkit.BnerWarning")
@pytest.mark.parametrize("domains", [6, 20])
def test_the_predictions_do_not_absorb_the_effects_of_few_domains(domains):
    """With the same mix in every domain, the folds' predictions differ only by their effects."""
    gaps = []
    for seed in range(8):
        model, population = draw("y ~ sex", domains, seed)
        found = bk.boosted(model, population, regressor=Ridge(), bootstrap=0, rng=seed)
        gaps.append(found.fit.cov_u.iloc[0, 0] - bk.fit_reml(model).cov_u.iloc[0, 0])
    assert abs(np.mean(gaps)) < 0.02 + 3 * stats.sem(gaps) < 0.1


def test_the_order_of_rows_does_not_matter_where_the_effects_would_leak():
    model, population = draw("y ~ sex")
    tables = [
        bk.boosted(given, population, regressor=Ridge(), bootstrap=0, rng=1).table
        for given in (model, model.replace(data=model.data[::-1]))
    ]
    pd.testing.assert_frame_equal(*tables)


def test_a_prediction_that_adds_nothing_leaves_the_ebp():
    model, population = draw("y ~ sex")
    found = bk.boosted(model, population, regressor=DummyRegressor(), bootstrap=0, rng=1)
    expected = bk.fit_reml(model).predict(population, bootstrap=0)
    assert_allclose(found.table["estimate"], expected.table["estimate"])
    assert "adds nothing to the terms" in found.notes[-1]


def test_a_pipeline_that_picks_a_factor_by_name_gets_its_levels():
    def pipeline(*picked):
        return make_pipeline(make_column_transformer(*picked), LinearRegression())

    uncoded = pipeline((OneHotEncoder(), ["job"]), ("passthrough", ["age"]))
    coded = pipeline(("passthrough", ["job[T.office]", "job[T.shop]", "age"]))
    assert_allclose(estimates_with(uncoded), estimates_with(coded))
    booster = HistGradientBoostingRegressor(categorical_features=["job"], max_iter=2)
    assert estimates_with(booster).notna().all()


def test_a_picked_factor_may_have_another_level_in_an_empty_cell():
    model, population = draw("y ~ job")
    cells = population.data.value_counts(["area", "job"]).reset_index()
    empty_cell = pd.DataFrame({"area": [0], "job": ["sea"], "count": [0]})
    regressor = make_pipeline(make_column_transformer((OneHotEncoder(), ["job"])), Ridge())
    tables = [
        bk.boosted(model, given, regressor=regressor, bootstrap=0, rng=1).table
        for given in (population, bk.Population(pd.concat([cells, empty_cell]), count="count"))
    ]
    assert_allclose(tables[0]["estimate"], tables[1]["estimate"])


def test_a_column_that_the_regressor_lacks_is_explained():
    regressor = make_pipeline(make_column_transformer(("passthrough", ["sex"])), Ridge())
    with pytest.raises(bk.InputError, match=r"'log\(age\)', 'job\[T.office\]'.*columns="):
        estimates_with(regressor)
    assert estimates_with(regressor, columns="sex").notna().all()


class ByPosition(BaseEstimator):
    """A least-squares line in the first feature, which only an array can be indexed for."""

    def fit(self, x, y):
        self.line_ = np.polyfit(x[:, 0], y, 1)
        return self

    def predict(self, x):
        return np.polyval(self.line_, x[:, 0])


def test_a_regressor_that_needs_an_array_gets_one():
    by_name = make_column_transformer(("passthrough", ["log(age)"]))
    expected = estimates_with(make_pipeline(by_name, LinearRegression()))
    assert_allclose(estimates_with(ByPosition()), expected)


SHUFFLED = KFold(2, shuffle=True)
FORESTS = {"step": [ExtraTreesRegressor(1, max_depth=2)]}


@pytest.mark.parametrize(
    "regressor",
    [
        LassoCV(cv=SHUFFLED, eps=0.05),
        GridSearchCV(Pipeline([("step", Ridge())]), FORESTS, cv=2),
    ],
    ids=["splitter", "candidate"],
)
def test_one_seed_gives_one_result_whichever_part_is_random(regressor):
    assert (estimates_with(regressor) == estimates_with(regressor)).all()
    assert SHUFFLED.random_state is None and FORESTS["step"][0].random_state is None


def test_a_model_without_covariates_needs_further_columns():
    with pytest.raises(bk.InputError, match=r"no covariates.*columns="):
        estimates_with(Ridge(), "y ~ 1")
    assert estimates_with(Ridge(), "y ~ 1", columns="sex").notna().all()


def test_the_inverse_may_have_the_shape_that_numpy_2_0_0_gives_it(monkeypatch):
    expected = estimates_with(Ridge())
    unique = np.unique

    def unique_of_2_0_0(values, **options):
        result = unique(values, **options)
        if options.get("axis") == 0 and options.get("return_inverse"):
            return (*result[:-1], result[-1].reshape(-1, 1))
        return result

    monkeypatch.setattr(np, "unique", unique_of_2_0_0)
    assert_allclose(estimates_with(Ridge()), expected)
