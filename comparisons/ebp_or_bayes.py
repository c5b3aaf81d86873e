"""Error, coverage and width of plug-in EBP, bootstrap EBP and Bayes, on synthetic populations.

D counts the sampled domains. Each scenario has further domains without a sample, for n = 0.
"""

from _common import arguments, checkpoint, save
from _published import RATIOS, SPAIN

import bnerkit as bk


def scenario(domains, size, **options):
    sizes = [size] * domains + [0] * max(5, domains // 5)
    return bk.ModelScenario(domains=len(sizes), sample_size=sizes, **options)


args = arguments(__doc__)
grid = [(8, 3), (8, 25), (10, 3), (10, 10), (10, 25), (30, 10), (100, 3), (100, 25)]
scenarios = {f"D={d}, n={n}": scenario(d, n) for d, n in grid}
for d in (10, 30):
    scenarios[f"D={d}, n=10, rho_u=0.98"] = scenario(d, 10, rho_u=0.98)
scenarios["D=10, n=10, small effects"] = scenario(10, 10, **SPAIN)
for shape in ("heavy-tailed", "skewed"):
    scenarios[f"D=30, n=10, {shape}"] = scenario(30, 10, errors=shape)
scenarios["D=8, n=5, as in notebook 5"] = scenario(
    8,
    5,
    beta=((-0.8, 0.3), (0.8, 0.3)),
    var_u=(0.1, 0.15),
    rho_u=0.6,
    var_e=(0.45, 0.32),
    rho_e=0.4,
)
if args.quick:
    scenarios = dict(list(scenarios.items())[:1])

study = bk.run_study(
    scenarios,
    {
        "plug-in": "plug-in",
        "ebp": bk.Method("ebp", bootstrap=199),
        "bayes": bk.Method("bayes", fit={"draws": 500, "tune": 400, "chains": 2}),
    },
    indicators=RATIOS,
    replicates=3 if args.quick else 200,
    rng=args.seed,
    n_jobs=args.jobs,
    checkpoint=checkpoint(args, "ebp_or_bayes"),
)
kept = "measure in ['RE', 'coverage', 'width', 'interval_score'] or measure.str.endswith('_rate')"
table = study.measures(by="n").query(kept)
save("ebp_or_bayes", table, args)
paired = study.differences("bayes", "ebp", by="n").query("measure in ['RE', 'interval_score']")
save("ebp_or_bayes_paired", paired, args)
