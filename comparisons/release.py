"""Can the figures that an agency would publish be trusted: their errors, benchmarks and ranks?

Design. Simple random samples are drawn from each domain of Vietnam and of Pakistan. Others come
from synthetic populations that follow the model fitted to Vietnam, so there the model is true. The
two parts are:

    conditional  In 200 samples, the domains are put in quarters by their estimates. The paper's
                 MSE and the conditional MSE are compared with the true MSE in each quarter.
    features     In 100 samples, or 50 for Bayes, it finds the bias and coverage of benchmarked
                 estimates, subgroups, varying poverty lines, differences and ranks.

    python comparisons/release.py --jobs 2

Pakistan is left out unless BNERKIT_REFERENCE names a folder that holds pakistan.csv.
"""

import warnings

import numpy as np
import pandas as pd
from _common import parse_arguments, save
from _designs import pakistan, vietnam
from joblib import Parallel, delayed

import bnerkit as bk

RESPONSES = ["food", "nonfood"]
BOOTSTRAP = 99


class Case:
    """A population, from each of whose domains a simple random sample is drawn.

    The column ``region`` groups the domains into zones. ``domain_step=10`` keeps every tenth
    domain. With ``synthetic=True``, each draw has new responses from the model that fits the data.
    """

    def __init__(self, frame, region, sample_size, domain_step=1, synthetic=False):
        data = frame.data.rename(columns={frame.small_domain: "area"})
        kept_areas = data["area"].unique()[::domain_step]
        data = data[data["area"].isin(kept_areas)].copy()
        data["unit"] = np.arange(len(data))
        data["zone"] = data.groupby("area")[region].transform("first")
        data["household"] = np.where(data["hhsize"] > data["hhsize"].median(), "large", "small")
        data["line"] = data.groupby("zone")["nonfood"].transform("quantile", 0.3)

        self.data = data
        self.formulas = frame.formulas()
        self.sample_size = sample_size
        self.indicators = [
            "mean_nonfood",
            "mean_of_ratios",
            "ratio_of_means",
            "mean_food",
            bk.head_count("nonfood", data["nonfood"].quantile(0.2)),
        ]
        self.true_fit = None
        if synthetic:
            self.true_fit = bk.fit_reml(bk.Model(self.formulas, data, domain="area"))

    def draw_population(self, rng):
        """Return every unit of the population, with its responses."""
        units = self.data.copy()
        if self.true_fit is None:
            return units
        area_index, areas = pd.factorize(units["area"])
        random_effects = rng.multivariate_normal([0, 0], self.true_fit.cov_u, len(areas))
        errors = rng.multivariate_normal([0, 0], self.true_fit.cov_e, len(units))
        random_part = random_effects[area_index] + errors
        units[RESPONSES] = np.exp(self.true_fit.fitted("marginal") + random_part)
        return units

    def draw_model(self, units, rng):
        """Draw a survey from the population's units, and return its model."""
        shuffled = units.sample(frac=1, random_state=rng)
        survey = shuffled.groupby("area").head(self.sample_size)
        weight_by_area = units["area"].value_counts() / survey["area"].value_counts()
        survey = survey.assign(weight=survey["area"].map(weight_by_area))
        return bk.Model(self.formulas, survey, domain="area", weights="weight")


def census_of(units):
    """Return the population as a user would have it: without its responses."""
    return bk.Population(units.drop(columns=RESPONSES), id="unit")


def beside_truth(estimates, units, indicators, areas="area"):
    """Return the estimates' table, with the columns ``truth``, ``error`` and ``covered``."""
    truth = bk.true_values(units, RESPONSES, domain=areas, indicators=indicators)
    return bk.compare(estimates, truth=truth).table


