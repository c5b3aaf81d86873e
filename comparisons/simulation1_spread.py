"""How much one cell of Simulation 1 (D = 25, n = 100) moves with its one draw of covariates."""

from _common import arguments, save

import bnerkit as bk

args = arguments(__doc__)
study = bk.run_study(
    {
        f"covariate seed {seed}": bk.ModelScenario(domains=25, sample_size=100, covariate_seed=seed)
        for seed in range(2 if args.quick else 6)
    },
    {"ebp": bk.Method("ebp", bootstrap=0, level=None)},
    indicators=["mean_of_ratios"],
    replicates=2 if args.quick else 200,
    rng=args.seed,
    n_jobs=args.jobs,
)
save("simulation1_spread", study.table.query("measure in ['RE', 'RRE']"), args)
