"""Tables that summarise a design-based study, with a row for each population, indicator and method.

A column whose name ends in ``_mcse`` holds a Monte Carlo standard error: the noise that comes from
drawing only so many samples.
"""

import numpy as np
import pandas as pd


def against_direct(study):
    """Return each method's bias, coverage, and root MSE over the direct estimate's.

    The bias is in percent of the mean true value. ``warned`` is the percent of samples in which the
    method set a column of that name, and ``failed`` the percent in which it failed.
    """
    keys = ["scenario", "indicator", "method"]
    measures = study.table.set_index(["measure", *keys]).sort_index()
    value = measures["value"]
    mcse = measures["mcse"]
    # Where no method gives a column "warned", reindexing adds an empty one.
    replicates = study.replicates.reindex(columns=[*keys, "truth", "warned"])
    means = replicates.groupby(keys).mean()

    root_mse = value["RE"]  # the paper's name for the root MSE, averaged over the domains
    direct_root_mse = root_mse.xs("direct", level="method")
    direct_for_each_row = direct_root_mse.reindex(means.index.droplevel("method")).to_numpy()
    table = pd.DataFrame(
        {
            "bias": 100 * value["bias"] / means["truth"],
            "bias_mcse": 100 * mcse["bias"] / means["truth"],
            "root_mse_ratio": root_mse.reindex(means.index) / direct_for_each_row,
            "coverage": 100 * value["coverage"],
            "coverage_mcse": 100 * mcse["coverage"],
            "warned": 100 * means["warned"],
            "failed": 100 * value["failure_rate"],
        }
    )
    return table.rename_axis(index={"scenario": "population"}).reset_index()


def against_ebp(study):
    """Return each method's bias, coverage, and root MSE over the EBP's."""
    table = against_direct(study).drop(columns=["root_mse_ratio", "warned"])
    return table.merge(error_ratios(study.replicates))


def error_ratios(replicates):
    """Return each method's root MSE over the EBP's, from rows such as a study's ``replicates``."""
    errors = replicates["estimate"] - replicates["truth"]
    replicates = replicates.assign(squared_error=errors**2)

    tables = []
    by_case = replicates.groupby(["scenario", "indicator"], observed=True)
    for (population, indicator), rows in by_case:
        squared_errors = rows.pivot_table(
            "squared_error", index="replicate", columns=["method", "domain"], observed=True
        )
        ratios = error_ratios_for_one_indicator(squared_errors)
        tables.append(ratios.assign(population=population, indicator=indicator))
    return pd.concat(tables).set_index(["population", "indicator"], append=True).reset_index()


def error_ratios_for_one_indicator(squared_errors):
    """Return two ratios of each method's error to the EBP's, on the same samples.

    ``squared_errors`` has a row for each sample, and a column for each method and domain.
    ``over_ebp`` averages the domains' root MSEs, and has a jackknife standard error.
    ``pooled_over_ebp`` averages their MSEs before it takes the root.
    """
    mse = squared_errors.mean()
    root_mse = np.sqrt(mse).groupby("method").mean()
    pooled_mse = mse.groupby("method").mean()

    # The jackknife repeats the calculation with each sample left out in turn. A method that failed
    # in a sample has a NaN there, and then loses nothing from its sum or its count.
    sum_without = squared_errors.sum() - squared_errors.fillna(0)
    count_without = squared_errors.count() - squared_errors.notna().astype(int)
    root_mse_without = np.sqrt(sum_without / count_without).T.groupby("method").mean()
    ratio_without = root_mse_without / root_mse_without.loc["ebp"]  # (methods, samples)
    sample_count = len(squared_errors)
    jackknife_se = ratio_without.std(axis=1, ddof=0) * np.sqrt(sample_count - 1)

    return pd.DataFrame(
        {
            "over_ebp": root_mse / root_mse["ebp"],
            "over_ebp_mcse": jackknife_se,
            "pooled_over_ebp": np.sqrt(pooled_mse / pooled_mse["ebp"]),
        }
    )
