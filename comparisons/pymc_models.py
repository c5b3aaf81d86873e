"""Do the ready PyMC models beat the EBP on real populations?

Design. Each case draws 30 samples from a population of _designs.py. It compares the coverage and
the root MSE of one model with the EBP's:

    flexible  on four populations under the simple design, and on Pakistan under two more
    gamma     on Pakistan's spending on education, which is often zero
    spatial   on the states of the US, of which every third has no sample

The whole takes hours, and may be run a case at a time:

    python comparisons/pymc_models.py --jobs 2
    python comparisons/pymc_models.py --only vietnam gamma

Pakistan and the US are left out unless BNERKIT_REFERENCE names a folder that holds their files. The
map of the states comes with the package libpysal.
"""

from functools import partial

import numpy as np
import pandas as pd
from _common import columns_first, list_missed_targets, parse_arguments, read_saved, run_study, save
from _designs import all_frames, run_on_shared_samples, shared_methods
from _summaries import against_ebp, error_ratios

import bnerkit as bk

REPLICATES = 30
SAMPLER = {"draws": 600, "tune": 300, "chains": 1}
# The flexible model's cases: each one's population and design.
FLEXIBLE_CASES = {
    "vietnam": ("Vietnam", "simple"),
    "pakistan": ("Pakistan", "simple"),
    "chem97": ("Chem97", "simple"),
    "us": ("US households", "simple"),
    "informative": ("Pakistan", "informative"),
    "two-stage": ("Pakistan", "two-stage"),
}


def flexible_table(population, frame, design, args):
    """Return the rows of the flexible model and of the EBP, for one population and design."""
    methods = shared_methods(design, args.quick)
    if args.quick:  # it takes minutes to compile, and one of the notebooks runs it
        del methods["flexible"]
    study = run_on_shared_samples(population, frame, design, methods, REPLICATES, args)
    return against_ebp(study).query("method != 'direct'").assign(design=design)


def verdicts(table):
    """Hold the flexible model to its targets, with a row for each case and method."""
    summary = table.groupby(["population", "design", "method"], sort=False).agg(
        mean_coverage=("coverage", "mean"),
        least_coverage=("coverage", "min"),
        mean_over_ebp=("over_ebp", "mean"),
        largest_over_ebp=("over_ebp", "max"),
    )
    summary = summary.reset_index()
    is_missed = {
        "coverage": ~summary["mean_coverage"].between(92, 97) | (summary["least_coverage"] < 89),
        "root MSE": (summary["largest_over_ebp"] > 1.05) | (summary["mean_over_ebp"] >= 1),
    }
    is_flexible = summary["method"] == "flexible"
    summary["missed"] = list_missed_targets(is_missed).where(is_flexible, "")
    return summary


def save_flexible_rows(new_rows, args):
    """Replace one case's stored rows, keeping the cases in order, and save the verdicts again."""
    stored = read_saved("pymc_flexible", args)
    table = new_rows if stored is None else pd.concat([new_rows, stored])
    table = table.drop_duplicates(["population", "design", "indicator", "method"], keep="first")

    cases_in_order = []
    for population, design in FLEXIBLE_CASES.values():
        is_in_case = (table["population"] == population) & (table["design"] == design)
        cases_in_order.append(table[is_in_case])
    table = columns_first(pd.concat(cases_in_order), ["population", "design"])
    save("pymc_flexible", table, args)
    save("pymc_flexible_verdicts", verdicts(table), args)


def run_beside_ebp(name, scenarios, methods, args):
    """Run a study of these methods, with the direct estimator and the EBP."""
    ebp = bk.Method("ebp", bootstrap=9 if args.quick else 99)
    methods = {"direct": "direct", "ebp": ebp} | methods
    return run_study(name, scenarios, methods, args, replicates=2 if args.quick else REPLICATES)


def ebp_under_box_cox(model, population, rng, *, bootstrap):
    """Return the EBP under the transformation that the manual advises for amounts with zeros."""
    fit = bk.fit_reml(model.replace(transform="box-cox"))
    return fit.predict(population, bootstrap=bootstrap, rng=rng)


