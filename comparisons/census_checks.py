"""How often does the comparison of census and survey warn, rightly and wrongly?

Design. Four real populations are sampled under the four designs of _designs.py. In 200 samples the
tables are left as they are, so a warning is a false alarm. In 20 samples each, one of three faults
is put into the tables, and a warning is wanted. The table gives the percent of samples with each
kind of warning.

    python comparisons/census_checks.py --jobs 2

Pakistan and the US are left out unless BNERKIT_REFERENCE names a folder that holds their files.
"""

from functools import partial
from typing import NamedTuple

import pandas as pd
from _common import parse_arguments, run_study, save
from _designs import (
    DESIGNS,
    at_hand,
    chem97,
    design_scenario,
    is_informative,
    pakistan,
    us_households,
    vietnam,
)

import bnerkit as bk

# Each kind of warning, and a regular expression that finds it among the notes.
WARNING_PATTERNS = {
    "range": "outside the survey's",
    "means": "The mean of|From domain to domain",
    "level": "covariates bring that gap",
    "weights": "The weights '_weight' (?:give|sum)",
    "spike": "spike at its largest",
}


class SpoiledColumns(NamedTuple):
    """The two covariates of a population that the faults spoil."""

    coded: str
    numeric: str


SPOILED_COLUMNS = [
    SpoiledColumns(coded="urban", numeric="educyr"),  # Vietnam
    SpoiledColumns(coded="head_reads", numeric="hhsize"),  # Pakistan
    SpoiledColumns(coded="gender", numeric="age"),  # Chem97
    SpoiledColumns(coded="earners", numeric="size"),  # US
]


def spoiled_columns(census):
    """Return the entry of SPOILED_COLUMNS that belongs to this census."""
    for columns in SPOILED_COLUMNS:
        if columns.coded in census and columns.numeric in census:
            return columns
    raise ValueError("SPOILED_COLUMNS has no entry for this census.")


# A fault takes the model and the population, and returns both. It does not link a spoiled census to
# the survey, because the link compares the sampled units' rows and would give the fault away.


def honest(model, population):
    """Leave both tables as they are."""
    return model, population


def codes_reversed(model, population):
    """Swap the two lowest codes of a covariate in the census."""
    census = population.data
    column = spoiled_columns(census).coded
    first, second = sorted(census[column].unique())[:2]
    spoiled = census.replace({column: {first: second, second: first}})
    return model, bk.Population(spoiled)


def unknown_code(model, population):
    """Put 99, a common code for "unknown", in one in 200 of the rows that were not sampled."""
    census = population.data
    column = spoiled_columns(census).numeric
    is_sampled = census["_unit"].isin(model.data["_unit"])
    is_spoiled = (census["_unit"] % 200 == 199) & ~is_sampled
    spoiled = census.copy()
    spoiled[column] = census[column].mask(is_spoiled, 99)
    return model, bk.Population(spoiled)


def weights_by_part(model, population):
    """Scale the survey's weights to a mean of one in the smaller domains, and so in the larger."""
    census = population.data
    domain_size = model.data[model.domain].map(census[model.domain].value_counts())
    is_in_large_domain = domain_size > domain_size.median()
    weights = model.data["_weight"]
    scaled_weights = weights / weights.groupby(is_in_large_domain).transform("mean")
    spoiled_model = bk.Model(
        model.formulas,
        model.data.assign(_weight=scaled_weights),
        domain=model.domain,
        cluster=model.cluster,
        nest=model.nest,
        weights="_weight",
    )
    return spoiled_model, bk.Population(census)


def predict_with_fault(model, population, rng, *, fault, weighted):
    """Put a fault into the tables, and predict. A column for each warning is 1 if it was given."""
    model, population = fault(model, population)
    fit = bk.fit_reml(model, weighted=weighted)
    estimates = fit.predict(population, bootstrap=0, level=None, draws=20, rng=rng, progress=False)

    notes = pd.Series([*model.notes, *estimates.notes], dtype=str)
    warned = {}
    for kind, pattern in WARNING_PATTERNS.items():
        warned[kind] = float(notes.str.contains(pattern).any())
    warned["any"] = max(warned.values())
    return estimates.table.assign(**warned)


def warning_rates(frames, design, faults, replicates, args):
    """Return the percent of samples with each warning, for each population and fault."""
    scenarios = {name: design_scenario(frame, design) for name, frame in frames.items()}
    methods = {
        fault.__name__: partial(predict_with_fault, fault=fault, weighted=is_informative(design))
        for fault in faults
    }
    name = f"census-checks-{faults[0].__name__}-{design}"
    study = run_study(name, scenarios, methods, args, replicates=2 if args.quick else replicates)

    # All the rows of one sample have the same warnings, so the first speaks for it.
    columns = [*WARNING_PATTERNS, "any"]
    samples = study.replicates.groupby(["scenario", "method", "replicate"])[columns].first()
    by_case = samples.groupby(["scenario", "method"])
    table = 100 * by_case.mean()
    table["samples"] = by_case["any"].count()
    table["design"] = design
    return table.reset_index()


def choose_frames(quick):
    """Return the populations to sample, by name."""
    frames = {"Vietnam": vietnam()}
    if not quick:
        frames |= at_hand({"Pakistan": pakistan(), "Chem97": chem97(), "US": us_households()})
    if "Pakistan" in frames:
        # One house has 34 rooms, so a straight line in rooms really does extrapolate.
        frames["Pakistan, log rooms"] = frames["Pakistan"].with_log_rooms()
    return frames


def add_options(parser):
    """Add this script's own command-line options."""
    parser.add_argument("--replicates", type=int, default=200)


def main():
    """Run every design with honest and with faulty tables, and save the rates of warnings."""
    args = parse_arguments(__doc__, add_options)
    frames = choose_frames(args.quick)
    faults = [codes_reversed, unknown_code, weights_by_part]
    tables = []
    for design in DESIGNS:
        tables.append(warning_rates(frames, design, [honest], args.replicates, args))
        tables.append(warning_rates(frames, design, faults, args.replicates // 10, args))

    table = pd.concat(tables).rename(columns={"scenario": "population", "method": "tables"})
    table = table.set_index(["tables", "population", "design"]).sort_index().reset_index()
    save("census_checks", table, args)


if __name__ == "__main__":
    main()
