"""With few domains, do a coefficient's intervals cover, and is the analytic MSE right?

Design. The first part takes 1,000 surveys of 8 domains, and the coefficient of a covariate z that
is constant within each. It compares Wald's, Satterthwaite's and Kenward and Roger's intervals. The
second part takes 500 surveys of 30 domains, and compares the analytic MSE of the domains' means
with their true MSE. Each part uses synthetic data, for which the model is true, and Vietnam.

    python comparisons/small_samples.py --jobs 2
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from _common import parse_arguments, save

import bnerkit as bk

INTERVAL_METHODS = ("wald", "satterthwaite", "kenward-roger")
DOMAINS = 8
TRUE_SLOPE = 0.5  # of z, in the synthetic surveys


class Case(NamedTuple):
    """A source of surveys, the model to fit to them, and the true coefficient of z."""

    draw_survey: Callable[[np.random.Generator], pd.DataFrame]
    responses: list[str]
    cluster: str | None = None
    true_slope: float = TRUE_SLOPE


def correlated_pairs(variance, count, rng):
    """Return ``count`` pairs of normal values with this variance, and a correlation of a half."""
    covariance = [[variance, variance / 2], [variance / 2, variance]]
    return rng.multivariate_normal([0, 0], covariance, count)


def synthetic_survey(rng, cluster_effects=False):
    """Return 8 domains of 4 to 18 units, in clusters of two, with the responses a and b."""
    domain = np.repeat(np.arange(DOMAINS), np.arange(4, 20, 2))
    units = len(domain)
    cluster = np.arange(units) // 2
    # The values of z are shuffled, so that z does not simply rise with a domain's size.
    z = np.linspace(-1, 1, DOMAINS)[domain * 3 % DOMAINS]
    x = rng.normal(size=units)

    fixed_part = TRUE_SLOPE * z + x
    y = fixed_part[:, None] + correlated_pairs(0.25, DOMAINS, rng)[domain]
    y += correlated_pairs(1.0, units, rng)
    if cluster_effects:
        y += correlated_pairs(0.15, cluster.max() + 1, rng)[cluster]
    columns = {"domain": domain, "z": z, "x": x, "psu": cluster, "a": y[:, 0], "b": y[:, 1]}
    return pd.DataFrame(columns)


def vietnam_households():
    """Return Vietnam under the synthetic surveys' names. z is a commune's mean years of school."""
    data = bk.datasets.vietnam_households().rename(columns={"commune": "domain", "hhsize": "x"})
    z = data.groupby("domain")["educyr"].transform("mean")
    return data.assign(a=np.log(data["food"]), b=np.log(data["nonfood"]), z=z)


def real_survey(households, rng):
    """Return a sample of 8 communes, and of 10 households from each."""
    communes = rng.choice(households["domain"].unique(), DOMAINS, replace=False)
    in_communes = households[households["domain"].isin(communes)]
    shuffled = in_communes.sample(frac=1, random_state=rng)
    return shuffled.groupby("domain").head(10)


def fit_survey(survey, responses, cluster=None):
    """Fit the responses on x and z, without a transformation."""
    formulas = [f"{response} ~ x + z" for response in responses]
    model = bk.Model(formulas, survey, domain="domain", cluster=cluster, transform="identity")
    return bk.fit_reml(model)


def judge_intervals(name, case, replicates, rng):
    """Yield a row for each kind of interval, with its coverage over many surveys."""
    intervals = {method: [] for method in INTERVAL_METHODS}
    for _ in range(replicates):
        fit = fit_survey(case.draw_survey(rng), case.responses, case.cluster)
        for method in INTERVAL_METHODS:
            intervals[method].append(fit.coefficients(method=method).loc["a", "z"])

    for method, rows in intervals.items():
        table = pd.DataFrame(rows)
        is_covered = (table["lower"] <= case.true_slope) & (case.true_slope <= table["upper"])
        error = table["estimate"] - case.true_slope
        # Wald's interval uses the normal distribution, and so has no degrees of freedom.
        median_df = np.nan if method == "wald" else table["df"].median()
        yield {
            "case": name,
            "method": method,
            "coverage": 100 * is_covered.mean(),
            "coverage_mcse": 100 * is_covered.sem(),
            "median_df": median_df,
            "bias_over_sd": error.mean() / error.std(),
        }


def coefficient_table(args):
    """Return the first part's table. Vietnam's true slope is that of a fit to all households."""
    households = vietnam_households()
    vietnam_slope = fit_survey(households, ["a"]).beta["a", "z"]
    cases = {
        "Synthetic, one response": Case(synthetic_survey, ["a"]),
        "Synthetic, two responses": Case(synthetic_survey, ["a", "b"]),
        "Synthetic, one response and clusters": Case(
            partial(synthetic_survey, cluster_effects=True), ["a"], cluster="psu"
        ),
        "Vietnam, one response": Case(
            partial(real_survey, households), ["a"], true_slope=vietnam_slope
        ),
    }
    rng = np.random.default_rng(args.seed)
    replicates = 3 if args.quick else 1000
    rows = []
    for name, case in cases.items():
        rows.extend(judge_intervals(name, case, replicates, rng))
    return pd.DataFrame(rows)


def judge_analytic_mse(estimates):
    """Compare the estimated MSE with the true MSE, from a study's rows for one indicator.

    g1 is the analytic MSE's leading term, which takes the parameters as known.
    """
    estimates = estimates.assign(
        true_mse=(estimates["estimate"] - estimates["truth"]) ** 2,
        estimated_mse=estimates["rmse"] ** 2,
        is_covered=estimates["truth"].between(estimates["lower"], estimates["upper"]),
    )
    columns = ["true_mse", "estimated_mse", "g1", "is_covered"]
    by_survey = estimates.groupby("replicate")[columns].mean()
    overall = by_survey.mean()
    ratio = overall["estimated_mse"] / overall["true_mse"]
    # The standard error of a ratio of two means, by linearisation.
    residuals = by_survey["estimated_mse"] - ratio * by_survey["true_mse"]
    return {
        "claimed_over_real": ratio,
        "its_mcse": residuals.sem() / overall["true_mse"],
        "g1_over_real": overall["g1"] / overall["true_mse"],
        "coverage": 100 * overall["is_covered"],
    }


def analytic_mse_table(args):
    """Return the second part's table."""
    households = vietnam_households()
    thirty_communes = households["domain"].unique()[:180:6]
    population = households[households["domain"].isin(thirty_communes)]
    scenarios = {
        "Synthetic": bk.ModelScenario(domains=30, sample_size=5, transform="identity"),
        "Vietnam, logs": bk.DesignScenario(
            ["a ~ x + z", "b ~ x + z"],
            population,
            domain="domain",
            sample_size=5,
            transform="identity",
        ),
    }
    rows = []
    for name, scenario in scenarios.items():
        responses = scenario.draw(0).model.responses
        study = bk.run_study(
            scenario,
            {"analytic": bk.Method("ebp", mse="analytic")},
            replicates=3 if args.quick else 500,
            indicators=[f"mean_{response}" for response in responses],
            rng=args.seed,
            n_jobs=args.jobs,
        )
        for indicator, estimates in study.replicates.groupby("indicator", observed=True):
            rows.append({"case": name, "indicator": indicator, **judge_analytic_mse(estimates)})
    return pd.DataFrame(rows)


def main():
    """Run both parts, and save their tables."""
    args = parse_arguments(__doc__)
    warnings.simplefilter("ignore", bk.BnerWarning)
    save("small_samples_coefficients", coefficient_table(args), args)
    save("small_samples_mse", analytic_mse_table(args), args)


if __name__ == "__main__":
    main()
