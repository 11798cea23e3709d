"""Finds a table's header and rows in a CSV file or a workbook's sheet."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from varmesh.errors import InputError
from varmesh.files import check_size, read_bytes, read_text

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_HEADER_WITHIN_ROWS = 50
_TOTALS = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|somme|suma):?", re.I)

Cell = str | float  # a workbook's numbers stay numbers; an empty cell is ""
Row = tuple[int, list[Cell]]
HeaderScore = Callable[[list[str]], int]


@dataclass(frozen=True)
class Sheet:
    """A header and the non-empty rows under it, each with its number in the file."""

    place: str
    header: list[str]
    rows: list[Row]
    separator: str | None  # None in a workbook


def heading_key(heading: str) -> str:
    """What is left of a heading without case, spaces and punctuation: "R (Ω)" gives "rohm"."""
    folded = unicodedata.normalize("NFKC", heading).casefold()
    for symbol, word in (("ω", "ohm"), ("ohms", "ohm"), ("μ", "u"), ("%", "percent"), ("°", "deg")):
        folded = folded.replace(symbol, word)
    return re.sub(r"[\W_]", "", folded)


def read_csv(path: Path, score: HeaderScore, max_rows: int = MAX_ROWS) -> Sheet:
    """The header is the row, and the separator the one, for which `score` is highest."""
    text = read_text(path)
    if text.count("\n") > max_rows + _HEADER_WITHIN_ROWS:
        raise InputError(f"{path}: more than the limit of {max_rows:,} rows")

    def rows(separator: str) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, [_clean(cell) for cell in cells]
        except csv.Error as error:
            raise InputError(
                f"{path}, row {reader.line_num}: {error}; is a quotation mark left open?"
            ) from None

    if max(map(text.count, ",;\t|")) > MAX_CELLS:
        raise InputError(f"{path}: more than the limit of {MAX_CELLS:,} cells")
    separator = max(",;\t|", key=lambda separator: _best_header(rows(separator), score)[0])
    return _sheet(str(path), list(rows(separator)), score, separator)


def read_workbook(
    path: Path, score: HeaderScore, wanted: Collection[str] | None = None
) -> dict[str, Sheet]:
    """The `wanted` sheets (the first if None), by the `heading_key` of their names."""
    import openpyxl  # slow to import, and few runs need it

    content = io.BytesIO(read_bytes(path))
    found = {}
    try:
        with zipfile.ZipFile(content) as archive:
            check_size(f"{path}, unpacked", sum(item.file_size for item in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles that it cannot keep
            results, formulas = (
                openpyxl.load_workbook(content, read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            for sheet in results.worksheets[: 1 if wanted is None else None]:
                if wanted is None or heading_key(sheet.title) in wanted:
                    place = f"{path}, sheet {sheet.title!r}"
                    views = sheet, formulas[sheet.title]
                    for view in views:
                        view.reset_dimensions()  # some programs state them wrongly
                    rows = _workbook_rows(place, *(view.values for view in views))
                    found[heading_key(sheet.title)] = place, rows
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl in every possible way
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({error}); if it has a password, remove that"
        ) from None
    return {key: _sheet(place, rows, score, None) for key, (place, rows) in found.items()}


def _workbook_rows(
    place: str, results: Iterable[tuple[object, ...]], formulas: Iterable[tuple[object, ...]]
) -> list[Row]:
    rows, cell_count = [], 0
    for number, (values, sources) in enumerate(zip(results, formulas, strict=True), 1):
        cell_count += len(values)
        if cell_count > MAX_CELLS or (number > MAX_ROWS and any(values)):
            raise InputError(f"{place}: more than {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        if number > 2 * MAX_ROWS:
            raise InputError(f"{place}: more rows than a workbook can have")
        if values:
            rows.append((number, list(map(_workbook_cell, values, sources))))
    return rows


def _workbook_cell(value: object, source: object) -> Cell:
    if value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return "" if source is None or '""' in str(source) else str(source)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return _clean(str(value))


def _clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\u2060\ufeff]", "", cell)).strip()


def _best_header(rows: Iterable[Row], score: HeaderScore) -> tuple[tuple[int, int], int]:
    """The best row's merit and position. Among equals, the wider and then the earlier wins."""
    merits = [
        (score([str(cell) for cell in cells]), sum(cell != "" for cell in cells))
        for _, cells in islice(rows, _HEADER_WITHIN_ROWS)
    ]
    return (max(merits), merits.index(max(merits))) if merits else ((0, 0), 0)


def _sheet(place: str, rows: list[Row], score: HeaderScore, separator: str | None) -> Sheet:
    rows = [row for row in rows if any(cell != "" for cell in row[1])]
    if not rows:
        raise InputError(f"{place}: the table is empty")
    position = _best_header(rows, score)[1]
    header, body = [str(cell) for cell in rows[position][1]], rows[position + 1 :]
    if body and any(_TOTALS.fullmatch(str(cell)) for cell in body[-1][1][:1]):
        body.pop()
    for number, cells in body if separator else ():
        if any(cells[len(header) :]):
            raise InputError(
                f"{place}, row {number}: {len(cells)} cells under a header of {len(header)}; "
                f"a cell that contains {separator!r} needs quotation marks"
            )
    return Sheet(place, header, body, separator)
