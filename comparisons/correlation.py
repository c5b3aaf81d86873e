"""When correlation matters: the bivariate fit against statsmodels, over rho_u and rho_e."""

import pandas as pd
from _common import arguments, checkpoint, save

import bnerkit as bk

args = arguments(__doc__)
rhos = (-0.8, 0.8) if args.quick else (-0.8, -0.4, 0.0, 0.4, 0.8)
grid = pd.DataFrame(
    [(f"rho_u={u}, rho_e={e}", u, e) for u in rhos for e in rhos],
    columns=["scenario", "rho_u", "rho_e"],
)
scenarios = {name: bk.ModelScenario(domains=30, rho_u=u, rho_e=e) for name, u, e in grid.to_numpy()}
study = bk.run_study(
    scenarios,
    {name: bk.Method(name, bootstrap=0) for name in ("ebp", "univariate")},
    replicates=2 if args.quick else 100,
    rng=args.seed,
    n_jobs=args.jobs,
    checkpoint=checkpoint(args, "correlation"),
)
table = pd.concat([study.table, study.differences("univariate", "ebp")])
table = grid.merge(table.query("measure in ['RE', 'coverage']"))
save("correlation", table, args)
