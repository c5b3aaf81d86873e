"""How far do the default algorithm's shortcuts move the figures, against simulating every unit?

Design. Each case fits one model to a synthetic survey, and predicts twice with the same seed: by
the default algorithm, and by `algorithm="simulate"`. The two bootstraps thus share their surveys
and random effects. The census has 19 covariates and no two rows alike, and one of its domains has
no sample. Its size decides which shortcut is tried: integration, subsamples, or the bootstrap's
route for small areas. The table gives the gaps in the estimates and in their rmse, each beside its
Monte Carlo standard error (MCSE).

    python comparisons/accuracy.py --jobs 2
    python comparisons/accuracy.py --only subsamples
"""

import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import _censuses
import numpy as np
import pandas as pd
from _common import parse_arguments, replace_rows
from scipy.special import expit
from scipy.stats import kurtosis

import bnerkit as bk

SURVEY_DOMAINS = 30
SURVEY_CLUSTERS = 8  # in each domain
CENSUS_CLUSTER_SIZE = 50


class CensusSize(NamedTuple):
    """The size of a census."""

    rows: int
    domains: int


INTEGRATED = CensusSize(rows=30_000, domains=2)
SUBSAMPLED = CensusSize(rows=100_000, domains=2)
SMALL_AREAS = CensusSize(rows=1800, domains=30)


@dataclass(frozen=True)
class Case:
    """A model, the sizes of its survey and census, and the kinds of uncertainty to compare."""

    model_options: dict
    survey_rows: int = 3000
    census: CensusSize = INTEGRATED
    uncertainties: tuple[str, ...] = ("plug-in",)
    predict_options: dict = field(default_factory=dict)


BOX_COX = {"transform": bk.BoxCox(0.1)}
PERSONS = {"unit_weights": "people"}
EVERY_KIND = ("plug-in", "bootstrap", "posterior")
BOOTSTRAP = ("bootstrap",)
CASES = {
    "log": Case({}),
    "Box-Cox, persons, both domains": Case(BOX_COX, predict_options=PERSONS | {"groups": "all"}),
    "small survey, log": Case({}, survey_rows=240, uncertainties=EVERY_KIND),
    "small survey, Box-Cox": Case(BOX_COX, survey_rows=240, uncertainties=EVERY_KIND),
    "scales": Case(BOX_COX | {"variance": "domain"}),
    "residuals": Case({"errors": "empirical"}),
    "zeros": Case(BOX_COX | {"zeros": True}),
    "missing halves": Case({"missing": "keep"}),
    "clusters of 50": Case({"cluster": "psu"}),
    "subsamples, log": Case({}, census=SUBSAMPLED, uncertainties=EVERY_KIND),
    "subsamples, zeros, persons": Case(
        BOX_COX | {"zeros": True}, census=SUBSAMPLED, predict_options=PERSONS
    ),
    "subsamples, clusters of 50": Case({"cluster": "psu"}, census=SUBSAMPLED),
    "subsamples, a PyMC model": Case(
        {}, survey_rows=12_000, census=SUBSAMPLED, uncertainties=("any model",)
    ),
    "small areas, Box-Cox": Case(
        BOX_COX, survey_rows=240, census=SMALL_AREAS, uncertainties=BOOTSTRAP
    ),
    "small areas, residuals": Case(
        {"errors": "empirical"}, survey_rows=240, census=SMALL_AREAS, uncertainties=BOOTSTRAP
    ),
    "small areas, zeros": Case(
        {"zeros": True}, survey_rows=600, census=SMALL_AREAS, uncertainties=BOOTSTRAP
    ),
}
QUICK_CASES = ["small survey, log", "subsamples, clusters of 50"]


def with_poverty_line(table):
    """Add each household's own poverty line, which rises with its size."""
    return table.assign(line=3 + 2 * table["people"])


