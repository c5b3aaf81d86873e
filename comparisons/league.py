"""Design-based: every method on the same samples of four real populations, under two designs.

Pakistan and the US are left out unless BNERKIT_REFERENCE names a folder that holds their files. The
whole takes hours, so each finished part replaces its rows in the stored table.
"""

import time
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from _common import HERE, arguments, save, save_figure
from _designs import (
    against_ebp,
    error_ratios,
    matching_methods,
    populations,
    run_case,
    scenario,
    six_indicators,
)

import bnerkit as bk

ORDER = ["direct", "greg", "synthetic", "fay-herriot", "baseline", "ebp", "boosted"]
BAYESIAN = ["bayes", "flexible"]
# Take the least excess MSE; or keep the EBP, unless cross-validation's verdict on it is "worse".
RULES = ["chosen", "ebp_unless_worse"]
KEYS = ["population", "design", "indicator", "method"]


def quick_methods(design, bootstrap):
    """Return those that are not Bayesian. The baseline's intervals are not judged here."""
    fit = {"weighted": design == "combined"}
    return {name: name for name in ORDER[:4]} | {
        "baseline": bk.Method("univariate", fit=fit, bootstrap=0, level=None),
        "ebp": bk.Method("ebp", fit=fit, bootstrap=bootstrap),
        "boosted": bk.Method("boosted", fit=fit, bootstrap=bootstrap),
    }


def choice(design, model, population, rng, indicators):
    """Return the position of the method that each rule picks, as the estimate of one domain."""
    methods = quick_methods(design, 0)
    # This is the baseline's fit, and statsmodels takes far longer to find it.
    methods["baseline"] = bk.Method("ebp", fit=methods["baseline"].fit | {"correlated": False})
    found = bk.cross_validate(methods, model, population, indicators=indicators[:-1], rng=rng)
    ebp = found.table.query("method == 'ebp'").set_index("indicator")
    picks = [found.best, found.best.where(ebp["excess_mse"] > 2 * ebp["se"], "ebp")]
    by_rule = pd.concat(picks, keys=model.sizes.index[:2], names=["domain"])
    return by_rule.map(ORDER.index).reset_index(name="estimate")


def without_bayes(name, design):
    methods = quick_methods(design, 9 if args.quick else 99) | {"choice": partial(choice, design)}
    study = run_case(name, FRAMES[name], design, methods, 100, args)
    rows, keys = study.replicates, ["replicate", "indicator"]
    picks = rows.query("method == 'choice'").dropna(subset="estimate").sort_values("domain")
    picks = picks.assign(method=[ORDER[int(k)] for k in picks["estimate"]]).groupby(keys)
    by_rule = {rule: picks.nth(k)[[*keys, "method"]] for k, rule in enumerate(RULES)}
    picked = [rows.merge(x).assign(method=rule) for rule, x in by_rule.items()]
    errors = error_ratios(pd.concat([*picked, rows.query("method == 'ebp'")]))
    shares = by_rule["chosen"].groupby("indicator")["method"].value_counts(normalize=True)
    table = against_ebp(study).query("method != 'choice'").dropna(subset="over_ebp")
    table = table.merge((100 * shares).reset_index(name="picked"), how="left")
    return pd.concat([table, errors.query("method != 'ebp'")])


def bayesian(method, name, design):
    """Run one method. pymc_models.py has run the flexible one on the same simple samples."""
    if method == "flexible" and design == "simple":
        table = pd.read_csv(HERE / "results" / "pymc_flexible.csv")
        return table[table[KEYS[:2] + KEYS[3:]].eq([name, design, method]).all(axis=1)]
    fit = {"weighted": design == "combined", "draws": 500, "tune": 400, "chains": 2}
    methods = matching_methods(design, args.quick) | {"bayes": bk.Method("bayes", fit=fit)}
    methods = {x: methods[x] for x in ("direct", "ebp", method)}
    table = against_ebp(run_case(name, FRAMES[name], design, methods, 30, args))
    return table[table["method"] == method]


