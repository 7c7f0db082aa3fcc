"""The part of MATLAB's grammar that case files use, parsed into a tree.

Any other statement becomes a node that is refused if it is followed. Each lists the names that it uses.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from relaxopf.readers.matpower.tokens import MatlabError, Token

_SEPARATORS = (";", ",", "\n")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_BLOCK_ENDS = {*_ENDS, "else", "elseif"}
_COMMANDS = {"clc", "clear", "clearvars", "close", "format", "define_constants"}
_LEVELS = (  # of infix operators, loosest first
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_SIGNS = ("+", "-", "~")


class Node(NamedTuple):
    kind: str
    line: int
    parts: tuple[Any, ...]
    blocks: tuple[list[Node], ...] = ()
    reads: tuple[str, ...] = ()  # dotted names of variables and functions, without those of its blocks
    writes: tuple[str, ...] = ()


@dataclass
class Function:
    name: str
    body: list[Node]
    is_nested: bool = False  # then it shares the variables of the file's first function


class Program(NamedTuple):
    outputs: list[str]  # of the function; none for a script
    body: list[Node]
    functions: list[Function]  # the further ones


def parse(tokens: list[Token]) -> Program:
    parser = _Parser(tokens)
    try:
        return parser.program()
    except RecursionError:
        raise MatlabError("the expression is nested too deeply", parser.next.line) from None


def statements(body: Iterable[Node]) -> Iterator[Node]:
    """Also those inside blocks."""
    for node in body:
        yield node
        for block in node.blocks:
            yield from statements(block)


def _with_names(node: Node, tokens: list[Token]) -> Node:
    """What stands before ``=`` is written, unless it is an index. So is what Octave's ``++`` changes."""
    names: list[tuple[str, bool]] = []
    depth, indices, targets = 0, 0, 0
    for at, token in enumerate(tokens):
        depth += (token.kind in ("(", "[", "{")) - (token.kind in (")", "]", "}"))
        indices += (token.kind in ("(", "{")) - (token.kind in (")", "}"))
        if token.kind == "=" and not depth:
            targets = len(names)
        elif token.kind == "name" and token.text != "end":
            if not at or tokens[at - 1].kind != ".":
                names.append((token.text, not indices))
            elif names and tokens[at - 2].kind == "name":
                names[-1] = (f"{names[-1][0]}.{token.text}", names[-1][1])
    if {"++", "--"} & {"".join(token.kind for token in pair) for pair in (tokens[:2], tokens[-2:])}:
        targets = len(names)
    writes = [name for name, outside in names[:targets] if outside]
    reads = [name for at, (name, outside) in enumerate(names) if at >= targets or not outside]
    return node._replace(reads=tuple(reads), writes=tuple(writes))