def mses_by_quarter(case, seed, replicate):
    """Return one sample's mean squared error, and both estimated MSEs, in each quarter of domains.

    Means grow with the quarter, so their errors are taken relative to their estimates.
    """
    warnings.simplefilter("ignore", bk.BnerWarning)
    rng = np.random.default_rng((seed, replicate))
    units = case.draw_population(rng)
    fit = bk.fit_reml(case.draw_model(units, rng))
    census = census_of(units)
    options = {"indicators": case.indicators, "bootstrap": BOOTSTRAP, "rng": replicate}
    conditional = fit.predict(census, mse="conditional", **options)
    papers = fit.predict(census, level=None, **options)

    table = beside_truth(conditional, units, case.indicators)
    percentile = table.groupby("indicator")["estimate"].rank(pct=True)
    quarter = np.ceil(4 * percentile).astype(int).rename("quarter")
    is_mean = table["indicator"].isin(["mean_food", "mean_nonfood"])
    scale = table["estimate"].where(is_mean, 1)
    squares = pd.DataFrame(
        {
            "true_mse": (table["error"] / scale) ** 2,
            "conditional_mse": (table["rmse"] / scale) ** 2,
            "papers_mse": (papers.table["rmse"] / scale) ** 2,
        }
    )
    return squares.groupby([table["indicator"], quarter]).mean()


def conditional_table(name, samples):
    """Average `mses_by_quarter` over the samples, and divide each root MSE by the true one."""
    by_quarter = pd.concat(samples).groupby(["indicator", "quarter"])
    mean = by_quarter.mean()
    true_rmse = np.sqrt(mean["true_mse"])
    relative_mcse_of_mse = by_quarter["true_mse"].std() / mean["true_mse"] / np.sqrt(len(samples))
    table = pd.DataFrame(
        {
            "case": name,
            "real": true_rmse,
            "conditional_ratio": np.sqrt(mean["conditional_mse"]) / true_rmse,
            "papers_ratio": np.sqrt(mean["papers_mse"]) / true_rmse,
            "ratio_mcse": relative_mcse_of_mse / 2,  # a root has half the relative error
        }
    )
    return table.reset_index()


def feature_options(case, units):
    """Return the options of ``predict`` that switch on each feature."""
    one_domain = units.assign(all="all")
    national = bk.true_values(one_domain, RESPONSES, domain="all", indicators=case.indicators)
    known_targets = national.set_index("indicator")["value"].drop("ratio_of_means").to_dict()
    varying_lines = [
        bk.head_count("nonfood", bk.Relative(0.6), name="relative"),
        bk.head_count("nonfood", "line", name="regional"),
    ]
    usual = {"indicators": case.indicators}
    return {
        "none": usual,
        "benchmark, given": usual | {"benchmark": known_targets},
        "benchmark, direct": usual | {"benchmark": "direct"},
        "benchmark, direct by region": usual | {"benchmark": "direct", "benchmark_by": "zone"},
        "subgroups": usual | {"groups": ["area", "household"]},
        "lines": {"indicators": varying_lines},
    }


def judge_differences(estimates, table):
    """Return the difference between each domain and the one before it, beside its true value.

    A difference may be near zero, so ``truth``, by which the bias is scaled, is the mean level.
    """
    tables = []
    for indicator, rows in table.groupby("indicator"):
        domains = list(rows["domain"])
        true_values = rows["truth"].to_numpy()
        true_differences = np.diff(true_values)
        differences = estimates.difference(indicator, domains[1:], domains[:-1])
        lower = differences["lower"]
        upper = differences["upper"]
        judged = differences.assign(
            indicator=indicator,
            truth=true_values.mean(),
            error=differences["estimate"] - true_differences,
            covered=(lower <= true_differences) & (true_differences <= upper),
        )
        tables.append(judged)
    return pd.concat(tables, ignore_index=True)


def judge_ranks(estimates, table):
    """Return each domain's estimated rank, beside its true one."""
    tables = []
    for indicator, rows in table.groupby("indicator"):
        true_ranks = rows["truth"].rank().to_numpy()
        ranks = estimates.ranks(indicator)
        judged = ranks.assign(
            indicator=indicator,
            truth=true_ranks,
            error=ranks["mean"] - true_ranks,
            covered=(ranks["lower"] <= true_ranks) & (true_ranks <= ranks["upper"]),
        )
        tables.append(judged)
    return pd.concat(tables, ignore_index=True)


