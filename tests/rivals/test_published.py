"""`fit_fay_herriot`, against sae, metafor and dense matrices."""

import json

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit

import bnerkit as bk
from tests import expect
from tests.rivals.outside import write as outside

AREAS = outside.areas()
TWO = {"formulas": ["first ~ x", "second ~ z"], "se": ["se1", "se2"], "correlation": "rho"}


def fit_of(areas=AREAS, formulas="first ~ x", **options):
    return bk.fit_fay_herriot(formulas, areas, **{"domain": "area", "se": "se1"} | options)


def with_value(column, value, *rows, areas=AREAS):
    values = areas[column].astype(type(value) if isinstance(value, str) else float)
    return areas.assign(**{column: values.mask(areas.index.isin(rows), value)})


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
    inflated = polars.from_pandas(AREAS.eval("se1 = 10 * se1"))
    boundary = pytest.warns(bk.BoundaryWarning, match="intervals allow for that")
    with boundary, pytest.warns(bk.DataWarning, match="contradict the errors in 'se1'"):
        fit = fit_of(inflated, **options)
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
        ("'first' should be numeric", AREAS.assign(first="n/a"), {}),
        ("no column 'sd'", AREAS, {"se": "sd"}),
        ("'x' is missing in 3 rows", AREAS.assign(x=AREAS["second"]), {}),
        ("no column 'absent'", AREAS, {"formulas": "first ~ absent"}),
        ("repeat one another", AREAS, {"formulas": "first ~ x + I(2 * x)"}),
        ("Use fewer terms", AREAS.head(6), {}),
        ("not a formula", AREAS, {"formulas": "first"}),
        ("for each of them", AREAS, TWO | {"se": "se1"}),
        ("correlation is not between", AREAS, TWO | {"correlation": 1}),
        ("one number", AREAS, TWO | {"correlation": np.eye(2)}),
        (r"'x' should be numeric but holds 'n/a' in 1 row \(7\)", with_value("x", "n/a", 7), {}),
        (r"holds '\(X\)' in 4 rows", with_value("x", "(X)", 6, 7, 8, 9, areas=AREAS.round()), {}),
        ("Name each covariate", AREAS, {"formulas": "first ~ ."}),
        ("both a response and a covariate", AREAS, {"formulas": "first ~ first + x"}),
        ("use link=", AREAS, {"formulas": "log(first) ~ x"}),
        (r"'x' is -666666666 in 2 rows \(4, 9\)", with_value("x", -666666666, 4, 9), {}),
        (r"'first' is 999999 in 1 row \(7\)", with_value("first", 999999, 7), {}),
        (r"'se1' is zero but for rounding in 1 row \(7\)", with_value("se1", 1e-13, 7), {}),
        ("zero but for rounding in 20 rows", with_value("se1", 1e-8, *range(10, 30)), {}),
        ("link='probit' is not known", AREAS, {"link": "probit"}),
        ("is negative", with_value("first", -1, 7), {"link": "log"}),
        ("Divide percentages", AREAS.eval("first = 100 * abs(first)"), {"link": "logit"}),
        ("at an end of its range", AREAS.assign(first=0), {"link": "logit"}),
    ],
)
def test_faulty_tables_are_refused(words, areas, options):
    with pytest.raises(bk.InputError, match=words):
        fit_of(areas, **options)


@expect.area_level_boundary
@pytest.mark.parametrize(
    ("value", "formula"),
    [(-9, "first ~ x"), (99, "first ~ x"), (4e7, "first ~ x"), (-666666666, "first ~ scale(x)")],
)
def test_what_may_be_a_code_is_named(value, formula):
    areas = with_value("x", value, 7, areas=AREAS.eval("x = abs(x)"))
    with pytest.warns(bk.DataWarning, match=r"'x' is .* in 1 row \(7\)"):
        assert "looks like a code" in fit_of(areas, formula).predict().notes[0]


