"""Reading the columns that a command needs from its two files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

from ..census.population import Population
from ..errors import InputError, held_back, suggestion
from ..files.paths import as_path
from ..files.pieces import is_worth_cutting
from ..files.read import read_table
from ..files.request import folded
from ..survey.formulas.text import alias_columns, check_left_side, split_formula
from ..survey.keys import columns_of
from ..survey.labels import factorise
from ..survey.model import Model, survey_of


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


def matching_columns(
    path: Path, patterns: Sequence[str], other: str | None, options: dict[str, Any]
) -> list[str]:
    """List a file's columns that match any of the ``patterns``, but for one ``other``."""
    found: list[str] = []

    def matches(header: list[str]) -> list[str]:
        names = [name for name in header if folded(name) != folded(other or "")]
        for text in patterns:
            exact = [name for name in header if folded(name) == folded(text)]
            for part in [] if exact else text.split(","):
                if not (like := [x for x in names if fnmatchcase(folded(x), folded(part))]):
                    raise InputError(
                        f"--replicate-weights {part!r} matches no column of '{path}'. "
                        f"{suggestion(part, names)}"
                    )
                found.extend(like)
            found.extend(exact)
        return found[:1]

    if patterns:
        with held_back():  # the real reading will say the same
            options = options | {"codes": []}
            read_table(path, columns=matches, **options)
    return list(dict.fromkeys(found))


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
    domain, right_sides = columns_of(model.domain), formula_parts(model.formulas)[1]
    design = not_in_formulas(columns_of(model.cluster, model.strata), right_sides)
    keys, amounts = (
        [*domain, arguments["id"], *labels, *design],
        [arguments["count"], arguments["weights"], *amounts],
    )
    if not means and is_worth_cutting(as_path(path)):
        used = filter(None, [*keys, *amounts, *survey_of(model).covariates])
        codes = [*filter(None, keys), *_in_use(options.get("codes", []), used, path)]
        return Population(path, **arguments, reading=options | {"codes": codes})
    optional = [name for name in design if name not in domain]
    table = read_columns(path, keys, amounts, right_sides, options, optional)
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
