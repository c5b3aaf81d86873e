"""When does it pay to model the correlation between the two responses?

Design. The correlation of the random effects, rho_u, and that of the errors, rho_e, each take five
values from -0.8 to 0.8. Each pair has 100 synthetic populations of 30 domains. The bivariate EBP is
compared with separate models of the two responses, by root MSE (RE) and by coverage. figures.py
draws the table.

    python comparisons/correlation.py --jobs 2
"""

import pandas as pd
from _common import parse_arguments, run_study, save

import bnerkit as bk


def scenario_grid(correlations):
    """Return a table with a named scenario for each pair of correlations."""
    rows = []
    for rho_u in correlations:
        for rho_e in correlations:
            rows.append((f"rho_u={rho_u}, rho_e={rho_e}", rho_u, rho_e))
    return pd.DataFrame(rows, columns=["scenario", "rho_u", "rho_e"])


def main():
    """Run the study, and save both methods' measures and their paired differences."""
    args = parse_arguments(__doc__)
    grid = scenario_grid([-0.8, 0.8] if args.quick else [-0.8, -0.4, 0.0, 0.4, 0.8])
    scenarios = {
        name: bk.ModelScenario(domains=30, rho_u=rho_u, rho_e=rho_e)
        for name, rho_u, rho_e in grid.to_numpy()
    }
    methods = {
        "ebp": bk.Method("ebp", bootstrap=0),
        "univariate": bk.Method("univariate", bootstrap=0),
    }
    study = run_study("correlation", scenarios, methods, args, replicates=2 if args.quick else 100)

    table = pd.concat([study.table, study.differences("univariate", "ebp")])
    table = table.query("measure in ['RE', 'coverage']")
    save("correlation", grid.merge(table), args)


if __name__ == "__main__":
    main()
