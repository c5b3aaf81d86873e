"""Conditional errors, benchmarks, subgroups, poverty lines, differences and ranks.

Pakistan is left out unless BNERKIT_REFERENCE names a folder that holds pakistan.csv.
"""

import warnings

import numpy as np
import pandas as pd
from _common import arguments, save
from _designs import pakistan, vietnam
from joblib import Parallel, delayed

import bnerkit as bk

RESPONSES = ["food", "nonfood"]
STANDARD = ["mean_nonfood", "mean_of_ratios", "ratio_of_means"]


class Case:
    """Simple random samples by domain, from a real population or from the model fitted to it."""

    def __init__(self, frame, region, units, every=1, real=True):
        data = frame.data.rename(columns={frame.small: "area"})
        data = data[data["area"].isin(data["area"].unique()[::every])]
        data = data.assign(
            unit=np.arange(len(data)), zone=data.groupby("area")[region].transform("first")
        )
        self.data = data.assign(
            household=np.where(data["hhsize"] > data["hhsize"].median(), "large", "small")
        )
        self.data["line"] = data.groupby("zone")["nonfood"].transform("quantile", 0.3)
        self.formulas, self.units = [f"{name} ~ {frame.terms}" for name in RESPONSES], units
        self.fit = None if real else bk.fit_reml(bk.Model(self.formulas, data, domain="area"))
        self.indicators = [
            *STANDARD,
            "mean_food",
            bk.head_count("nonfood", data["nonfood"].quantile(0.2)),
        ]

    def draw(self, rng):
        data = self.data.copy()
        if self.fit is not None:
            area, noise = pd.factorize(data["area"])[0], rng.multivariate_normal
            y = noise([0, 0], self.fit.cov_u, area.max() + 1)[area] + noise(
                [0, 0], self.fit.cov_e, len(data)
            )
            data[RESPONSES] = np.exp(self.fit.fitted("marginal") + y)
        survey = data.sample(frac=1, random_state=rng).groupby("area").head(self.units)
        weight = data["area"].value_counts() / survey["area"].value_counts()
        model = bk.Model(
            self.formulas,
            survey.assign(weight=survey["area"].map(weight)),
            domain="area",
            weights="weight",
        )
        return model, bk.Population(data.drop(columns=RESPONSES), id="unit"), data


def truth_of(data, domain, indicators):
    return bk.true_values(data, RESPONSES, domain=domain, indicators=indicators)


def against(estimates, truth):
    return bk.compare(estimates, truth=truth).table


def by_level(case, seed, bootstrap):
    """Sum squared errors, claimed and real, in each quarter of the domains by their estimates."""
    warnings.simplefilter("ignore", bk.BnerWarning)
    model, population, data = case.draw(np.random.default_rng(seed))
    fit, asked = (
        bk.fit_reml(model),
        {"indicators": case.indicators, "bootstrap": bootstrap, "rng": seed[-1]},
    )
    table = against(
        fit.predict(population, mse="conditional", **asked), truth_of(data, "area", case.indicators)
    )
    table["papers"] = fit.predict(population, level=None, **asked).table["rmse"]
    table["quarter"] = np.ceil(4 * table.groupby("indicator")["estimate"].rank(pct=True)).astype(
        int
    )
    unit = table["estimate"].where(table["indicator"].isin(["mean_food", "mean_nonfood"]), 1)
    squares = table[["error", "rmse", "papers"]].div(unit, axis=0) ** 2
    return squares.groupby([table["indicator"], table["quarter"]]).mean()


def conditional(case, runs):
    squares = pd.concat(runs).groupby(["indicator", "quarter"])
    real, (mean, count) = np.sqrt(squares["error"].mean()), (squares.mean(), len(runs))
    return pd.DataFrame(
        {
            "case": case,
            "real": real,
            "conditional_ratio": np.sqrt(mean["rmse"]) / real,
            "papers_ratio": np.sqrt(mean["papers"]) / real,
            "ratio_mcse": squares["error"].std() / mean["error"] / 2 / np.sqrt(count),
        }
    ).reset_index()


