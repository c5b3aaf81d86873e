"""How much does a figure of the paper's Simulation 1 depend on its one draw of the covariates?

Design. Simulation 1 draws the covariates once, and keeps them in every replicate. This script
repeats the scenario with 25 domains of 100 sampled units for six such draws, with 200 replicates
each. It saves the root MSE of the mean of ratios (RE), and that in percent of the truth (RRE).

    python comparisons/simulation1_spread.py --jobs 2
"""

from _common import parse_arguments, save

import bnerkit as bk


def main():
    """Run the scenario for each draw of the covariates, and save the errors."""
    args = parse_arguments(__doc__)
    covariate_seeds = range(2 if args.quick else 6)
    scenarios = {
        f"covariate seed {seed}": bk.ModelScenario(domains=25, sample_size=100, covariate_seed=seed)
        for seed in covariate_seeds
    }
    study = bk.run_study(
        scenarios,
        {"ebp": bk.Method("ebp", bootstrap=0, level=None)},
        indicators=["mean_of_ratios"],
        replicates=2 if args.quick else 200,
        rng=args.seed,
        n_jobs=args.jobs,
    )
    save("simulation1_spread", study.table.query("measure in ['RE', 'RRE']"), args)


if __name__ == "__main__":
    main()
