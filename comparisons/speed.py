"""Time bnerkit beside its peers in one run. A peer that is not installed is reported as not run.

So is the work on Pakistan's households and on emdi's example, unless BNERKIT_REFERENCE names a
folder with pakistan.csv and poverty/. The largest census needs 1 GB of temporary space.
"""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from _censuses import write_census
from _common import HERE, arguments, save
from _designs import pakistan, vietnam
from _workloads import STARTS, best_of, in_new_process, run


def options(parser):
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has svy-sae")
    parser.add_argument("--released", type=Path, help="a checkout of commit bc447bf, to time too")
    parser.add_argument("--earlier", type=Path, help="a checkout of commit 945b0dd, to time too")
    names = [part.__name__ for part in PARTS]
    parser.add_argument("--only", nargs="+", choices=names, help="replace just these stored rows")


def succeeds(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def timed(workload, *sizes, repeats=None, **where):
    return in_new_process(workload, repeats or REPEATS, *sizes, **where)


def nlme_seconds(data, terms, groups, our_loglik):
    if args.quick or not succeeds("Rscript", "-e", "library(nlme)"):
        return math.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "households.csv", index=False)
        fits = [run("Rscript", HERE / "nlme.R", path, terms, groups).split() for _ in range(2)]
    if abs(float(fits[0][1]) - our_loglik) > 1e-4:
        sys.exit(f"nlme fitted another model: log-likelihood {fits[0][1]}, not {our_loglik}")
    return min(float(seconds) for seconds, _ in fits)


def svy_sae_seconds(our_mean):
    if args.quick or not succeeds(args.peer_python, "-c", "import svy_sae"):
        return math.nan
    peer = timed("svy_sae", ROWS, python=args.peer_python, repeats=2)
    if abs(peer["mean"] / our_mean - 1) > 0.02:
        sys.exit(f"svy-sae estimated something else: {peer['mean']}, not {our_mean}")
    return peer["seconds"]


def row(work, ours, against, measure, figure, sign, target):
    met = figure >= target if sign == ">=" else figure <= target
    verdict = "not run" if math.isnan(figure) else "met" if met else "missed"
    return work, ours, against, measure, figure, f"{sign} {target}", verdict


def faster(work, ours, peer, seconds, target):
    return row(work, ours, seconds, f"times faster than {peer}", seconds / ours, ">=", target)


def slower(work, ours, what, seconds, target):
    return row(work, ours, seconds, f"times {what}", ours / seconds, "<=", target)


def fits():
    ours, frame = timed("vietnam"), vietnam()
    nlme = nlme_seconds(frame.data, frame.terms, "commune", ours["loglik"])
    yield faster("Vietnam REML", ours["seconds"], "nlme", nlme, 100)
    yield faster("Vietnam REML", ours["seconds"], "MixedLM", ours["mixedlm"], 3)
    seconds = nlme = math.nan
    if frame := pakistan():
        ours, sample = timed("two_level_fit"), frame.data.dropna(subset="weight")
        seconds = ours["seconds"]
        nlme = nlme_seconds(sample, frame.terms, "division/psu", ours["loglik"])
    yield faster("Pakistan two-level REML", seconds, "nlme", nlme, 50)


def designs():
    def seconds(weighted, clusters, **where):
        if not pakistan():
            return math.nan
        return timed("pakistan", BOOTSTRAP, weighted, clusters, **where)["seconds"]

    plain = seconds(0, 0, source=args.released or HERE.parent)
    what = f"the {'released ' * bool(args.released)}plain call"
    yield slower("Pakistan weighted", seconds(1, 0), what, plain, 1.5)
    yield slower("Pakistan two-level", seconds(0, 1), what, plain, 5)
    yield slower("Pakistan weighted two-level", seconds(1, 1), what, plain, 5)


