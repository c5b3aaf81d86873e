"""Does `fit_bayes` sample the right posterior, and do its intervals cover under the default priors?

Design. The first part is simulation-based calibration (Talts and others, arXiv:1804.06788). It
draws parameters from a fixed prior, a synthetic population from them, and a survey from that, 400
times. If the posterior is right, the rank of each true value among its draws is uniform. The exit
status is 1 if it is not. The second part holds the parameters fixed, in four scenarios of only 10
domains, and finds the coverage of both ratios over 125 populations.

    python comparisons/calibration.py --jobs 2
"""

import sys
import warnings

import numpy as np
import pandas as pd
from _common import SHORT_CHAINS, parse_arguments, save
from _published import RATIOS
from joblib import Parallel, delayed
from scipy import stats

import bnerkit as bk

LKJ_ETA = 1.5
BETA_PRIOR = bk.Normal(1, 0.5)
SD_PRIOR = bk.HalfT(0.6, 8)
PRIORS = bk.Priors(
    beta=BETA_PRIOR,
    sigma_u=SD_PRIOR,
    sigma_e=SD_PRIOR,
    rho_u=bk.LKJ(LKJ_ETA),
    rho_e=bk.LKJ(LKJ_ETA),
)
THINNING = 5  # ranks are uniform only among draws that are nearly independent
SAMPLE_SIZES = [0, 1, 2, 3, 3, 5, 5, 5, 8, 12]  # of the domains 1 to 10
RANKED_DOMAINS = [1, 2, 6, 10]

COVERAGE_SCENARIOS = {
    "Simulation 1": {},
    "domain sd 5 times the error sd": {"var_u": (2.25, 2.25), "var_e": (0.09, 0.09)},
    "rho_u = 1": {"rho_u": 1.0},
    "small domain variances": {"var_u": (0.013, 0.018), "rho_u": 0.6},
}


def fit_and_predict(replicate, priors, rng):
    """Return the Bayesian fit to a replicate's survey, and its estimates of both ratios."""
    with warnings.catch_warnings():
        # Chains this short pass an R-hat of 1.01 by chance. Every fit is kept.
        warnings.simplefilter("ignore", bk.SamplingWarning)
        fit = bk.fit_bayes(replicate.model, priors=priors, rng=rng, progress=False, **SHORT_CHAINS)
    estimates = fit.predict(replicate.population, indicators=RATIOS, rng=rng, progress=False)
    return fit, estimates


def draw_from_prior(rng):
    """Return parameters from PRIORS, under the names that the posterior gives them."""
    beta = rng.normal(BETA_PRIOR.mean, BETA_PRIOR.sd, (2, 2))
    sigma_u, sigma_e = SD_PRIOR.scale * np.abs(rng.standard_t(SD_PRIOR.df, (2, 2)))
    # For two responses, the LKJ prior is a symmetric beta distribution stretched over (-1, 1).
    rho_u, rho_e = 2 * rng.beta(LKJ_ETA, LKJ_ETA, 2) - 1
    return {"beta": beta, "sigma_u": sigma_u, "sigma_e": sigma_e, "rho_u": rho_u, "rho_e": rho_e}


def scaled_rank(true_value, draws, rng):
    """Return the rank of a value among draws of shape (chains, draws), as a number in (0, 1).

    A uniform number is added to the whole rank, so that the result has a continuous distribution.
    """
    thinned = draws[:, ::THINNING]
    rank = (thinned < true_value).sum()
    return (rank + rng.random()) / (thinned.size + 1)


def parameter_ranks(parameters, posterior, rng):
    """Return the rank of each true parameter among its posterior draws."""
    ranks = {}
    for name in ("beta", "sigma_u", "sigma_e"):
        variable = posterior[name]  # (chains, draws, elements)
        labels = variable[variable.dims[-1]].values
        true_values = parameters[name].ravel()
        for index, label in enumerate(labels):
            draws = variable.values[..., index]
            ranks[f"{name}[{label}]"] = scaled_rank(true_values[index], draws, rng)
    for name in ("rho_u", "rho_e"):
        ranks[name] = scaled_rank(parameters[name], posterior[name].values, rng)
    return ranks