def verdicts(table):
    """Hold each case to the targets. Errors are ratios of root MSEs, averaged over indicators."""
    errors = table.pivot(index=KEYS[:3], columns="method", values="over_ebp")
    coverage = table.pivot_table("coverage", KEYS[:2], "method")
    judged = errors.dropna(subset="chosen")
    over_best = judged[[*RULES, "ebp"]].div(judged[ORDER].min(axis=1), axis=0).groupby(KEYS[:2])
    found = coverage[["fay-herriot", "greg", "boosted"]].add_suffix("_coverage")
    found["fay-herriot_over_direct"] = (
        (errors["fay-herriot"] / errors["direct"]).groupby(KEYS[:2]).mean()
    )
    found = found.join(over_best.mean().add_suffix("_over_best"))
    found = found.join(over_best.max().add_suffix("_over_best_at_worst"))
    misses = {x: ~coverage[x].between(90, 98) for x in ("fay-herriot", "greg", "boosted")}
    misses["Fay-Herriot's error"] = found["fay-herriot_over_direct"] >= 1
    misses["choice"] = found["chosen_over_best"] > 1.2
    missed = pd.DataFrame(misses).apply(lambda row: ", ".join(row.index[row]) or "none", axis=1)
    return found.assign(missed=missed).reset_index()


def in_turn(*jobs):
    """Return each job's best time, of 15 rounds in which they take turns."""
    seconds = np.empty((15, len(jobs)))
    for at in np.ndindex(seconds.shape):
        started = time.perf_counter()
        jobs[at[1]]()
        seconds[at] = time.perf_counter() - started
    return seconds.min(0)


def published(areas, responses):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"area": np.arange(areas), "x": rng.normal(size=areas)})
    table["se"] = rng.uniform(0.5, 1.5, areas)
    for name in "ab":
        table[name] = table["x"] + rng.normal(0, np.hypot(1, table["se"]))
    formulas, options = ["a ~ x", "b ~ x"][:responses], {"domain": "area", "se": ["se"] * responses}
    return lambda: bk.fit_fay_herriot(formulas, table, **options).predict()


def costs():
    rows = []
    for (name, frame), design in product(FRAMES.items(), args.designs):
        given = scenario(frame, design).draw(args.seed)[:2]
        for count, asked in {"six": six_indicators(frame), "the default": None}.items():
            jobs = (partial(x, *given, indicators=asked) for x in (bk.fay_herriot, bk.direct))
            rows.append((f"{name}, {design}, {count} indicators", "direct", 3, *in_turn(*jobs)))
    for responses in () if args.quick else (1, 2):
        jobs = published(3000, responses), published(300, responses)
        rows.append((f"3,000 areas, {responses} at once", "300 areas", 10, *in_turn(*jobs)))
    table = pd.DataFrame(rows, columns=["work", "against", "target", "seconds", "its_seconds"])
    return table.assign(ratio=table["seconds"] / table["its_seconds"])


def figure(table):
    cases = table.assign(scenario=table["population"] + ", " + table["design"], measure="RE")
    shown = [x for x in [*ORDER, *BAYESIAN] if x in set(table["method"])]
    return bk.plots.league(cases.assign(value=cases["over_ebp"]), methods=shown)[0].figure


def with_rows(table, rows):
    """Replace some rows, and keep all in the order of the populations and indicators."""
    table = pd.concat([table, rows]).drop_duplicates(KEYS, keep="last")
    usual = ["Vietnam", "Pakistan", "Chem97", "US households", "simple", "combined"]
    usual += ["mean_food", "mean_chemistry", "mean_nonfood", "mean_gcse", "mean_of_ratios"]
    usual += ["ratio_of_means", "head_count", "gini", *ORDER, *BAYESIAN, *RULES]
    return table.sort_values(KEYS, key=lambda x: x.map(usual.index)).set_index(KEYS).reset_index()


def options(parser):
    parser.add_argument("--populations", nargs="+", help="default: all")
    parser.add_argument("--designs", nargs="+", default=["simple", "combined"])
    parts = ["others", *BAYESIAN, "costs"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)


if __name__ == "__main__":
    args = arguments(__doc__, options)
    if args.quick:
        args.populations, args.designs = ["Vietnam"], ["simple"]
    FRAMES = {k: v for k, v in populations().items() if k in (args.populations or [k])}
    runs = {"others": without_bayes} | {method: partial(bayesian, method) for method in BAYESIAN}
    stored = args.out / "league.csv"
    for part, name, design in product(filter(runs.get, args.parts), FRAMES, args.designs):
        rows = runs[part](name, design).assign(design=design)
        save("league", with_rows(pd.read_csv(stored) if stored.exists() else None, rows), args)
    if stored.exists() and "chosen" in set((table := pd.read_csv(stored))["method"]):
        save("league_verdicts", verdicts(table), args)
        save_figure("league", figure(table), args)
    if "costs" in args.parts:
        save("league_costs", costs(), args)
