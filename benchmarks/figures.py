"""What a benchmark reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    what: str
    measured: str
    target: str
    met: bool | None
    """None for a figure that has no target."""


class Disagreement(Exception):
    """varmesh and its peer gave different answers, so their times mean nothing."""