def errors_by_feature(case, seed, replicate, engine):
    """Return one sample's errors and coverage, averaged over the areas, for each feature."""
    warnings.simplefilter("ignore", bk.BnerWarning)
    rng = np.random.default_rng((seed, replicate))
    units = case.draw_population(rng)
    model = case.draw_model(units, rng)
    census = census_of(units)
    if engine == "bayes":
        fit = bk.fit_bayes(model, draws=250, rng=replicate)
        bootstrap = 0
    else:
        fit = bk.fit_reml(model)
        bootstrap = BOOTSTRAP

    tables = {}
    for feature, options in feature_options(case, units).items():
        estimates = fit.predict(
            census, mse="conditional", bootstrap=bootstrap, rng=replicate, **options
        )
        areas = options.get("groups", "area")
        tables[feature] = beside_truth(estimates, units, options["indicators"], areas)
        if feature == "none":
            tables["differences"] = judge_differences(estimates, tables[feature])
            tables["ranks"] = judge_ranks(estimates, tables[feature])

    table = pd.concat(tables, names=["feature"]).reset_index()
    table["true_mse"] = table["error"] ** 2
    table["estimated_mse"] = table["rmse"] ** 2
    table["covered"] = table["covered"].astype(float)
    columns = ["truth", "error", "true_mse", "estimated_mse", "covered"]
    return table.groupby(["feature", "indicator"], sort=False)[columns].mean()


def features_table(name, engine, samples):
    """Average `errors_by_feature` over the samples. Bias and coverage are in percent."""
    by_feature = pd.concat(samples).groupby(["feature", "indicator"], sort=False)
    mean = by_feature.mean()
    table = pd.DataFrame(
        {
            "case": name,
            "engine": engine,
            "bias": 100 * mean["error"] / mean["truth"],
            "root_mse": np.sqrt(mean["true_mse"]),
            "claimed_ratio": np.sqrt(mean["estimated_mse"] / mean["true_mse"]),
            "coverage": 100 * mean["covered"],
            "coverage_mcse": 100 * by_feature["covered"].sem(),
        }
    )
    return table.reset_index()


def run_samples(job, case, replicates, args, **options):
    """Call ``job(case, seed, replicate)`` for each sample, and return the list of its results."""
    count = 2 if args.quick else replicates
    tasks = [delayed(job)(case, args.seed, replicate, **options) for replicate in range(count)]
    return Parallel(n_jobs=args.jobs)(tasks)


def choose_cases(quick):
    """Return the cases to run, by name."""
    frame = vietnam()
    real_vietnam = Case(frame, "urban", sample_size=5)
    if quick:
        return {"Vietnam": real_vietnam}
    cases = {
        "model, 194 domains": Case(frame, "urban", sample_size=5, synthetic=True),
        "model, 20 domains": Case(frame, "urban", sample_size=5, domain_step=10, synthetic=True),
        "Vietnam": real_vietnam,
    }
    frame = pakistan()
    if frame is not None:
        cases["Pakistan"] = Case(frame, "province", sample_size=24)
    return cases


def add_options(parser):
    """Add this script's own command-line options."""
    parser.add_argument("--only", choices=["conditional", "features"], help="the part to run")


def main():
    """Run the chosen parts, and save a table for each."""
    args = parse_arguments(__doc__, add_options)
    cases = choose_cases(args.quick)

    if args.only in (None, "conditional"):
        tables = []
        for name, case in cases.items():
            samples = run_samples(mses_by_quarter, case, 200, args)
            tables.append(conditional_table(name, samples))
        save("release_conditional", pd.concat(tables), args)

    if args.only in (None, "features"):
        cases.pop("model, 20 domains", None)
        tables = []
        for name, case in cases.items():
            for engine, replicates in {"ebp": 100, "bayes": 50}.items():
                samples = run_samples(errors_by_feature, case, replicates, args, engine=engine)
                tables.append(features_table(name, engine, samples))
        save("release_features", pd.concat(tables), args)


if __name__ == "__main__":
    main()