def indicator_ranks(truth, estimates, rng):
    """Return the ranks of the true ratios in a few domains.

    The domains of one data set are dependent, so each is a quantity of its own.
    """
    true_values = truth.set_index(["domain", "indicator"])["value"]
    ranks = {}
    for indicator in RATIOS:
        for domain in RANKED_DOMAINS:
            draws = estimates.draws.sel(domain=domain, indicator=indicator).values
            quantity = f"{indicator}, n = {SAMPLE_SIZES[domain - 1]}"
            ranks[quantity] = scaled_rank(true_values[domain, indicator], draws, rng)
    return ranks


def ranks_in_one_data_set(seed):
    """Draw a data set from the prior, fit it, and return the rank of each true value."""
    rng = np.random.default_rng(seed)
    parameters = draw_from_prior(rng)
    scenario = bk.ModelScenario(
        domains=len(SAMPLE_SIZES),
        sample_size=SAMPLE_SIZES,
        population_size=40,
        beta=parameters["beta"],
        var_u=parameters["sigma_u"] ** 2,
        rho_u=parameters["rho_u"],
        var_e=parameters["sigma_e"] ** 2,
        rho_e=parameters["rho_e"],
    )
    replicate = scenario.draw(rng, RATIOS)
    fit, estimates = fit_and_predict(replicate, PRIORS, rng)
    ranks = parameter_ranks(parameters, fit.idata.posterior, rng)
    return ranks | indicator_ranks(replicate.truth, estimates, rng)


def uniformity_table(parallel, args):
    """Return two tests of uniformity for each quantity's ranks, and their histogram."""
    data_set_count = 30 if args.quick else 400
    seeds = [[args.seed, 0, index] for index in range(data_set_count)]
    all_ranks = pd.DataFrame(parallel(delayed(ranks_in_one_data_set)(seed) for seed in seeds))

    rows = []
    for quantity, ranks in all_ranks.items():
        counts, _ = np.histogram(ranks, bins=10, range=(0, 1))
        rows.append(
            {
                "quantity": quantity,
                "data_sets": len(ranks),
                "p_chi_squared": stats.chisquare(counts).pvalue,
                "p_kolmogorov": stats.kstest(ranks, "uniform").pvalue,
                "tenths": " ".join(map(str, counts)),
            }
        )
    return pd.DataFrame(rows)


def coverage_in_one_data_set(parameters, seed):
    """Return the share of domains whose interval holds each ratio, and whether a chain diverged."""
    rng = np.random.default_rng(seed)
    replicate = bk.ModelScenario(domains=10, **parameters).draw(rng, RATIOS)
    fit, estimates = fit_and_predict(replicate, priors=None, rng=rng)
    table = estimates.table.merge(replicate.truth, on=["domain", "indicator"])
    is_covered = table["value"].between(table["lower"], table["upper"])
    coverage = is_covered.groupby(table["indicator"]).mean()
    return {**coverage, "divergent": fit.divergences > 0}


def coverage_table(parallel, args):
    """Return the coverage under the default priors, for each scenario and ratio."""
    replicates = 4 if args.quick else 125
    rows = []
    for number, (name, parameters) in enumerate(COVERAGE_SCENARIOS.items(), start=1):
        seeds = [[args.seed, number, index] for index in range(replicates)]
        tasks = [delayed(coverage_in_one_data_set)(parameters, seed) for seed in seeds]
        runs = pd.DataFrame(parallel(tasks))
        for indicator in RATIOS:
            rows.append(
                {
                    "scenario": name,
                    "indicator": indicator,
                    "replicates": replicates,
                    "coverage": runs[indicator].mean(),
                    "mcse": runs[indicator].sem(),
                    "fits_with_divergences": runs["divergent"].sum(),
                }
            )
    return pd.DataFrame(rows)


def main():
    """Run both parts, save their tables, and stop with an error if the ranks are not uniform."""
    args = parse_arguments(__doc__)
    with Parallel(n_jobs=args.jobs) as parallel:
        uniformity = uniformity_table(parallel, args)
        save("calibration_ranks", uniformity, args)
        save("calibration_coverage", coverage_table(parallel, args), args)

    p_values = uniformity[["p_chi_squared", "p_kolmogorov"]].to_numpy()
    adjusted = min(1, p_values.min() * p_values.size)
    print(f"\nLeast of {p_values.size} p-values, Bonferroni-adjusted: {adjusted:.3f}")
    if adjusted < 0.01:
        sys.exit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
