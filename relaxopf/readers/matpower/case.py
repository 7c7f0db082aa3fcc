"""MATPOWER cases, with the meaning that MATPOWER's own power flow gives each column."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, take, texts
from relaxopf.model.caps import Caps
from relaxopf.model.equipment import Unit
from relaxopf.model.errors import InputError
from relaxopf.model.network import Branches, Buses, Generators, Network, Slacks
from relaxopf.readers.assemble import Draft, assemble, some
from relaxopf.readers.matpower.interpreter import Workspace, read_program, work_out
from relaxopf.readers.matpower.mat_file import load_workspace
from relaxopf.readers.matpower.syntax import Program, statements
from relaxopf.readers.matpower.tokens import count_matrix_rows
from relaxopf.readers.size import check_rows
from relaxopf.readers.text import read_text


class NoCaseError(InputError):
    """A file lacks a matrix that every case has."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# In the order in which MATPOWER's functions return them, which is not that of the columns.
CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_COLUMN = CONSTANTS["idx_bus"] | CONSTANTS["idx_brch"] | CONSTANTS["idx_gen"]
_PV, _REF, _NONE = 2, 3, 4
_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_LEAST_COLUMNS = {"bus": 13, "gen": 8, "branch": 11, "dcline": 3}
_THREE_PHASE = ("bus3p", "line3p", "load3p", "gen3p", "xfmr3p", "shunt3p", "buslink")
_HARMLESS = {"version", "gencost", "areas", "bus_name", "gentype", "genfuel", "dcline", "dclinecost"}


@dataclass(frozen=True, eq=False)
class CaseMatrix:
    """One table of a case, which can say where a bad value is."""

    file: Path
    name: str
    values: Floats
    lines: list[int]

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, _COLUMN[column] - 1]

    def error(self, row: int, cause: str, mend: str) -> InputError:
        place = f"row {row + 1} of {self.name}"
        place = f"line {self.lines[row]} ({place})" if self.lines else place
        return InputError(cause, self.file, place, mend)

    def refuse(self, wrong: Bools, column: str, cause: str, mend: str = "Correct the value") -> None:
        if wrong.any():
            row = int(np.argmax(wrong))
            raise self.error(row, f"{column} is {self[column][row]:.12g}, {cause}", mend)

    def require_finite(self, columns: str, used: Bools | bool = True) -> None:
        for column in columns.split():
            self.refuse(~np.isfinite(self[column]) & used, column, "not a finite number")

    def positions(self, column: str, numbers: Floats) -> Ints:
        order = np.argsort(numbers)
        found = order[np.searchsorted(numbers[order], self[column]).clip(max=len(order) - 1)]
        self.refuse(
            numbers[found] != self[column], column, "but there is no such bus", "Add it or correct this"
        )
        return found


def read_matpower(path: Path, caps: Caps) -> Network:
    return case_network(case_workspace(path, caps), path, caps)


def case_workspace(path: Path, caps: Caps) -> Workspace:
    if path.suffix.lower() == ".mat":
        return load_workspace(path)
    text = read_text(path, notes=[])  # only comments and unused names can depend on the code page
    check_rows(count_matrix_rows(text, r"(?:\w+\.)?bus"), True, caps, path)
    program = read_program(text, path)
    return work_out(program, path, CONSTANTS, program.outputs or _case_names(program))


def _case_names(script: Program) -> set[str]:
    """The structs that may be a script's case, or else the variables of version 1 of the format."""
    written = [name.partition(".") for node in statements(script.body) for name in node.writes]
    if any(name == "mpc" for name, _, _ in written):
        return {"mpc"}
    return {name for name, _, field in written if field in _REQUIRED} or {
        *_REQUIRED,
        *_HARMLESS,
        *_THREE_PHASE,
    }


def case_network(workspace: Workspace, path: Path, caps: Caps) -> Network:
    prefix, case = find_case(workspace, path)

    def matrix(name: str) -> CaseMatrix:
        values, least = case.get(name, np.zeros((0, 0))), _LEAST_COLUMNS[name]
        if not isinstance(values, np.ndarray) or (values.size and values.shape[1] < least):
            cause = f"it is not a matrix of real numbers with at least {least} columns"
            raise InputError(cause, path, prefix + name, "Give every column of MATPOWER's case format")
        values = values.astype(float) if values.size else np.zeros((0, least))
        return CaseMatrix(path, prefix + name, values, workspace.row_lines.get(prefix + name, []))

    for name in _THREE_PHASE:
        if getattr(case.get(name), "size", 0):
            raise InputError(
                "three-phase elements are not modelled", path, prefix + name, "Give a balanced case"
            )
    if matrix("dcline").values[:, 2].any():
        mend = "Replace each by a fixed injection at both ends, or set its status to 0"
        raise InputError("DC lines are not modelled", path, prefix + "dcline", mend)
    base = case["baseMVA"]
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(
            "it is not one positive number", path, prefix + "baseMVA", "Give the base power in MVA"
        )
    bus, base_mva = matrix("bus"), float(base.item())
    caps.check("buses", len(bus.values), path)

    unused = [prefix + name for name in case if name not in {*_REQUIRED, *_HARMLESS}] if prefix else []
    notes = [f"not used: {some(unused)}"] if unused else []
    buses = _buses(bus, base_mva)
    branches, opened = _branches(matrix("branch"), bus, notes)
    sources = _sources(matrix("gen"), bus, notes)
    in_service = bus["BUS_TYPE"] != _NONE
    units = _units(matrix("gen"), sources[1], case.get("genfuel", case.get("gentype")))
    return assemble(
        Draft(
            str(path),
            base_mva,
            buses,
            branches,
            *sources,
            in_service,
            tuple(notes),
            units=units,
            open_branches=opened,
        )
    )


