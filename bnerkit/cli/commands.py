"""What the command line does, once its options are parsed."""

from __future__ import annotations

import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .. import datasets
from ..data.formula_text import alias_columns, check_left_side, split_formula
from ..data.keys import columns_of
from ..data.labels import factorise
from ..data.model import Model, survey_of
from ..data.population import Population
from ..display import table_text
from ..engines.weights import Weighted
from ..errors import InputError, check_choice, suggestion
from ..files.paths import as_path, free_name
from ..files.pieces import is_worth_cutting
from ..files.read import read_table
from ..files.request import folded
from ..files.write import SavedElsewhere, check_destination, csv_text, write_table
from ..predict.estimates import Estimates, verdict_counts
from ..predict.release import benchmark_lines, with_rules
from ..report.comparison import compare
from ..running import entropy
from ..study.methods import Method

METHODS = ("ebp", "bayes", "univariate", "direct")


def say(message: str) -> None:
    """Write a message to standard error."""
    print(message, file=sys.stderr, flush=True)


def check_request(
    methods: Sequence[str], inputs: Sequence[Path | str], out: Path | None, report: Path | None
) -> None:
    """Refuse a request that cannot succeed, before any long work."""
    for method in methods:
        check_choice("--method", method, METHODS)
    if out is not None:
        check_destination(out)
    if report is not None:
        check_destination(report, (".html", ".htm"))
    existing = [own for own in map(as_path, inputs) if os.path.exists(own)]  # noqa: PTH110 (it never raises)
    if out is not None and as_path(out).exists() and any(map(as_path(out).samefile, existing)):
        raise InputError(f"--out {str(out)!r} would overwrite an input file. Choose another name.")


def read_columns(
    path: Path,
    keys: Sequence[str | None],
    amounts: Sequence[str | None],
    right_sides: Sequence[str],
    options: dict[str, Any],
    optional: Sequence[str | None] = (),
) -> pd.DataFrame:
    """Read the named columns of labels and of numbers, and those that the formulas use.

    The ``optional`` ones are read if the file has them; whatever needs one will say so.
    """
    factors = options.get("codes", [])
    options = options | {"codes": [*filter(None, keys), *factors]}

    def needed(header: list[str]) -> list[str]:
        used = [c for side in right_sides for c in alias_columns(side, header, re.IGNORECASE)[1]]
        present = {folded(name) for name in header}
        named = filter(None, [*amounts, *keys, *optional])
        kept = [name for name in named if name not in optional or folded(name) in present]
        return list(dict.fromkeys([*kept, *used]))

    table = read_table(path, columns=needed, **options)
    for side in right_sides:
        # The reader kept only the columns found, so a misspelt one must be named here.
        words = [word.strip() for word in re.split(r"[+:*]", side)]
        absent = [word for word in words if word.isidentifier() and word not in table]
        if absent:
            read_table(path, columns=absent, **options)
    for name in _in_use(factors, table.columns, path):
        # Labels stored as numbers, as in Stata, would otherwise be fitted as a straight line.
        if name not in keys:
            table[name] = pd.Categorical(table[name], factorise(table[name].dropna())[1])
    return table


def _in_use(factors: Sequence[str], columns: Iterable[str], path: Path) -> list[str]:
    known = {folded(name): name for name in columns}
    if unused := [factor for factor in factors if folded(factor) not in known]:
        raise InputError(
            f"--codes {unused[0]!r} is not a column that is used from '{path}'. "
            f"{suggestion(unused[0], known.values())}"
        )
    return [known[folded(factor)] for factor in factors]


def open_population(
    path: Path,
    model: Model,
    arguments: dict[str, Any],
    labels: Sequence[str | None],
    amounts: Sequence[str | None],
    options: dict[str, Any],
    *,
    means: bool,
) -> Population:
    """Make a `Population` with these ``arguments``. A large file is left to be read in pieces."""
    domain, design = columns_of(model.domain), columns_of(model.cluster, model.strata)
    # Strata may be covariates too, and must then be read as they were in the survey.
    keys, amounts = [*domain, arguments["id"], *labels, *design], [arguments["count"], *amounts]
    if not means and is_worth_cutting(as_path(path)):
        used = filter(None, [*keys, *amounts, *survey_of(model).covariates])
        codes = [*filter(None, keys), *_in_use(options.get("codes", []), used, path)]
        return Population(path, **arguments, reading=options | {"codes": codes})
    optional = [name for name in design if name not in domain]
    table = read_columns(path, keys, amounts, formula_parts(model.formulas)[1], options, optional)
    if not means:
        return Population(table, **arguments)
    shared = {name: arguments[name] for name in ("count", "cluster_size")}
    return Population.from_means(table, link=arguments["link"] or "cells", **shared)


