"""On real data, how much does the bivariate model gain over direct and univariate estimates?

Design. The Vietnamese households serve as the whole population, so the truth is known. Each of 200
samples takes 5 households from every commune. Four methods estimate both means and both ratios, and
are judged by their errors and intervals. figures.py draws the table.

    python comparisons/vietnam.py --jobs 2
"""

import pandas as pd
from _common import SHORT_CHAINS, parse_arguments, run_study, save

import bnerkit as bk


def main():
    """Run the study, and save each method's measures and its paired differences from the EBP."""
    args = parse_arguments(__doc__)
    formulas = [f"{response} ~ hhsize + educyr + farm + urban" for response in ("food", "nonfood")]
    households = bk.datasets.vietnam_households()
    scenario = bk.DesignScenario(formulas, households, domain="commune", sample_size=5)

    bootstrap = 20 if args.quick else 199
    methods = {
        "direct": "direct",
        "univariate": bk.Method("univariate", bootstrap=bootstrap),
        "ebp": bk.Method("ebp", bootstrap=bootstrap),
        "bayes": bk.Method("bayes", fit=SHORT_CHAINS),
    }
    replicates = 2 if args.quick else 200
    study = run_study("vietnam", {"Vietnam": scenario}, methods, args, replicates=replicates)

    tables = [study.table]
    for method in ("direct", "univariate", "bayes"):
        differences = study.differences(method, "ebp")
        tables.append(differences.query("measure in ['RE', 'interval_score']"))
    save("vietnam", pd.concat(tables), args)


if __name__ == "__main__":
    main()
