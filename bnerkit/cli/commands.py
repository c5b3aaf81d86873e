"""Running the methods that a command asks for, and delivering their results."""

from __future__ import annotations

import inspect
import os
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..census.population import Population, source_of
from ..display import table_text
from ..errors import InputError, check_choice
from ..files.paths import as_path, free_name
from ..files.write import SavedElsewhere, check_destination, csv_text, write_table
from ..fits.fit import Fit
from ..indicators.base import resolve_indicators
from ..predict.problem import Options, with_means
from ..report.comparison import compare
from ..results.estimates import Estimates, verdict_counts
from ..results.record import (
    benchmark_lines,
    unsampled_in_words,
    with_meanings,
    with_rules,
    with_section,
)
from ..running import entropy
from ..study.methods import (
    BOOTSTRAPPED,
    ENGINES,
    WITHOUT_MODEL,
    Method,
    options_of,
    run_beside_others,
)
from ..survey.model import Model, facts_of
from ..uncertainty.benchmarks.targets import check_names
from ..uncertainty.weights import Weighted

METHODS = tuple(name for name in ENGINES if name != "ml")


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
    existing = [path for path in map(as_path, inputs) if os.path.exists(path)]  # noqa: PTH110 (it never raises)
    if out is not None and as_path(out).exists() and any(map(as_path(out).samefile, existing)):
        raise InputError(f"--out {str(out)!r} would overwrite an input file. Choose another name.")


def check_without_population(methods: Sequence[str], described: Mapping[str, Any]) -> None:
    """Refuse what needs a population's file: a model, or the options that describe that file."""
    if models := [name for name in methods if name != "direct"]:
        raise InputError(
            f"The method {models[0]!r} needs a population file. Name one after the survey; without "
            "a census, name the survey again, with --population-weights. Or use --method direct."
        )
    if given := [name for name, value in described.items() if value is not None]:
        flag = "population-weights" if given[0] == "weights" else given[0].replace("_", "-")
        raise InputError(f"--{flag} describes a population file. Name one, or leave it out.")


def run_methods(
    model: Model,
    population: Population | None,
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
    if population is not None and set(methods) - WITHOUT_MODEL:
        replicates = {"bootstrap": bootstrap} if BOOTSTRAPPED & set(methods) else {}
        _check_options(model, population, shared | simulation | replicates)
        if seed is None:
            seed = entropy(None) % 10**9
            say(f"Using --seed {seed}")
    results, failures = [], {}
    for name in dict.fromkeys(methods):
        started = time.perf_counter()
        try:
            options = {"bootstrap": bootstrap, "progress": None} | shared | simulation
            method, options = _method(name, options, weighted)
            if len(set(methods)) > 1:
                results.append(run_beside_others(method, model, population, seed, options))
            else:
                results.append(method(model, population, seed, **options))
        except Exception as error:
            failures[name] = error
            continue
        counts = results[-1].bootstrap
        refits = f", {counts.replicates} refits of which {counts.failed} failed" if counts else ""
        checks = f"; checks against the survey: {verdict_counts(results[-1].check())}"
        say(
            f"{name}: {time.perf_counter() - started:.1f} s{refits}"
            + checks * bool(results[-1].fit)
        )
    if not results:
        raise next(iter(failures.values()))
    return results, failures


def _method(name: str, given: dict[str, Any], weighted: Weighted) -> tuple[Method, dict[str, Any]]:
    """Return a method, and the options that it takes. The others only concern models."""
    known = options_of(name)
    if given.get("groups") is not None and "groups" not in known:
        raise InputError(
            f"The method {name!r} is not built for --groups. Leave one of them out, or name those "
            "columns in --domain."
        )
    method = Method(name, fit={"weighted": weighted} if weighted and "draws" in known else None)
    return method, {option: value for option, value in given.items() if option in known}


def _check_options(model: Model, population: Population, given: dict[str, Any]) -> None:
    """Refuse a mistyped option now, or the methods that do not read it would be written alone."""
    usual = inspect.signature(Fit.predict).parameters
    options = Options(
        **{
            field.name: given.get(field.name, usual[field.name].default)
            for field in fields(Options)
        }
    )
    if isinstance(options.benchmark, Mapping | pd.DataFrame):
        asked = resolve_indicators(
            options.indicators, model, means_only=source_of(population).means_only
        )
        check_names(options.benchmark, [item.name for item in with_means(asked, model)])


def deliver(
    results: list[Estimates],
    failures: dict[str, Exception],
    out: Path | None,
    report: Path | None,
    rules: dict[str, Any],
    files: dict[str, str],
) -> None:
    """Write the table, to a file or to standard output, and the report.

    With ``rules`` for the quality flags, it is the release view. Then end as the failures require.
    """
    comparison = compare(*results)
    for estimates in results:
        for name, text in (
            {} if estimates.benchmarks is None else benchmark_lines(estimates.benchmarks).items()
        ):
            say(f"Benchmark of {name} by {estimates.table['method'].iloc[0]}: {text}")
    for assumption in dict.fromkeys(result.clusters for result in results if result.clusters):
        say(f"Clusters: {assumption}")
    if (model := results[0].model) and (strata := facts_of(model).get("Strata")):
        say(f"Strata: {strata}")
    if unsampled := unsampled_in_words(comparison.table):
        say(unsampled)
    table = comparison.table
    if rules:
        table = pd.concat([result.release(**rules) for result in results], ignore_index=True)
    if out is not None:
        record = None
        if out.suffix.lower() == ".xlsx":
            record = pd.concat([result.metadata() for result in results], ignore_index=True)
            record = with_section(record, "files", files)
            record = with_rules(record, **rules) if rules else record
            record = with_meanings(record, table)
        write_file(out, partial(write_table, table, metadata=record), failures)
    elif sys.stdout.isatty():
        print(table_text(table))
    else:
        sys.stdout.buffer.write(csv_text(table).encode())
        sys.stdout.flush()
    if report is not None:
        write_file(report, partial(comparison.to_html, **rules), failures)
    end_with(failures)


def write_file(path: Path, write: Callable[[Path], None], failures: dict[str, Exception]) -> None:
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


def end_with(failures: dict[str, Exception]) -> None:
    """Report any failures, and exit with the status that they call for."""
    for name, error in failures.items():
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        say(f"Error: {name} failed: {kind}{error}")
    if failures:
        say("All else was written.")
        raise SystemExit(2 if all(isinstance(e, InputError) for e in failures.values()) else 1)
