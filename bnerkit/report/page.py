"""One self-contained HTML page that records a comparison.

`write_page` gathers the values that each section of ``templates/page.html`` needs, and fills the
template in. The template escapes every value, so a user's text can never become markup. The tables
come from ``page_tables.py`` and the figures from ``page_figures.py``.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jinja2
import pandas as pd

from ..display import in_full
from ..files.write import atomic_path, check_destination
from ..fits.base_fit import BaseFit
from ..fits.fit import Fit
from ..results.estimates import Estimates
from ..results.record import benchmark_lines, unsampled_in_words, versions
from ..results.release import flagged
from ..survey.model import Model, facts_of
from . import page_tables
from .figures.palette import looks
from .method_words import method_in_words
from .page_figures import Picture, draw_pictures
from .side_by_side import SideBySide

# Values for the template, under the names by which it refers to them.
TemplateValues: TypeAlias = dict[str, object]
FitOrModel = TypeVar("FitOrModel")

# Past these the page grows slow to write and to open. It says what it leaves out.
_MOST_ESTIMATES = 40_000
_MOST_PICTURES = 12
# A table with more domains than this is folded away until the reader opens it.
_MOST_OPEN_ROWS = 20


class QualityRules(NamedTuple):
    """The rules by which estimates are flagged, as `Estimates.release` takes them."""

    cv_limits: float | tuple[float, float]
    min_n: int


def write_page(
    comparison: SideBySide,
    path: str | os.PathLike[str],
    title: str | None,
    description: str | None,
    rules: QualityRules | None,
) -> None:
    """Write the page, whole or not at all. With ``rules``, its tables show the quality flags."""
    check_destination(path, (".html", ".htm"))
    results = comparison.estimates
    table = comparison.table
    if rules is not None:
        degrees_of_freedom = comparison._degrees_of_freedom.loc[table.index].to_numpy()
        table = flagged(table, degrees_of_freedom, rules.cv_limits, rules.min_n)

    fits = _each_once({method: result.fit for method, result in results.items()})
    # The figures of residuals and effects exist only for the nested error model.
    nested_error_fits = {names: fit for names, fit in fits.items() if isinstance(fit, Fit)}
    indicators = list(table["indicator"].unique())
    pictures, check_pictures = draw_pictures(
        comparison, indicators[:_MOST_PICTURES], nested_error_fits
    )

    page = _template().render(
        title=title or "Small area estimates",
        description=description,
        notes=_methods_by_warning(comparison),
        **_terms_section(results, indicators),
        models=_model_facts(results),
        **_summary_section(comparison),
        **_estimates_section(table, results, pictures),
        unsampled=unsampled_in_words(table) if fits else "",
        **_parameters_section(fits),
        uncertainties=set(table["uncertainty"]),
        verdicts=page_tables.verdicts_table(results),
        populations=page_tables.population_tables(results),
        checks=check_pictures,
        runs=page_tables.runs_table(results),
        versions=dict(versions()),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _template() -> jinja2.Template:
    """Load the page's template, set to escape every value and to fail if one is missing."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["commas"] = "{:,}".format
    return environment.get_template("page.html")


def _each_once(by_method: Mapping[str, FitOrModel | None]) -> dict[str, FitOrModel]:
    """Return each distinct fit or model once, under the names of all the methods that share it.

    For example, ``{"a": fit, "b": fit, "c": None}`` becomes ``{"a, b": fit}``.
    """
    distinct = {id(item): item for item in by_method.values() if item is not None}
    by_names = {}
    for item in distinct.values():
        methods = [method for method, other in by_method.items() if other is item]
        by_names[", ".join(methods)] = item
    return by_names


def _methods_by_warning(comparison: SideBySide) -> dict[str, list[str]]:
    """Return each warning once, with the methods that it concerns: none, for the comparison's."""
    methods_by_note: dict[str, list[str]] = {}
    for method, result in comparison.estimates.items():
        for note in result._all_notes:
            methods_by_note.setdefault(note, []).append(method)
    for note in comparison.notes:
        methods_by_note[note] = []
    return methods_by_note