def survey_for(case, rng):
    """Return a survey with the features that the case's model allows for."""
    rows = case.survey_rows
    options = case.model_options
    responses = ["food", "nonfood"]
    survey = _censuses.draw_survey(rows, SURVEY_DOMAINS)
    survey["psu"] = rng.integers(SURVEY_CLUSTERS, size=rows)
    survey["people"] = rng.integers(1, 6, rows)
    area = survey["area"]

    if "cluster" in options:
        cluster_factors = rng.lognormal(0, 0.2, (SURVEY_DOMAINS, SURVEY_CLUSTERS, 2))
        survey[responses] *= cluster_factors[area, survey["psu"]]
    if "variance" in options or "errors" in options:
        domain_sd = rng.uniform(0, 0.5, SURVEY_DOMAINS)
        skewed_errors = rng.gamma(4, 0.5, rows) - 2  # with mean 0 and variance 1
        survey[responses] *= np.exp(domain_sd[area] * skewed_errors)[:, None]
    if "zeros" in options:
        domain_intercepts = rng.normal(1, 0.5, SURVEY_DOMAINS)
        log_odds_of_zero = survey["x0"] - np.log(survey["nonfood"]) + domain_intercepts[area]
        is_zero = rng.random(rows) <= expit(log_odds_of_zero)
        survey["food"] = survey["food"].mask(is_zero, 0.0)
    if "missing" in options:
        is_missing = rng.random(rows) < 0.3
        survey["food"] = survey["food"].mask(is_missing)
    return with_poverty_line(survey)


def census_for(case, rng):
    """Return the case's census. Its domain 1 is renamed, so that it has no sample."""
    rows = case.census.rows
    census = _censuses.draw_covariates(rows, case.census.domains, rng)
    census = census.sort_values(["area", "b0"])
    census["area"] = census["area"].replace(1, 99)
    census["psu"] = np.arange(rows) // CENSUS_CLUSTER_SIZE
    census["people"] = rng.integers(1, 6, rows)
    return with_poverty_line(census)


def integrable_indicators(survey):
    """Return indicators of every kind that the default algorithm can integrate."""
    line = survey["nonfood"].quantile(0.3)
    median_share = survey.eval("food / (food + nonfood)").median()
    return [
        "mean_food",
        "mean_of_ratios",
        "ratio_of_means",
        bk.ratio_above(median_share),
        bk.head_count("nonfood", line),
        bk.poverty_gap("nonfood", line),
        bk.squared_poverty_gap("nonfood", line),
        bk.quantile("food", 0.75),
        bk.gini("food"),
        bk.theil("food"),
    ]


def indicators_of_total_spending(survey):
    """Return indicators of the sum of both responses, which cannot be integrated."""
    per_head = bk.Total(per="people")
    line = survey.eval("(food + nonfood) / people").quantile(0.3)

    def food_if_poor(food, other, people):
        is_poor = food + other < line * people
        return np.where(is_poor, food, 0.0)

    def total_if_poor(food, other, people):
        is_poor = food + other < line * people
        return np.where(is_poor, food + other, 0.0)

    food_share_of_poor = bk.Ratio(
        "share_of_poor",
        bk.Additive("amount", food_if_poor, columns="people"),
        bk.Additive("amount", total_if_poor, columns="people"),
    )
    return [
        bk.mean(per_head),
        bk.head_count(per_head, line),
        bk.poverty_gap(bk.Total(), "line"),
        food_share_of_poor,
        bk.quantile(per_head, 0.5),
        bk.gini(per_head),
    ]


def indicators_for(case, survey):
    """Return the indicators that exercise the case's shortcut."""
    if case.census == SUBSAMPLED:
        return indicators_of_total_spending(survey)
    indicators = integrable_indicators(survey)
    if case.census != SMALL_AREAS:  # whose poorest fifth may have all but nothing
        indicators.append(bk.quintile_share_ratio("nonfood"))
    return indicators


def fit_for(uncertainty, model, args):
    """Return the fit that gives this kind of uncertainty."""
    draws = 50 if args.quick else 2000
    if uncertainty == "any model":
        build = _censuses.normal_model
        return bk.fit_pymc(model, build, draws=2 * draws, tune=300, chains=1, rng=args.seed)
    if uncertainty == "posterior":
        return bk.fit_bayes(model, draws=draws, rng=args.seed)
    return bk.fit_reml(model)


def effort_for(uncertainty, case, args):
    """Return the numbers of bootstrap replicates and of draws, as options of ``predict``."""
    if uncertainty != "bootstrap":
        return {"bootstrap": 0, "draws": 20 if args.quick else 10_000}
    if args.quick:
        return {"bootstrap": 3, "draws": 20}
    return {"bootstrap": 200, "draws": 200 if case.census == SMALL_AREAS else 100}


def uncertainty_of(estimates):
    """Return the kind of uncertainty that a table of estimates reports."""
    return estimates.table["uncertainty"].iloc[0]


