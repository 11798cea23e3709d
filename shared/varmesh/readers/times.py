"""Reads a profile's column of time stamps, in the spellings that spreadsheets and meters use.

Only differences between stamps matter, so the machine's time zone plays no part.
"""

import re
from datetime import date
from itertools import pairwise
from typing import Literal

from varmesh.errors import InputError

DateOrder = Literal["day-first", "month-first"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[T\s,]\s?)(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s?(?:(?P<half>[ap])\.?m\.?)?\s?"
    r"(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_DAY_S = 86_400


def stamp_seconds(stamps: list[tuple[str, str]], order: DateOrder | None) -> list[float]:
    """Seconds since the first of these stamps, each given with its place."""
    parts = [_split(place, text) for place, text in stamps]
    for (place, text), (day, _, zoned) in zip(stamps, parts, strict=True):
        if (bool(day), zoned) != (bool(parts[0][0]), parts[0][2]):
            raise InputError(
                f"{place}: {text!r} and the first stamp, {stamps[0][1]!r}, must both have a date "
                "and a UTC offset, or both lack it"
            )
    readings: list[list[float]] = []
    failures = []
    for day_first in (True, False) if order is None else (order == "day-first",):
        days = {day: _day_number(day, day_first, order) for day in {part[0] for part in parts}}
        if wrong := [row for row, part in enumerate(parts) if days[part[0]] is None]:
            failures.append(wrong[0])
            continue
        seconds = [(days[day] or 0) * _DAY_S + clock_s for day, clock_s, _ in parts]
        readings.append([value - seconds[0] for value in seconds])
    if not readings:
        raise _unreadable(*stamps[max(failures)])
    ordered = [times for times in readings if all(a < b for a, b in pairwise(times))] or readings
    if ordered[0] != ordered[-1]:
        place, text = next(s for s, a, b in zip(stamps, *ordered, strict=True) if a != b)
        raise InputError(
            f"{place}: {text!r} could have the day or the month first, and no other row shows "
            'which; set date_order = "day-first" or "month-first" under [profile]'
        )
    return ordered[0]


def _split(place: str, text: str) -> tuple[str, float, bool]:
    """The date's text, the seconds from its midnight in UTC, and whether a zone is stated."""
    if len(text) > 60 or not text:
        raise _unreadable(place, text)
    if not (clock := _CLOCK.search(text)):
        return text, 0.0, False
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    seconds = 3600 * hour + 60 * int(clock["minute"])
    if clock["sign"]:
        offset_s = 3600 * int(clock["hours"]) + 60 * int(clock["minutes"] or 0)
        seconds -= offset_s if clock["sign"] == "+" else -offset_s
    fraction = float((clock["second"] or "0").replace(",", "."))
    return text[: clock.start()].strip(" ,"), seconds + fraction, bool(clock["zone"])


def _day_number(text: str, day_first: bool, order: DateOrder | None) -> int | None:
    if not text:
        return 0
    if elapsed := re.fullmatch(r"(\d{1,6}) days?", text):  # a duration, as Python writes it
        return int(elapsed[1])
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    if len(words) != 3:
        return None
    if words[0].isdecimal() and len(words[0]) == 4:
        year, month, day = words
    elif words[0][:3] in _MONTHS:
        month, day, year = words
    elif words[1][:3] in _MONTHS or day_first or ("." in text and order is None):
        day, month, year = words
    else:
        month, day, year = words
    try:
        number = _MONTHS.index(month[:3]) + 1 if month[:3] in _MONTHS else int(month)
        return date(int(year) + 2000 * (len(year) == 2), number, int(day)).toordinal()
    except (ValueError, OverflowError):
        return None


def _unreadable(place: str, text: str) -> InputError:
    return InputError(f"{place}: {text[:60]!r} is not a time; write it like 2024-06-30 13:45")
