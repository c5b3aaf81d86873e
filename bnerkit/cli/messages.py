"""How a command reports progress and trouble: lines on standard error, and an exit status.

Standard output is kept for the table of estimates, so that it can be sent to a file or a pipe.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import typer

from ..errors import BnerWarning, InputError

# The exit statuses, besides 0 for success.
UNEXPECTED_ERROR = 1
BAD_INPUT = 2
FAILED_VALIDATION = 3
INTERRUPTED = 130  # as shells report Ctrl-C: 128 plus the number of the signal SIGINT

# The errors that did not stop a command, each under the name of the step that failed.
Failures: TypeAlias = dict[str, Exception]


def say(message: str) -> None:
    """Write a line to standard error."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show each warning once as a line, and turn bad input and Ctrl-C into exit statuses."""
    already_shown: set[str] = set()

    def show_once(message: Warning | str, *_details: object, **_options: object) -> None:
        if str(message) not in already_shown:
            already_shown.add(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", BnerWarning)
        warnings.showwarning = show_once
        try:
            yield
        except InputError as error:
            say(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            say("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None


def exit_if_any_failed(failures: Failures) -> None:
    """Report any steps that failed, and exit with the status that they call for."""
    if not failures:
        return
    for step, error in failures.items():
        if isinstance(error, InputError):
            say(f"Error: {step} failed: {error}")
        else:
            say(f"Error: {step} failed: {type(error).__name__}: {error}")
    say("All else was written.")
    all_from_input = all(isinstance(error, InputError) for error in failures.values())
    raise SystemExit(BAD_INPUT if all_from_input else UNEXPECTED_ERROR)
