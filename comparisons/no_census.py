"""Can a weighted sample take the place of the census?

Design. Pakistan and the US are sampled 100 times under the simple and the two-stage design of
_designs.py. The table of the population is the survey itself, or another sample that is four times
as large. It is given as ``Population(weights=)``, which allows for its sampling error. In 25
samples, it is also given wrongly as ``count=``, which takes it as exact; the real census shows what
the model alone achieves; and Bayes is tried beside the EBP.

    python comparisons/no_census.py --jobs 2

Without BNERKIT_REFERENCE, Vietnam takes the place of both populations.
"""

from functools import partial
from typing import NamedTuple

import pandas as pd
from _common import columns_first, parse_arguments, run_study, save
from _designs import at_hand, design_scenario, pakistan, us_households, vietnam
from _summaries import against_direct

import bnerkit as bk

DESIGNS = ("simple", "two-stage")
KEYS = ["population", "design", "engine", "table"]


class Source(NamedTuple):
    """A table of the population, and the argument of `bk.Population` that gets its weights."""

    table: str
    given_as: str | None = None

    @property
    def label(self):
        """The source's name in the results."""
        if self.given_as is None:
            return self.table
        return f"{self.table} as {self.given_as}"


WEIGHTED_SAMPLES = [Source("the survey", "weights"), Source("four times", "weights")]
COMPARATORS = [Source("census"), Source("the survey", "count"), Source("four times", "count")]


class Run(NamedTuple):
    """One engine, the sources that it is given, and the number of samples."""

    engine_name: str
    engine: bk.Method
    sources: list[Source]
    replicates: int


def with_four_times_the_sample(frame):
    """Take four times the clusters or, where domains have few, twice as many of twice the size."""
    frame = frame._replace(units_per_domain=4 * frame.units_per_domain)
    clusters_in_domain = frame.data.groupby(frame.large_domain)[frame.cluster].nunique()
    if clusters_in_domain.median() >= 4 * frame.clusters_per_domain:
        return frame._replace(clusters_per_domain=4 * frame.clusters_per_domain)
    return frame._replace(
        clusters_per_domain=2 * frame.clusters_per_domain,
        units_per_cluster=2 * frame.units_per_cluster,
    )


def predict_from(model, population, rng, indicators, *, engine, source, larger_scenario):
    """Run the engine with the source's table in place of the census."""
    if source.table != "census":
        sample = model.data
        if source.table == "four times":
            sample = larger_scenario.draw(rng).model.data
        covariates = sample.drop(columns=list(model.responses))
        weights_argument = {source.given_as: "_weight"}
        population = bk.Population(covariates, link="none", **weights_argument)
    return engine(model, population, rng, indicators=indicators, progress=False)


def indicators_for(frame):
    """Return both means, both ratios, and a head count and a Gini coefficient of non-food."""
    line = float(frame.data["nonfood"].quantile(0.25))
    return [
        "mean_food",
        "mean_nonfood",
        "mean_of_ratios",
        "ratio_of_means",
        bk.head_count("nonfood", line),
        bk.gini("nonfood"),
    ]


def run_case(number, run, population, frame, design, args):
    """Return the table of one run, for one population and design. ``number`` names the run."""
    larger_scenario = design_scenario(with_four_times_the_sample(frame), design)
    methods = {"direct": "direct"}
    for source in run.sources:
        methods[source.label] = partial(
            predict_from, engine=run.engine, source=source, larger_scenario=larger_scenario
        )
    study = run_study(
        f"no-census-{number}-{population}-{design}",
        {population: design_scenario(frame, design)},
        methods,
        args,
        replicates=2 if args.quick else run.replicates,
        indicators=indicators_for(frame),
    )
    table = against_direct(study).query("method != 'direct'").drop(columns="warned")
    table = table.rename(columns={"method": "table"})
    return table.assign(design=design, engine=run.engine_name)


def coverage_summary(table):
    """Return the coverage over the indicators, with the Gini coefficient's apart.

    The model's own intervals for the Gini are too short, even with the census.
    """
    is_gini = table["indicator"] == "gini_nonfood"
    summary = table[~is_gini].groupby(KEYS, sort=False)["coverage"].agg(["mean", "min", "max"])
    summary["gini"] = table[is_gini].set_index(KEYS)["coverage"]
    return summary.reset_index()


def add_options(parser):
    """Add this script's own command-line options."""
    parser.add_argument("--replicates", type=int, default=100)


def main():
    """Run every case, and save the table and a summary of its coverage."""
    args = parse_arguments(__doc__, add_options)
    frames = {} if args.quick else at_hand({"Pakistan": pakistan(), "US": us_households()})
    if not frames:
        frames = {"Vietnam": vietnam()}

    ebp = bk.Method("ebp", bootstrap=9 if args.quick else 99, draws=50)
    runs = [
        Run("ebp", ebp, WEIGHTED_SAMPLES, args.replicates),
        Run("ebp", ebp, COMPARATORS, args.replicates // 4),
    ]
    if not args.quick:
        bayes = bk.Method("bayes", fit={"draws": 250, "tune": 300, "chains": 2})
        runs.append(Run("bayes", bayes, WEIGHTED_SAMPLES, args.replicates // 4))

    tables = []
    for number, run in enumerate(runs):
        for population, frame in frames.items():
            for design in DESIGNS:
                tables.append(run_case(number, run, population, frame, design, args))
    table = columns_first(pd.concat(tables), KEYS)
    save("no_census", table, args)
    save("no_census_coverage", coverage_summary(table), args)


if __name__ == "__main__":
    main()
