"""A MATPOWER case with what its optimal power flow reads: generator limits, costs and angle limits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Floats, join, take, texts
from relaxopf.model.caps import Caps
from relaxopf.model.economics import Case, Output, make_case, piecewise
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network, Slacks, islands
from relaxopf.readers.assemble import some
from relaxopf.readers.matpower.case import CaseMatrix, case_network, case_workspace, find_case

_UNMODELLED = {
    **dict.fromkeys(("A", "l", "u", "z0", "zl", "zu", "user_constraints"), "user constraints"),
    **dict.fromkeys(("N", "H", "Cw", "fparm"), "user costs"),
    "userfcn": "callbacks",
    "reserves": "reserves",
    "if": "interface limits",
    "softlims": "soft limits",
    "storage": "storage units",
    "switch": "switches",
}


def read_matpower_case(path: Path, caps: Caps) -> Case:
    workspace = case_workspace(path, caps)
    network = case_network(workspace, path, caps)
    prefix, fields = find_case(workspace, path)
    for name, what in _UNMODELLED.items() if prefix else ():
        if name in fields and getattr(fields[name], "size", None) != 0:
            raise InputError(f"{what} are not modelled", path, prefix + name, "Remove the field")
    if not prefix and len(workspace.outputs) >= 6:  # version 1 of the format
        fields = fields | {"gencost": workspace.variables.get(workspace.outputs[5])}

    def matrix(name: str) -> CaseMatrix:
        given = fields.get(name)
        is_real = isinstance(given, np.ndarray) and np.isrealobj(given)
        values = np.array(given, float) if is_real else np.zeros((0, 0))
        return CaseMatrix(path, prefix + name, values, workspace.row_lines.get(prefix + name, []))

    generators = _generators(network, matrix("gen"), matrix("gencost"))
    notes = (*network.notes, *_load_notes(generators))
    network = replace(network, slacks=_references(network, matrix("bus")), notes=notes)
    return make_case(network, generators, _angle_limits(network, matrix("branch")))


def _generators(network: Network, gen: CaseMatrix, cost: CaseMatrix) -> list[tuple[str, int, Output, Output]]:
    count, columns = gen.values.shape
    if columns < 10:
        raise InputError("it has no columns PMAX and PMIN", gen.file, gen.name, "Give at least 10 columns")
    if not cost.values.size:
        mend = "Add it, with a row for each generator; a feeder with wind is solved from a study file"
        raise InputError("the case has no generator costs", cost.file, cost.name, mend)
    if len(cost.values) not in (count, 2 * count) or cost.values.shape[1] < 4:
        cause = f"it has {len(cost.values)} rows of {cost.values.shape[1]} columns for {count} generators"
        mend = "Give each generator a row of 5 columns or more, and optionally another for reactive power"
        raise InputError(cause, cost.file, cost.name, mend)
    position = {name: at for at, name in enumerate(network.buses.id)}
    bus = np.array([position.get(f"{number:.0f}", -1) for number in gen["GEN_BUS"]])
    on = (gen["GEN_STATUS"] > 0) & (bus >= 0)
    for power in "PQ":
        ordered = gen[f"{power}MIN"] <= gen[f"{power}MAX"]
        gen.refuse(on & ~ordered, f"{power}MIN", f"not at or below {power}MAX")
    if columns >= 12:
        curved = on & (gen["PC1"] != gen["PC2"])
        gen.refuse(curved, "PC2", "but capability curves are not modelled", "Set PC1 and PC2 to 0")

    def output(row: int, power: str, cost_row: int) -> Output:
        limits = float(gen[f"{power}MIN"][row]), float(gen[f"{power}MAX"][row])
        return _priced(*limits, cost, cost_row) if cost_row < len(cost.values) else Output(*limits)

    return [
        (f"gen {row + 1}", int(bus[row]), output(row, "P", row), output(row, "Q", count + row))
        for row in np.flatnonzero(on).tolist()
    ]


def _load_notes(generators: list[tuple[str, int, Output, Output]]) -> list[str]:
    tied = [name for name, _, p, q in generators if p.lower < 0 == p.upper and (q.lower or q.upper)]
    note = "Q is free within its limits, as in PGLib, where MATPOWER holds a dispatchable load's power factor"
    return [f"{note}: {some(tied, 3)}"] if tied else []


def _priced(lower: float, upper: float, cost: CaseMatrix, row: int) -> Output:
    error = partial(cost.error, row)
    model, count, numbers = cost.values[row, 0], cost.values[row, 3], cost.values[row, 4:]
    if model not in (1, 2):
        raise error(f"MODEL is {model:g}", "Give 1 for a piecewise-linear cost or 2 for a polynomial")
    needed = count * (2 if model == 1 else 1)
    if not 0 <= needed <= len(numbers) or count % 1:
        raise error(f"NCOST is {count:g}, and {len(numbers)} columns follow it", "Correct NCOST")
    numbers = numbers[: int(needed)]
    if not np.isfinite(numbers).all():
        raise error("a cost is not a finite number", "Correct the value")
    if model == 2:
        terms = np.trim_zeros(numbers, "f")[::-1].tolist()
        if len(terms) > 3:
            raise error(f"a cost of degree {len(terms) - 1} is not modelled", "Give a degree of two at most")
        return Output(lower, upper, *terms)
    if (found := piecewise(lower, upper, numbers[::2], numbers[1::2])) is None:
        mend = "Give two points or more, with rising power and slopes that never fall"
        raise error("the piecewise-linear cost is not convex", mend)
    return found


def _references(network: Network, bus: CaseMatrix) -> Slacks:
    """Every bus of type 3 keeps its angle, with a generator or not. An island without one keeps its slack."""
    angle = dict(zip(bus["BUS_I"][bus["BUS_TYPE"] == 3], bus["VA"][bus["BUS_TYPE"] == 3], strict=True))
    at = np.flatnonzero([float(name) in angle for name in network.buses.id])
    names = network.buses.id[at]
    degrees = np.array([angle[float(name)] for name in names])
    typed = Slacks(texts([f"bus {name}" for name in names]), at, np.ones(len(at)), degrees)
    island = islands(network.size, network.branches.from_bus, network.branches.to_bus)
    return join([typed, take(network.slacks, ~np.isin(island[network.slacks.bus], island[at]))])


def _angle_limits(network: Network, branch: CaseMatrix) -> Floats | None:
    """Two zeros are no limit, and nor is 360 degrees or more."""
    if branch.values.shape[1] < 13:
        return None
    rows = np.array([int(name.split()[1]) - 1 for name in network.branches.name], int)
    low, high = branch["ANGMIN"], branch["ANGMAX"]
    branch.refuse(np.isin(np.arange(len(low)), rows) & ~(low <= high), "ANGMIN", "not at or below ANGMAX")
    unset = (low == 0) & (high == 0)
    limits = np.where(unset | (low <= -360), -np.inf, low), np.where(unset | (high >= 360), np.inf, high)
    return np.column_stack(limits)[rows]
