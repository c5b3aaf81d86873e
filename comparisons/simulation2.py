"""The paper's Simulation 2 (tables 5.3 and 5.4): the bias and error of the bootstrap's MSE.

It is judged against a true MSE from 200 replicates, as in the paper, and from 10,000.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import arguments, save, save_figure
from _published import BOOTSTRAP_SIZES, RATIOS, SIMULATION_2
from _true_errors import true_errors

import bnerkit as bk

args = arguments(__doc__)
sizes = BOOTSTRAP_SIZES[:1] if args.quick else BOOTSTRAP_SIZES
short, long = (4, 100) if args.quick else (200, 10_000)
scenario = bk.ModelScenario()
options = {"indicators": RATIOS, "n_jobs": args.jobs}


def bootstrap_mses(model, population, rng):
    """Return the MSE from the first B replicates, for each B."""
    result = bk.fit_reml(model).predict(population, indicators=RATIOS, bootstrap=sizes[-1], rng=rng)
    squared = np.stack([result.errors(name) ** 2 for name in RATIOS], axis=-1)
    return result.table.assign(**{f"B{size}": squared[:size].mean(0).ravel() for size in sizes})


def as_array(study, column):
    return study.replicates[column].to_numpy().reshape(-1, scenario.domains, len(RATIOS))


def by_domain(mses, squared_errors):
    true = squared_errors.mean(0)
    bias, error = mses.mean(0) - true, np.sqrt(((mses - true) ** 2).mean(0))
    relative = {"RAB": abs(bias), "RRE": error, "RB": bias}
    return {"AB": 1e3 * abs(bias), "RE": 1e3 * error} | {
        k: 100 * v / true for k, v in relative.items()
    }


def with_errors(mses, squared_errors, rng):
    """Average over domains; resample both runs' replicates for the Monte Carlo errors."""
    resampled = [
        by_domain(rng.choice(mses, len(mses)), rng.choice(squared_errors, len(squared_errors)))
        for _ in range(200)
    ]
    for measure, values in by_domain(mses, squared_errors).items():
        spread = np.std([one[measure].mean(0) for one in resampled], axis=0)
        yield from zip([measure] * 2, RATIOS, values.mean(0), spread, strict=True)


started = time.perf_counter()
main = bk.run_study(scenario, [bootstrap_mses], replicates=short, rng=args.seed, **options)
minutes = (time.perf_counter() - started) / 60
timing = {"refits": [short * sizes[-1]], "jobs": args.jobs, "minutes": minutes}
save("simulation2_time", pd.DataFrame(timing), args)

squared = true_errors(scenario, long, np.random.default_rng(args.seed + 1)) ** 2
ours = main.table.query("measure == 'RE'").assign(reference=np.sqrt(squared.mean(0)).mean(0))
save("simulation2_reference", ours[["indicator", "value", "mcse", "reference"]], args)
rng = np.random.default_rng(args.seed)
table = pd.DataFrame(
    [
        (count, size, *row)
        for count in (short, long)
        for size in sizes
        for row in with_errors(as_array(main, f"B{size}"), squared[:count], rng)
    ],
    columns=["reference", "B", "measure", "indicator", "value", "mcse"],
)
save("simulation2", table.merge(SIMULATION_2, how="left"), args)

for measure, label in {"RB": "Relative bias", "RRE": "Relative root MSE"}.items():
    figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), sharey=True, layout="constrained")
    for row, count in zip(axes, (short, long), strict=True):
        values = np.array(
            [by_domain(as_array(main, f"B{b}"), squared[:count])[measure] for b in sizes]
        )
        for i, (ax, name) in enumerate(zip(row, ["$A_d$", "$R_d$"], strict=True)):
            ax.boxplot(values[..., i].T, tick_labels=sizes, medianprops={"color": "#0072B2"})
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.set_title(f"{name}, true MSE from {count:,} replicates", fontsize=10)
    figure.supxlabel("Bootstrap replicates, B", fontsize=10)
    figure.supylabel(f"{label} of the MSE estimator, %", fontsize=10)
    save_figure(f"simulation2_{measure.lower()}", figure, args)
