"""The timed jobs of the speed scripts. Each runs in a new process, which measures its memory."""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
STARTS = {"import bnerkit": ["-c", "import bnerkit"], "bnerkit --help": ["-m", "bnerkit", "--help"]}


def run(*command, source=HERE.parent):
    # From another folder, so that "python -c" cannot pick up the checkout that it stands in.
    settings = {"env": os.environ | {"PYTHONPATH": str(source.resolve())}, "cwd": HERE}
    command = list(map(str, command))
    return subprocess.run(command, capture_output=True, text=True, check=True, **settings).stdout


def in_new_process(workload, repeats, *sizes, python=sys.executable, **where):
    output = run(python, HERE / "_workloads.py", workload, repeats, *sizes, **where)
    return json.loads(output.splitlines()[-1])


def best_of(repeats, work):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def vietnam(repeats):
    import statsmodels.formula.api as smf

    import bnerkit as bk

    data, right = bk.datasets.vietnam_households(), "hhsize + educyr + farm + urban"
    formulas = [f"food ~ {right}", f"nonfood ~ {right}"]
    ours, fit = best_of(
        5 * repeats, lambda: bk.fit_reml(bk.Model(formulas, data, domain="commune"))
    )
    mixedlm, _ = best_of(
        repeats, lambda: smf.mixedlm(f"np.log(food) ~ {right}", data, groups="commune").fit()
    )
    return {"seconds": ours, "mixedlm": mixedlm, "loglik": fit.loglik}


def spain(repeats, households, bootstrap):
    import bnerkit as bk

    data = bk.datasets.spain(households=households)

    def work():
        return bk.fit_reml(data.model()).predict(data.population, bootstrap=bootstrap, rng=1)

    return {"seconds": best_of(repeats, work)[0]}


def poverty_map(repeats, households, bootstrap, chosen, ratios):
    """Time Spain under Box-Cox, with its power given or ``chosen`` again in each replicate."""
    import bnerkit as bk

    data = bk.datasets.spain(households=households)
    indicators = ["mean_food", bk.head_count("food", 0.25), bk.poverty_gap("food", 0.25)]
    indicators += [bk.quantile("food", 0.5), bk.gini("food")]

    def work():
        transform = bk.BoxCox("auto" if chosen else 0.1)
        design = {"domain": data.domain, "weights": data.weights}
        fit = bk.fit_reml(bk.Model(data.formulas, data.survey, transform=transform, **design))
        asked = ["mean_of_ratios", "ratio_of_means"] if ratios else indicators
        return fit.predict(data.population, indicators=asked, bootstrap=bootstrap, rng=1)

    return {"seconds": best_of(repeats, work)[0]}


def at_both_sizes(households, work):
    """Time work on Spain and on ten times its population, between runs of the yardstick."""
    import bnerkit as bk

    draws, seconds = [population_draw(2, households)["seconds"]], []
    for size in (households, 10 * households):
        seconds.append(best_of(1, partial(work, bk.datasets.spain(households=size)))[0])
        draws.append(population_draw(2, households)["seconds"])
    return {"seconds": seconds[0], "tenfold": seconds[1], "draw": np.mean(draws)}


def poverty_in_total(repeats, households, bootstrap):
    """Time Spain's head count in total spending, and the food share of the poor."""
    import bnerkit as bk

    line = 1.7  # under which three tenths of the households lie
    food = bk.Additive("food", lambda food, other: food * (food + other < line))
    total = bk.Additive("total", lambda food, other: (food + other) * (food + other < line))
    asked = [bk.head_count(bk.Total(), line), bk.Ratio("food_share_of_poor", food, total)]

    def work(data):
        fit = bk.fit_reml(data.model())
        return fit.predict(data.population, indicators=asked, bootstrap=bootstrap, rng=1)

    return at_both_sizes(households, work)


def gini_of_any_model(repeats, households, draws):
    """Time the prediction alone, from a model that is written as a user would."""
    import bnerkit as bk

    model = bk.datasets.spain().model()  # the survey's rows do not depend on the population's size
    fit = bk.fit_pymc(model, normal_model, draws=draws, tune=200, chains=1, rng=1)
    return at_both_sizes(
        households, lambda data: fit.predict(data.population, indicators=bk.gini("food"), rng=1)
    )


def census_file(repeats, path, bootstrap):
    """Time all from the file on. A release that cannot take a path reads the table first."""
    import _censuses

    import bnerkit as bk

    survey = _censuses.survey()

    def work():
        fit = bk.fit_reml(bk.Model(_censuses.FORMULAS, survey, domain="area"))
        try:
            population = bk.Population(path)
        except bk.InputError:
            population = bk.Population(bk.read_table(path))
        return fit.predict(population, bootstrap=bootstrap, rng=1)

    seconds, result = best_of(repeats, work)
    return {"seconds": seconds, "mean": result.wide()["mean_food"].mean()}


