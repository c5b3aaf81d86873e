"""Time every job of speed.py in turn with an earlier checkout. None may take 15% longer.

Each job runs in the order earlier, this, this, earlier, and each checkout keeps its best time. The
largest census runs once in each. Jobs that need BNERKIT_REFERENCE are left out without it.
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from _censuses import write_census
from _common import HERE, arguments, save
from _designs import pakistan
from _workloads import STARTS, best_of, in_new_process, run

LIMIT = 1.15


def options(parser):
    parser.add_argument(
        "--earlier", type=Path, default=HERE.parent, help="a checkout; by default, this one again"
    )
    parser.add_argument("--only", default="", help="time the jobs whose names begin with this")


def job(workload, repeats, *sizes):
    return lambda source: in_new_process(workload, repeats, *sizes, source=source)["seconds"]


def start_up(command, source):
    return best_of(5, lambda: run(sys.executable, *command, source=source))[0]


def jobs(folder):
    """Yield each job's name, and a function from a checkout to its seconds."""
    yield "Vietnam REML", job("vietnam", 5)
    yield from ((name, partial(start_up, command)) for name, command in STARTS.items())
    if args.quick:
        return
    if pakistan():
        yield "Pakistan two-level REML", job("two_level_fit", 5)
        for name, flags in DESIGNS.items():
            yield f"Pakistan {name}", job("pakistan", 3, BOOTSTRAP, *flags)
    yield "Spain", job("spain", 3, HOUSEHOLDS, BOOTSTRAP)
    yield "Spain x 10", job("spain", 3, 10 * HOUSEHOLDS, BOOTSTRAP)
    yield "Spain, a head count", job("simulated", 20, HOUSEHOLDS)
    yield "census replicate", job("census", 3, ROWS, BOOTSTRAP // 4)
    yield "census x 5 replicate", job("census", 1, 5 * ROWS, BOOTSTRAP // 4)
    yield "Spain x 10, poverty", job("poverty_map", 1, 10 * HOUSEHOLDS, BOOTSTRAP, 0, 0)
    for name, flags in POVERTY_MAPS.items():
        yield f"Spain, {name}", job("poverty_map", 1, HOUSEHOLDS, BOOTSTRAP, *flags)
    yield "first fit_bayes", job("first_bayes", 1)
    if (Path(os.environ.get("BNERKIT_REFERENCE", ".")) / "poverty").exists():
        yield "emdi's example", job("emdi_example", 1, BOOTSTRAP)
    if "census file".startswith(args.only[:11]):
        write_census(path := folder / "census.parquet", 10 * ROWS)
        yield "census file, estimates", job("census_file", 1, path, 0)
        yield "census file", job("census_file", 1, path, BOOTSTRAP)
        write_census(text := folder / "census.csv", 10 * ROWS)
        yield "census file, as CSV", job("census_file", 1, text, 0)
        write_census(path, 100 * ROWS)
        yield "census file x 10", job("census_file", 1, path, BOOTSTRAP)


args = arguments(__doc__, options)
HOUSEHOLDS, ROWS, BOOTSTRAP = 18_500_000, 1_000_000, 400
DESIGNS = {"plain": (0, 0), "weighted": (1, 0), "two-level": (0, 1), "weighted two-level": (1, 1)}
POVERTY_MAPS = {
    "poverty": (0, 0),
    "poverty, power chosen": (1, 0),
    "Box-Cox ratios": (0, 1),
    "Box-Cox ratios, power chosen": (1, 1),
}

rows = []
with tempfile.TemporaryDirectory() as scratch:
    for work, seconds_in in jobs(Path(scratch)):
        if not work.startswith(args.only):
            continue
        order = [0, 1] if args.quick or work == "census file x 10" else [0, 1, 1, 0]
        times = pd.Series([seconds_in((args.earlier, HERE.parent)[k]) for k in order], order)
        earlier, now = times.groupby(level=0).min()
        rows.append(
            (work, now, earlier, now / earlier, "met" if now <= LIMIT * earlier else "missed")
        )
        print(*rows[-1], file=sys.stderr)
columns = ["work", "seconds", "earlier_seconds", "ratio", "verdict"]
save("speed_regression", pd.DataFrame(rows, columns=columns), args)
