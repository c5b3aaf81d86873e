"""The population against the survey, term by term: `Estimates.check_population`.

The model carries the survey's relations over to the population's covariates. That goes wrong where
the population has values that the survey never saw, or has the same column in other codes. Every
real census differs somewhat from a survey, so a difference counts only if it moves an estimate.

A column *fails* if putting its values at the edge of the survey's range, or giving them the
survey's means, would move the average area by half a typical rmse. For values outside the range one
area is enough: it must move by a fifth of its estimate, though never by less than 1.5 typical
errors, and 4 always suffice. An indicator that is no mean over units is judged by the means of its
responses.

A *term* is a column of the design matrix, computed from the *columns* of the data. A *cell* is a
set of population units that the model cannot tell apart. ``meter.measure(cells, x)`` returns the
*move*: how far the estimates would change if those cells had the terms x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..census.extrapolation import Outside
from ..core.arrays import Array
from ..errors import DataWarning, counted, listing, warn
from ..predict.problem import Problem
from ..results.estimates import POPULATION_COLUMNS
from ..survey.model import Model, survey_of
from .moves import Meter, Move, MoveMeter, largest_move
from .term_means import TermMeans, compare_term_means


class _Discrepancy(NamedTuple):
    """How one column of the population differs from the survey's.

    Attributes
    ----------
    findings : a sentence for each difference. There may be none.
    move : the largest move of an estimate that any of them causes.
    extrapolates : whether the values outside the survey's range cause a move that matters.
    """

    findings: list[str]
    move: Move
    extrapolates: bool


def check_population(problem: Problem, estimate: Array, rmse: Array) -> pd.DataFrame:
    """Compare each covariate in the two tables, and warn of each one that moves the estimates.

    ``estimate`` and ``rmse`` are by area and indicator. The result has a row for each column of
    covariates and each term that reads it.
    """
    survey = survey_of(problem.model)
    if survey.covariates.columns.empty:
        return pd.DataFrame(columns=POPULATION_COLUMNS)
    means = compare_term_means(problem)
    meter = MoveMeter(problem, estimate, rmse)
    return compare_covariates(problem.model, problem.outside, means, meter, problem.notes)


def compare_covariates(
    model: Model,
    outside_by_column: dict[str, Outside],
    means: TermMeans,
    meter: Meter,
    notes: list[str],
) -> pd.DataFrame:
    """Judge each covariate by its rows outside the survey's range and by its terms' ``means``.

    A covariate fails, with a warning, if correcting its differences from the survey would move the
    estimates notably, which ``meter`` measures. ``outside_by_column`` has the population's rows
    beyond the survey's range. The result is the table of `Estimates.check_population`.
    """
    survey = survey_of(model)
    rows = []
    for name in survey.covariates:
        # Mark the terms that are computed from this column, such as age and its square.
        reads_column = np.concatenate([coding.reads(name) for coding in survey.codings])
        outside = outside_by_column.get(name)
        discrepancy = _examine_column(model, name, outside, reads_column, means, meter)
        if discrepancy.move.matters:
            _warn_of_column(model, name, discrepancy, notes)

        rows_outside = 0 if outside is None else outside.rows
        verdict = "fail" if discrepancy.move.matters else "pass"
        of_column = (rows_outside, discrepancy.move.effect, verdict)
        # One row for each such term. A term that is in both formulas is listed once.
        for term in means.distinct(reads_column):
            of_term = (means.survey[term], means.population[term], means.standard_error[term])
            rows.append((name, means.names[term], *of_term, *of_column))
    return pd.DataFrame(rows, columns=POPULATION_COLUMNS)


def _examine_column(
    model: Model,
    name: str,
    outside: Outside | None,
    reads_column: Array,
    means: TermMeans,
    meter: Meter,
) -> _Discrepancy:
    """Look for values outside the survey's range, and for differing means, in one column.

    ``reads_column`` marks the model's terms that are computed from it.

    For each difference found, ``meter`` measures how far the estimates would move if it were
    removed. That decides whether it is worth a warning.
    """
    findings = []
    moves = []
    extrapolates = False

    if outside is not None:
        # What if the outside values lay at the nearest end of the survey's range (`at_edge`)?
        move = meter.measure(outside.cells, outside.at_edge, single_areas=True)
        moves.append(move)
        findings.append(_describe_range(model, name, outside))
        extrapolates = move.matters

    if (means.differs & reads_column).any():
        # What if the population's terms were shifted, domain by domain, to agree with the survey's?
        cells = meter.representative_cells()
        shifts = np.where(reads_column, means.shifts[cells.slice_index], 0)
        moves.append(meter.measure(cells, cells.x + shifts, single_areas=False))
        findings.append(means.describe_clearest(reads_column))
    return _Discrepancy(findings, largest_move(moves), extrapolates)


def _describe_range(model: Model, name: str, outside: Outside) -> str:
    """Say which values of a column lie outside the survey's range, and in which rows."""
    low, high = survey_of(model).ranges[name]
    least, greatest = outside.ends
    least_text = f"{least:.10g}"
    greatest_text = f"{greatest:.10g}"
    if least < low and greatest > high:
        values = f"as low as {least_text} and as high as {greatest_text}"
    elif least_text == greatest_text:
        values = least_text
    else:
        values = f"{least_text} to {greatest_text}"
    return (
        f"It is {values} in {counted(outside.rows, 'row')} of the population "
        f"({listing(outside.labels)}), outside the survey's {low:.10g} to {high:.10g}."
    )


def _warn_of_column(model: Model, name: str, discrepancy: _Discrepancy, notes: list[str]) -> None:
    """Warn that a column moves the estimates, with advice that suits the cause."""
    unnamed_design = [option for option in ("weights", "cluster") if getattr(model, option) is None]
    advice = "Check that both tables use the same codes and units, and cover the same population."
    if discrepancy.extrapolates:
        low, high = survey_of(model).ranges[name]
        advice += (
            ' Fill in any code for "unknown". If the values are real, the model extrapolates: '
            f"cap them in the formula, as in np.clip({name}, {low:.10g}, {high:.10g}), or use a "
            "term that flattens out, such as a log."
        )
    elif unnamed_design:
        arguments = " and ".join(f"{option}=" for option in unnamed_design)
        advice += f" If the survey's design explains it, name its {arguments}."
    warn(
        f"The population disagrees with the survey in {name!r}. {' '.join(discrepancy.findings)} "
        f"That moves {discrepancy.move.description}. {advice} See estimates.check_population().",
        DataWarning,
        notes,
    )
