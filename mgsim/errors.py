"""The failures that are reported to the user as a message, with no traceback."""

import difflib
from collections.abc import Iterable

UNDEFINED = "Look for a division by zero, an overflow, or a root or logarithm of a negative number"


class MgsimError(Exception):
    """A failure that mgsim can explain. Every rank raises it together."""

    exit_status = 1


class InputError(MgsimError):
    """A mistake in the input, the command line or the installation."""

    exit_status = 2


class RunError(MgsimError):
    """A run that had started cannot go on."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a wrong word, or else all of them."""
    choices = list(choices)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."
