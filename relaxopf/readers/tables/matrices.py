"""A matrix of a MATLAB script or ``.mat`` file as a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.readers.matpower.interpreter import Workspace, read_program, work_out
from relaxopf.readers.matpower.mat_file import load_workspace
from relaxopf.readers.matpower.syntax import Program, statements
from relaxopf.readers.text import read_text


def matrix_names(path: Path) -> list[str]:
    """The tables that a ``.mat`` file holds, or that a script writes out."""
    if path.suffix.lower() == ".mat":
        return list(_tables(load_workspace(path)))
    return _written_out(read_program(read_text(path, notes=[]), path))


def read_matrix(
    path: Path, name: str | None, text: str | None, notes: list[str]
) -> tuple[np.ndarray, list[int]]:
    """The matrix and the line of each row. ``text`` is the script; a ``.mat`` file has none."""
    if text is None:
        workspace = load_workspace(path)
        names = list(_tables(workspace))
    else:
        program = read_program(text, path)
        names = _written_out(program)
        if not name and len(names) > 1:
            raise _which(path, name, names)
        workspace = _follow(program, path, name) if name else _follow_only(program, path, names, notes)
    found = _tables(workspace)
    if name not in found and (name or len(found) != 1):
        raise _which(path, name, [other for other in names if other != name] if name else list(found))
    name = name or next(iter(found))
    if line := workspace.changed_on.get(name):
        notes.append(f"{path.name}: {name} is read as the script leaves it, changed from line {line} on")
    matrix, lines = found[name], workspace.row_lines.get(name, [])
    return matrix, lines if len(lines) == len(matrix) else [*range(1, len(matrix) + 1)]


def spelt(value: complex) -> str:
    real, imaginary = (repr(float(part)).removesuffix(".0") for part in (value.real, abs(value.imag)))
    return f"{real}{'-' if value.imag < 0 else '+'}{imaginary}i" if value.imag else real


def _follow(program: Program, path: Path, name: str) -> Workspace:
    saved = f"{path.stem}.mat"
    mend = (
        f"It may change {name}. Put return above it to read {name} as it is there; or run the file in MATLAB "
        f"or Octave, save('{saved}', '{name.partition('.')[0]}', '-v7'), and give \"{saved}#{name}\""
    )
    return work_out(program, path, {}, [name], mend)


def _follow_only(program: Program, path: Path, names: list[str], notes: list[str]) -> Workspace:
    """For a script that writes out one table at most, and may compute others."""
    try:
        return work_out(program, path, {})
    except InputError:
        if not names:
            raise
    notes.append(f"{path.name}: {names[0]} is read, the only matrix that is written out")
    return _follow(program, path, names[0])


def _which(path: Path, name: str | None, names: list[str]) -> InputError:
    cause = f"it sets no matrix {name}" if name else f"it sets {len(names)} matrices"
    mend = f'Name one of {", ".join(names)}, as in "{path.name}#{names[0]}"' if names else "Give a table"
    return InputError(cause, path, mend=mend)


def _written_out(program: Program) -> list[str]:
    assignments = (node for node in statements(program.body) if node.kind == "assign")
    names = [
        node.writes[0]
        for node in assignments
        if node.parts[0].kind != "index"
        and node.parts[1].kind == "matrix"
        and any(len(row.parts) > 1 for row in node.parts[1].parts)
    ]
    return list(dict.fromkeys(names))


def _tables(workspace: Workspace) -> dict[str, np.ndarray]:
    fields: dict[str, object] = {}
    for name, value in workspace.variables.items():
        fields |= (
            {f"{name}.{key}": v for key, v in value.items()} if isinstance(value, dict) else {name: value}
        )
    return {name: v for name, v in fields.items() if isinstance(v, np.ndarray) and v.shape[1] > 1}
