"""Design-based: the ready PyMC models against the EBP, on repeated samples from real populations.

Pakistan and the US are left out unless BNERKIT_REFERENCE names a folder that holds their files. The
map of the states comes with the package libpysal.
"""

import numpy as np
import pandas as pd
from _common import arguments, checkpoint, save
from _designs import against_ebp, error_ratios, matching_methods, populations, run_case, scenario

import bnerkit as bk

REPLICATES = 30
CASES = {
    "vietnam": ("Vietnam", "simple"),
    "pakistan": ("Pakistan", "simple"),
    "chem97": ("Chem97", "simple"),
    "us": ("US households", "simple"),
    "informative": ("Pakistan", "informative"),
    "two-stage": ("Pakistan", "two-stage"),
}
SAMPLER = {"draws": 600, "tune": 300, "chains": 1}


def flexible(case):
    name, design = CASES[case]
    methods = matching_methods(design, args.quick)
    if args.quick:  # to compile this one takes minutes, and a lesson does
        del methods["flexible"]
    study = run_case(name, FRAMES[name], design, methods, REPLICATES, args)
    return against_ebp(study).query("method != 'direct'").assign(design=design)


def verdicts(table):
    by = table.groupby(["population", "design", "method"], sort=False)
    found = by.agg(
        mean_coverage=("coverage", "mean"),
        least_coverage=("coverage", "min"),
        mean_over_ebp=("over_ebp", "mean"),
        largest_over_ebp=("over_ebp", "max"),
    ).reset_index()
    misses = {
        "coverage": ~found["mean_coverage"].between(92, 97) | (found["least_coverage"] < 89),
        "root MSE": (found["largest_over_ebp"] > 1.05) | (found["mean_over_ebp"] >= 1),
    }
    missed = pd.DataFrame(misses).apply(lambda row: ", ".join(row.index[row]) or "none", axis=1)
    return found.assign(missed=missed.where(found["method"] == "flexible", ""))


def study_of(name, scenarios, methods, indicators=None):
    return bk.run_study(
        scenarios,
        {"direct": "direct", "ebp": bk.Method("ebp", bootstrap=9 if args.quick else 99)} | methods,
        replicates=2 if args.quick else REPLICATES,
        indicators=indicators,
        rng=args.seed,
        n_jobs=args.jobs,
        checkpoint=checkpoint(args, name),
    )


def box_cox(model, population, rng):
    """Return the EBP under the transformation that we advise for amounts with zeros."""
    fit = bk.fit_reml(model.replace(transform="box-cox"))
    return fit.predict(population, bootstrap=9 if args.quick else 99, rng=rng)


def gamma():
    """Education is zero in a third of households. One house has 34 rooms, so try their log too."""
    frame = FRAMES["Pakistan"]
    scenarios = {
        rooms: bk.DesignScenario(
            f"education ~ {frame.terms.replace('rooms', rooms)}",
            frame.data,
            domain=frame.small,
            sample_size=frame.units,
            zeros=True,
        )
        for rooms in ("rooms", "log(rooms)")
    }
    methods = {"box-cox": box_cox} | (
        {} if args.quick else {"gamma": bk.Method("gamma", fit=SAMPLER)}
    )
    table = against_ebp(study_of("gamma", scenarios, methods))
    return table.query("method != 'direct'").rename(columns={"population": "term"})


def state_borders():
    import geopandas
    from libpysal.examples import get_path

    shapes = geopandas.read_file(get_path("us48.shp")).rename(columns={"STATE_FIPS": "state"})
    borders = bk.adjacency(shapes, shapes["state"].unique(), key="state").stack()
    return [(int(one), int(other)) for one, other in borders.index[borders > 0]]


def spatial():
    """Leave every third state without a sample, since that is where neighbours can help most."""
    frame, borders = FRAMES["US households"], state_borders()
    states = np.sort(frame.data["state"].unique())
    sizes = pd.Series(frame.units * (np.arange(len(states)) % 3 > 0), states)
    whole = scenario(frame, "simple")
    thinned = bk.DesignScenario(whole.formulas, frame.data, domain="state", sample_size=sizes)

    def with_neighbours(model, population, rng):
        build = bk.models.spatial(borders)
        fit = bk.fit_pymc(model, build, domains=population, rng=rng, **SAMPLER)
        return fit.predict(population, rng=rng)

    methods = {"bayes": "bayes"} | ({} if args.quick else {"spatial": with_neighbours})
    rows = study_of("spatial", {"US households": thinned}, methods).replicates
    rows = rows[rows["method"] != "direct"]
    rows = rows.assign(
        scenario=np.where(rows["domain"].map(sizes) > 0, "sampled", "unsampled"),
        coverage=100 * rows["truth"].between(rows["lower"], rows["upper"]),
    )
    coverage = rows.groupby(["scenario", "indicator", "method"], observed=True)["coverage"].mean()
    table = error_ratios(rows).merge(
        coverage.rename_axis(index={"scenario": "population"}).reset_index()
    )
    everyone = bk.fit_reml(bk.Model(whole.formulas, frame.data, domain="state"))
    moran = bk.models.moran_test(everyone, borders).reset_index()
    return table.rename(columns={"population": "states"}), moran


def options(parser):
    parts = [*CASES, "gamma", "spatial"]
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, help="replace just these"
    )


def save_case(case):
    """Replace one case's stored rows. The whole takes hours, and may be run a case at a time."""
    stored, keys = args.out / "pymc_flexible.csv", ["population", "design"]
    tables = [flexible(case), *([pd.read_csv(stored)] if stored.exists() else [])]
    table = pd.concat(tables).drop_duplicates([*keys, "indicator", "method"]).set_index(keys)
    table = pd.concat(table[table.index.isin([x])] for x in CASES.values()).reset_index()
    save("pymc_flexible", table, args)
    save("pymc_flexible_verdicts", verdicts(table), args)


if __name__ == "__main__":
    args, FRAMES = arguments(__doc__, options), populations()
    cases = [case for case in args.only if case in CASES and CASES[case][0] in FRAMES]
    for case in cases[:1] if args.quick else cases:
        save_case(case)
    if "gamma" in args.only and "Pakistan" in FRAMES:
        save("pymc_gamma", gamma(), args)
    if "spatial" in args.only and "US households" in FRAMES:
        for name, part in zip(["pymc_spatial", "pymc_moran"], spatial(), strict=True):
            save(name, part, args)
