import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import bnerkit as bk
from tests import expect, publishing, synthetic
from tests.synthetic import SUBGROUPS


@pytest.fixture(scope="module")
def survey():
    return synthetic.survey(SUBGROUPS.census(areas=8, sizes=60))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_criteria_and_holdout_errors_are_statsmodels(survey):
    cases = {"log": "np.log(food) ~ size", "identity": "food ~ size"}
    models = {name: synthetic.model(survey, "food ~ size", transform=name) for name in cases}
    table = bk.compare_models(models)
    for name, formula in cases.items():
        loglik = smf.mixedlm(formula, survey, groups="area").fit(reml=False).llf
        loglik -= np.log(survey["food"]).sum() * (name == "log")
        assert_allclose(
            table.loc[name, ["aic", "bic"]], np.array([8, 4 * np.log(96)]) - 2 * loglik, rtol=1e-6
        )
        errors = []
        for area, rows in survey.groupby("area"):
            rest = smf.mixedlm(formula, survey[survey["area"] != area], groups="area").fit()
            mean = rest.predict(rows)
            mean = (
                np.exp(mean + (rest.scale + rest.cov_re.iloc[0, 0]) / 2) if name == "log" else mean
            )
            errors.append(mean.mean() - rows["food"].mean())
        assert_allclose(
            table.loc[name, "holdout_food"], np.sqrt(np.mean(np.square(errors))), rtol=1e-3
        )
    assert table.loc["log", "delta_aic"] == 0 < table.loc["identity", "delta_aic"]


def test_every_option_is_counted(survey):
    options = [{}, {"transform": "box-cox"}, {"cluster": "psu"}, {"errors": "empirical"}]
    models = [synthetic.model(survey, **own) for own in options]
    models.append(synthetic.model(survey.iloc[::-1], synthetic.FORMULAS[::-1]))
    table = bk.compare_models(models, folds=2)
    assert list(table["parameters"]) == [12, 14, 15, 12, 12] and table.notna().all(axis=None)
    assert (table["loglik"] > table["loglik"].iloc[0] - 0.5).all()
    assert_allclose(table.iloc[-1], table.iloc[0], atol=1e-5)


@expect.partial_holdout
def test_zeros_add_their_own_likelihood(survey):
    data = survey.assign(food=survey["food"].where(survey["own_line"] > 5, 0))
    models = [synthetic.model(data, f"food ~ {terms}", zeros=True) for terms in ("1", "own_line")]
    with np.errstate(over="ignore"):
        assert bk.compare_models(models, folds=2)["delta_aic"].iloc[0] > 50
    with pytest.warns(bk.ModelWarning), pytest.raises(bk.InputError, match="has zeros=True"):
        bk.compare_models([models[0], synthetic.model(data, "food ~ 1", transform=bk.Log(1))])


def test_domains_that_cannot_be_left_out_are_named(survey):
    data = survey.assign(
        kind=survey["kind"].mask((survey["area"] == 3) & (survey["size"] > 2), "d")
    )
    with pytest.warns(bk.DataWarning, match=r"leave out 1 domain \(3\)"):
        table = bk.compare_models([synthetic.model(data, f"food ~ {x}") for x in ("kind", "size")])
    assert table["holdout_food"].notna().all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda s: synthetic.model(s.iloc[1:]), "'model 1' and 'model 2' do not use the same rows"),
        (lambda s: synthetic.model(s.assign(food=2 * s["food"])), "do not use the same rows"),
        (lambda s: synthetic.model(s, "food ~ size"), "different responses"),
        (lambda s: bk.Model(synthetic.FORMULAS, s, domain=["area", "sex"]), "different domains"),
        (lambda s: bk.fit_reml(synthetic.model(s)), "Expected a bk.Model"),
    ],
)
def test_models_that_cannot_be_compared(survey, other, message):
    with pytest.raises(bk.InputError, match=message):
        bk.compare_models([synthetic.model(survey), other(survey)])


def test_r_squared_and_intraclass_correlations():
    fit = publishing.fit(synthetic.with_cluster_effects(SUBGROUPS.census()), cluster="psu")
    u, v, e = (np.diag(own) for own in (fit.cov_u, fit.cov_cluster, fit.cov_e))
    explained = fit.fitted("marginal").var()
    expected = {
        "marginal": explained / (explained + u + v + e),
        "conditional": 1 - e / (explained + u + v + e),
        "icc_domain": u / (u + v + e),
        "icc_cluster": (u + v) / (u + v + e),
    }
    assert_allclose(fit.r_squared()[list(expected)], pd.DataFrame(expected))
    assert "R-squared" in fit.summary() and "icc_cluster" in fit.summary()