def _terms_section(results: Mapping[str, Estimates], indicators: list[str]) -> TemplateValues:
    """Return the methods with their colours, and what each method and indicator means."""
    return {
        "methods": list(results),
        "colours": {method: look.color for method, look in looks(results).items()},
        "kinds": {method: method_in_words(result) for method, result in results.items()},
        "words": {indicator: _indicator_in_words(indicator, results) for indicator in indicators},
    }


def _indicator_in_words(indicator: str, results: Mapping[str, Estimates]) -> tuple[str, str]:
    """Return an indicator's label and meaning, from the first method that describes it."""
    for result in results.values():
        if indicator in result._details.provenance.words:
            return result._details.provenance.words[indicator]
    return indicator, ""


def _model_facts(results: Mapping[str, Estimates]) -> dict[str, dict[str, str]]:
    """Describe each model in labelled lines, under the names of the methods that use it."""
    models = _each_once({method: result.model for method, result in results.items()})
    return {
        names: facts_of(model) | _cluster_assumptions(results, model)
        for names, model in models.items()
    }


def _cluster_assumptions(results: Mapping[str, Estimates], model: Model) -> dict[str, str]:
    """Return a labelled line on what a model's methods assumed of the population's clusters."""
    assumptions = []
    for result in results.values():
        if result.model is model and result.clusters and result.clusters not in assumptions:
            assumptions.append(result.clusters)
    if not assumptions:
        return {}
    return {"Population's clusters": " ".join(assumptions)}


def _summary_section(comparison: SideBySide) -> TemplateValues:
    """Return the tables of averages over domains, and what benchmarking did to each method.

    A second table covers only the domains that every method reaches, if those are fewer.
    """
    summary = comparison.summary(average="median")
    common_summary = comparison.summary(common=True, average="median")
    common_table = None
    if not common_summary.empty and not summary["domains"].equals(common_summary["domains"]):
        common_table = page_tables.summary_table(common_summary)

    benchmarks = {}
    for method, result in comparison.estimates.items():
        if result.benchmarks is not None:
            benchmarks[method] = benchmark_lines(result.benchmarks)
    return {
        "summary": page_tables.summary_table(summary),
        "common": common_table,
        "benchmarks": benchmarks,
    }


def _estimates_section(
    table: pd.DataFrame, results: Mapping[str, Estimates], pictures: Mapping[str, Picture]
) -> TemplateValues:
    """Return each indicator's table by domain, its picture, and the marks that link the two.

    The tables list only as many of the first domains as `_MOST_ESTIMATES` allows.
    """
    domains = table["domain"].unique()
    domains_that_fit = _MOST_ESTIMATES * len(domains) // len(table)
    listed_count = min(len(domains), max(1, domains_that_fit))
    listed_rows = table[table["domain"].isin(domains[:listed_count])]

    tables = {}
    marks = {}
    for indicator in table["indicator"].unique():
        rows = listed_rows[listed_rows["indicator"] == indicator]
        tables[indicator] = page_tables.estimates_table(rows, results)
        if indicator in pictures:
            marks[indicator] = _domain_marks(pictures[indicator], rows["domain"])
    return {
        "domains": len(domains),
        "listed": listed_count,
        "unfolded": listed_count <= _MOST_OPEN_ROWS,
        "estimates": tables,
        "pictures": pictures,
        "marks": marks,
    }


def _domain_marks(picture: Picture, domains: pd.Series) -> list[tuple[str, str]]:
    """Return each domain's name, and how far across the picture it lies, in percent.

    The page highlights that place when the reader clicks on the domain's name in the table.
    """
    positions = picture.domain_positions.reindex(domains.unique())
    return [(in_full(domain), f"{100 * position:.2f}") for domain, position in positions.items()]


def _parameters_section(fits: Mapping[str, BaseFit]) -> TemplateValues:
    """Return the tables of the fits' parameters, and each fit's heading and labelled facts."""
    return {
        "parameters": page_tables.parameter_tables(fits),
        "fits": {names: (fit._heading, fit._facts()) for names, fit in fits.items()},
    }
