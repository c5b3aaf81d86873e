"""Design-based: a weighted sample in place of the census, on Pakistan and the US households.

The population's table is the survey itself, or another sample that is four times as large. It is
given as ``weights=``, and wrongly as ``count=``. The real census shows what the model alone
achieves. Without BNERKIT_REFERENCE, Vietnam stands in for both populations.
"""

import pandas as pd
from _common import arguments, checkpoint, save
from _designs import pakistan, scenario, summarise, us_households, vietnam

import bnerkit as bk

DESIGNS = ("simple", "two-stage")


def four_times(frame):
    """Take four times the clusters or, where domains have few, twice as many of twice the size."""
    few = frame.data.groupby(frame.large)[frame.cluster].nunique().median() < 4 * frame.clusters
    clusters, within = (2, 2) if few else (4, 1)
    return frame._replace(
        units=4 * frame.units, clusters=clusters * frame.clusters, within=within * frame.within
    )


def method(engine, table, given_as, larger):
    def run(model, population, rng, indicators):
        if table != "census":
            data = model.data if table == "the survey" else larger.draw(rng).model.data
            data, link = data.drop(columns=list(model.responses)), {"link": "none"}
            population = bk.Population(data, **{given_as: "_weight"}, **link)
        return engine(model, population, rng, indicators=indicators, progress=False)

    return run


def options(parser):
    parser.add_argument("--replicates", type=int, default=100)


if __name__ == "__main__":
    args = arguments(__doc__, options)
    frames = {} if args.quick else {"Pakistan": pakistan(), "US": us_households()}
    frames = {name: frame for name, frame in frames.items() if frame} or {"Vietnam": vietnam()}
    samples = [(table, "weights") for table in ("the survey", "four times")]
    counts = [(table, "count") for table, _ in samples]
    ebp = bk.Method("ebp", bootstrap=9 if args.quick else 99, draws=50)
    bayes = bk.Method("bayes", fit={"draws": 250, "tune": 300, "chains": 2})
    # Each engine, the fraction of the replicates that it gets, and its tables.
    runs = [("ebp", ebp, 1, samples), ("ebp", ebp, 4, [("census", ""), *counts])]
    runs += [("bayes", bayes, 4, samples)] * (not args.quick)
    tables = []
    for number, (name, engine, share, cases) in enumerate(runs):
        for population, frame in frames.items():
            line = float(frame.data["nonfood"].quantile(0.25))
            indicators = ["mean_food", "mean_nonfood", "mean_of_ratios", "ratio_of_means"]
            indicators += [bk.head_count("nonfood", line), bk.gini("nonfood")]
            for design in DESIGNS:
                larger = scenario(four_times(frame), design)
                methods = {" as ".join(filter(None, x)): method(engine, *x, larger) for x in cases}
                study = bk.run_study(
                    {population: scenario(frame, design)},
                    {"direct": "direct"} | methods,
                    indicators=indicators,
                    replicates=2 if args.quick else args.replicates // share,
                    rng=args.seed,
                    n_jobs=args.jobs,
                    checkpoint=checkpoint(args, f"no-census-{number}-{population}-{design}"),
                )
                table = summarise(study).query("method != 'direct'").drop(columns="warned")
                tables.append(table.assign(design=design, engine=name))
    table = pd.concat(tables).rename(columns={"method": "table"})
    keys = ["population", "design", "engine", "table"]
    save("no_census", table.set_index(keys).reset_index(), args)
    # The model's own intervals for the Gini are too short, even with the census.
    is_gini = table["indicator"] == "gini_nonfood"
    overall = table[~is_gini].groupby(keys, sort=False)["coverage"].agg(["mean", "min", "max"])
    overall["gini"] = table[is_gini].set_index(keys)["coverage"]
    save("no_census_coverage", overall.reset_index(), args)
