"""Splits a MATLAB script into statements of tokens.

Inside brackets the separators are made explicit: a space that parts two elements becomes ",",
and a line end becomes ";".
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_TOKENS = 2_000_000

_TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
        (?P<comment>[%\#].*|$)
      | (?P<continuation>\.\.\..*)
      | (?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?(?!\w))
      | (?P<name>[A-Za-z]\w*)
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||.)
    )""",
    re.VERBOSE,
)
_TEXT = re.compile(r"""'(?:[^']|'')*+'|"(?:[^"]|"")*+\"""")
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t]++);?\s*(?:%.*)?")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_VALUE_ENDS = ("number", "name", "text", ")", "]", "}", "'", ".'")


class ScriptError(Exception):
    """Something in the script is wrong or is not understood."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.line = line


class Token(NamedTuple):
    kind: str  # "number", "name", "text", "row", or the symbol itself
    text: str
    line: int
    row: tuple[float, ...] = ()  # a whole line of plain numbers: the bulk of any case


def statements(script: str) -> list[list[Token]]:
    scanner = _Scanner()
    for number, line in _code_lines(script):
        scanner.scan(line, number)
    if scanner.open:
        opener = scanner.open[-1]
        raise ScriptError(
            f"this {opener.kind!r} is never closed; is the file cut off?", opener.line
        )
    return [tokens for tokens in scanner.statements if tokens]


def _code_lines(script: str) -> Iterator[tuple[int, str]]:
    if script.count("\n") > MAX_TOKENS:
        raise ScriptError(f"more than the limit of {MAX_TOKENS:,} lines")
    opened: list[int] = []
    for number, line in enumerate(script.split("\n"), 1):
        if line.strip() == "%{":
            opened.append(number)
        elif opened and line.strip() == "%}":
            opened.pop()
        elif not opened:
            yield number, line
    if opened:
        raise ScriptError("this block comment is never closed", opened[-1])


class _Scanner:
    def __init__(self) -> None:
        self.statements: list[list[Token]] = [[]]
        self.open: list[Token] = []
        self._count = 0

    def scan(self, line: str, number: int) -> None:
        if self._take_plain_row(line, number):
            return
        position = 0
        while match := _TOKEN.match(line, position):
            kind = match.lastgroup or ""
            if kind == "continuation":
                return
            if kind == "comment":
                break
            text, start = match[kind], match.start(kind)
            kind = text if kind == "symbol" else kind
            tokens = self.statements[-1]
            after_value = bool(tokens) and tokens[-1].kind in _VALUE_ENDS
            spaced = bool(match["space"]) or position == 0
            if kind == '"' or (kind == "'" and (spaced or not after_value)):
                if not (quoted := _TEXT.match(line, start)):
                    raise ScriptError("a quotation mark is never closed", number)
                kind, text = "text", quoted[0]
            position = start + len(text)
            is_sign = kind in ("+", "-") and not line[position : position + 1].isspace()
            starts_value = is_sign or kind in ("number", "name", "text", "(", "[", "{", "~")
            if self._in_list() and after_value and spaced and starts_value:
                self._add(Token(",", ",", number))
            self._add(Token(kind, text, number))
        if self.open and not self._in_list():
            raise ScriptError("a '(' is not closed on this line", number)
        self._add(Token(";", ";", number))

    def _in_list(self) -> bool:
        return bool(self.open) and self.open[-1].kind != "("

    def _take_plain_row(self, line: str, number: int) -> bool:
        at_row_start = self._in_list() and self.statements[-1][-1].kind in ("[", ";")
        if not at_row_start or not (match := _PLAIN_ROW.fullmatch(line)):
            return False
        try:
            row = tuple(map(float, match[1].split()))
        except ValueError:  # arithmetic, such as "1 - 2"
            return False
        self.statements[-1] += [Token("row", "", number, row), Token(";", ";", number)]
        return True

    def _add(self, token: Token) -> None:
        self._count += 1
        if self._count > MAX_TOKENS:
            raise ScriptError(f"more than the limit of {MAX_TOKENS:,} terms", token.line)
        if token.kind in (",", ";") and not self.open:
            self.statements.append([])
            return
        if token.kind in _CLOSERS:
            self.open.append(token)
        elif token.kind in _CLOSERS.values() and (
            not self.open or _CLOSERS[self.open.pop().kind] != token.kind
        ):
            raise ScriptError(f"this {token.kind!r} closes nothing", token.line)
        self.statements[-1].append(token)