def gamma_table(pakistan, args):
    """Compare models of spending on education, which is zero in a third of the households."""
    scenarios = {}
    for term, frame in {"rooms": pakistan, "log(rooms)": pakistan.with_log_rooms()}.items():
        scenarios[term] = bk.DesignScenario(
            f"education ~ {frame.terms}",
            frame.data,
            domain=frame.small_domain,
            sample_size=frame.units_per_domain,
            zeros=True,
        )
    methods = {"box-cox": partial(ebp_under_box_cox, bootstrap=9 if args.quick else 99)}
    if not args.quick:
        methods["gamma"] = bk.Method("gamma", fit=SAMPLER)
    table = against_ebp(run_beside_ebp("gamma", scenarios, methods, args))
    return table.query("method != 'direct'").rename(columns={"population": "term"})


def state_borders():
    """Return the pairs of states that share a border, by their FIPS codes."""
    import geopandas
    from libpysal.examples import get_path

    shapes = geopandas.read_file(get_path("us48.shp")).rename(columns={"STATE_FIPS": "state"})
    adjacency = bk.adjacency(shapes, shapes["state"].unique(), key="state")
    by_pair = adjacency.stack()
    neighbours = by_pair.index[by_pair > 0]
    return [(int(state), int(neighbour)) for state, neighbour in neighbours]


def spatial_model(model, population, rng, *, borders):
    """Fit the model in which neighbouring states have similar random effects, and predict."""
    fit = bk.fit_pymc(model, bk.models.spatial(borders), domains=population, rng=rng, **SAMPLER)
    return fit.predict(population, rng=rng)


def spatial_table(us, borders, args):
    """Compare the spatial model with the EBP and Bayes, in sampled and in unsampled states."""
    # Every third state has no sample, since that is where neighbours can help most.
    states = np.sort(us.data["state"].unique())
    sample_sizes = pd.Series(us.units_per_domain, index=states)
    sample_sizes.iloc[::3] = 0
    scenario = bk.DesignScenario(us.formulas(), us.data, domain="state", sample_size=sample_sizes)
    methods = {"bayes": "bayes"}
    if not args.quick:
        methods["spatial"] = partial(spatial_model, borders=borders)
    study = run_beside_ebp("spatial", {"US households": scenario}, methods, args)

    # The two kinds of state are summarised apart, as if they were two scenarios.
    rows = study.replicates.query("method != 'direct'").copy()
    is_sampled = rows["domain"].map(sample_sizes) > 0
    rows["scenario"] = np.where(is_sampled, "sampled", "unsampled")
    rows["is_covered"] = rows["truth"].between(rows["lower"], rows["upper"])
    by_case = rows.groupby(["scenario", "indicator", "method"], observed=True)
    coverage = 100 * by_case["is_covered"].mean()
    coverage = coverage.reset_index(name="coverage").rename(columns={"scenario": "states"})
    errors = error_ratios(rows).rename(columns={"population": "states"})
    return errors.merge(coverage)


def moran_table(us, borders):
    """Test whether neighbouring states have similar random effects, in a fit to all households."""
    fit = bk.fit_reml(bk.Model(us.formulas(), us.data, domain="state"))
    return bk.models.moran_test(fit, borders).reset_index()


def add_options(parser):
    """Add this script's own command-line options."""
    cases = [*FLEXIBLE_CASES, "gamma", "spatial"]
    parser.add_argument(
        "--only", nargs="+", choices=cases, default=cases, help="replace just these"
    )


def main():
    """Run the chosen cases whose populations are at hand, and save each as it ends."""
    args = parse_arguments(__doc__, add_options)
    frames = all_frames()

    flexible_cases = [FLEXIBLE_CASES[name] for name in args.only if name in FLEXIBLE_CASES]
    for population, design in flexible_cases:
        if population not in frames:
            continue
        save_flexible_rows(flexible_table(population, frames[population], design, args), args)
        if args.quick:
            break

    if "gamma" in args.only and "Pakistan" in frames:
        save("pymc_gamma", gamma_table(frames["Pakistan"], args), args)
    if "spatial" in args.only and "US households" in frames:
        us = frames["US households"]
        borders = state_borders()
        save("pymc_spatial", spatial_table(us, borders, args), args)
        save("pymc_moran", moran_table(us, borders), args)


if __name__ == "__main__":
    main()
