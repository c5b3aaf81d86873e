"""Design-based: three real populations under simple, informative, two-stage and combined designs.

Pakistan is left out unless BNERKIT_REFERENCE names a folder that holds pakistan.csv.
"""

import numpy as np
import pandas as pd
from _common import arguments, checkpoint, save
from _designs import DESIGNS, chem97, one_level, pakistan, scenario, summarise, vietnam

import bnerkit as bk

# The method whose options match each design. Bayes always has the matching ones.
MATCHING = {
    "simple": "ebp",
    "informative": "weighted",
    "two-stage": "two-level",
    "combined": "weighted two-level",
}


def ebp(bootstrap, *, weighted, clusters):
    def method(model, population, rng):
        fit = bk.fit_reml(model if clusters else one_level(model), weighted=weighted)
        estimates = fit.predict(population, bootstrap=bootstrap, rng=rng, progress=False)
        return estimates.table.assign(warned=1.0 * ("weighted=True" in " ".join(estimates.notes)))

    return method


def pooled_lean(model, population, rng):
    """Take the sample to lean equally in all domains: more precise than weights, less safe."""
    data, responses = model.data.copy(), list(model.responses)
    residuals, weight = bk.fit_reml(model, weighted=True).residuals("marginal"), data[model.weights]
    domain = data[model.domain]
    share = weight / weight.groupby(domain).transform("sum")
    lean = residuals.groupby(domain).mean() - residuals.mul(share, axis=0).groupby(domain).sum()
    data[responses] *= np.exp(-lean.mean())
    fit = bk.fit_reml(bk.Model(model.formulas, data, domain=model.domain))
    return fit.predict(population, bootstrap=0, level=None, rng=rng, progress=False)


def methods(design, bootstrap):
    chosen = {"direct": "direct", "ebp": ebp(bootstrap, weighted=False, clusters=False)}
    if design in DESIGNS[:2]:
        chosen["weighted"] = ebp(bootstrap, weighted=True, clusters=False)
    else:
        chosen["two-level"] = ebp(bootstrap, weighted=False, clusters=True)
        chosen["weighted two-level"] = ebp(bootstrap, weighted=True, clusters=True)
    return chosen | ({"pooled lean": pooled_lean} if design == "informative" else {})


def bayes(design):
    options = {"draws": 500, "tune": 400, "chains": 2, "weighted": design in DESIGNS[1::2]}
    return {"direct": "direct", "bayes": bk.Method("bayes", fit=options)}


def verdicts(table):
    """Hold the matching methods to the targets, with a row for each population and design."""
    matching = table[
        (table["method"] == table["design"].map(MATCHING)) | (table["method"] == "bayes")
    ]
    shares = matching["indicator"] == "mean_of_ratios"
    by = matching.assign(
        bias=matching["bias"].abs(), share_bias=matching["bias"].abs().where(shares)
    ).groupby(["population", "design", "method"], sort=False)
    found = by.agg(
        largest_bias=("bias", "max"),
        bias_of_A=("share_bias", "max"),
        mean_coverage=("coverage", "mean"),
        least_coverage=("coverage", "min"),
        largest_root_mse_ratio=("root_mse_ratio", "max"),
    )
    misses = {
        "bias": (found["largest_bias"] > 5) | (found["bias_of_A"] > 2),
        "coverage": ~found["mean_coverage"].between(92, 97) | (found["least_coverage"] < 90),
        "root MSE": found["largest_root_mse_ratio"] >= 1,
    }
    missed = pd.DataFrame(misses).apply(lambda row: ", ".join(row.index[row]) or "none", axis=1)
    return found.assign(missed=missed).reset_index()


def largest_factors(study):
    """Return the largest estimate over its truth, which shows if one sample makes an error."""
    rows = study.replicates.rename(columns={"scenario": "population"})
    factor = (rows["estimate"] / rows["truth"]).rename("largest_factor")
    keys = [rows[key] for key in ("population", "indicator", "method")]
    return factor.groupby(keys).max().reset_index()


def options(parser):
    parser.add_argument(
        "--only", choices=["likelihood", "bayes"], help="fill its checkpoints alone"
    )
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument(
        "--update", metavar="METHOD", help="run this method alone, and replace its stored rows"
    )


def updated(stored, rows):
    """Random streams follow the methods' names, so these rows are those of a whole run."""
    keys = ["population", "design", "indicator", "method"]
    stored, rows = stored.set_index(keys), rows.set_index(keys)
    stored.loc[rows.index] = rows
    return stored.reset_index()


if __name__ == "__main__":
    args = arguments(__doc__, options)
    frames = {"Vietnam": vietnam()}
    if not args.quick:
        frames |= {"Pakistan": pakistan(), "Chem97": chem97()}
    tables = []
    for part, replicates in {"likelihood": 200, "bayes": 50}.items():
        for design in args.designs if args.only in (None, part) else ():
            chosen = bayes(design) if part == "bayes" else methods(design, 9 if args.quick else 99)
            if args.update:
                if args.update not in chosen:
                    continue
                chosen = {name: chosen[name] for name in ("direct", args.update)}
            study = bk.run_study(
                {name: scenario(frame, design) for name, frame in frames.items() if frame},
                chosen,
                replicates=2 if args.quick else replicates,
                rng=args.seed,
                n_jobs=args.jobs,
                checkpoint=checkpoint(args, f"designs-{part}-{design}"),
            )
            table = summarise(study).merge(largest_factors(study), how="left")
            table["design"] = design
            tables.append(table[table["method"] == "bayes"] if part == "bayes" else table)
    table = pd.concat(tables).set_index(["population", "design"]).reset_index()
    if args.update:
        table = updated(
            pd.read_csv(args.out / "designs.csv"), table[table["method"] == args.update]
        )
    save("designs", table, args)
    save("designs_verdicts", verdicts(table), args)
