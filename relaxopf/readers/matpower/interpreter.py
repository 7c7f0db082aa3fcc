"""Work out the variables of a MATLAB case file. Nothing in the file is executed.

The statements are followed on plain arrays, with a fixed list of functions and a budget of work.
A statement that is not understood is refused with its line, unless it cannot change what is wanted.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.readers.matpower import values
from relaxopf.readers.matpower.slicing import backward_slice
from relaxopf.readers.matpower.syntax import Node, Program, parse
from relaxopf.readers.matpower.tokens import MatlabError, tokenize

_MOST_WORK = 1_000_000_000  # in array elements; a step of a loop costs as much as a small matrix
_STEP_WORK = 1_000
_MEND = "Write the data as plain assignments, or save the case from MATLAB as a .mat file"


@dataclass(frozen=True, eq=False)
class Workspace:
    """Matrices are 2-D arrays, structs are dicts, text is str and cell arrays are lists."""

    variables: dict[str, Any]
    outputs: list[str]
    row_lines: dict[str, list[int]]  # for a matrix that is written out, by its dotted name
    changed_on: dict[str, int] = field(default_factory=dict)  # the line that first changes such a matrix


def read_program(text: str, file: Path) -> Program:
    try:
        return parse(tokenize(text))
    except MatlabError as error:
        raise InputError(error.cause, file, f"line {error.line}", error.mend or _MEND) from None


def work_out(
    program: Program,
    file: Path,
    constants: Mapping[str, Mapping[str, int]],
    wanted: Iterable[str] | None = None,
    mend: str = _MEND,
) -> Workspace:
    """The variables after the program. With ``wanted``, only those are sure to have their last values.

    ``constants`` holds, for each function such as ``idx_bus``, the names and values that it returns.
    """
    interpreter = _Interpreter(constants, {function.name for function in program.functions})
    try:
        with np.errstate(all="ignore"):
            interpreter.run(program.body if wanted is None else backward_slice(program, wanted))
    except MatlabError as error:
        raise InputError(error.cause, file, f"line {error.line}", error.mend or mend) from None
    except RecursionError:
        raise InputError("its blocks are nested too deeply", file, mend=mend) from None
    return Workspace(interpreter.variables, program.outputs, interpreter.row_lines, interpreter.changed_on)


class _Interpreter:
    def __init__(self, constants: Mapping[str, Mapping[str, int]], own_functions: set[str]) -> None:
        self.constants, self.own_functions = constants, own_functions
        self.variables: dict[str, Any] = {}
        self.row_lines: dict[str, list[int]] = {}
        self.changed_on: dict[str, int] = {}
        self.ends: list[int] = []  # what ``end`` means in each index being read
        self.work, self.loops, self.returned = 0, 0, False

    def run(self, body: list[Node]) -> None:
        for node in body:
            if self.returned:
                return
            try:
                getattr(self, f"do_{node.kind}")(*node.parts, *node.blocks)
            except MatlabError as error:
                error.line = error.line or node.line
                raise
            except RecursionError:
                raise MatlabError("the statement is too long or nested too deeply", node.line) from None

    def spend(self, value: object) -> None:
        self.work += getattr(value, "size", 1) + (_STEP_WORK if self.loops else 0)
        if self.work > _MOST_WORK:
            raise MatlabError("the file computes too much for a case file")

    def do_if(self, condition: Node, body: list[Node], otherwise: list[Node]) -> None:
        self.run(body if values.truth(self.value(condition)) else otherwise)

    def do_for(self, name: str, over: Node, body: list[Node]) -> None:
        columns = self.array(over).T
        self.loops += 1
        for column in columns:
            if not self.returned:
                self.variables[name] = column[:, None]
                self.spend(column)
                self.run(body)
        self.loops -= 1

    def do_refused(self, cause: str, *_blocks: list[Node]) -> None:
        raise MatlabError(cause)

    def do_jump(self, keyword: str) -> None:
        raise MatlabError(f"{keyword} is not understood here")

    def do_global(self) -> None:
        raise MatlabError("the value of a global variable is not known")

    def do_return(self) -> None:
        self.returned = True

    def do_command(self, command: str, *words: str) -> None:
        if command in ("clear", "clearvars"):
            keep = words not in ((), ("all",), ("variables",))
            self.variables = {name: v for name, v in self.variables.items() if keep and name not in words}
        elif command == "define_constants":
            for group in self.constants.values():
                self.variables |= {name: np.array([[number]], float) for name, number in group.items()}
        elif command not in ("clc", "close", "format"):
            raise MatlabError(f"the command {command} is not understood")

    def do_show(self, node: Node) -> None:
        """An expression alone only prints."""
        if node.kind == "index" and _called(node) in ("disp", "fprintf"):
            for argument in node.parts[1]:
                self.value(argument)
        else:
            self.value(node)

    def do_unpack(self, names: list[str], source: Node) -> None:
        function = _called(source)
        if function == "size" and function not in self.variables and len(names) == 2:
            results = self.array(source).ravel().tolist()
        elif function in self.constants:
            results = list(self.constants[function].values())
        else:
            raise MatlabError(f"several results can only come from size, {', '.join(self.constants)}")
        if len(names) > len(results):
            raise MatlabError(
                f"{function} gives {len(results)} results, not {len(names)}", mend="Correct the list"
            )
        self.variables |= {name: np.array([[n]], float) for name, n in zip(names, results, strict=False)}

    def do_assign(self, target: Node, source: Node) -> None:
        value = self.value(source)
        path = _path(target.parts[0] if target.kind == "index" else target)
        lines = self.row_lines.pop(".".join(path), [])
        if lines:
            self.changed_on.setdefault(".".join(path), target.line)
        if target.kind == "index":
            old: Any = self.variables
            for name in path:
                old = old.get(name, np.zeros((0, 0))) if isinstance(old, dict) else np.zeros((0, 0))
            indices = self.indices(values.numeric(old), target.parts[1])
            if source.kind == "matrix" and not source.parts:
                value = values.delete(old, indices)
            else:
                value = values.assign(old, indices, values.numeric(value))
            value = values.narrowed(value)
            self.spend(value)
        else:
            lines = [row.line for row in source.parts] if source.kind == "matrix" else []
        if isinstance(value, np.ndarray) and len(lines) == len(value):
            self.row_lines[".".join(path)] = lines
        self.variables = _with_field(self.variables, path, value)

    def array(self, node: Node) -> Floats:
        return values.numeric(self.value(node))

    def value(self, node: Node) -> Any:
        try:
            result = values.narrowed(self.compute(node))
        except MatlabError as error:
            error.line = error.line or node.line
            raise
        self.spend(result)
        return result

    def compute(self, node: Node) -> Any:
        form: tuple[Any, ...] = (node.kind, *node.parts)
        match form:
            case ("number" | "numbers", *numbers):
                return np.array([numbers])
            case "refused", cause:
                raise MatlabError(cause)
            case "string", text:
                return text
            case "name", "end" if self.ends:
                return np.array([[self.ends[-1]]], float)
            case "name", name:
                return self.variables[name] if name in self.variables else self.call(name, [])
            case "field", owner, name:
                struct = self.value(owner)
                if not isinstance(struct, dict) or name not in struct:
                    raise MatlabError(
                        f"the field {name} has no value yet", mend="Check its spelling and order"
                    )
                return struct[name]
            case "index", owner, arguments if owner.kind == "name" and owner.parts[0] not in self.variables:
                return self.call(owner.parts[0], arguments)
            case "index", owner, arguments:
                array = self.array(owner)
                return values.select(array, self.indices(array, arguments))
            case "infix", "&&" | "||" as operator, left, right:
                first = values.truth(self.value(left))
                return np.array([[first if first == (operator == "||") else values.truth(self.value(right))]])
            case "infix", operator, left, right:
                return values.infix(operator, self.array(left), self.array(right))
            case "prefix", operator, operand:
                inner = self.value(operand)
                return inner if isinstance(inner, list) else values.prefix(operator, values.numeric(inner))
            case ("range", *ends):
                return values.colon(*(values.scalar(self.value(end)) for end in ends))
            case ("cell", *rows):
                return [self.value(element) for row in rows for element in row.parts]
            case ("matrix" | "elements" as kind, *parts):
                found = [self.value(part) for part in parts]
                if found and all(isinstance(part, str) for part in found):
                    return "".join(found)
                arrays = [values.numeric(part) for part in found]
                return values.concatenate(arrays, [part.line for part in parts], int(kind == "elements"))
        raise MatlabError("a lone : is not understood here")

    def indices(self, array: Floats, arguments: list[Node]) -> list[Any]:
        found = []
        for axis, argument in enumerate(arguments):
            self.ends.append(array.size if len(arguments) == 1 else array.shape[min(axis, 1)])
            found.append(values.ALL if argument.kind == "all" else self.array(argument))
            self.ends.pop()
        return found

    def call(self, name: str, arguments: list[Node]) -> Any:
        if name == "struct" and not arguments:
            return {}
        if name not in values.FUNCTIONS or name in self.own_functions:
            defined = any(name in group for group in self.constants.values())
            mend = "Put define_constants; above it" if defined else ""
            raise MatlabError(f"{name} is not a variable, nor a function that this reader knows", mend=mend)
        function, given = values.FUNCTIONS[name], [self.array(argument) for argument in arguments]
        try:
            inspect.signature(function).bind(*given)
        except TypeError:
            raise MatlabError(f"{name} with {len(given)} arguments is not understood") from None
        return function(*(given if name in values.TAKE_COMPLEX else map(values.real, given)))


def _called(node: Node) -> str:
    """The name in ``name`` or ``name(...)``; empty for any other expression."""
    head = node.parts[0] if node.kind == "index" else node
    return head.parts[0] if head.kind == "name" else ""


def _path(target: Node) -> list[str]:
    if target.kind not in ("name", "field"):
        raise MatlabError("the left side of this assignment is not understood")
    return [target.parts[0]] if target.kind == "name" else [*_path(target.parts[0]), target.parts[1]]


def _with_field(struct: Any, path: list[str], value: object) -> dict[str, Any]:
    """A changed copy, since a struct that was assigned to another name must not change with it."""
    if isinstance(struct, np.ndarray) and not struct.size:
        struct = {}
    if not isinstance(struct, dict):
        raise MatlabError(f"the field {path[0]} is set on something that is not a struct")
    name, *rest = path
    return struct | {name: _with_field(struct.get(name, {}), rest, value) if rest else value}
