"""Intervals for a coefficient with 8 domains, and the analytic MSE with 30.

Each is tried on synthetic populations, where the model is true, and on a real one.
"""

import warnings

import numpy as np
import pandas as pd
from _common import arguments, save

import bnerkit as bk

METHODS = ("wald", "satterthwaite", "kenward-roger")
COV_U, COV_V, COV_E = ([[x, x / 2], [x / 2, x]] for x in (0.25, 0.15, 1.0))
SLOPE = 0.5


def synthetic_survey(rng, clusters):
    """Return 8 domains of 4 to 18 units. ``z`` is constant within each."""
    domain = np.repeat(np.arange(8), np.arange(4, 20, 2))
    survey = pd.DataFrame({"domain": domain, "z": np.linspace(-1, 1, 8)[domain * 3 % 8]})
    survey["x"], survey["psu"] = rng.normal(size=len(domain)), np.arange(len(domain)) // 2
    y = SLOPE * survey[["z", "z"]].to_numpy() + survey[["x"]].to_numpy()
    for cov, group in [
        (COV_U, domain),
        (COV_E, survey.index),
        *[(COV_V, survey["psu"])] * clusters,
    ]:
        y += rng.multivariate_normal([0, 0], cov, group.max() + 1)[group]
    return survey.assign(a=y[:, 0], b=y[:, 1])


def vietnam():
    """Return the households with their logs, and each commune's mean years of education."""
    data = bk.datasets.vietnam_households().rename(columns={"commune": "domain", "hhsize": "x"})
    z = data.groupby("domain")["educyr"].transform("mean")
    return data.assign(a=np.log(data["food"]), b=np.log(data["nonfood"]), z=z)


def fit(data, responses, cluster=None):
    formulas = [f"{name} ~ x + z" for name in responses]
    return bk.fit_reml(
        bk.Model(formulas, data, domain="domain", cluster=cluster, transform="identity")
    )


def coefficients(rng, replicates):
    households = vietnam()
    communes = households["domain"].unique()

    def real_survey(rng, _):
        drawn = households[households["domain"].isin(rng.choice(communes, 8, replace=False))]
        return drawn.sample(frac=1, random_state=rng).groupby("domain").head(10)

    cases = {
        "Synthetic, one response": (synthetic_survey, "a", None, SLOPE),
        "Synthetic, two responses": (synthetic_survey, "ab", None, SLOPE),
        "Synthetic, one response and clusters": (synthetic_survey, "a", "psu", SLOPE),
        "Vietnam, one response": (real_survey, "a", None, fit(households, "a").beta["a", "z"]),
    }
    for name, (draw, responses, cluster, truth) in cases.items():
        rows = []
        for _ in range(replicates):
            found = fit(draw(rng, bool(cluster)), responses, cluster)
            rows += [found.coefficients(method=x).loc["a", "z"].rename(x) for x in METHODS]
        for method, table in pd.DataFrame(rows).groupby(level=0, sort=False):
            covers, error = (
                table["lower"].le(truth) & table["upper"].ge(truth),
                table["estimate"] - truth,
            )
            yield {
                "case": name,
                "method": method,
                "coverage": 100 * covers.mean(),
                "coverage_mcse": 100 * covers.sem(),
                "median_df": table["df"].median(),
                "bias_over_sd": error.mean() / error.std(),
            }


def analytic(replicates):
    households = vietnam()
    some = households[households["domain"].isin(households["domain"].unique()[:180:6])]
    real = {"domain": "domain", "sample_size": 5, "transform": "identity"}
    scenarios = {
        "Synthetic": bk.ModelScenario(domains=30, sample_size=5, transform="identity"),
        "Vietnam, logs": bk.DesignScenario(["a ~ x + z", "b ~ x + z"], some, **real),
    }
    for name, scenario in scenarios.items():
        means = [f"mean_{x}" for x in scenario.draw(0).model.responses]
        rows = bk.run_study(
            scenario,
            {"analytic": bk.Method("ebp", mse="analytic")},
            replicates=replicates,
            indicators=means,
            rng=args.seed,
            n_jobs=args.jobs,
        ).replicates
        rows["real"], rows["claimed"] = (rows["estimate"] - rows["truth"]) ** 2, rows["rmse"] ** 2
        rows["covers"] = 100 * rows["truth"].between(rows["lower"], rows["upper"])
        for indicator, part in rows.groupby("indicator", observed=True):
            by = part.groupby("replicate")[["real", "claimed", "g1", "covers"]].mean()
            mean = by.mean()
            ratio = mean["claimed"] / mean["real"]
            yield {
                "case": name,
                "indicator": indicator,
                "claimed_over_real": ratio,
                "its_mcse": (by["claimed"] - ratio * by["real"]).sem() / mean["real"],
                "g1_over_real": mean["g1"] / mean["real"],
                "coverage": mean["covers"],
            }


if __name__ == "__main__":
    args = arguments(__doc__)
    warnings.simplefilter("ignore", bk.BnerWarning)
    found = coefficients(np.random.default_rng(args.seed), 3 if args.quick else 1000)
    save("small_samples_coefficients", pd.DataFrame(found), args)
    save("small_samples_mse", pd.DataFrame(analytic(3 if args.quick else 500)), args)