def _units(gen: CaseMatrix, slacks: Slacks, kinds: object) -> tuple[Unit, ...]:
    """MATPOWER's OPF dispatches every generator within its limits."""
    count = len(gen.values)
    words = kinds if isinstance(kinds, list) and len(kinds) == count else [""] * count
    low: dict[str, list[float]] = {}
    high: dict[str, list[float]] = {}
    for power in "PQ":
        for limits, column, none in ((low, f"{power}MIN", -np.inf), (high, f"{power}MAX", np.inf)):
            given = gen[column] if _COLUMN[column] <= gen.values.shape[1] else np.full(count, none)
            limits[power] = np.where(np.isnan(given), none, given).tolist()
    return tuple(
        Unit(
            name=f"gen {row + 1}",
            role="slack" if f"gen {row + 1}" in slacks.name else "generator",
            bus_id=f"{gen['GEN_BUS'][row]:.0f}",
            power_mva=complex(gen["PG"][row], gen["QG"][row]),
            controllable=f"gen {row + 1}" not in slacks.name,
            p_mw=(low["P"][row], high["P"][row]),
            q_mvar=(low["Q"][row], high["Q"][row]),
            kind=words[row] if isinstance(words[row], str) else "",
        )
        for row in np.flatnonzero(gen["GEN_STATUS"] > 0)
    )


def find_case(workspace: Workspace, path: Path) -> tuple[str, dict[str, Any]]:
    """The case's fields, and what the file writes before their names."""
    variables, outputs = workspace.variables, workspace.outputs
    structs = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(outputs) >= len(_REQUIRED):  # version 1 of the format
        given = zip(_REQUIRED, outputs, strict=False)
        prefix, case = "", {field: variables[name] for field, name in given if name in variables}
    elif outputs or structs:
        if not outputs and len(structs) > 1 and "mpc" not in structs:
            raise InputError(
                f"it holds several cases: {some(structs)}", path, mend="Keep one, or call it mpc"
            )
        name = outputs[0] if outputs else "mpc" if "mpc" in structs else structs[0]
        prefix, case = f"{name}.", variables[name] if isinstance(variables.get(name), dict) else {}
    else:
        prefix, case = "", variables
    for field in (*_REQUIRED, "gencost", "dcline"):
        if isinstance(case.get(field), np.ndarray) and np.iscomplexobj(case[field]):
            raise InputError("it holds a complex number", path, prefix + field, "Give real numbers")
    missing = [prefix + field for field in _REQUIRED if field not in case]
    if missing:
        mend = "A MATPOWER case sets mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch, in this letter case"
        raise NoCaseError(f"it does not set {some(missing)}", path, mend=mend)
    return prefix, case


