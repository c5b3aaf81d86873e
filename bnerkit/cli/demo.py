"""A whole analysis of example data."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import pandas as pd

from .. import datasets
from ..display import table_text
from ..errors import InputError, check_choice
from ..files.paths import as_path
from ..files.write import check_destination, write_table
from ..report.comparison import compare
from ..results.estimates import Estimates
from .commands import end_with, run_methods, write_file

METHODS = ("ebp", "bayes", "univariate", "direct")


def run_demo(name: str, out: Path | None, seed: int) -> None:
    """Analyse an example data set, and print what the methods made of it."""
    check_choice("demo", name, ["spain", "vietnam"])
    real = name == "vietnam"
    data = datasets.vietnam(rng=seed) if real else datasets.spain()
    if out is not None:
        out = as_path(out)
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--out {str(out)!r} cannot be a folder: {error.strerror}.") from error
        check_destination(out / "estimates.csv")
    print(data, end="\n\n", flush=True)
    methods = METHODS if real else ("ebp", "direct")
    conditional = {"mse": "conditional"}
    results, failures = run_methods(
        data.model(), data.population, methods, seed, 400, {}, conditional
    )
    comparison = compare(*results, truth=data.truth)
    print(f"\n{results[0].fit or data.model()}\n")
    print("The models' errors and CVs are conditional: those at each domain's own level.")
    summary = comparison.summary()
    if real:
        print("Against the known truth, over the communes (intervals should cover 0.95):")
        print(table_text(summary[["bias", "root_mse", "coverage", "mean_width"]]))
    else:
        print(_selected_provinces(results), "\n\nAverages over the 52 synthetic provinces:")
        print(table_text(summary.drop(columns="domains")))
    if out is not None:
        write_file(out / "estimates.csv", partial(write_table, comparison.table), failures)
        write_file(
            out / "report.html", partial(comparison.to_html, description=data.description), failures
        )
    end_with(failures)


def _selected_provinces(results: list[Estimates]) -> str:
    """Lay out every fourth province by sample size, as the paper does."""
    short = {"mean_of_ratios": "A", "ratio_of_means": "R"}
    columns = {"n": results[0].wide("n").iloc[:, 0]}
    for indicator, letter in short.items():
        for result in reversed(results):
            method = result.table["method"].iloc[0]
            columns[f"{letter} {method}"] = 100 * result.wide()[indicator]
            columns[f"cv {letter} {method}"] = 100 * result.wide("cv")[indicator]
    table = pd.DataFrame(columns).sort_values("n").iloc[[*range(0, 52, 4), 51]]
    heading = "Food share in percent, synthetic data (A: mean of ratios; R: ratio of means)"
    return f"{heading}\n{table_text(table.round(2))}"
