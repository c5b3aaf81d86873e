"""The remedies that messages give as code really work."""

import ast
import inspect
import math
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import formulaic
import numpy as np
import pytest
import typer

import bnerkit as bk
from bnerkit.cli import app
from bnerkit.survey import limits
from tests import expect, synthetic
from tests.synthetic import SUBGROUPS


def messages():
    """Yield every piece of text in the source that is neither a docstring nor a pattern."""
    for path in Path(bk.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        alone = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            text = getattr(node, "value", None)
            if isinstance(text, str) and id(node) not in alone and not re.search(r"<\w|\\", text):
                yield from [text] * (" " in text)


def test_messages_name_only_functions_arguments_and_flags_that_exist():
    public = [getattr(bk, name) for name in bk.__all__] + list(vars(bk.plots).values())
    callables = [
        own
        for x in public
        for own in [x, *dict(inspect.getmembers(x)).values()]
        if inspect.isfunction(own)
    ]
    arguments = {name for own in callables for name in inspect.signature(own).parameters}
    # Of NumPy, pandas, statsmodels, formulaic, PyMC and the command line's values.
    arguments |= {"size", "like", "dtype", "re_formula", "vc_formula"}
    arguments |= {
        "extrapolation",
        "constraints",
        "context",
        "dims",
        "nu",
        "observed",
        "coords",
        "nuts_sampler",
    }
    arguments |= {
        "survey",
        "population",
        "mean_food",
        *inspect.signature(bk.Comparison.summary).parameters,
    }
    commands = typer.main.get_command(app).commands.values()
    flags = {
        flag
        for command in commands
        for option in command.params
        for flag in option.opts + option.secondary_opts
    }
    text = "\n".join(messages())
    assert set(re.findall(r"\b([a-z_]{2,})=", text)) <= arguments
    assert set(re.findall(r"--[a-z][a-z-]+", text)) <= flags
    calls = re.findall(r"bk\.([\w.]*\w)(?:\(([^()]*))?", text)
    assert len(calls) > 40
    for name, given in calls:
        found = eval(f"bk.{name}")
        for keyword in re.findall(r"(\w+)=", given):
            taker = bk.Fit.predict if found is bk.Method else found
            assert keyword in inspect.signature(taker).parameters, name


@pytest.fixture(scope="module")
def units():
    units = SUBGROUPS.census()
    return units.assign(age=np.random.default_rng(1).uniform(20, 80, len(units)))


@contextmanager
def strictly():
    with warnings.catch_warnings():
        warnings.simplefilter("error", bk.DataWarning)
        warnings.simplefilter("error", bk.SamplingWarning)
        yield


def said_by(call):
    with strictly(), pytest.raises((bk.InputError, bk.BnerWarning)) as caught:
        call()
    return str(caught.value)


@pytest.mark.parametrize(
    ("term", "quoted", "filled"),
    [
        ("ns(age, df=4)", r"cr\(.*\)", {"x,": "age,"}),
        ("factor(size)", r"C\(x\)", {"x": "size"}),
        ("as.factor(size)", r"C\(x\)", {"x": "size"}),
        ("relevel(kind, 'b')", r"C\(.*\)", {"x,": "kind,", "level": "b"}),
        ("0", r"(?<=~ )1", {}),
        *(
            (power, r"I\(x\*\*2\)", {"x": "age"})
            for power in (
                "I(size^2)",
                "{size ^ 2}",
                "log(1 + (size)^(2))",
                "I(2^size)",
                "I(age^age)",
            )
        ),
        ("bs(age, df=4)", r"bs\(.*\)", {"...": "age, df=4"}),
        *(
            ("I(age - age.mean())", name + r"\(\)", {"()": "(age)"})
            for name in ("center", "scale", "poly")
        ),
    ],
)
def test_remedies_for_formulas(units, term, quoted, filled):
    def run(term):
        return synthetic.plug_in(synthetic.survey(units), bk.Population(units), f"food ~ {term}")

    remedy = re.search(quoted, said_by(lambda: run(term)))[0]
    for placeholder, value in filled.items():
        remedy = remedy.replace(placeholder, value)
    with strictly():
        assert run(remedy)["estimate"].notna().all()


def analyse(units, change=None, table=None, **options):
    """Run a whole analysis, handing each option to the step that takes it."""
    survey, steps = synthetic.survey(units), (bk.Model, bk.Population, bk.fit_reml, bk.Fit.predict)
    options = {"bootstrap": 0, "level": None, "draws": 10} | options
    own = [
        {k: v for k, v in options.items() if k in inspect.signature(f).parameters} for f in steps
    ]
    model = synthetic.model(survey if change is None else survey.assign(**change), **own[0])
    population = bk.Population(units if table is None else table(units), **own[1])
    return bk.fit_reml(model, **own[2]).predict(population, **own[3])


def with_first(value):
    return {"food": lambda s: s["food"].mask(s["unit"] % 5 == 0, value)}


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ({"change": with_first(0)}, "zeros=True"),
        ({"change": with_first(0)}, 'transform="shifted-log"'),
        ({"change": with_first(-0.5), "indicators": "mean_food"}, "transform=bk.Log(shift=...)"),
        ({"change": with_first(np.nan)}, 'missing="keep"'),
        ({"table": lambda u: u[~u["sampled"]], "id": "unit"}, 'link="rest"'),
        ({"table": lambda u: u[~u["sampled"]], "id": "unit"}, 'link="none"'),
        ({"table": lambda u: u.assign(unit=1), "id": "unit"}, 'link="cells"'),
        ({"id": "unit", "link": "rest"}, 'link="id"'),
        ({"table": lambda u: u.drop(columns="psu"), "cluster": "psu"}, "cluster_size=100"),
        ({"weighted": True}, "weights=..."),
        ({"transform": bk.BoxCox(-1)}, "bk.BoxCox(bounds=(0, 2))"),
        ({"benchmark_by": "region"}, 'benchmark="direct"'),
        ({"indicators": bk.gini("food"), "max_units": 10}, "max_units=7.9e+03"),
    ],
)
@expect.boundary
@expect.contradicted_estimates
@expect.spike_of_zeros
def test_remedies_for_options(units, fault, remedy):
    assert remedy in said_by(lambda: analyse(units, **fault))
    remedy = remedy.replace("shift=...", "shift=1").replace("weights=...", "weights='weight'")
    remedy = eval(f"dict({'transform=' * remedy.startswith('bk.')}{remedy})")
    with strictly():
        assert analyse(units, **fault | remedy).table["estimate"].notna().all()


