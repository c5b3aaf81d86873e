"""Design-based: how often the comparison of census and survey warns, rightly and wrongly.

Four real populations are sampled under four designs. Each sample is used with its own population,
and then with three faults put into the tables. Pakistan and the US households are left out unless
BNERKIT_REFERENCE names a folder that holds them.
"""

import pandas as pd
from _common import arguments, checkpoint, save
from _designs import DESIGNS, chem97, pakistan, scenario, us_households, vietnam

import bnerkit as bk

ALARMS = {
    "range": "outside the survey's",
    "means": ("The mean of", "From domain to domain"),
    "level": "covariates bring that gap",
    "weights": "The weights '_weight' (?:give|sum)",
    "spike": "spike at its largest",
}
# For each population: a column of two values, and a numeric one.
COLUMNS = {
    "Vietnam": ("urban", "educyr"),
    "Pakistan": ("head_reads", "hhsize"),
    "Chem97": ("gender", "age"),
    "US": ("earners", "size"),
}


def honest(model, table, columns):
    return model, table


def codes_reversed(model, table, columns):
    values = sorted(table[columns[0]].unique())
    return model, table.replace({columns[0]: dict(zip(values[:2], values[1::-1], strict=True))})


def unknown_code(model, table, columns):
    """Put 99 in a two-hundredth of the rows that were not sampled."""
    lost = (table["_unit"] % 200 == 199) & ~table["_unit"].isin(model.data["_unit"])
    return model, table.assign(**{columns[1]: table[columns[1]].mask(lost, 99)})


def weights_by_part(model, table, columns):
    """Scale the weights to a mean of one in the smaller domains, and again in the larger."""
    sizes = model.data[model.domain].map(table[model.domain].value_counts())
    weight = model.data["_weight"]
    data = model.data.assign(
        _weight=weight / weight.groupby(sizes > sizes.median()).transform("mean")
    )
    design = {"domain": model.domain, "cluster": model.cluster, "nest": model.nest}
    return bk.Model(model.formulas, data, weights="_weight", **design), table


def method(fault, weighted):
    def run(model, population, rng):
        columns = next(x for x in COLUMNS.values() if set(x) <= set(population.data))
        model, table = fault(model, population.data, columns)
        fit = bk.fit_reml(model, weighted=weighted)
        # Without the link, whose own comparison of the sampled units would give a fault away.
        population = population if fault is honest else bk.Population(table)
        estimates = fit.predict(
            population, bootstrap=0, level=None, draws=20, rng=rng, progress=False
        )
        notes = pd.Series([*model.notes, *estimates.notes], dtype=str)
        raised = {
            kind: 1.0 * notes.str.contains(text if isinstance(text, str) else "|".join(text)).any()
            for kind, text in ALARMS.items()
        }
        return estimates.table.assign(**raised, any=max(raised.values()))

    return run


def options(parser):
    parser.add_argument("--replicates", type=int, default=200)


if __name__ == "__main__":
    args = arguments(__doc__, options)
    frames = {"Vietnam": vietnam()}
    if not args.quick:
        frames |= {"Pakistan": pakistan(), "Chem97": chem97(), "US": us_households()}
    if real := frames.get("Pakistan"):
        # One house has 34 rooms, so a straight line in rooms really does extrapolate.
        frames["Pakistan, log rooms"] = real._replace(
            terms=real.terms.replace("rooms", "log(rooms)")
        )
    tables = []
    for faults, share in {
        (honest,): 1,
        (codes_reversed, unknown_code, weights_by_part): 10,
    }.items():
        for design in DESIGNS:
            study = bk.run_study(
                {name: scenario(frame, design) for name, frame in frames.items() if frame},
                {fault.__name__: method(fault, design in DESIGNS[1::2]) for fault in faults},
                replicates=2 if args.quick else args.replicates // share,
                rng=args.seed,
                n_jobs=args.jobs,
                checkpoint=checkpoint(args, f"census-checks-{faults[0].__name__}-{design}"),
            )
            runs = study.replicates.groupby(["scenario", "method", "replicate"])[[*ALARMS, "any"]]
            by_case = runs.first().groupby(["scenario", "method"])
            table = (100 * by_case.mean()).assign(samples=by_case["any"].count(), design=design)
            tables.append(table.reset_index())
    table = pd.concat(tables).rename(columns={"scenario": "population", "method": "tables"})
    keys = ["tables", "population", "design"]
    save("census_checks", table.set_index(keys).sort_index().reset_index(), args)
