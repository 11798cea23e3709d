"""The errors that users see. Each says whose fault it is, and that sets the exit status."""

import difflib
from collections.abc import Iterable


class VarmeshError(Exception):
    """A run failed although its input was valid. Commands exit with status 1."""


class InputError(VarmeshError):
    """A file or argument is wrong; the message names the place and the remedy. Status 2."""


class NoSolutionError(VarmeshError):
    """The power flow has no solution for these loads and injections."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause to append to an error, naming the nearest known word; empty if none is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""
