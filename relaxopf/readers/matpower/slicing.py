"""The statements of a program that can change some variables: its backward slice.

The program is walked from its end with the *live* names, whose values are still needed. A statement stays if
it may write one, and what it reads is then live too. The rest, such as a solver, is never followed.
"""

from __future__ import annotations

from collections.abc import Iterable

from relaxopf.readers.matpower.syntax import Node, Program, statements
from relaxopf.readers.matpower.values import FUNCTIONS

Names = frozenset[str]

_ANY = "*"  # as a name that is written
# A function cannot change its caller's variables, but for these. A script can, and takes no arguments.
_RUNS_CODE = {"eval", "evalc", "evalin", "assignin", "run", "source", "system"}
_SETS_VARIABLES = {"load", "clear", "clearvars", "syms", "uiimport", "define_constants"}
_HARMLESS = {
    *("figure", "clf", "cla", "close", "hold", "grid", "box", "axis", "legend", "colorbar", "drawnow", "shg"),
    *("clc", "home", "format", "warning", "diary", "echo", "more", "pause", "beep", "tic", "toc", "save"),
    *("disp", "fprintf", "plot", "title", "xlabel", "ylabel", "nexttile", "gcf", "gca", "inv", "norm"),
    *("who", "whos", "ans", "clock", "catch", "otherwise"),
}


def backward_slice(program: Program, wanted: Iterable[str]) -> list[Node]:
    slicer = _Slicer(program, frozenset(wanted))
    return slicer.block(program.body, slicer.wanted)[0]


def _within(name: str, owner: str) -> bool:
    return f"{name}.".startswith(f"{owner}.")


def _roots(names: Iterable[str]) -> set[str]:
    return {name.partition(".")[0] for name in names}


def _shared(program: Program) -> set[str]:
    """What a call may write: global variables, and those of nested functions."""
    shared = set()
    for node in statements(program.body):
        shared |= set(node.writes) if node.kind == "global" else set()
    for function in program.functions:
        for node in statements(function.body):
            shared |= {_ANY} if {"evalin", "assignin"} & set(node.reads) else set()
            shared |= set(node.writes) if function.is_nested else set()
    return shared


def _listed(node: Node) -> set[str]:
    """The variables that ``clear a b`` or ``load('file', 'a')`` is confined to, if any."""
    words = list(node.parts[1:]) if node.kind == "command" else []
    if node.kind == "show" and node.parts[0].kind == "index":
        words = [word.parts[0] if word.kind == "string" else _ANY for word in node.parts[0].parts[1]]
    names = set(words[node.reads[0] == "load" :])
    return (
        names if all(map(str.isidentifier, names)) and not names & {"all", "variables", "global"} else set()
    )


class _Slicer:
    def __init__(self, program: Program, wanted: Names) -> None:
        self.wanted, self.shared = wanted, _shared(program)
        self.variables = _roots(name for node in statements(program.body) for name in node.writes)
        self.functions = {function.name for function in program.functions}
        self.has_kept = False  # any statement below this place

    def writes(self, node: Node) -> set[str]:
        called = _roots(node.reads) - self.variables - _HARMLESS - FUNCTIONS.keys()
        if called & _RUNS_CODE:
            return {_ANY}
        if self.sets_variables(node, called):
            return _listed(node) or {_ANY}
        return {*node.writes, *(self.shared if called else ())}

    def sets_variables(self, node: Node, called: set[str]) -> bool:
        """Whether it is a script or a command such as ``load``, which may also be a variable's name."""
        if node.writes or not node.reads or node.kind not in ("show", "command", "refused"):
            return False
        name = node.reads[0]
        if node.kind != "show":
            return name in _SETS_VARIABLES
        shown: Node = node.parts[0]
        arguments = shown.parts[1] if shown.kind == "index" else []
        if name in _SETS_VARIABLES:
            return name in called or any(argument.kind == "string" for argument in arguments)
        return shown.kind in ("name", "index") and not arguments and name in called - self.functions

    def changes(self, node: Node, live: Names) -> bool:
        return any(
            written == _ANY or _within(written, name) or _within(name, written)
            for written in self.writes(node)
            for name in live
        )

    def needs(self, node: Node) -> Names:
        return frozenset(name for name in node.reads if name in self.variables or name not in FUNCTIONS)

    def block(self, body: list[Node], live: Names) -> tuple[list[Node], Names]:
        """The statements that stay, and what is live before them."""
        kept = []
        for node in reversed(body):
            if found := self.statement(node, live):
                kept.append(found[0])
                live, self.has_kept = found[1] | self.needs(node), True
        return kept[::-1], live

    def statement(self, node: Node, live: Names) -> tuple[Node, Names] | None:
        if node.kind == "return":
            return (node, self.wanted) if self.has_kept else None
        if node.kind == "if":
            (body, before), (otherwise, other) = (self.block(block, live) for block in node.blocks)
            stays = body or otherwise or self.changes(node, live)
            return (node._replace(blocks=(body, otherwise)), before | other) if stays else None
        if node.blocks:
            return self.loop(node, live)
        if not self.changes(node, live):
            return None
        if node.kind == "unpack" or (node.kind == "assign" and node.parts[0].kind != "index"):
            live = frozenset(name for name in live if not any(_within(name, whole) for whole in node.writes))
        return node, live

    def loop(self, node: Node, live: Names) -> tuple[Node, Names] | None:
        """Its body may run any number of times, so it is walked until nothing more is live."""
        counter, stays = set(node.writes), self.changes(node, live)
        self.has_kept |= stays
        while True:
            had_kept = self.has_kept
            body, before = self.block(node.blocks[0], live)
            if before - counter <= live and had_kept == self.has_kept:
                break
            live |= before - counter
        if not (body or stays):
            return None
        jumps = (inner for inner in statements(node.blocks[0]) if inner.kind == "jump")
        return next(jumps, node._replace(blocks=(body,))), live