def _refused(error: MatlabError) -> Node:
    return Node("refused", error.line, (error.cause,))


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.at = tokens, 0
        self.functions: list[Function] = []

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def accept(self, *kinds: str) -> Token | None:
        return self.expect(self.next.kind) if self.next.kind in kinds else None

    def expect(self, *kinds: str) -> Token:
        token = self.next
        if token.kind not in kinds:
            shown = {"\n": "the end of the line", "eof": token.text}.get(token.kind, repr(token.text[:30]))
            raise MatlabError(f"{shown} is not understood here", token.line)
        self.at += 1
        return token

    def keyword(self, *words: str) -> Token | None:
        return self.accept("name") if self.next.text in words else None

    def skip_separators(self) -> None:
        while self.accept(*_SEPARATORS):
            pass

    def program(self) -> Program:
        self.skip_separators()
        is_function = self.keyword("function")
        outputs = self.header()[0] if is_function else []
        body = self.block()
        if is_function and self.keyword(*_ENDS):
            for function in self.functions:
                function.is_nested = True
            if stray := self.block():
                raise MatlabError("this stands below the function's end", stray[0].line, "Move it up")
        self.expect("eof")
        return Program(outputs, body, self.functions)

    def header(self) -> tuple[list[str], str]:
        """A function's outputs and its name."""
        outputs = []
        if self.next.kind == "[" or self.tokens[self.at + 1].kind == "=":
            outputs = self.names("]") if self.accept("[") else [self.expect("name").text]
            self.expect("=")
        name = self.expect("name").text
        if self.accept("("):
            self.names(")")
        return outputs, name

    def names(self, closer: str) -> list[str]:
        found = []
        while not self.accept(closer):
            found.append(self.expect("name", "~").text)
            self.accept(",")
        return found

    def block(self) -> list[Node]:
        body = []
        self.skip_separators()
        while self.next.kind != "eof" and self.next.text not in _BLOCK_ENDS:
            if self.keyword("function"):
                self.functions.append(Function(self.header()[1], self.block()))
                self.keyword(*_ENDS)
            else:
                body.append(self.statement())
            self.skip_separators()
        return body

    def end_block(self, line: int) -> None:
        if not self.keyword(*_ENDS):
            raise MatlabError("this block has no end", line, "Close it with end")

    def statement_end(self, at: int) -> int:
        depth = 0
        while (token := self.tokens[at]).kind != "eof":
            ends_block = token.text in _BLOCK_ENDS and self.tokens[at - 1].kind != "."
            if not depth and (token.kind in _SEPARATORS or ends_block):
                break
            depth += (token.kind in ("(", "[", "{")) - (token.kind in (")", "]", "}"))
            at += 1
        return at

    def statement(self) -> Node:
        line = self.next.line
        if self.keyword("if"):
            return self.conditional(line)
        if word := self.keyword("for", "parfor", "while", "switch", "try"):
            head = Node("refused", line, (f"{word.text} is not understood here",))
            if word.text.endswith("for"):
                head = self.loop_head(line)
            elif word.text != "try":
                head = self.head("refused", line)._replace(parts=head.parts)
            head = head._replace(blocks=(self.block(),))
            self.end_block(line)
            return head
        if word := self.keyword("return", "break", "continue"):
            return Node("return", line, ()) if word.text == "return" else Node("jump", line, (word.text,))
        start, stop = self.at, self.statement_end(self.at)
        tokens = self.tokens[start:stop]
        if all(token.kind == "name" for token in tokens) and (len(tokens) > 1 or tokens[0].text in _COMMANDS):
            words, self.at = tuple(token.text for token in tokens), stop
            if words[0] == "global":
                return Node("global", line, (), writes=words[1:])
            return Node("command", line, words, reads=words[:1])
        try:
            node = self.simple_statement(line)
            if self.at != stop:
                self.expect(*_SEPARATORS)
        except MatlabError as error:
            if tokens[0].kind not in ("name", "[", "("):  # such as a row that has slipped out of its matrix
                raise
            node = _refused(error)
        self.at = stop
        return _with_names(node, tokens)

    def simple_statement(self, line: int) -> Node:
        if self.accept("["):
            names = self.names("]")
            self.expect("=")
            return Node("unpack", line, (names, self.expression()))
        target = self.expression()
        if self.accept("="):
            return Node("assign", line, (target, self.expression()))
        return Node("show", line, (target,))

    def head(self, kind: str, line: int) -> Node:
        """The expression after a keyword, as the one part of a statement."""
        start = self.at
        try:
            value = self.expression()
            self.expect("name", *_SEPARATORS)
            self.at -= 1
        except MatlabError as error:
            value, self.at = _refused(error), self.statement_end(start)
        return _with_names(Node(kind, line, (value,)), self.tokens[start : self.at])

    def loop_head(self, line: int) -> Node:
        opener = self.accept("(")
        name = self.expect("name").text
        self.expect("=")
        if opener:  # the bracket then goes round the range alone
            self.at -= 1
            self.tokens[self.at] = opener
        head = self.head("for", line)
        return head._replace(parts=(name, *head.parts), writes=(name, *head.writes))

    def conditional(self, line: int) -> Node:
        head, body = self.head("if", line), self.block()
        if further := self.keyword("elseif"):
            return head._replace(blocks=(body, [self.conditional(further.line)]))
        otherwise = self.block() if self.keyword("else") else []
        self.end_block(line)
        return head._replace(blocks=(body, otherwise))

    def expression(self, level: int = 0) -> Node:
        if level == len(_LEVELS):
            return self.signed()
        left = self.expression(level + 1)
        while token := self.accept(*_LEVELS[level]):
            right = self.expression(level + 1)
            if token.kind != ":":
                left = Node("infix", token.line, (token.kind, left, right))
            elif self.accept(":"):
                left = Node("range", token.line, (left, right, self.expression(level + 1)))
            else:
                left = Node("range", token.line, (left, Node("number", token.line, (1.0,)), right))
        return left

    def signed(self) -> Node:
        if sign := self.accept(*_SIGNS):
            return Node("prefix", sign.line, (sign.kind, self.signed()))
        left = self.indexed()
        while token := self.accept("^", ".^", "'", ".'"):
            if token.kind.endswith("'"):
                left = Node("prefix", token.line, (token.kind, left))
            else:
                left = Node("infix", token.line, (token.kind, left, self.exponent()))
        return left

    def exponent(self) -> Node:
        sign = self.accept(*_SIGNS)
        return Node("prefix", sign.line, (sign.kind, self.exponent())) if sign else self.indexed()

    def indexed(self) -> Node:
        node = self.atom()
        while node.kind in ("name", "field", "index") and (token := self.accept(".", "(")):
            if token.kind == ".":
                node = Node("field", token.line, (node, self.expect("name").text))
            else:
                node = Node("index", token.line, (node, self.arguments()))
        return node

    def arguments(self) -> list[Node]:
        found: list[Node] = []
        while not self.accept(")"):
            if found:
                self.expect(",")
            colon = self.accept(":")
            found.append(Node("all", colon.line, ()) if colon else self.expression())
        return found

    def atom(self) -> Node:
        kind, text, line = self.expect("number", "name", "string", "(", "[", "{")
        if kind == "number":
            digits = text.lower().replace("d", "e").replace("i", "j")
            return Node(kind, line, (complex(digits) if digits.endswith("j") else float(digits),))
        if kind == "name":
            return Node(kind, line, (text,))
        if kind == "string":
            return Node(kind, line, (text[1:-1].replace(text[0] * 2, text[0]),))
        if kind == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        return Node("matrix", line, self.rows("]")) if kind == "[" else Node("cell", line, self.rows("}"))

    def rows(self, closer: str) -> tuple[Node, ...]:
        found = []
        while not self.accept(closer):
            if plain := self.accept("row"):
                found.append(
                    Node("numbers", plain.line, tuple(map(float, plain.text.replace(",", " ").split())))
                )
            elif not self.accept(";", "\n"):
                line, elements = self.next.line, [self.expression()]
                while self.accept(",") and self.next.kind not in (";", "\n", closer):
                    elements.append(self.expression())
                if self.next.kind not in (";", "\n"):
                    self.expect(closer)
                    self.at -= 1
                found.append(Node("elements", line, tuple(elements)))
        return tuple(found)
