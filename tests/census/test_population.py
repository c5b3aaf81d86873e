import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.survey import limits
from tests import expect, synthetic


def estimates(fit, frame, **options):
    return fit.predict(bk.Population(frame, **options), bootstrap=0, draws=2, rng=1)


def put(column, value):
    return lambda f: f.assign(**{column: f[column].astype(object).mask(f.index == 7, value)})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (put("kind", "d"), {}, r"level 'd' in 1 row \(7\) of the population but not in the survey"),
        (put("size", None), {}, r"'size' is missing in 1 row \(7\)"),
        (put("area", None), {}, r"'area' is missing in 1 row \(7\)"),
        (put("size", np.inf), {}, r"'size' is infinite in 1 row \(7\)"),
        (put("size", "two"), {}, r"holds 'two' in 1 row \(7\)"),
        (put("N", -1), {"count": "N"}, r"'N' is negative in 1 row \(7\)"),
        (put("N", "1.200"), {"count": "N"}, "decimals or thousands"),
        (put("N", None), {"count": "N"}, r"'N' is missing in 1 row \(7\)"),
        (put("N", 2), {"count": "N", "id": "unit"}, 'link="cells"'),
        (
            put("unit", 100),
            {"id": "unit"},
            r'repeats in the population: 100 in 2 rows \(0, 7\).*link="cells"',
        ),
        (put("unit", None), {"id": "unit"}, r'missing in 1 row \(7\).*link="none"'),
        (lambda f: f.drop([1, 2]), {"id": "unit"}, r'2 sampled units: 10[12], 10[12].*link="rest"'),
        (
            lambda f: f.assign(area=np.roll(f["area"], 1)),
            {"id": "unit"},
            "another in the population",
        ),
        (lambda f: f.iloc[37:], {"count": "N"}, r'1 domain of \'area\': 1 \(6 > 3\).*link="rest"'),
        (
            lambda f: f.assign(kind="a"),
            {"count": "N"},
            r"cells, such as area=1, kind='[bc]', size=\d \(\d > 0\).*link=",
        ),
        (lambda f: f.assign(area=f["area"] + 50), {}, "No 'area' of the survey"),
        (lambda f: f.drop(columns="size"), {}, "population has no column 'size'"),
        (lambda f: f, {"link": "id"}, "Give id="),
        (lambda f: f, {"link": "all"}, "'id', 'cells', 'rest', 'none'"),
        (lambda f: f.assign(area=f["area"].astype(str).mask(f.index == 7, "01")), {}, "ambiguous"),
    ],
)
@expect.similar_labels
def test_bad_populations(fit, units, change, options, message):
    with pytest.raises(bk.InputError, match=message):
        estimates(fit, change(synthetic.frame(units).assign(N=1)), **options)


