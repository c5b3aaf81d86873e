"""Turning the errors that formulaic raises into messages that name a cause and a remedy."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence

from ...errors import suggestion
from .text import ADVICE_FOR_R_FUNCTIONS, POWER_ADVICE, restore_names

# formulaic points at a fault with terminal colours and these two signs.
_HIGHLIGHTING = re.compile(r"\x1b\[[\d;]*m|[⧛⧚]")
_UNKNOWN_NAME = re.compile(r"NameError: (?:name '|`)(.+?)['`] is not")
_UNKNOWN_LEVELS = re.compile(r"categories outside .*?: \{(.*)\}")
_NUMPY_SCALAR = re.compile(r"np\.\w+\((.*?)\)")  # such as np.int64(3)


def explain_failure(
    error: Exception,
    right_side: str,
    aliases: Mapping[str, str],
    known_columns: Sequence[Hashable],
    table_name: str,
) -> str:
    """Say why a formula's right side could not be evaluated on a table, such as the "survey".

    The usual causes are recognised from the text of formulaic's error: an unknown function or
    column, a factor's level that the survey lacks, and a value beyond a spline's bounds.
    """
    one_line = " ".join(str(error).split())
    message = restore_names(_HIGHLIGHTING.sub("", one_line), aliases)

    unknown_name = _UNKNOWN_NAME.search(message)
    if unknown_name:
        name = unknown_name[1]
        is_called = re.search(rf"(?<![\w.]){re.escape(name)}\(", right_side)
        if is_called:
            remedy = ADVICE_FOR_R_FUNCTIONS.get(name, "Use np, or supply it in context=.")
            return f"Formulas have no function {name!r}. {remedy}"
        return f"The {table_name} has no column {name!r}. {suggestion(name, known_columns)}"

    unknown_levels = _UNKNOWN_LEVELS.search(message)
    if unknown_levels:
        levels = _NUMPY_SCALAR.sub(r"\1", unknown_levels[1])
        return (
            f"A factor in {right_side!r} has the level {levels} in the {table_name}, for which the "
            "model has no coefficient. Merge it with a level that the survey has."
        )

    if re.search(r"xor|for \^", message):
        remedy = POWER_ADVICE
    elif "bound" in message:
        remedy = "Give the spline a lower_bound and an upper_bound that cover the population."
    else:
        remedy = "Check the formula; put unusual column names in backticks."
    return f"{right_side!r} cannot be applied to the {table_name}: {message} {remedy}"