def features(case, seed, bootstrap):
    """Return the bias, squared error and coverage of each feature, in one sample."""
    warnings.simplefilter("ignore", bk.BnerWarning)
    model, population, data = case.draw(np.random.default_rng(seed))
    fit = bk.fit_reml(model) if bootstrap else bk.fit_bayes(model, draws=250, rng=seed[-1])
    lines = [
        bk.head_count("nonfood", line, name=name)
        for name, line in [("relative", bk.Relative(0.6)), ("regional", "line")]
    ]
    usual, whole = case.indicators, truth_of(data.assign(all="all"), "all", case.indicators)
    known = whole.set_index("indicator")["value"].drop("ratio_of_means").to_dict()
    asked = {
        "none": ("area", {"indicators": usual}),
        "benchmark, given": ("area", {"indicators": usual, "benchmark": known}),
        "benchmark, direct": ("area", {"indicators": usual, "benchmark": "direct"}),
        "benchmark, direct by region": (
            "area",
            {"indicators": usual, "benchmark": "direct", "benchmark_by": "zone"},
        ),
        "subgroups": (
            ["area", "household"],
            {"indicators": usual, "groups": ["area", "household"]},
        ),
        "lines": ("area", {"indicators": lines}),
    }
    tables = {}
    for name, (domain, options) in asked.items():
        found = fit.predict(
            population, mse="conditional", bootstrap=bootstrap, rng=seed[-1], **options
        )
        tables[name] = against(found, truth_of(data, domain, options["indicators"]))
        if name == "none":
            tables |= comparisons(found, tables[name])
    table = pd.concat(tables, names=["feature"]).reset_index()
    table = table.assign(
        square=table["error"] ** 2,
        claimed=table["rmse"] ** 2,
        covered=table["covered"].astype(float),
    )
    return table.groupby(["feature", "indicator"], sort=False)[
        ["truth", "error", "square", "claimed", "covered"]
    ].mean()


def comparisons(estimates, table):
    """Judge the differences of neighbouring domains, and the ranks."""
    differences, ranks = [], []
    for name, rows in table.groupby("indicator"):
        truth, labels = rows["truth"].to_numpy(), list(rows["domain"])
        own = estimates.difference(name, labels[1:], labels[:-1])
        error = own["estimate"] - np.diff(truth)
        covered = (own["lower"] <= np.diff(truth)) & (np.diff(truth) <= own["upper"])
        differences.append(
            own.assign(indicator=name, truth=truth.mean(), error=error, covered=covered)
        )
        own, rank = estimates.ranks(name), pd.Series(truth).rank().to_numpy()
        covered = (own["lower"] <= rank) & (rank <= own["upper"])
        ranks.append(
            own.assign(indicator=name, truth=rank, error=own["mean"] - rank, covered=covered)
        )
    return {
        "differences": pd.concat(differences, ignore_index=True),
        "ranks": pd.concat(ranks, ignore_index=True),
    }


def judged(case, engine, runs):
    cells = pd.concat(runs).groupby(["feature", "indicator"], sort=False)
    mean = cells.mean()
    return pd.DataFrame(
        {
            "case": case,
            "engine": engine,
            "bias": 100 * mean["error"] / mean["truth"],
            "root_mse": np.sqrt(mean["square"]),
            "claimed_ratio": np.sqrt(mean["claimed"] / mean["square"]),
            "coverage": 100 * mean["covered"],
            "coverage_mcse": 100 * cells["covered"].sem(),
        }
    ).reset_index()


def parts_option(parser):
    parser.add_argument("--only", choices=["conditional", "features"], help="the part to run")


if __name__ == "__main__":
    args = arguments(__doc__, parts_option)
    cases = {
        "model, 194 domains": Case(vietnam(), "urban", 5, real=False),
        "model, 20 domains": Case(vietnam(), "urban", 5, every=10, real=False),
        "Vietnam": Case(vietnam(), "urban", 5),
    }
    if (frame := pakistan()) and not args.quick:
        cases["Pakistan"] = Case(frame, "province", 24)
    cases = {"Vietnam": cases["Vietnam"]} if args.quick else cases

    def run(work, case, replicates, bootstrap):
        tasks = range(2 if args.quick else replicates)
        return Parallel(args.jobs)(delayed(work)(case, (args.seed, r), bootstrap) for r in tasks)

    if args.only != "features":
        tables = [conditional(name, run(by_level, case, 200, 99)) for name, case in cases.items()]
        save("release_conditional", pd.concat(tables), args)
    if args.only != "conditional":
        cases.pop("model, 20 domains", None)
        tables = [
            judged(name, engine, run(features, case, replicates, bootstrap))
            for name, case in cases.items()
            for engine, replicates, bootstrap in [("ebp", 100, 99), ("bayes", 50, 0)]
        ]
        save("release_features", pd.concat(tables), args)
