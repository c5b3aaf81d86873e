"""How well does the bootstrap estimate the MSE? This is the paper's Simulation 2 (tables 5.3, 5.4).

Design. Each of 200 synthetic surveys gets a bootstrap of 400 replicates, whose first B give an
estimated MSE, for B from 50 to 400. Those estimates are judged against a true MSE from 200 further
populations, as in the paper, and against a more precise one from 10,000. The measures are those of
_published.py, here applied to the estimated MSE, and the signed relative bias RB.

    python comparisons/simulation2.py --jobs 2

In shapes, D is the number of domains, and the last axis holds the two ratios.
"""

import time
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import parse_arguments, save, save_figure
from _published import BOOTSTRAP_SIZES, RATIOS, published_simulation_2
from _true_errors import true_errors

import bnerkit as bk

SCENARIO = bk.ModelScenario()
RESAMPLES = 200  # for the Monte Carlo standard errors


def ebp_with_bootstrap_mses(model, population, rng, *, bootstrap_sizes):
    """Return the EBP's table. Its column "B50" is the MSE from the first 50 replicates, etc."""
    fit = bk.fit_reml(model)
    estimates = fit.predict(population, indicators=RATIOS, bootstrap=max(bootstrap_sizes), rng=rng)
    errors = np.stack([estimates.errors(name) for name in RATIOS], axis=-1)  # (replicates, D, 2)
    table = estimates.table.copy()
    for size in bootstrap_sizes:
        mse = (errors[:size] ** 2).mean(axis=0)
        table[f"B{size}"] = mse.ravel()
    return table


def estimated_mses(study, bootstrap_size):
    """Return every survey's estimated MSEs from a bootstrap of this size, (surveys, D, 2)."""
    column = study.replicates[f"B{bootstrap_size}"]
    return column.to_numpy().reshape(-1, SCENARIO.domains, len(RATIOS))


def measures_by_domain(mses, squared_errors):
    """Judge estimated MSEs against the mean of ``squared_errors``. Each measure is (D, 2)."""
    true_mse = squared_errors.mean(axis=0)
    bias = mses.mean(axis=0) - true_mse
    root_mse = np.sqrt(((mses - true_mse) ** 2).mean(axis=0))
    return {
        "AB": 1000 * abs(bias),
        "RE": 1000 * root_mse,
        "RAB": 100 * abs(bias) / true_mse,
        "RRE": 100 * root_mse / true_mse,
        "RB": 100 * bias / true_mse,
    }


def average_measures(mses, squared_errors, rng):
    """Return a table of each measure's mean over the domains, with its Monte Carlo standard error.

    Both the surveys and the true errors are random, so the standard error resamples both.
    """
    resampled = []
    for _ in range(RESAMPLES):
        resampled_mses = rng.choice(mses, len(mses))
        resampled_errors = rng.choice(squared_errors, len(squared_errors))
        resampled.append(measures_by_domain(resampled_mses, resampled_errors))

    rows = []
    for measure, by_domain in measures_by_domain(mses, squared_errors).items():
        averages = by_domain.mean(axis=0)
        resampled_averages = [measures[measure].mean(axis=0) for measures in resampled]
        standard_errors = np.std(resampled_averages, axis=0)
        for indicator, value, mcse in zip(RATIOS, averages, standard_errors, strict=True):
            rows.append({"measure": measure, "indicator": indicator, "value": value, "mcse": mcse})
    return pd.DataFrame(rows)


def table_of_measures(mses_by_size, references, rng):
    """Return the measures for each true MSE and each size of bootstrap, beside the paper's."""
    tables = []
    for squared_errors in references:
        for size, mses in mses_by_size.items():
            table = average_measures(mses, squared_errors, rng)
            table.insert(0, "reference", len(squared_errors))
            table.insert(1, "B", size)
            tables.append(table)
    return pd.concat(tables).merge(published_simulation_2(), how="left")


def box_plots(measure, label, mses_by_size, references):
    """Draw a measure's spread over the domains, with a row for each true MSE."""
    figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), sharey=True, layout="constrained")
    for row, squared_errors in enumerate(references):
        by_size = [
            measures_by_domain(mses, squared_errors)[measure] for mses in mses_by_size.values()
        ]
        for column, ratio in enumerate(["$A_d$", "$R_d$"]):
            boxes = [by_domain[:, column] for by_domain in by_size]
            ax = axes[row, column]
            ax.boxplot(boxes, tick_labels=list(mses_by_size), medianprops={"color": "#0072B2"})
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.set_title(f"{ratio}, true MSE from {len(squared_errors):,} replicates", fontsize=10)
    figure.supxlabel("Bootstrap replicates, B", fontsize=10)
    figure.supylabel(f"{label} of the MSE estimator, %", fontsize=10)
    return figure


def main():
    """Run the bootstraps, find the true MSEs, and save the tables and figures."""
    args = parse_arguments(__doc__)
    bootstrap_sizes = BOOTSTRAP_SIZES[:1] if args.quick else BOOTSTRAP_SIZES
    survey_count = 4 if args.quick else 200
    population_count = 100 if args.quick else 10_000

    started = time.perf_counter()
    study = bk.run_study(
        SCENARIO,
        {"bootstrap_mses": partial(ebp_with_bootstrap_mses, bootstrap_sizes=bootstrap_sizes)},
        indicators=RATIOS,
        replicates=survey_count,
        rng=args.seed,
        n_jobs=args.jobs,
    )
    minutes = (time.perf_counter() - started) / 60
    timing = {"refits": survey_count * max(bootstrap_sizes), "jobs": args.jobs, "minutes": minutes}
    save("simulation2_time", pd.DataFrame([timing]), args)

    # The study and `true_errors` find the EBP's root MSE by different code, and should agree.
    errors = true_errors(SCENARIO, population_count, np.random.default_rng(args.seed + 1))
    squared_errors = errors**2
    root_mse_by_domain = np.sqrt(squared_errors.mean(axis=0))
    agreement = study.table.query("measure == 'RE'")[["indicator", "value", "mcse"]]
    agreement = agreement.assign(reference=root_mse_by_domain.mean(axis=0))
    save("simulation2_reference", agreement, args)

    mses_by_size = {size: estimated_mses(study, size) for size in bootstrap_sizes}
    references = [squared_errors[:survey_count], squared_errors]  # the paper's, and the precise one
    table = table_of_measures(mses_by_size, references, np.random.default_rng(args.seed))
    save("simulation2", table, args)
    for measure, label in {"RB": "Relative bias", "RRE": "Relative root MSE"}.items():
        figure = box_plots(measure, label, mses_by_size, references)
        save_figure(f"simulation2_{measure.lower()}", figure, args)


if __name__ == "__main__":
    main()