def not_in_formulas(names: Sequence[str], right_sides: Sequence[str]) -> list[str]:
    """Keep the columns that no formula uses. To read a covariate as codes would change it."""
    used = [c for side in right_sides for c in alias_columns(side, list(names), re.IGNORECASE)[1]]
    return [name for name in names if name not in used]


def formula_parts(formulas: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the responses and the right sides."""
    sides = [split_formula(formula) for formula in formulas]
    for formula, (left, _) in zip(formulas, sides, strict=True):
        # The file is not read yet, so only backticks can vouch for a name that looks like code.
        if "`" not in formula.split("~")[0] and re.search(r"\w\(|\+", left):
            check_left_side(left, [])
    return [left for left, _ in sides], [right for _, right in sides]


def run_methods(
    model: Model,
    population: Population,
    methods: Sequence[str],
    seed: int | None,
    bootstrap: int,
    shared: dict[str, Any],
    simulation: dict[str, Any],
    weighted: Weighted = False,
) -> tuple[list[Estimates], dict[str, Exception]]:
    """Run each method once. ``simulation`` holds the options that direct estimates lack.

    One that fails does not stop the others, and its error is returned; unless they all fail.
    """
    if seed is None and set(methods) != {"direct"}:
        seed = entropy(None) % 10**9
        say(f"Using --seed {seed}")
    results, failures = [], {}
    for name in dict.fromkeys(methods):
        options = shared | ({} if name == "direct" else simulation)
        options |= {"bootstrap": bootstrap} if name in ("ebp", "univariate") else {}
        if weighted and name != "direct":
            options["fit"] = {"weighted": weighted}
        started = time.perf_counter()
        try:
            results.append(Method(name, **options)(model, population, seed))
        except Exception as error:
            failures[name] = error
            continue
        counts = results[-1].bootstrap
        refits = (
            f", {counts.boundary} of {counts.replicates} refits on the boundary" if counts else ""
        )
        checks = f"; checks against the survey: {verdict_counts(results[-1].check())}"
        say(f"{name}: {time.perf_counter() - started:.1f} s{refits}" + checks * (name != "direct"))
    if not results:
        raise next(iter(failures.values()))
    return results, failures


def deliver(
    results: list[Estimates],
    failures: dict[str, Exception],
    out: Path | None,
    report: Path | None,
    rules: dict[str, Any],
) -> None:
    """Write the table, to a file or to standard output, and the report.

    With ``rules`` for the quality flags, it is the release view. Then end as the failures require.
    """
    comparison = compare(*results)
    for own in results:
        for name, text in {} if own.benchmarks is None else benchmark_lines(own.benchmarks).items():
            say(f"Benchmark of {name} by {own.table['method'].iloc[0]}: {text}")
    for assumption in dict.fromkeys(own.clusters for own in results if own.clusters):
        say(f"Clusters: {assumption}")
    table = comparison.table
    if rules:
        table = pd.concat([own.release(**rules) for own in results], ignore_index=True)
    if out is not None:
        record = None
        if out.suffix.lower() == ".xlsx":
            record = pd.concat([own.metadata() for own in results], ignore_index=True)
            record = with_rules(record, **rules) if rules else record
        _write(out, partial(write_table, table, metadata=record), failures)
    elif sys.stdout.isatty():
        print(table_text(table))
    else:
        sys.stdout.buffer.write(csv_text(table).encode())
        sys.stdout.flush()
    if report is not None:
        _write(report, comparison.to_html, failures)
    _end(failures)


def _write(path: Path, write: Callable[[Path], None], failures: dict[str, Exception]) -> None:
    """Write one file. If it can no longer be written, the long work must not be lost with it."""
    try:
        write(path)
        say(f"Wrote {path}")
        return
    except InputError as error:
        failures[f"Writing {path.name}"] = first = error
    for folder in () if isinstance(first, SavedElsewhere) else (path.parent, tempfile.gettempdir()):
        with suppress(InputError):
            write(spare := free_name(as_path(folder) / path.name))
            failures[f"Writing {path.name}"] = InputError(
                f"{first} The results are saved as '{spare}' instead."
            )
            return


def _end(failures: dict[str, Exception]) -> None:
    for name, error in failures.items():
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        say(f"Error: {name} failed: {kind}{error}")
    if failures:
        say("All else was written.")
        raise SystemExit(2 if all(isinstance(e, InputError) for e in failures.values()) else 1)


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
        _write(out / "estimates.csv", partial(write_table, comparison.table), failures)
        _write(
            out / "report.html", partial(comparison.to_html, description=data.description), failures
        )
    _end(failures)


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