def emdi_example(repeats, bootstrap):
    import bnerkit as bk

    folder = Path(os.environ["BNERKIT_REFERENCE"]) / "poverty"
    survey, census = (pd.read_csv(folder / f"eusilcA_{name}.csv") for name in ("smp", "pop"))
    terms = (
        "gender + eqsize + cash + self_empl + unempl_ben + age_ben + surv_ben + sick_ben + dis_ben"
        " + rent + fam_allow + house_allow + cap_inv + tax_adj"
    )
    line = 0.6 * survey["eqIncome"].median()
    indicators = ["mean_eqIncome", bk.gini("eqIncome")]
    indicators += [kind("eqIncome", line) for kind in (bk.head_count, bk.poverty_gap)]
    indicators += [bk.quantile("eqIncome", p) for p in (0.1, 0.25, 0.5, 0.75, 0.9)]

    def work():
        model = bk.Model(f"eqIncome ~ {terms}", survey, domain="district", transform="box-cox")
        return bk.fit_reml(model).predict(
            bk.Population(census), indicators=indicators, bootstrap=bootstrap, rng=1
        )

    return {"seconds": best_of(repeats, work)[0]}


def first_bayes(repeats):
    """Time the process's first call, with the imports that it sets off."""
    import bnerkit as bk

    model = bk.datasets.vietnam().model()
    return {"seconds": best_of(1, lambda: bk.fit_bayes(model, rng=1))[0]}


def simulated(repeats, households):
    """Time a head count, with so few replicates that the first release can run it too."""
    import bnerkit as bk

    data = bk.datasets.spain(households=households)
    fit, options = bk.fit_reml(data.model()), {"indicators": bk.head_count("food", 0.25), "rng": 1}
    return {
        "seconds": best_of(repeats, lambda: fit.predict(data.population, bootstrap=2, **options))[0]
    }


def pakistan_model(frame, **options):
    import bnerkit as bk

    formulas = [f"{name} ~ {frame.terms}" for name in frame.responses]
    sample = frame.data.dropna(subset="weight")
    return lambda: bk.Model(formulas, sample, domain="division", weights="weight", **options)


def two_level_fit(repeats):
    import _designs

    import bnerkit as bk

    model = pakistan_model(_designs.pakistan(), cluster="psu")
    seconds, fit = best_of(5 * repeats, lambda: bk.fit_reml(model()))
    return {"seconds": seconds, "loglik": fit.loglik}


def pakistan(repeats, bootstrap, weighted, clusters):
    import _designs

    import bnerkit as bk

    frame = _designs.pakistan()
    model = pakistan_model(frame, **({"cluster": "psu"} if clusters else {}))

    def work():
        fit = bk.fit_reml(model(), **({"weighted": True} if weighted else {}))
        return fit.predict(bk.Population(frame.data, id="household"), bootstrap=bootstrap, rng=1)

    return {"seconds": best_of(repeats, work)[0]}


def under_options(repeats, bootstrap, case):
    """Time a fit and its bootstrap, with 24 of Pakistan's households from each stratum."""
    import _designs

    import bnerkit as bk

    frame = _designs.pakistan()
    census = frame.data.assign(rest=frame.data.eval("food + nonfood - education"))
    survey = census.groupby(frame.small).sample(frame.units, random_state=1)
    line = float(census["nonfood"].quantile(0.25))
    poverty = ["mean_nonfood", bk.head_count("nonfood", line), bk.gini("nonfood")]
    responses, indicators, options = {
        "poverty": (frame.responses, poverty, {}),
        "box-cox": (frame.responses, None, {"transform": "box-cox"}),
        "residuals": (frame.responses, poverty, {"variance": "domain", "errors": "empirical"}),
        "zeros": (("education", "rest"), None, {"transform": "box-cox", "zeros": True}),
    }[case]

    def work():
        formulas = [f"{name} ~ {frame.terms}" for name in responses]
        fit = bk.fit_reml(bk.Model(formulas, survey, domain=frame.small, **options))
        population = bk.Population(census, id="household")
        return fit.predict(population, indicators=indicators, bootstrap=bootstrap, rng=1)

    return {"seconds": best_of(repeats, work)[0]}


def first_bayes_with_clusters(repeats):
    import _designs

    import bnerkit as bk

    model = pakistan_model(_designs.pakistan(), cluster="psu")()
    return {"seconds": best_of(1, lambda: bk.fit_bayes(model, rng=1))[0]}


def population_draw(repeats, households):
    rng = np.random.default_rng(1)
    return {
        "seconds": best_of(repeats, lambda: np.exp(rng.standard_normal((households, 2))).size)[0]
    }