def test_whole_calls_in_messages_run(units):
    estimates = analyse(units)
    fit = estimates.fit
    names = {"bk": bk, "math": math, "scale": 1, "fit": fit, "model": fit.model}
    names |= {"population": bk.Population(units), "estimates": estimates, "table": units}
    text = "\n".join(messages())
    for call in [
        "bk.compare(fit.predict(population), bk.direct(model))",
        "bk.Priors(sigma_u=bk.HalfT(scale, df=math.inf))",
        "bk.fit_reml(model, correlated=False)",
        "bk.Population(table, cluster_size=100)",
        'bk.Method("ebp", bootstrap=0)',
        "bk.BoxCox(0.5)",
        "bk.validate(fit)",
        "estimates.check()",
    ]:
        assert call in text and eval(call, names) is not None


def test_too_few_replicates_for_an_interval(units):
    assert "at least 39 replicates" in said_by(lambda: analyse(units, bootstrap=38, level=0.95))
    with strictly():
        estimates = analyse(units, bootstrap=19, level=0.9)
        analyse(units, bootstrap=5)
    assert "at least 39" in said_by(lambda: estimates.ranks("mean_food"))
    assert "at least 39 draws" in said_by(lambda: analyse(units, level=0.95, algorithm="simulate"))


def test_a_level_in_two_spellings_is_named(units):
    change = {"kind": lambda s: s["kind"].mask(s["unit"] == s["unit"][s["kind"] == "b"].min(), "B")}
    assert "both 'B' and 'b'" in said_by(lambda: analyse(units, change))
    with (
        pytest.warns(bk.DataWarning),
        pytest.raises(bk.InputError, match=r"both 'B' and 'b'.*'B' in 1 row"),
    ):
        analyse(units, change, synthetic.cells, count="N")


def test_a_survey_that_is_too_large_is_refused_before_it_is_coded(units, monkeypatch):
    survey, coded = units.sample(9000, replace=True, random_state=1), []
    sound = formulaic.ModelSpec.get_model_matrix
    monkeypatch.setattr(
        formulaic.ModelSpec,
        "get_model_matrix",
        lambda self, data, **x: coded.append(len(data)) or sound(self, data, **x),
    )
    monkeypatch.setattr(limits, "SURVEY_ENTRIES", 100_000)
    with pytest.raises(bk.InputError, match="108,000 rows x terms"):
        synthetic.model(survey, "food ~ kind * C(size)")
    assert 0 < max(coded) < 2100


def test_the_baseline_speaks_of_a_variance_that_is_zero(survey):
    centred = np.log(survey["other"]) - np.log(survey["other"]).groupby(survey["area"]).transform(
        "mean"
    )
    model = synthetic.model(survey.assign(other=np.exp(centred)), ["food ~ size", "other ~ 1"])
    with pytest.warns(bk.BoundaryWarning, match="the domain variance is zero for 'other'"):
        bk.fit_univariate(model)