@pytest.mark.parametrize("limit", ["POPULATION_ROWS", "MATRIX_ENTRIES"])
def test_limits_are_enforced(fit, units, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(bk.InputError, match=r"population rows.*the limit is 2"):
        estimates(fit, units)


def test_a_bare_table_is_not_a_population(fit, units):
    with pytest.raises(bk.InputError, match=r"bk\.Population"):
        fit.predict(units)


@pytest.mark.parametrize("spell", [float, str, "{:02d}".format, " {}.0".format])
def test_codes_match_across_spellings_and_keep_the_populations(fit, units, spell):
    respelt = units.assign(area=units["area"].map(spell), unit=units["unit"].map(spell))
    result = estimates(fit, respelt, id="unit").wide()
    assert_allclose(result, estimates(fit, units, id="unit").wide())
    assert list(result.index) == [spell(d) for d in range(1, 11)]


def test_survey_domain_missing_from_the_population_still_informs_the_fit(fit, units):
    with pytest.warns(bk.DataWarning, match=r"lacks 1 survey domain \(4\)"):
        result = estimates(fit, units[units["area"] != 4], id="unit")
    assert_allclose(result.wide(), estimates(fit, units, id="unit").wide().drop(4), rtol=1e-6)


@pytest.mark.parametrize("single", ["survey", "cells"])
def test_cells_are_found_when_one_table_is_in_single_precision(units, single):
    units = units.assign(size=units["size"] * 1.1)
    tables = {"survey": synthetic.survey(units), "cells": synthetic.cells(units)}

    def analyse():
        fit = bk.fit_reml(synthetic.model(tables["survey"], "food ~ kind + np.log(size)"))
        return estimates(fit, tables["cells"], count="N").wide()

    expected = analyse()
    tables[single] = tables[single].astype({"size": "float32"}).astype({"size": float})
    assert_allclose(analyse(), expected, rtol=1e-6)


def test_empty_cells_need_no_coefficient_and_empty_domains_are_named(fit, units):
    cells = synthetic.cells(units)
    extra = pd.DataFrame({"area": [1, 99], "kind": "unseen", "size": 1, "N": 0})
    with pytest.warns(bk.DataWarning, match="hold no units.*99"):
        result = estimates(fit, pd.concat([cells, extra]), count="N")
    assert_allclose(result.wide(), estimates(fit, cells, count="N").wide())


@pytest.mark.parametrize(
    "formula",
    [
        "food ~ kind + center(size)",
        "food ~ kind + bs(size, df=3)",
        "food ~ kind * poly(size, 2)",
        "food ~ C(size)",
    ],
)
@expect.contradicted_estimates
@expect.survey_exceeds_population
def test_census_is_coded_as_the_survey_was(survey, formula):
    """The census holds one survey row's covariates: no reference level, nothing to centre on."""
    fit = bk.fit_reml(synthetic.model(survey, formula, transform="identity"))
    row = survey.query("kind == 'c' and size == 3").iloc[[0]]
    with pytest.warns(bk.DataWarning, match="lacks 9 survey domains"):
        result = estimates(fit, row)
    assert result.table["estimate"].item() == pytest.approx(fit.fitted().loc[row.index[0], "food"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("food ~ I(size - size.mean())", "depends on the other rows"),
        ("food ~ I(size > size.mean())", "depends on the other rows"),
        ("food ~ kind + I(size >= np.median(size))", "depends on the other rows"),
        ("food ~ I(size - size.min())", "depends on the other rows"),
        ("food ~ I(size / size.std())", "depends on the other rows"),
        ("food ~ C(size)", r"level 9"),
        ("food ~ bs(size, df=3, upper_bound=5)", "upper_bound"),
    ],
)
def test_terms_that_cannot_carry_over(survey, units, formula, message):
    with pytest.raises(bk.InputError, match=message):
        estimates(bk.fit_reml(synthetic.model(survey, formula)), units.assign(size=9))


def test_a_spline_continues_past_the_surveys_range(survey, units):
    wider = units.assign(size=units["size"].mask(units.index.isin([7, 90]), 4.5))
    spline, cubic, level = (
        bk.fit_reml(synthetic.model(survey, f"food ~ {term}"))
        for term in ("bs(size, df=3)", "poly(size, 3)", "bs(size, df=3, extrapolation='clip')")
    )
    with pytest.warns(bk.DataWarning, match=r"2 of the 400 units.*'size'.*\(1 to 4\)"):
        assert_allclose(estimates(spline, wider).wide(), estimates(cubic, wider).wide())
    clipped = wider.assign(size=wider["size"].clip(upper=4))
    assert_allclose(estimates(level, wider).wide(), estimates(cubic, clipped).wide())


def test_unlinked_population_predicts_every_row(fit, units):
    plain = bk.fit_reml(synthetic.model(fit.model.data, "food ~ size", transform="identity"))
    expected = plain.beta.iloc[0] + plain.beta.iloc[1] * units.groupby("area")["size"].mean()
    assert_allclose(
        estimates(plain, units).wide()["mean_food"], expected + plain.random_effects["food"]
    )
