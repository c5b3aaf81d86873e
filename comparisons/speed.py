"""Time bnerkit beside its peers in one run. A peer that is not installed is reported as not run."""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from _common import HERE, arguments, save
from _workloads import best_of

import bnerkit as bk


def peer_option(parser):
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has svy-sae")


def run(*command):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=True
    ).stdout


def succeeds(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def timed(workload, *sizes, python=sys.executable, repeats=None):
    output = run(python, HERE / "_workloads.py", workload, repeats or REPEATS, *sizes)
    return json.loads(output.splitlines()[-1])


def nlme_seconds(our_loglik):
    if args.quick or not succeeds("Rscript", "-e", "library(nlme)"):
        return math.nan
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "vietnam.csv"
        bk.datasets.vietnam_households().to_csv(path, index=False)
        fits = [run("Rscript", HERE / "nlme.R", path).split() for _ in range(2)]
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


args = arguments(__doc__, peer_option)
REPEATS, BOOTSTRAP = (1, 10) if args.quick else (3, 400)
HOUSEHOLDS, ROWS = (1_000_000, 20_000) if args.quick else (18_500_000, 1_000_000)
rows, nan = [], math.nan

reml = timed("vietnam")
ours = reml["seconds"]
for peer, seconds, target in [
    ("nlme", nlme_seconds(reml["loglik"]), 100),
    ("MixedLM", reml["mixedlm"], 3),
]:
    rows.append(
        row(
            "Vietnam REML", ours, seconds, f"times faster than {peer}", seconds / ours, ">=", target
        )
    )

draw = timed("population_draw", HOUSEHOLDS)["seconds"]
spain, larger = (timed("spain", size, BOOTSTRAP) for size in (HOUSEHOLDS, 10 * HOUSEHOLDS))
ours, tenfold = spain["seconds"], larger["seconds"]
rows += [
    row("Spain", ours, draw, "draws of the population", ours / draw, "<=", 5),
    row("Spain", ours, nan, "MB", spain["megabytes"], "<=", 500),
    row("Spain x 10", tenfold, ours, "times Spain's time", tenfold / ours, "<=", 1.3),
]

# The best of several short runs catches quiet moments that a long run cannot. So both sizes do
# the same total work, in the order A B B A, which also cancels a drift in the machine's speed.
order = (1, 5) if args.quick else (1, 5, 5, 1)
runs = [timed("census", k * ROWS, BOOTSTRAP // 4, repeats=5 // k) for k in order]
means = pd.DataFrame(runs, index=order).groupby(level=0).mean()
census, larger = means.loc[1], means.loc[5]
ours, fivefold, peer = census["seconds"], larger["seconds"], svy_sae_seconds(census["mean"])
rows += [
    row("census replicate", ours, peer, "times faster than svy-sae", peer / ours, ">=", 20),
    row("census x 5 replicate", fivefold, ours, "times the time", fivefold / ours, "<=", 5.5),
    row("census x 5 replicate", fivefold, nan, "MB", larger["megabytes"], "<=", 2000),
]

for work, options in {
    "import bnerkit": ["-c", "import bnerkit"],
    "bnerkit --help": ["-m", "bnerkit", "--help"],
}.items():
    ours = best_of(REPEATS, lambda options=options: run(sys.executable, *options))[0]
    rows.append(row(work, ours, nan, "seconds", ours, "<=", 1))

columns = ["work", "seconds", "against", "measure", "figure", "target", "verdict"]
save("speed", pd.DataFrame(rows, columns=columns), args)