def synthetic_census(rows, domains=100, sample=5000):
    """Return a survey, and a census in which no two rows are alike."""
    rng = np.random.default_rng(1)
    census = pd.DataFrame(
        {
            "area": np.arange(rows) % domains,  # equal sizes, so that svy-sae compiles only once
            "x": rng.standard_normal(rows),
            "rural": rng.integers(2, size=rows).astype(float),
        }
    )
    survey = census.head(sample)
    y = survey[["x", "rural"]].to_numpy() @ [[0.3, 0.5], [-0.1, -0.3]] + [1.0, 2.0]
    y += rng.multivariate_normal([0, 0], [[0.05, 0.04], [0.04, 0.1]], domains)[survey["area"]]
    y += rng.multivariate_normal([0, 0], [[0.45, 0.14], [0.14, 0.32]], sample)
    return survey.assign(food=np.exp(y[:, 0]), nonfood=np.exp(y[:, 1])), census


def census(repeats, rows, bootstrap):
    import bnerkit as bk

    survey, frame = synthetic_census(rows)

    def work():
        model = bk.Model(["food ~ x + rural", "nonfood ~ x + rural"], survey, domain="area")
        return bk.fit_reml(model).predict(bk.Population(frame), bootstrap=bootstrap, rng=1)

    # Coding the census and the point estimates are charged to the replicates too.
    seconds, results = best_of(1, lambda: [work() for _ in range(repeats)])
    return {"seconds": seconds / repeats / bootstrap, "mean": results[0].wide()["mean_food"].mean()}


def normal_model(units):
    """Build the paper's model for `synthetic_census`, as a user would."""
    import pymc as pm

    import bnerkit as bk

    u = bk.models.effects("u", "domain", 0.5)[:, units.domain]
    food, nonfood = (bk.models.regression(units, x, 1, 2) + u[k] for k, x in enumerate(units.y))
    sigma = pm.HalfNormal("sigma", dims="response")
    first = pm.Normal("food", food, sigma[0], observed=units.y["food"], dims="unit")
    nonfood += pm.Normal("slope") * (first - food)
    pm.Normal("nonfood", nonfood, sigma[1], observed=units.y["nonfood"], dims="unit")


def any_model(repeats, name, rows):
    """Time two fits of one shape, and prediction beside a plain NumPy loop over the same draws."""
    import tracemalloc

    import bnerkit as bk
    from bnerkit.bayes.sampling import samplers

    (survey, frame), draws = synthetic_census(rows, sample=1000), 200
    build = normal_model if name == "normal" else bk.models.flexible
    compiled, compile_model = [], samplers.compile_model
    samplers.compile_model = lambda *given: compiled.append(name) or compile_model(*given)

    def fit(data, draws):
        model = bk.Model(["food ~ x + rural", "nonfood ~ x + rural"], data, domain="area")
        return bk.fit_pymc(model, build, draws=draws, tune=200, chains=1, rng=1)

    def numpy_loop():
        rng, area = np.random.default_rng(1), frame["area"].to_numpy()
        x = np.c_[np.ones(rows), frame[["x", "rural"]]]
        for _ in range(draws):
            beta, u = rng.normal(size=(3, 2)), rng.normal(size=(100, 2))
            np.exp(x @ beta + u[area] + rng.standard_normal((rows, 2)) @ [[0.7, 0.2], [0, 0.5]])

    def peak(fit):
        tracemalloc.start()
        fit.predict(population, rng=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    first, long = best_of(1, lambda: fit(survey.iloc[50:], 4 * draws))
    second, short = best_of(1, lambda: fit(survey, draws))
    population = bk.Population(frame)
    return {
        "seconds": best_of(repeats, lambda: short.predict(population, rng=1))[0],
        "numpy": best_of(repeats, numpy_loop)[0],
        "first": first,
        "second": second,
        "again": len(compiled) - 1,
        "growth": peak(long) / peak(short),
    }


def svy_sae(repeats, rows):
    import polars as pl
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel

    survey, frame = (pl.from_pandas(table) for table in synthetic_census(rows))

    def work():
        return UnitLevel(survey).ebp(
            y="food",
            x=["x", "rural"],
            area="area",
            pop_data=frame,
            transformation="log",
            indicators=[Indicator.MEAN],
            threshold=1.0,  # required, though a mean does not use it
            n_mc=200,
            n_reps=0,  # no bootstrap: this is the work of one replicate
            rstate=1,
        )

    work()  # the first call compiles
    seconds, result = best_of(repeats, work)
    return {"seconds": seconds, "mean": float(np.mean([row.pred for row in result.prediction]))}


def peak_megabytes():
    # Linux's ru_maxrss survives exec, so it can report the parent's peak; VmHWM does not.
    try:
        with open("/proc/self/status") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    except OSError:
        if sys.platform == "win32":
            return float("nan")
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measured = globals()[sys.argv[1]](*(int(x) if x.isdecimal() else x for x in sys.argv[2:]))
    print(json.dumps(measured | {"megabytes": peak_megabytes()}))
