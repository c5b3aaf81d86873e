import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk

PAIRS = {"1": (0.5, -0.5), "2": (-0.5, 0.5), "3": (-0.5, -0.5)}


def doubled(model, population, rng):
    table = bk.direct(model, population).table
    return table.assign(estimate=2 * table["estimate"])


@pytest.fixture(scope="module")
def study():
    regressors = {"domains": 4, "population_size": 12, "sample_size": [3, 6] * 2}
    scenarios = {k: bk.ModelScenario(rho_u=u, rho_e=e, **regressors) for k, (u, e) in PAIRS.items()}
    return bk.run_study(scenarios, ["direct", doubled], replicates=3, level=0.8, rng=1)


def from_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def rows(table, measure, method):
    return table.query(
        "indicator == 'ratio_of_means' and measure == @measure and method == @method"
    )


def test_coverage_by_scenario_with_monte_carlo_bars(study):
    ax = bk.plots.coverage(study, "ratio_of_means")
    expected = rows(study.table, "coverage", "direct")
    points, _, (bars,) = ax.containers[0]
    assert_allclose(points.get_xdata().astype(float), expected["value"])
    assert_allclose(np.ptp(np.array(bars.get_segments())[:, :, 0], axis=1), 4 * expected["mcse"])
    assert list(ax.lines[-1].get_xdata()) == [0.8, 0.8]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(PAIRS)


def test_error_by_sample_size_from_a_file(study):
    table = from_csv(study.measures(by="n"))
    expected = rows(table, "RE", "doubled")
    options = {"indicator": "ratio_of_means", "measure": "RE", "methods": ["doubled"]}
    x, y = bk.plots.error(table, **options).containers[0][0].get_data()
    assert_allclose([x.astype(float), y.astype(float)], [expected["value"], range(6)])
    x, y = bk.plots.error(table[table["scenario"] == 2], **options).containers[0][0].get_data()
    assert_allclose([x.astype(float), y.astype(float)], [[3, 6], expected["value"][2:4]])


@pytest.mark.parametrize("form", ["study", "mapping", "columns"])
def test_gain_lands_in_the_cell_of_its_correlations(study, form):
    table = from_csv(study.table)
    pairs = np.array([PAIRS[str(name)] for name in table["scenario"]])
    source, options = {
        "study": (study, {}),
        "mapping": (table, {"scenarios": PAIRS}),
        "columns": (table.assign(rho_u=pairs[:, 0], rho_e=pairs[:, 1]), {}),
    }[form]
    ax = bk.plots.correlation_gain(source, "ratio_of_means", baseline="doubled", **options)
    own, base = (rows(table, "RE", name)["value"].to_numpy() for name in ("direct", "doubled"))
    first, second, third = 100 * (1 - own / base)
    assert_allclose(ax.images[0].get_array().filled(np.nan), [[third, first], [second, np.nan]])
    assert "rho_u" in ax.get_xlabel()


def test_unusable_tables_are_refused(study):
    with pytest.raises(bk.InputError, match="correlations of '1', '2', '3' are not known"):
        bk.plots.correlation_gain(study.table, baseline="direct")
    with pytest.raises(bk.InputError, match="no method 'univariate'"):
        bk.plots.correlation_gain(study)
    with pytest.raises(bk.InputError, match="several rows"):
        bk.plots.error(pd.concat([study.table] * 2))
    with pytest.raises(bk.InputError, match="'n'"):
        bk.plots.coverage(study.table, by="n")
