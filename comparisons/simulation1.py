"""Does bnerkit's EBP reproduce the paper's Simulation 1 (its tables 5.1 and 5.2)?

Design. There are 16 scenarios: D = 25, 50, 100 or 200 domains, with n = 10, 25, 50 or 100 sampled
units in each. Each has 200 synthetic populations from the paper's model. The table puts the bias
and the root MSE of both ratios beside the published ones, whose names _published.py explains.

    python comparisons/simulation1.py --jobs 2
"""

import pandas as pd
from _common import parse_arguments, run_study, save
from _published import RATIOS, SAMPLE_SIZES, published_simulation_1

import bnerkit as bk

DOMAIN_COUNTS = [25, 50, 100, 200]


def scenario_grid():
    """Return a table of the scenarios: each one's name, its D and its n."""
    rows = []
    for domains in DOMAIN_COUNTS:
        for sample_size in SAMPLE_SIZES:
            rows.append((f"D={domains}, n={sample_size}", domains, sample_size))
    return pd.DataFrame(rows, columns=["scenario", "D", "n"])


def main():
    """Run the study, and save its figures beside the paper's."""
    args = parse_arguments(__doc__)
    grid = scenario_grid()
    if args.quick:
        grid = grid.head(2)
    scenarios = {
        name: bk.ModelScenario(domains=domains, sample_size=sample_size)
        for name, domains, sample_size in grid.to_numpy()
    }
    methods = {"ebp": bk.Method("ebp", bootstrap=0, level=None)}
    replicates = 4 if args.quick else 200
    study = run_study(
        "simulation1", scenarios, methods, args, replicates=replicates, indicators=RATIOS
    )

    ours = grid.merge(study.table)
    table = published_simulation_1().merge(ours).drop(columns=["scenario", "method"])
    table["ratio"] = table["value"] / table["published"]
    save("simulation1", table, args)

    root_mse_ratios = table.query("measure in ['RE', 'RRE']")["ratio"]
    largest_gap = (root_mse_ratios - 1).abs().max()
    print(f"\nRE and RRE are within {largest_gap:.1%} of the published values; the target is 7%.")


if __name__ == "__main__":
    main()