def test_a_factors_codes_and_the_errors_of_unsampled_areas_may_be_anything():
    areas = with_value("se1", -222222222, 4).assign(region=np.resize([1, 2, 999999], 30))
    assert not fit_of(areas, "first ~ x + C(region)").notes


def rates(rng, errors="own"):
    """Return 80 small rates, of which about a tenth are zero, and their true values."""
    x = rng.uniform(size=80)
    n = rng.integers(20, 80, 80)
    truth = expit(-4.5 + 4 * x + rng.normal(0, 0.35, 80))
    first = rng.binomial(n, truth) / n
    p = (first * n + 1) / (n + 2) if errors == "own" else expit(-4.45 + 4 * x)
    areas = {"area": range(80), "x": x, "first": first, "se1": np.sqrt(p * (1 - p) / n)}
    return pd.DataFrame(areas), truth


def amounts(rng, errors="own"):
    """Return 80 skewed amounts, and their true values. The first ten have no sample."""
    x = rng.uniform(size=80)
    cv = rng.uniform(0.15, 0.4, 80)
    truth = np.exp(2 * x + rng.normal(0, 0.3, 80))
    first = np.where(np.arange(80) < 10, np.nan, truth * rng.gamma(1 / cv**2, cv**2))
    se = cv * (first if errors == "own" else np.exp(2 * x + 0.09))
    return pd.DataFrame({"area": range(80), "x": x, "first": first, "se1": se}), truth


@expect.area_level_boundary
@pytest.mark.parametrize("errors", ["own", "smoothed"])
@pytest.mark.parametrize(("draw", "link", "slope"), [(rates, "logit", 4), (amounts, "log", 2)])
def test_a_link_keeps_the_range_without_bias(draw, link, slope, errors):
    """Errors from each area's own sample, if taken as they are, give a bias of about -10%."""
    rng = np.random.default_rng(1)
    measures = []
    for _ in range(20):
        areas, truth = draw(rng, errors)
        fit = fit_of(areas, link=link)
        table = fit.predict().table
        assert table.eval("0 <= lower <= estimate <= upper and estimate > 0").all()
        covers = (table["lower"] <= truth) & (truth <= table["upper"])
        measures.append([table["estimate"].sum() / truth.sum(), covers.mean(), fit.beta.iloc[1]])
    std_errors = np.std(measures, axis=0, ddof=1) / np.sqrt(len(measures))
    assert (abs(np.mean(measures, axis=0) - [1, 0.95, slope]) < 3 * std_errors).all()


@expect.area_level_boundary
def test_a_level_without_a_case_is_not_taken_to_have_none():
    areas, _ = rates(np.random.default_rng(1))
    is_empty = areas.index < 4
    areas = areas.assign(x=is_empty, first=areas["first"].mask(is_empty, 0))
    areas.loc[is_empty, "se1"] = 1 / 50  # four samples of 50, whose Jeffreys limit is 0.0125
    table = fit_of(areas, link="logit").predict().table[is_empty]
    assert (table["lower"] == 0).all() and table["upper"].between(0.006, 0.025).all()


def test_with_small_variation_the_links_give_the_ordinary_model():
    """Every link is nearly straight over a short range, so it changes nothing there."""
    small = AREAS.copy()
    small[["first", "second", "se1", "se2"]] /= 1e5
    small[["first", "second"]] += 0.3
    small[["se1", "se2"]] = small[["se1", "se2"]].mean().to_numpy()
    ordinary = fit_of(small, **TWO)
    linked = fit_of(small, **TWO, link=["logit", "log"])
    figures = ["estimate", "rmse", "lower", "upper"]
    assert_allclose(linked.predict().table[figures], ordinary.predict().table[figures], atol=1e-7)
    slopes = np.array([0.3 * 0.7, 0.3])
    assert_allclose(linked.cov_u * np.outer(slopes, slopes), ordinary.cov_u, rtol=0.01)
