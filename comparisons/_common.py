"""What the scripts here share: their options, and saving results with their provenance."""

import argparse
import json
import os
import platform
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pandas as pd

import bnerkit as bk

HERE = Path(__file__).parent
PACKAGES = ["bnerkit", "numpy", "scipy", "pandas", "statsmodels", "pymc", "nutpie"]


def arguments(description, extra=None):
    """Parse the common options; ``extra(parser)`` may add more."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, as a check of the code")
    parser.add_argument("--seed", type=int, default=2020)
    parser.add_argument(
        "--jobs", type=int, default=1, help="processes; results do not depend on it"
    )
    parser.add_argument("--out", type=Path, help="default: results/, or a scratch folder if quick")
    if extra:
        extra(parser)
    args = parser.parse_args()
    if args.out is None and args.quick:
        args.scratch = tempfile.TemporaryDirectory()
        args.out = Path(args.scratch.name)
    args.out = args.out or HERE / "results"
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def checkpoint(args, name):
    """Return the folder from which an interrupted full run resumes."""
    return None if args.quick else HERE / ".checkpoints" / f"{name}-{args.seed}"


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores, {names[0] if names else platform.machine()}"


def save(name, frame, args):
    """Print a table, and write it as ``name.csv`` beside a record of what made it."""
    print(f"\n{name}\n{frame.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
    frame.to_csv(args.out / f"{name}.csv", index=False, float_format="%.5g")
    record = {
        "script": Path(sys.argv[0]).name,
        "quick": args.quick,
        "seed": args.seed,
        "hardware": hardware(),
        "python": platform.python_version(),
        "versions": {package: version(package) for package in PACKAGES}
        | {"bnerkit": bk.__version__},
    }
    (args.out / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


def replace_rows(name, rows, key, args):
    """Do as `save`, but keep the stored rows whose ``key`` is not among the new ones."""
    if (path := args.out / f"{name}.csv").exists():
        stored = pd.read_csv(path)
        order = list(dict.fromkeys([*stored[key], *rows[key]]))
        rows = pd.concat([stored[~stored[key].isin(rows[key])], rows])
        rows = rows.sort_values(key, key=lambda x: x.map(order.index), kind="stable")
    save(name, rows, args)


def save_figure(name, figure, args):
    figure.savefig(args.out / f"{name}.png", dpi=100, bbox_inches="tight")
