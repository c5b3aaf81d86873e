"""One self-contained HTML page that records a comparison."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from ..display import in_full, number
from ..files.write import atomic_path, check_destination
from ..fits.base_fit import BaseFit
from ..fits.fit import Fit
from ..results.estimates import CHECKS, Estimates
from ..results.record import benchmark_lines, unsampled_in_words, versions
from ..results.release import flagged
from ..survey.model import Model, facts_of
from .figures.palette import looks
from .method_words import method_in_words
from .page_figures import Picture, draw_pictures
from .side_by_side import SideBySide

# Past these the page grows slow to write and to open. It says what it leaves out.
_MOST_ESTIMATES = 40_000
_MOST_PICTURES = 12
_MOST_OPEN_ROWS = 20
_SUMMARY_HEADINGS = {
    "domains": "Domains",
    "median_rmse": "Root MSE",
    "median_cv": "CV %",
    "median_width": "Interval width",
    "bias": "Bias",
    "root_mse": "Root MSE",
    "coverage": "Coverage %",
}


class _Table(NamedTuple):
    """Cells as text. The first ``labels`` columns name the row; ``groups`` span the others."""

    labels: int
    groups: list[tuple[str, int]]
    headings: list[str]
    rows: list[Any]


def write_page(
    comparison: SideBySide,
    path: str | os.PathLike[str],
    title: str | None,
    description: str | None,
    rules: Mapping[str, Any],
) -> None:
    """Write the page, whole or not at all. See `Comparison.to_html`."""
    check_destination(path, (".html", ".htm"))
    results, table = comparison.estimates, comparison.table
    table = flagged(table, comparison._df.loc[table.index].to_numpy(), **rules) if rules else table
    fits = _distinct(results, lambda result: result.fit)
    indicators = list(table["indicator"].unique())
    nested = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    pictures, checks = draw_pictures(comparison, indicators[:_MOST_PICTURES], nested)
    words = {name: (name, "") for name in indicators}
    for result in reversed(results.values()):
        words |= {name: pair for name, pair in result._words.items() if name in words}
    domains = table["domain"].unique()
    listed = min(len(domains), max(1, _MOST_ESTIMATES * len(domains) // len(table)))
    shown = table[table["domain"].isin(domains[:listed])]
    marks = {
        name: _marks(picture, shown[shown["indicator"] == name])
        for name, picture in pictures.items()
    }
    summary, common = (comparison.summary(common=x, average="median") for x in (False, True))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["commas"] = "{:,}".format
    page = environment.get_template("page.html").render(
        title=title or "Small area estimates",
        description=description,
        domains=len(domains),
        listed=listed,
        unfolded=listed <= _MOST_OPEN_ROWS,
        colours={name: look.color for name, look in looks(results).items()},
        methods=list(results),
        kinds={name: method_in_words(result) for name, result in results.items()},
        words=words,
        uncertainties=set(table["uncertainty"]),
        benchmarks={
            name: benchmark_lines(result.benchmarks)
            for name, result in results.items()
            if result.benchmarks is not None
        },
        notes=_notes(comparison),
        models={
            names: facts_of(model) | _clusters_assumed(results, model)
            for names, model in _distinct(results, lambda result: result.model).items()
        },
        fits={names: (fit._heading, fit._facts()) for names, fit in fits.items()},
        parameters=_parameter_tables(fits),
        summary=_summary_table(summary),
        common=None
        if summary["domains"].equals(common["domains"]) or common.empty
        else _summary_table(common),
        unsampled=unsampled_in_words(table) if fits else "",
        estimates={
            name: _estimates_table(shown[shown["indicator"] == name], results)
            for name in indicators
        },
        pictures=pictures,
        checks=checks,
        verdicts=_verdicts_table(results),
        populations=_population_tables(results),
        marks=marks,
        runs=_runs_table(results),
        versions=dict(versions()),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _distinct(results: Mapping[str, Estimates], part: Callable[[Estimates], Any]) -> dict[str, Any]:
    """Return each model or fit once, under the names of the methods that share it."""
    sharing: dict[int, list[str]] = {}
    for name, result in results.items():
        if part(result) is not None:
            sharing.setdefault(id(part(result)), []).append(name)
    return {", ".join(names): part(results[names[0]]) for names in sharing.values()}


def _clusters_assumed(results: Mapping[str, Estimates], model: Model) -> dict[str, str]:
    said = dict.fromkeys(result.clusters for result in results.values() if result.model is model)
    text = " ".join(filter(None, said))
    return {"Population's clusters": text} if text else {}


def _notes(comparison: SideBySide) -> dict[str, list[str]]:
    """Return each warning once, with the methods that it concerns."""
    notes: dict[str, list[str]] = {}
    for name, result in comparison.estimates.items():
        for note in result._all_notes:
            notes.setdefault(note, []).append(name)
    return notes | {note: [] for note in comparison.notes}


def _numbers(values: Iterable[float]) -> list[str]:
    """Round to four digits, with the trailing zeros that keep a column even."""
    floats = np.asarray(values, dtype=float).tolist()
    return [f"{value:#.4g}" if 1e-4 <= abs(value) < 999 else number(value) for value in floats]


def _ranges(frame: pd.DataFrame) -> list[str]:
    ends = zip(_numbers(frame["lower"]), _numbers(frame["upper"]), strict=True)
    return ["-" if lower == upper == "-" else f"{lower} to {upper}" for lower, upper in ends]


def _parameter_tables(fits: Mapping[str, BaseFit]) -> dict[str, _Table]:
    by_heading: dict[str, dict[str, pd.DataFrame]] = {}
    for name, fit in fits.items():
        for heading, table in fit._parameter_tables().items():
            by_heading.setdefault(heading, {})[name] = table
    return {heading: _side_by_side(tables) for heading, tables in by_heading.items()}


def _verdicts_table(results: Mapping[str, Estimates]) -> _Table:
    rows = []
    for name, result in results.items():
        for indicator, checks in (
            result.check().groupby("indicator", sort=False) if result.fit else ()
        ):
            pairs = zip(_numbers(checks["figure"]), checks["verdict"], strict=True)
            cells = [f"{figure} {verdict.replace('fail', 'FAIL')}" for figure, verdict in pairs]
            rows.append([indicator, name, *cells])
    return _Table(2, [], ["Indicator", "Method", *map(str.capitalize, CHECKS)], rows)


def _population_tables(results: Mapping[str, Estimates]) -> dict[str, _Table]:
    """Lay out each comparison of population and survey, once for the methods that share it."""
    sharing: dict[str, tuple[list[str], pd.DataFrame]] = {}
    for name, result in results.items():
        if len(frame := result.check_population()):
            names, first = sharing.setdefault(frame.drop(columns="effect").to_csv(), ([], frame))
            first["effect"] = np.maximum(first["effect"], frame["effect"])
            names.append(name)
    headings = [
        "Column",
        "Term",
        "Survey",
        "Population",
        "SE",
        "Rows outside",
        "Effect %",
        "Verdict",
    ]
    tables = {}
    for names, frame in sharing.values():
        columns = [
            list(frame["column"]),
            list(frame["term"]),
            *(_numbers(frame[name]) for name in ("survey", "population", "std_error")),
            [f"{count:,}" for count in frame["outside"]],
            [f"{100 * effect:.1f}" if effect else "-" for effect in frame["effect"]],
            list(frame["verdict"].str.replace("fail", "FAIL")),
        ]
        tables[", ".join(names)] = _Table(2, [], headings, list(zip(*columns, strict=True)))
    return tables


def _marks(picture: Picture, rows: pd.DataFrame) -> list[tuple[str, str]]:
    """Give each row of an indicator's table its domain's name, and its place across the figure."""
    places = picture.places.reindex(rows["domain"].unique())
    return [(in_full(name), f"{100 * place:.2f}") for name, place in places.items()]


def _side_by_side(frames: Mapping[str, pd.DataFrame]) -> _Table:
    first, *others = (frame.index for frame in frames.values())
    index = first.append(others).unique()
    columns = [list(index.get_level_values(level)) for level in range(index.nlevels)]
    for frame in frames.values():
        aligned = frame.reindex(index)
        columns += [_numbers(aligned["estimate"]), _numbers(aligned["std_error"]), _ranges(aligned)]
    headings = [name.capitalize() for name in index.names]
    headings += ["Estimate", "SE", "95% interval"] * len(frames)
    groups = [(name, 3) for name in frames]
    return _Table(index.nlevels, groups, headings, list(zip(*columns, strict=True)))


def _summary_table(summary: pd.DataFrame) -> _Table:
    summary[summary.columns.intersection(["median_cv", "coverage"])] *= 100
    indicators = summary.index.get_level_values("indicator")
    columns = [
        list(indicators.where(~indicators.duplicated(), "")),
        list(summary.index.get_level_values("method")),
        [f"{count:,}" for count in summary["domains"]],
        *(_numbers(summary[name]) for name in summary.columns[1:]),
    ]
    groups = [("", 1), ("Claimed by the method: medians", 3)]
    groups += [("Real, against the truth", 3)] * ("bias" in summary)
    headings = ["Indicator", "Method", *(_SUMMARY_HEADINGS[name] for name in summary)]
    return _Table(2, groups, headings, list(zip(*columns, strict=True)))


def _estimates_table(rows: pd.DataFrame, results: Mapping[str, Estimates]) -> _Table:
    domains = rows.groupby("domain", sort=False).first()
    shared = {
        name: ["-" if pd.isna(size) else f"{size:,.12g}" for size in domains[name]]
        for name in ("n", "N")
    }
    if "truth" in domains:
        shared["Truth"] = _numbers(domains["truth"])
    columns = [[in_full(label) for label in domains.index], *shared.values()]
    headings, groups = ["Domain", *shared], [("", len(shared))]
    for name, frame in rows.groupby("method", sort=False):
        aligned = frame.set_index("domain").reindex(domains.index)
        cvs = {"CV %": aligned["cv"]}
        if (conditional := results[name]._conditional_cv(rows["indicator"].iloc[0])) is not None:
            cvs = {"CV %": conditional.reindex(domains.index), "Paper's CV %": aligned["cv"]}
        percents = [["-" if np.isnan(cv) else f"{100 * cv:.1f}" for cv in x] for x in cvs.values()]
        columns += [_numbers(aligned["estimate"]), *percents, _ranges(aligned)]
        headings += ["Estimate", *cvs, "Interval"]
        if is_flagged := "quality" in aligned:
            flags = aligned["quality"] + (": " + aligned["reason"]).where(
                aligned["reason"] != "", ""
            )
            columns.append(list(flags.fillna("-")))
            headings.append("Quality")
        groups.append((name, 2 + len(cvs) + is_flagged))
    return _Table(1, groups, headings, list(zip(*columns, strict=True)))


def _runs_table(results: Mapping[str, Estimates]) -> _Table:
    rows = []
    for name, result in results.items():
        seeds = (result.seed, getattr(result.fit, "seed", None))
        texts = ["-" if seed is None else str(seed) for seed in seeds]
        uncertainty = ", ".join(result.table["uncertainty"].unique())
        if counts := result.bootstrap:
            uncertainty += (
                f", {counts.replicates:,} replicates ({counts.boundary:,} on the boundary, "
                f"{counts.failed:,} failed)"
            )
        level = "-" if result.level is None else f"{100 * result.level:g}%"
        rows.append([name, uncertainty, level, *texts])
    headings = ["Method", "Uncertainty", "Intervals", "Seed of the prediction", "Seed of the fit"]
    return _Table(2, [], headings, rows)
