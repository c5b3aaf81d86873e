"""The paper's Simulation 1 (tables 5.1 and 5.2), published beside ours."""

import pandas as pd
from _common import arguments, checkpoint, save
from _published import RATIOS, SAMPLE_SIZES, SIMULATION_1

import bnerkit as bk

args = arguments(__doc__)
grid = pd.DataFrame(
    [(f"D={d}, n={n}", d, n) for d in (25, 50, 100, 200) for n in SAMPLE_SIZES],
    columns=["scenario", "D", "n"],
).head(2 if args.quick else None)
study = bk.run_study(
    {name: bk.ModelScenario(domains=d, sample_size=n) for name, d, n in grid.to_numpy()},
    {"ebp": bk.Method("ebp", bootstrap=0, level=None)},
    indicators=RATIOS,
    replicates=4 if args.quick else 200,
    rng=args.seed,
    n_jobs=args.jobs,
    checkpoint=checkpoint(args, "simulation1"),
)
table = SIMULATION_1.merge(grid.merge(study.table)).drop(columns=["scenario", "method"])
table["ratio"] = table["value"] / table["published"]
save("simulation1", table, args)

gap = (table.query("measure in ['RE', 'RRE']")["ratio"] - 1).abs().max()
print(f"\nRE and RRE are within {gap:.1%} of the published values; the target is 7%.")
