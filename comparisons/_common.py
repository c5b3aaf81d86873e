"""What every script here shares: its command-line options, and how it saves its results.

Each table is saved as a CSV file, beside a JSON file that records the seed, the hardware and the
versions that made it.
"""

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
RESULTS = HERE / "results"
RECORDED_PACKAGES = ["numpy", "scipy", "pandas", "statsmodels", "pymc", "nutpie"]

# A study fits thousands of posteriors, so its chains are shorter than those of `bk.fit_bayes`.
SHORT_CHAINS = {"draws": 500, "tune": 400, "chains": 2}


def parse_arguments(description, add_options=None):
    """Parse the command line. ``add_options(parser)`` may add a script's own options.

    The result's ``out`` is the folder to write to. A quick run gets a temporary one, so that it
    leaves the stored results alone.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small run, as a check of the code")
    parser.add_argument("--seed", type=int, default=2020)
    parser.add_argument(
        "--jobs", type=int, default=1, help="processes; results do not depend on it"
    )
    parser.add_argument("--out", type=Path, help="default: results/, or a scratch folder if quick")
    if add_options is not None:
        add_options(parser)
    args = parser.parse_args()

    if args.out is None and args.quick:
        # The folder is deleted with this object, so the arguments hold on to it.
        args.scratch = tempfile.TemporaryDirectory()
        args.out = Path(args.scratch.name)
    elif args.out is None:
        args.out = RESULTS
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def reference_path(name):
    """Return the path of a data set that is not shipped, in the folder BNERKIT_REFERENCE names."""
    folder = Path(os.environ.get("BNERKIT_REFERENCE", "."))
    return folder / name


def checkpoint_folder(name, args):
    """Return the folder from which an interrupted full run resumes. A quick run has none."""
    if args.quick:
        return None
    return HERE / ".checkpoints" / f"{name}-{args.seed}"


def run_study(name, scenarios, methods, args, *, replicates, indicators=None):
    """Call `bk.run_study` with the command line's seed and processes, and a checkpoint.

    ``name`` names the checkpoint. The random numbers follow from the seed and from the names of
    the scenarios and methods, so to rename one of those changes its results.
    """
    return bk.run_study(
        scenarios,
        methods,
        replicates=replicates,
        indicators=indicators,
        rng=args.seed,
        n_jobs=args.jobs,
        checkpoint=checkpoint_folder(name, args),
    )


def columns_first(table, columns):
    """Return the table with these columns moved to the front, and its rows numbered afresh."""
    return table.set_index(columns).reset_index()


def list_missed_targets(is_missed):
    """Return, for each row, the names of the targets that it missed, or "none".

    ``is_missed`` maps each target's name to a Series of booleans.
    """

    def names_in(row):
        missed = row.index[row]
        return ", ".join(missed) or "none"

    return pd.DataFrame(is_missed).apply(names_in, axis=1)


def describe_hardware():
    """Return the number of cores and the processor's name."""
    processor = platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                processor = line.split(":")[1].strip()
                break
    return f"{os.cpu_count()} cores, {processor}"


def save(name, table, args):
    """Print a table, and write it as ``name.csv`` beside a record of what made it."""
    text = table.to_string(index=False, float_format="{:.4g}".format)
    print(f"\n{name}\n{text}", flush=True)
    table.to_csv(args.out / f"{name}.csv", index=False, float_format="%.5g")

    versions = {"bnerkit": bk.__version__}
    for package in RECORDED_PACKAGES:
        versions[package] = version(package)
    record = {
        "script": Path(sys.argv[0]).name,
        "quick": args.quick,
        "seed": args.seed,
        "hardware": describe_hardware(),
        "python": platform.python_version(),
        "versions": versions,
    }
    (args.out / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


def read_saved(name, args):
    """Return the table that was saved under this name, or None if there is none."""
    path = args.out / f"{name}.csv"
    if not path.exists():
        return None
    return pd.read_csv(path)


def replace_rows(name, new_rows, key, args):
    """Save some rows of a table, in place of the stored rows with the same value of ``key``.

    The other stored rows stay, and so does their order. A long script can thus be run in parts.
    """
    stored = read_saved(name, args)
    if stored is None:
        save(name, new_rows, args)
        return
    keys_in_order = list(dict.fromkeys([*stored[key], *new_rows[key]]))
    is_replaced = stored[key].isin(new_rows[key])
    table = pd.concat([stored[~is_replaced], new_rows])
    table = table.sort_values(key, key=lambda keys: keys.map(keys_in_order.index), kind="stable")
    save(name, table, args)


def save_figure(name, figure, args):
    """Write a matplotlib figure as ``name.png``."""
    figure.savefig(args.out / f"{name}.png", dpi=100, bbox_inches="tight")
