"""MATLAB source as tokens. Where a space separates the elements of a matrix, a comma is put in."""

from __future__ import annotations

import re
from typing import NamedTuple

_NUMBER = r"(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?"
_PLAIN = r"[+-]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_ROW = re.compile(rf"[ \t]*+({_PLAIN}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_PLAIN})*+)[ \t]*+(?=[;\n%\]])")
_TOKEN = re.compile(
    rf"""(?P<skip>[^\S\n]+|[%\#].*|\.\.\..*\n(?:[^\S\n]*%.*\n)*)
    |(?P<number>{_NUMBER}(?:[ijIJ](?!\w))?)
    |(?P<name>[A-Za-z]\w*)
    |(?P<string>'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")
    |(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/\\@?^<>=~!&|:.,;()\[\]{{}}\n])""",
    re.VERBOSE,
)
_STARTS_VALUE = re.compile(r"""[\w'"(\[{]|\.[0-9]|[+-]\S|[~!][^=]""")
_CLOSES = {")": "(", "]": "[", "}": "{"}
_VALUE_ENDS = {"number", "name", "string", ")", "]", "}", "'", ".'"}


class MatlabError(Exception):
    """What cannot be read, and its line once that is known."""

    def __init__(self, cause: str, line: int = 0, mend: str = "") -> None:
        super().__init__(cause)
        self.cause, self.line, self.mend = cause, line, mend


class Token(NamedTuple):
    kind: str  # number, name, string, row (a whole matrix row of plain numbers), eof, or the symbol itself
    text: str
    line: int


def tokenize(source: str) -> list[Token]:
    text = _without_block_comments(source) + "\n\n"
    tokens = [Token("\n", "\n", 1)]
    brackets: list[Token] = []
    at, line, spaced = 0, 1, False
    while at < len(text):
        inside, previous = brackets[-1].kind if brackets else "", tokens[-1].kind
        if inside == "[" and previous in ("[", ";", "\n") and (row := _ROW.match(text, at)):
            _refuse_decimal_commas(row[1], line)
            tokens.append(Token("row", row[1], line))
            at = row.end()
            continue
        if previous in _VALUE_ENDS:
            if spaced and inside in ("[", "{") and _STARTS_VALUE.match(text, at):
                tokens.append(Token(",", ",", line))
                continue
            if text[at] == "'" and not (spaced and _TOKEN.match(text, at)):
                tokens.append(Token("'", "'", line))
                at += 1
                continue
        match = _TOKEN.match(text, at)
        if not match:
            cause = (
                "a quotation mark is never closed" if text[at] in "'\"" else f"{text[at]!r} is not understood"
            )
            raise MatlabError(cause, line, "Correct the line")
        kind, word = str(match.lastgroup), match[0]
        spaced = kind == "skip"
        if not spaced:
            tokens.append(Token(word.replace("!", "~") if kind == "symbol" else kind, word, line))
            _balance(brackets, tokens[-1])
        at, line = match.end(), line + word.count("\n")
    if brackets:
        cause = f"the {brackets[-1].kind} is never closed"
        raise MatlabError(cause, brackets[-1].line, "Close it, or see whether the file is cut short")
    return [*tokens, Token("eof", "the end of the file", source.rstrip().count("\n") + 1)]


def count_matrix_rows(source: str, name: str) -> int:
    """The rows of the longest matrix that is written out for a name like the pattern ``name``."""
    code = re.sub(
        r"[%#].*|\.\.\..*\n", "", re.sub(r"(?ms)^[ \t]*[%#]\{\s*?$.*?(^[ \t]*[%#]\}|\Z)", "", source)
    )
    written = re.finditer(rf"(?<![\w.]){name}\s*=\s*(\[[^\]]*)", code)
    return max((len(re.findall(r"[\[;\n][ \t]*[-+.\d]", rows[1])) for rows in written), default=0)


def _balance(brackets: list[Token], token: Token) -> None:
    if token.kind in _CLOSES.values():
        brackets.append(token)
    elif token.kind in _CLOSES and (not brackets or brackets.pop().kind != _CLOSES[token.kind]):
        raise MatlabError(
            f"the {token.kind} closes no {_CLOSES[token.kind]}", token.line, "Pair the brackets"
        )


def _refuse_decimal_commas(row: str, line: int) -> None:
    """MATLAB reads ``0,5`` as two values, which shifts the columns of a row pasted from a spreadsheet."""
    if "," in row and len(re.findall(r"\d[ \t]+[-+\d]", row)) > 3 and (found := re.search(r"\d+,\d+", row)):
        raise MatlabError(
            f"{found[0]} looks like a decimal comma", line, "Write a point, or a space after the comma"
        )


def _without_block_comments(source: str) -> str:
    lines = source.split("\n")
    opened: list[int] = []
    for index, line in enumerate(lines):
        if line.strip() in ("%{", "#{"):
            opened.append(index + 1)
        if opened:
            lines[index] = "%"
            if line.strip() in ("%}", "#}"):
                opened.pop()
    if opened:
        raise MatlabError(
            "the block comment is never closed", opened[0], "End it with %} on a line of its own"
        )
    return "\n".join(lines)
