"""Splits MATLAB source into statements, and statements into tokens."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.columns import Floats


class MatlabError(Exception):
    """Source that is wrong, or outside the subset that is understood."""

    def __init__(self, cause: str, line: int) -> None:
        super().__init__(f"line {line}: {cause}")
        self.cause, self.line = cause, line


class Token(NamedTuple):
    kind: str  # name, number, string, table, cells or symbol
    text: str
    line: int
    table: Floats | None = None


_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_TOKEN = re.compile(
    rf"""(?P<space>(?:[^\S\n]+|\.\.\.[^\n]*\n?|[%\#][^\n]*)*+)
    (?: (?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
      | (?P<name>[A-Za-z]\w*)
      | (?P<cells>\{{(?:[^{{}}'"%.]++|\.(?!\.\.)|(?<![\w)\].])(?:{_STRING})|%[^\n]*+)*+\}})
      | (?P<string>{_STRING})
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||.|\Z) )""",
    re.VERBOSE | re.DOTALL,
)
_TABLE = re.compile(r"(?:[^\[\]%]++|%[^\n]*+)*+(?=\])")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
MOST_TOKENS = 3_000_000  # a table of bare numbers counts as one


def statements(source: str) -> Iterator[list[Token]]:
    """Each statement's tokens. Between brackets, the commas and semicolons that layout implies are added."""
    source = _without_block_comments(source)
    tokens: list[Token] = []
    opened: list[Token] = []
    position, line = 0, 1
    for count in itertools.count():
        if position >= len(source):
            break
        if count > MOST_TOKENS:
            raise MatlabError(f"a file may have at most {MOST_TOKENS:,} tokens outside plain tables", line)
        match = _TOKEN.match(source, position)
        assert match  # any character is at least a symbol
        kind, spaced, start = str(match.lastgroup), bool(match["space"]), match.end("space")
        text = match[kind]
        line += match["space"].count("\n")
        in_matrix = bool(opened) and opened[-1].text != "("
        after_value = bool(tokens) and _ends_value(tokens[-1])
        if text.startswith("'") and after_value and not spaced:
            kind, text = "symbol", "'"
        token = Token(kind, text, line)
        position = start + len(text)
        line += text.count("\n")

        if in_matrix and after_value and spaced and _starts_value(token, source[position : position + 1]):
            tokens.append(Token("symbol", ",", token.line))
        if text == "[" and (body := _TABLE.match(source, position)):
            table = _plain_numbers(body[0])
            if table is not None:
                tokens.append(Token("table", "[...]", line, table))
                position, line = body.end() + 1, line + body[0].count("\n")
                continue
        _track_brackets(token, opened)
        if opened or text not in ("\n", ";", ",", ""):
            tokens.append(token._replace(text=";") if text == "\n" else token)
        elif tokens:
            yield tokens
            tokens = []
    if opened:
        raise MatlabError(
            f"'{opened[-1].text}' is never closed, so the file may be cut short", opened[-1].line
        )
    if tokens:
        yield tokens


def _ends_value(token: Token) -> bool:
    return token.kind != "symbol" or token.text in (")", "]", "}", "'", ".'")


def _starts_value(token: Token, following: str) -> bool:
    """After a space in a matrix: `[1 -2]` has two elements, `[1 - 2]` has one."""
    if token.text in ("+", "-"):
        return not following.isspace()
    return token.kind != "symbol" or token.text in ("(", "[", "{", "~", "!")


def _track_brackets(token: Token, opened: list[Token]) -> None:
    if token.text in _CLOSERS:
        opened.append(token)
    elif token.text in _CLOSERS.values() and not (opened and _CLOSERS[opened.pop().text] == token.text):
        raise MatlabError(f"'{token.text}' has no matching opening bracket", token.line)


def _plain_numbers(body: str) -> Floats | None:
    """The fast path for a matrix of bare numbers. Anything else is left to the evaluator."""
    rows = re.sub(r"%[^\n]*", "", body).replace(";", "\n").replace(",", " ")
    if not rows or rows.isspace():
        return np.empty((0, 0))
    try:
        return np.loadtxt(rows.split("\n"), ndmin=2, comments=None)
    except ValueError:
        return None


def _without_block_comments(source: str) -> str:
    """Blank out `%{` to `%}`, which may nest, keeping the line numbers."""
    if "%{" not in source:
        return source
    lines, depth = source.split("\n"), 0
    for number, text in enumerate(lines):
        mark = _BLOCK_COMMENT_MARK.match(text)
        if mark or depth:
            lines[number] = ""
        if mark:
            depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "\n".join(lines)