def _buses(bus: CaseMatrix, base_mva: float) -> Buses:
    number = bus["BUS_I"]
    if not len(number):
        raise InputError("it has no rows", bus.file, bus.name, "List the buses")
    bus.refuse((number % 1 != 0) | (number < 0), "BUS_I", "not a whole number from 0")
    repeated = np.ones(len(number), bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    bus.refuse(repeated, "BUS_I", "like an earlier bus", "Give each bus its own number")
    bus.refuse(~np.isin(bus["BUS_TYPE"], (1, _PV, _REF, _NONE)), "BUS_TYPE", "not 1, 2, 3 or 4")
    bus.require_finite("PD QD GS BS BASE_KV", bus["BUS_TYPE"] != _NONE)
    bus.refuse(bus["BASE_KV"] < 0, "BASE_KV", "below zero")
    unset = bus["VMAX"] == 0
    return Buses(
        id=texts([int(n) for n in number]),
        base_kv=bus["BASE_KV"],
        load_p_mw=bus["PD"],
        load_q_mvar=bus["QD"],
        shunt_g_pu=bus["GS"] / base_mva,
        shunt_b_pu=bus["BS"] / base_mva,
        loss_g_pu=np.zeros(len(number)),
        v_min_pu=np.where(unset & (bus["VMIN"] == 0), np.nan, bus["VMIN"]),
        v_max_pu=np.where(unset, np.nan, bus["VMAX"]),
    )


def _branches(branch: CaseMatrix, bus: CaseMatrix, notes: list[str]) -> tuple[Branches, Branches]:
    """The closed ones, and the open ones."""
    start, end = (branch.positions(column, bus["BUS_I"]) for column in ("F_BUS", "T_BUS"))
    branch.refuse(~np.isin(branch["BR_STATUS"], (0, 1)), "BR_STATUS", "not 0 or 1", "Check the row's columns")
    on = branch["BR_STATUS"] == 1
    branch.require_finite("BR_R BR_X BR_B TAP SHIFT", on)
    for column in ("RATE_A", "TAP"):
        branch.refuse(~(branch[column] >= 0) & on, column, "neither positive nor 0")
    rows = np.arange(len(on))
    ends = zip(rows, branch["F_BUS"], branch["T_BUS"], strict=True)
    names = texts([f"branch {row + 1} ({a:.0f}-{b:.0f})" for row, a, b in ends])
    angles = branch.values[:, _COLUMN["ANGMIN"] - 1 : _COLUMN["ANGMAX"]]
    limited = ((angles != 0) & (np.abs(angles) < 360)).any(axis=1) & on
    if limited.any():
        notes.append(f"limits on angle difference are not modelled: {some(names[limited], 3)}")
    zero, unlimited = np.zeros(len(rows)), np.full(len(rows), np.inf)
    every = Branches(
        name=names,
        from_bus=start,
        to_bus=end,
        r_pu=branch["BR_R"],
        x_pu=branch["BR_X"],
        g_from_pu=zero,
        b_from_pu=branch["BR_B"] / 2,
        g_to_pu=zero,
        b_to_pu=branch["BR_B"] / 2,
        ratio=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        shift_deg=branch["SHIFT"],
        rating_mva=np.where(branch["RATE_A"] == 0, np.inf, branch["RATE_A"]),
        i_from_max_pu=unlimited,
        i_to_max_pu=unlimited,
    )
    return take(every, on), take(every, ~on)


def _sources(gen: CaseMatrix, bus: CaseMatrix, notes: list[str]) -> tuple[Generators, Slacks]:
    """A bus holds its voltage only while it has a generator in service; the last one sets it."""
    at = gen.positions("GEN_BUS", bus["BUS_I"])
    gen.require_finite("GEN_STATUS")
    kind = bus["BUS_TYPE"][at]
    on = gen["GEN_STATUS"] > 0
    holds = on & np.isin(kind, (_PV, _REF))
    gen.require_finite("PG QG", on)
    gen.refuse(holds & ~((gen["VG"] > 0) & np.isfinite(gen["VG"])), "VG", "not a voltage in per unit")
    set_point = np.full(len(bus.values), np.inf)
    set_point[at[holds]] = gen["VG"][holds]

    slack_buses = np.unique(at[on & (kind == _REF)])
    if not len(slack_buses):
        if not holds.any():
            mend = "Give the substation's bus type 3 and a generator with status 1"
            raise InputError("no bus of type 3 has a generator in service", gen.file, gen.name, mend)
        slack_buses = at[holds].min(keepdims=True)
        notes.append(
            f"bus {bus['BUS_I'][slack_buses[0]]:.0f} is the slack, as no bus of type 3 has a generator"
        )
    idle = np.isin(bus["BUS_TYPE"], (_PV, _REF)) & np.isinf(set_point)
    if idle.any():
        numbers = some(f"{number:.0f}" for number in bus["BUS_I"][idle])
        notes.append(f"no generator is in service to hold the voltage at bus {numbers}")
    bus.require_finite("VA", np.isin(np.arange(len(idle)), slack_buses))

    # The first generator of a slack bus balances the network. Others keep their active power.
    leading = np.array([np.argmax(on & (at == slack)) for slack in slack_buses])
    on[leading] = False
    beside_slack = np.isin(at, slack_buses)
    names = texts([f"gen {row + 1}" for row in range(len(at))])
    if (on & holds & ~beside_slack).any():
        notes.append(f"reactive limits are not enforced on {some(names[on & holds & ~beside_slack], 3)}")
    q_mvar, v_set = np.where(holds, 0.0, gen["QG"]), np.where(beside_slack, np.inf, set_point[at])
    return (
        Generators(names[on], at[on], gen["PG"][on], q_mvar[on], v_set[on]),
        Slacks(names[leading], slack_buses, set_point[slack_buses], bus["VA"][slack_buses]),
    )