def national_scale():
    draw = timed("population_draw", HOUSEHOLDS)["seconds"]
    spain, larger = (timed("spain", size, BOOTSTRAP) for size in (HOUSEHOLDS, 10 * HOUSEHOLDS))
    ours = spain["seconds"]
    yield row("Spain", ours, draw, "draws of the population", ours / draw, "<=", 5)
    yield row("Spain", ours, math.nan, "MB", spain["megabytes"], "<=", 500)
    yield slower("Spain x 10", larger["seconds"], "Spain's time", ours, 1.3)

    # The best of several short runs catches quiet moments that a long run cannot. So both sizes do
    # the same total work, in the order A B B A, which also cancels a drift in the machine's speed.
    order = (1, 5) if args.quick else (1, 5, 5, 1)
    runs = [timed("census", k * ROWS, BOOTSTRAP // 4, repeats=5 // k) for k in order]
    means = pd.DataFrame(runs, index=order).groupby(level=0).mean()
    ours, fivefold = means["seconds"]
    yield faster("census replicate", ours, "svy-sae", svy_sae_seconds(means.loc[1, "mean"]), 20)
    yield slower("census x 5 replicate", fivefold, "the time", ours, 5.5)
    yield row(
        "census x 5 replicate", fivefold, math.nan, "MB", means.loc[5, "megabytes"], "<=", 2000
    )


def poverty_maps():
    draw, draws = timed("population_draw", HOUSEHOLDS)["seconds"], "draws of the population"

    def seconds(households, chosen, ratios):
        return timed("poverty_map", households, BOOTSTRAP, chosen, ratios)["seconds"]

    ours, larger = seconds(HOUSEHOLDS, 0, 0), seconds(10 * HOUSEHOLDS, 0, 0)
    yield row("Spain, poverty", ours, draw, draws, ours / draw, "<=", 10)
    yield slower("Spain x 10, poverty", larger, "Spain's time", ours, 1.3)
    for work, chosen, ratios in [
        ("poverty, power chosen", 1, 0),
        ("Box-Cox ratios", 0, 1),
        ("Box-Cox ratios, power chosen", 1, 1),
    ]:
        ours = seconds(HOUSEHOLDS, chosen, ratios)
        yield row(f"Spain, {work}", ours, draw, draws, ours / draw, "<=", 30)


def released(workload, *sizes, repeats=1):
    if not args.released:
        return {"seconds": math.nan}
    return timed(workload, *sizes, repeats=repeats, source=args.released)


def census_files():
    """Time each job twice, on either side of the one that it is held against, and take the mean."""
    with tempfile.TemporaryDirectory() as folder:
        small, large = (Path(folder) / f"{name}.parquet" for name in ("small", "large"))
        write_census(small, FILE_ROWS)
        write_census(large, 10 * FILE_ROWS)
        job = partial(timed, "census_file", repeats=1)
        runs = [job(small, 0), job(small, BOOTSTRAP)]
        theirs, tenfold = released("census_file", small, 0), job(large, BOOTSTRAP)
        runs += [job(small, BOOTSTRAP), job(small, 0)]
    means = pd.DataFrame(runs, index=[0, 1, 1, 0]).groupby(level=0).mean()
    if abs(theirs.get("mean", runs[0]["mean"]) / runs[0]["mean"] - 1) > 1e-3:
        sys.exit(f"The release estimated something else: {theirs['mean']}, not {runs[0]['mean']}")
    (point, whole), before = means["seconds"], theirs["seconds"]
    yield slower("census file, estimates", point, "the released time", before, 0.5)
    yield slower("census file, bootstrap", whole - point, "the released estimates", before, 1)
    yield row(
        "census file", whole, math.nan, "MB", max(own["megabytes"] for own in runs), "<=", 1500
    )
    yield slower("census file x 10", tenfold["seconds"], "the time", whole, 11)
    yield row(
        "census file x 10", tenfold["seconds"], math.nan, "MB", tenfold["megabytes"], "<=", 2000
    )


def examples():
    ours = theirs = math.nan
    if (Path(os.environ.get("BNERKIT_REFERENCE", ".")) / "poverty").exists():
        first = timed("emdi_example", BOOTSTRAP, repeats=1)["seconds"]
        theirs = released("emdi_example", BOOTSTRAP)["seconds"]
        ours = (first + timed("emdi_example", BOOTSTRAP, repeats=1)["seconds"]) / 2
    yield faster("emdi's example", ours, "the release", theirs, 10)
    # The first process of each fills its cache, and is not counted.
    runs = [
        [job("first_bayes")["seconds"] for job in (timed, released)] for _ in range(1 + REPEATS)
    ]
    ours, theirs = map(min, zip(*runs[1:], strict=True))
    yield slower("first fit_bayes", ours, "the released time", theirs, 0.5)


def advised_options():
    """Time each job on either side of the earlier checkout's run, and take the mean."""
    jobs = {
        "Pakistan: mean, head count and Gini": (3, "under_options", BOOTSTRAP, "poverty"),
        "Pakistan: Box-Cox": (3, "under_options", BOOTSTRAP, "box-cox"),
        "Pakistan: scales and residuals": (3, "under_options", BOOTSTRAP, "residuals"),
        "Pakistan: zeros and Box-Cox": (3, "under_options", BOOTSTRAP, "zeros"),
        "emdi's nine indicators": (3, "emdi_example", BOOTSTRAP),
        "first fit_bayes with clusters": (2, "first_bayes_with_clusters"),
    }
    for work, (target, *job) in list(jobs.items())[: 1 if args.quick else None]:
        ours = theirs = math.nan
        if pakistan():
            now, earlier = (
                partial(timed, *job, repeats=1, source=x) for x in (HERE.parent, args.earlier)
            )
            for fill_cache in [now, earlier][: 1 + bool(args.earlier)] if "bayes" in work else ():
                fill_cache()
            first, theirs = now()["seconds"], earlier()["seconds"] if args.earlier else math.nan
            ours = (first + now()["seconds"]) / 2
        yield faster(work, ours, "945b0dd", theirs, target)


def subsamples():
    """Time both sizes in one process, in turn with the yardstick."""
    jobs = [
        ("Spain, poverty in total spending", 30, "poverty_in_total", BOOTSTRAP),
        ("Spain, a Gini from any model", 400, "gini_of_any_model", 1000),
    ]
    for work, target, *job in jobs[: 1 if args.quick else None]:
        found = timed(job[0], HOUSEHOLDS, job[1], repeats=1)
        ours, draw = found["seconds"], found["draw"]
        yield row(work, ours, draw, "draws of the population", ours / draw, "<=", target)
        yield slower(
            work.replace("Spain", "Spain x 10"), found["tenfold"], "Spain's time", ours, 1.3
        )


def pymc_models():
    for name, target in [("normal", 3), ("flexible", 10)][: 1 if args.quick else 2]:
        found, work = timed("any_model", name, ROWS // 10), f"fit_pymc, {name}"
        yield slower(f"{work}: predict", found["seconds"], "NumPy's draws", found["numpy"], target)
        fits = found["second"], found["first"]
        yield row(f"{work}: a second fit", *fits, "compilations", found["again"], "<=", 0)
        growth = "peak memory with 4 times the draws", found["growth"]
        yield row(f"{work}: memory", math.nan, math.nan, *growth, "<=", 1.5)


def starts():
    for work, command in STARTS.items():
        seconds = best_of(REPEATS, partial(run, sys.executable, *command))[0]
        yield row(work, seconds, math.nan, "seconds", seconds, "<=", 1)


PARTS = [fits, designs, national_scale, poverty_maps, census_files, examples]
PARTS += [advised_options, subsamples, pymc_models, starts]
args = arguments(__doc__, options)
REPEATS, BOOTSTRAP = (1, 10) if args.quick else (3, 400)
HOUSEHOLDS, ROWS = (1_000_000, 20_000) if args.quick else (18_500_000, 1_000_000)
FILE_ROWS = 30_000 if args.quick else 10_000_000

rows = [x for part in PARTS if not args.only or part.__name__ in args.only for x in part()]
columns = ["work", "seconds", "against", "measure", "figure", "target", "verdict"]
table = pd.DataFrame(rows, columns=columns)
if args.only and (args.out / "speed.csv").exists():
    stored = pd.read_csv(args.out / "speed.csv")
    table = pd.concat([stored[~stored["work"].isin(table["work"])], table])
save("speed", table, args)
