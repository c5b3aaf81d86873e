"""What does it cost to ignore the survey's design, and do weights and cluster effects mend it?

Design. Three real populations are sampled under the four designs of _designs.py. The EBP is fitted
to 200 samples, with and without the options that match the design, and Bayes to 50, with them. Each
is judged by its bias, its coverage, and its root MSE over the direct estimate's. A second table
holds the matching methods to targets.

    python comparisons/designs.py --jobs 2

Pakistan is left out unless BNERKIT_REFERENCE names a folder that holds pakistan.csv.
"""

from functools import partial

import numpy as np
import pandas as pd
from _common import (
    SHORT_CHAINS,
    columns_first,
    list_missed_targets,
    parse_arguments,
    read_saved,
    run_study,
    save,
)
from _designs import (
    DESIGNS,
    at_hand,
    chem97,
    design_scenario,
    is_informative,
    is_two_stage,
    pakistan,
    vietnam,
)
from _summaries import against_direct

import bnerkit as bk

REPLICATES = {"likelihood": 200, "bayes": 50}
# The EBP whose options match each design. Bayes always has the matching ones.
MATCHING_EBP = {
    "simple": "ebp",
    "informative": "weighted",
    "two-stage": "two-level",
    "combined": "weighted two-level",
}


def ebp(model, population, rng, *, bootstrap, weighted, clusters):
    """Return the EBP's table. Its column ``warned`` is 1 if bnerkit advised the use of weights."""
    if not clusters:
        model = bk.Model(model.formulas, model.data, domain=model.domain, weights=model.weights)
    fit = bk.fit_reml(model, weighted=weighted)
    estimates = fit.predict(population, bootstrap=bootstrap, rng=rng, progress=False)
    advises_weights = any("weighted=True" in note for note in estimates.notes)
    return estimates.table.assign(warned=float(advises_weights))


def ebp_less_pooled_bias(model, population, rng):
    """Remove one selection bias from all domains, and fit without weights.

    A domain's unweighted mean residual less its weighted one estimates how far its sample leans
    towards high values. To pool that over the domains is more precise than weights, but it is wrong
    if the design differs between them.
    """
    data = model.data.copy()
    domain = data[model.domain]
    weights = data[model.weights]
    residuals = bk.fit_reml(model, weighted=True).residuals("marginal")

    weight_shares = weights / weights.groupby(domain).transform("sum")
    weighted_means = residuals.mul(weight_shares, axis=0).groupby(domain).sum()
    unweighted_means = residuals.groupby(domain).mean()
    pooled_bias = (unweighted_means - weighted_means).mean()  # of each response's log

    data[list(model.responses)] *= np.exp(-pooled_bias)
    fit = bk.fit_reml(bk.Model(model.formulas, data, domain=model.domain))
    return fit.predict(population, bootstrap=0, level=None, rng=rng, progress=False)


def likelihood_methods(design, quick):
    """Return the direct estimator, and the forms of the EBP that are tried under this design."""

    def ebp_with(weighted, clusters):
        return partial(ebp, bootstrap=9 if quick else 99, weighted=weighted, clusters=clusters)

    methods = {"direct": "direct", "ebp": ebp_with(weighted=False, clusters=False)}
    if is_two_stage(design):
        methods["two-level"] = ebp_with(weighted=False, clusters=True)
        methods["weighted two-level"] = ebp_with(weighted=True, clusters=True)
    else:
        methods["weighted"] = ebp_with(weighted=True, clusters=False)
    if design == "informative":
        methods["pooled lean"] = ebp_less_pooled_bias
    return methods


def bayes_methods(design):
    """Return the direct estimator, and Bayes with the options that match this design."""
    options = SHORT_CHAINS | {"weighted": is_informative(design)}
    return {"direct": "direct", "bayes": bk.Method("bayes", fit=options)}


def largest_factors(study):
    """Return the largest estimate over its truth, which shows if one sample makes an error."""
    rows = study.replicates.rename(columns={"scenario": "population"})
    rows["largest_factor"] = rows["estimate"] / rows["truth"]
    return rows.groupby(["population", "indicator", "method"])["largest_factor"].max().reset_index()


def run_design(engine, design, frames, args):
    """Return the table of one engine's methods under one design, or None if none is asked for."""
    methods = bayes_methods(design) if engine == "bayes" else likelihood_methods(design, args.quick)
    if args.update:
        if args.update not in methods:
            return None
        methods = {name: methods[name] for name in ("direct", args.update)}

    scenarios = {name: design_scenario(frame, design) for name, frame in frames.items()}
    replicates = 2 if args.quick else REPLICATES[engine]
    study = run_study(f"designs-{engine}-{design}", scenarios, methods, args, replicates=replicates)
    table = against_direct(study).merge(largest_factors(study), how="left")
    table["design"] = design
    if engine == "bayes":  # the direct estimator's rows come from the longer run
        return table[table["method"] == "bayes"]
    return table


def with_updated_rows(stored, new_rows):
    """Return the stored table with one method's rows replaced.

    A method's random numbers follow from its name, so these rows are those of a whole run.
    """
    keys = ["population", "design", "indicator", "method"]
    stored = stored.set_index(keys)
    new_rows = new_rows.set_index(keys)
    stored.loc[new_rows.index] = new_rows
    return stored.reset_index()


def verdicts(table):
    """Hold the matching methods to the targets, with a row for each population and design."""
    is_matching_ebp = table["method"] == table["design"].map(MATCHING_EBP)
    matching = table[is_matching_ebp | (table["method"] == "bayes")].copy()
    matching["absolute_bias"] = matching["bias"].abs()
    is_mean_of_ratios = matching["indicator"] == "mean_of_ratios"
    matching["bias_of_A"] = matching["absolute_bias"].where(is_mean_of_ratios)

    summary = matching.groupby(["population", "design", "method"], sort=False).agg(
        largest_bias=("absolute_bias", "max"),
        bias_of_A=("bias_of_A", "max"),
        mean_coverage=("coverage", "mean"),
        least_coverage=("coverage", "min"),
        largest_root_mse_ratio=("root_mse_ratio", "max"),
    )
    is_missed = {
        "bias": (summary["largest_bias"] > 5) | (summary["bias_of_A"] > 2),
        "coverage": ~summary["mean_coverage"].between(92, 97) | (summary["least_coverage"] < 90),
        "root MSE": summary["largest_root_mse_ratio"] >= 1,
    }
    summary["missed"] = list_missed_targets(is_missed)
    return summary.reset_index()


def add_options(parser):
    """Add this script's own command-line options."""
    parser.add_argument("--only", choices=list(REPLICATES), help="fill its checkpoints alone")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument(
        "--update", metavar="METHOD", help="run this method alone, and replace its stored rows"
    )


def main():
    """Run the chosen engines and designs, and save the table and its verdicts."""
    args = parse_arguments(__doc__, add_options)
    frames = {"Vietnam": vietnam()}
    if not args.quick:
        frames |= at_hand({"Pakistan": pakistan(), "Chem97": chem97()})

    engines = [args.only] if args.only else list(REPLICATES)
    tables = []
    for engine in engines:
        for design in args.designs:
            table = run_design(engine, design, frames, args)
            if table is not None:
                tables.append(table)
    table = columns_first(pd.concat(tables), ["population", "design"])

    if args.update:
        new_rows = table[table["method"] == args.update]
        table = with_updated_rows(read_saved("designs", args), new_rows)
    save("designs", table, args)
    save("designs_verdicts", verdicts(table), args)


if __name__ == "__main__":
    main()