def stacked_errors(estimates):
    """Return the errors of the replicates or the posterior draws, (draws, areas, indicators)."""
    indicators = estimates.wide().columns
    return np.stack([estimates.errors(name) for name in indicators], axis=-1)


def estimate_gaps(default, simulated, draws):
    """Return the gaps between the estimates, in units of the rmse, and their MCSE."""
    difference = default.wide() - simulated.wide()
    gaps = difference.to_numpy() / simulated.wide("rmse").to_numpy()
    uncertainty = uncertainty_of(simulated)
    if uncertainty == "plug-in":
        return gaps, 1 / np.sqrt(draws)
    if uncertainty == "posterior":
        # Both estimates are means of so many draws.
        return gaps, np.sqrt(2 / len(stacked_errors(simulated)))
    # A bootstrap is run to judge only its rmse.
    return np.full_like(gaps, np.nan), np.nan


def rmse_gaps(default, simulated, draws):
    """Return the relative gaps between the two rmse, and their MCSE."""
    gaps = default.wide("rmse").to_numpy() / simulated.wide("rmse").to_numpy() - 1
    uncertainty = uncertainty_of(simulated)
    if uncertainty == "plug-in":
        # Its draws are not kept, so the error of their standard deviation is taken as if normal.
        return gaps, 1 / np.sqrt(2 * draws)

    simulated_errors = stacked_errors(simulated)
    count = len(simulated_errors)
    if uncertainty == "posterior":
        # Each standard deviation has a relative variance of (excess kurtosis + 2) / (4 count).
        return gaps, np.sqrt((kurtosis(simulated_errors) + 2) / (2 * count))

    # The two bootstraps share their replicates, so their squared errors are compared in pairs.
    # The relative error of a root is half that of the square.
    default_squares = stacked_errors(default) ** 2
    simulated_squares = simulated_errors**2
    default_relative = default_squares / default_squares.mean(axis=0)
    simulated_relative = simulated_squares / simulated_squares.mean(axis=0)
    paired = default_relative - simulated_relative
    return gaps, paired.std(axis=0) / np.sqrt(count) / 2


def summarise_gaps(name, gaps, mcse):
    """Return four figures on the gaps over all areas and indicators, in percent."""
    beyond_noise = np.maximum(np.abs(gaps) - 3 * mcse, 0)
    return {
        f"{name}_largest": 100 * np.abs(gaps).max(),
        f"{name}_rms": 100 * np.sqrt(np.mean(gaps**2)),
        f"{name}_mcse": 100 * np.sqrt(np.mean(mcse**2)),
        f"{name}_beyond_3_mcse": 100 * beyond_noise.max(),
    }


def run_case(name, folder, args):
    """Return a table with a row for each of the case's kinds of uncertainty."""
    case = CASES[name]
    survey = survey_for(case, np.random.default_rng(args.seed))
    model = bk.Model(_censuses.FORMULAS, survey, domain="area", **case.model_options)
    # A folder is always read in pieces, and so summarised in representative cells.
    census = census_for(case, np.random.default_rng(args.seed))
    census.to_parquet(Path(folder) / "census.parquet")
    shared_options = case.predict_options | {
        "indicators": indicators_for(case, survey),
        "level": None,
        "rng": args.seed,
        "n_jobs": args.jobs,
    }

    rows = []
    for uncertainty in case.uncertainties:
        fit = fit_for(uncertainty, model, args)
        options = shared_options | effort_for(uncertainty, case, args)
        population = bk.Population(folder, link="rest")
        default = fit.predict(population, algorithm="auto", **options)
        simulated = fit.predict(population, algorithm="simulate", **options)

        row = {"case": name, "uncertainty": uncertainty_of(default)}
        row |= summarise_gaps("estimate", *estimate_gaps(default, simulated, options["draws"]))
        row |= summarise_gaps("rmse", *rmse_gaps(default, simulated, options["draws"]))
        rows.append(row)
    return pd.DataFrame(rows)


def add_options(parser):
    """Add this script's own command-line options."""
    parser.add_argument("--only", default="", help="replace the cases whose names begin with this")


def main():
    """Run the chosen cases, and save each one's rows as it ends."""
    args = parse_arguments(__doc__, add_options)
    warnings.simplefilter("ignore", bk.BnerWarning)
    names = QUICK_CASES if args.quick else [name for name in CASES if name.startswith(args.only)]
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            replace_rows("accuracy", run_case(name, folder, args), "case", args)


if __name__ == "__main__":
    main()
