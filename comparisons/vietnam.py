"""Design-based: repeated samples of 5 households per commune from the real Vietnamese data."""

import pandas as pd
from _common import arguments, checkpoint, save

import bnerkit as bk

args = arguments(__doc__)
formulas = [f"{z} ~ hhsize + educyr + farm + urban" for z in ("food", "nonfood")]
scenario = bk.DesignScenario(
    formulas, bk.datasets.vietnam_households(), domain="commune", sample_size=5
)
replicates = 20 if args.quick else 199
study = bk.run_study(
    {"Vietnam": scenario},
    {
        "direct": "direct",
        "univariate": bk.Method("univariate", bootstrap=replicates),
        "ebp": bk.Method("ebp", bootstrap=replicates),
        "bayes": bk.Method("bayes", fit={"draws": 500, "tune": 400, "chains": 2}),
    },
    replicates=2 if args.quick else 200,
    rng=args.seed,
    n_jobs=args.jobs,
    checkpoint=checkpoint(args, "vietnam"),
)
paired = [study.differences(other, "ebp") for other in ("direct", "univariate", "bayes")]
table = pd.concat(
    [study.table, *(part.query("measure in ['RE', 'interval_score']") for part in paired)]
)
save("vietnam", table, args)
