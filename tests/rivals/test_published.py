"""`fit_fay_herriot`, against sae, metafor and dense matrices."""

import json

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import bnerkit as bk
from tests import expect
from tests.rivals.outside import write as outside

AREAS = outside.areas()
TWO = {"formulas": ["first ~ x", "second ~ z"], "se": ["se1", "se2"], "correlation": "rho"}


def fit_of(areas=AREAS, formulas="first ~ x", **options):
    return bk.fit_fay_herriot(formulas, areas, **{"domain": "area", "se": "se1"} | options)


@pytest.mark.reference
def test_milk_matches_sae(reference_folder):
    milk = pd.read_csv(reference_folder / "milk.csv")
    fit = fit_of(milk.iloc[::-1], "direct ~ C(major_area)", se="se")
    table = fit.predict().table
    assert fit.cov_u.iloc[0, 0] == pytest.approx(0.01855033, abs=1e-8) and not fit.on_boundary
    assert_allclose(np.c_[table["estimate"], table["rmse"] ** 2], milk[["eblup", "mse"]], rtol=1e-7)


def test_two_responses_match_metafor():
    answer, fit = json.loads(outside.ANSWERS.read_text())["metafor"], fit_of(**TWO)
    assert_allclose(fit.cov_u, answer["cov"], rtol=1e-5)
    assert_allclose([fit.beta, fit.beta_se], [answer["beta"], answer["se"]], rtol=1e-5)
    assert fit.loglik == pytest.approx(answer["loglik"][0], abs=1e-7)
    beta = np.reshape(answer["beta"], (2, 2))
    effects = (
        fit.predict().wide().to_numpy() - beta[:, 0] - beta[:, 1] * AREAS[["x", "z"]].to_numpy()
    )
    response, area = np.array([cell.split(" | ") for cell in answer["cell"]], int).T - 1
    assert_allclose(effects[area, response], answer["effect"], atol=1e-4)
    assert_allclose(effects[4], 0, atol=1e-4)


@pytest.mark.parametrize("count", [1, 2])
def test_the_mse_is_that_of_full_matrices(count):
    """Here g3 comes from numerical derivatives of the predictor's weights."""
    fit = fit_of(**TWO) if count == 2 else fit_of()
    y = AREAS[["first", "second"]].to_numpy()[:, :count].ravel()
    rows = list(AREAS.itertuples())
    x = np.vstack([block_diag([1, r.x], [1, r.z])[:count, : 2 * count] for r in rows])
    blocks = (np.outer([r.se1, r.se2], [r.se1, r.se2]) * [[1, r.rho], [r.rho, 1]] for r in rows)
    psi, s = block_diag(*(block[:count, :count] for block in blocks)), ~np.isnan(y)

    def weights(g):
        return g[:, s] @ np.linalg.inv((g + psi)[s][:, s])

    g = np.kron(np.eye(30), fit.cov_u)
    shapes = [[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]] if count == 2 else [[[1]]]
    steps, v = [np.kron(np.eye(30), shape) for shape in shapes], (g + psi)[s][:, s]
    slopes = np.array([(weights(g + 1e-6 * d) - weights(g - 1e-6 * d)) / 2e-6 for d in steps])
    scaled = np.array([np.linalg.solve(v, d[s][:, s]) for d in steps])
    of_variances = np.linalg.inv(np.einsum("aij,bji->ab", scaled, scaled) / 2)
    left = x - weights(g) @ x[s]
    g2 = left @ np.linalg.inv(x[s].T @ np.linalg.solve(v, x[s])) @ left.T
    g3 = np.einsum("ab,aij,bij->i", of_variances, slopes @ v, slopes)
    mse = np.diag(g - weights(g) @ g[s] + g2) + 2 * g3
    assert_allclose(fit.predict().table["rmse"] ** 2, mse, rtol=1e-6)


@expect.area_level_boundary
def test_intervals_hold_where_reml_often_finds_no_variance():
    rng, held, naive = np.random.default_rng(1), [], []
    for _ in range(60):
        truth = rng.normal(0, 0.5, 30)
        first = np.where(np.arange(30) < 15, truth + rng.normal(size=30), np.nan)
        fit = fit_of(AREAS.assign(first=first, se1=1.0))
        table = fit.predict().table
        held.append(((table["lower"] < truth) & (truth < table["upper"])).mean())
        naive.append((abs(table["estimate"] - truth) < 1.96 * table["rmse"])[15:].mean())
    assert np.mean(held) > 0.94 and np.mean(naive) < 0.92


@pytest.mark.parametrize("options", [{}, TWO])
def test_a_variance_of_zero_is_a_boundary_fit(options):
    with pytest.warns(bk.BoundaryWarning, match="intervals allow for that"):
        fit = fit_of(polars.from_pandas(AREAS.eval("se1 = 10 * se1")), **options)
    table = fit.predict().table
    assert fit.on_boundary and fit.predict().notes == fit.notes
    assert (table["upper"] - table["estimate"] >= 1.959 * table["rmse"]).all()


def test_the_higher_of_two_peaks_is_found():
    """Three precise areas agree, so the likelihood has a peak at zero too."""
    first = np.r_[0, 0, 0, np.tile([-3.0, 3], 6)]
    areas = pd.DataFrame({"area": range(15), "first": first, "se1": np.where(first, 1, 0.01)})
    assert fit_of(areas, "first ~ 1").cov_u.iloc[0, 0] > 5


@pytest.mark.parametrize(
    ("words", "areas", "options"),
    [
        ("'se1' is missing, zero or negative in 1", AREAS.assign(se1=np.arange(-9, 21) ** 2), {}),
        ("'area' is missing or repeats", AREAS.assign(area=AREAS["area"] // 2), {}),
        ("'first' is no finite number", AREAS.assign(first="n/a"), {}),
        ("need one column 'sd'", AREAS, {"se": "sd"}),
        ("missing covariates", AREAS.assign(x=AREAS["second"]), {}),
        ("cannot be applied", AREAS, {"formulas": "first ~ absent"}),
        ("repeat one another", AREAS, {"formulas": "first ~ x + I(2 * x)"}),
        ("Use fewer terms", AREAS.head(6), {}),
        ("no formula", AREAS, {"formulas": "first"}),
        ("for each of them", AREAS, TWO | {"se": "se1"}),
        ("correlation is not between", AREAS, TWO | {"correlation": 1}),
    ],
)
def test_faulty_tables_are_refused(words, areas, options):
    with pytest.raises(bk.InputError, match=words):
        fit_of(areas, **options)
