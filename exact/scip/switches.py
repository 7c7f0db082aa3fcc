"""The AC model with its switches as a MINLP: the cone program of all configurations, with whole arcs, taps
and positions, each cone as an equality, and a flow that keeps every bus supplied."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyscipopt import quicksum
from pyscipopt.scip import Term

from relaxopf.exact.scip.building import (
    LONGEST_S,
    Reply,
    linear_rows,
    refused,
    row_sizes,
    scip_model,
    stopped_reply,
)
from relaxopf.exact.scip.running import optimize
from relaxopf.exact.switching.regions import variable_sizes
from relaxopf.exact.switching.start import lifted
from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.deadline import Deadline
from relaxopf.proof.cones import ConeProgram
from relaxopf.proof.switching.reach import Reach, Scope
from relaxopf.proof.switching.topology import topology_of_one
from relaxopf.search.log import PhaseLog


def solve_switched(
    scope: Scope,
    reach: Reach,
    program: ConeProgram,
    gap: float,
    bound: float,
    start: tuple[Bools, Floats] | None,
    deadline: Deadline,
) -> tuple[Reply, Bools | None]:
    """SCIP's word, and the configuration of its control. ``start`` is a configuration with its control."""
    try:
        minlp = _Minlp(scope, reach, program, gap, bound)
        return minlp.solve(minlp.offer(*start) if start else "", deadline)
    except Exception as error:
        return refused(error), None


class _Minlp:
    """Its variables are ``z``, with ``x = size * z``."""

    def __init__(self, scope: Scope, reach: Reach, program: ConeProgram, gap: float, bound: float) -> None:
        self.scope, self.reach, self.program, self.scip = scope, reach, program, scip_model(gap / 2, 1e-7)
        scip, at, self.size = self.scip, program.variables, variable_sizes(scope, reach, program)
        ends = zip((program.box.lo / self.size).tolist(), (program.box.hi / self.size).tolist(), strict=True)
        self.z = z = [scip.addVar(lb=max(lo, -1e9), ub=min(hi, 1e9)) for lo, hi in ends]
        for used in z[at["used"]]:
            scip.chgVarType(used, "B")
        self.terms = [Term(each) for each in z]
        self._add_rows()
        self.positions = self._add_positions()
        self.supplied = self._add_supply()
        self.money = max(abs(scope.switching.problem.active_per_mwh), 1.0)
        self.value = scip.addVar(lb=None, ub=bound / self.money if np.isfinite(bound) else None, obj=1.0)
        scip.addCons(self.value == self._rows(program.cost.matrix, -self.money)[0])
        scip.setMaximize()

    def _rows(self, matrix: Any, per: Floats | float) -> list[Any]:
        constants = (matrix[:, :1].toarray().ravel() / per).tolist()
        return [
            row + each
            for row, each in zip(
                linear_rows(matrix[:, 1:], self.terms, self.size, per), constants, strict=True
            )
        ]

    def _add_rows(self) -> None:
        scip, z, at = self.scip, self.z, self.program.variables
        for name, block in self.program.constraints.items():
            matrix = block.rows.matrix
            if block.width == 1:
                for row in self._rows(matrix, np.maximum(row_sizes(matrix[:, 1:], self.size), 1e-12)):
                    scip.addCons(row == 0 if block.kind == "zero" else row >= 0)
            elif name != "cone":
                rows, count = self._rows(matrix, 1.0), len(block.rows) // block.width
                for apex, *parts in (rows[cone::count] for cone in range(count)):
                    scip.addCons(quicksum(part * part for part in parts) <= apex * apex)
        scales = self.scope.switching.arcs.head_scale[self.reach.arc].tolist()
        for p, q, ell, v, scale in zip(
            *(z[at[name]] for name in ("p", "q", "ell", "head_v")), scales, strict=True
        ):
            scip.addCons(p * p + q * q == scale * ell * v)

    def _add_positions(self) -> list[list[Any]]:
        """For the tap and each device, a binary a position."""
        scip, z, at, feeder = self.scip, self.z, self.program.variables, self.scope.switching.feeder
        chosen = [[scip.addVar(vtype="B") for _ in settings] for settings in feeder.controls.settings]
        for binaries in chosen:
            scip.addCons(quicksum(binaries) == 1)

        def setting(axis: int, power: int) -> Any:
            values = (feeder.controls.settings[axis] ** power).tolist()
            return quicksum(value * on for value, on in zip(values, chosen[axis], strict=True))

        v, arcs = z[at["v"]], self.scope.switching.arcs
        scip.addCons(v[feeder.slack] == setting(0, 2))
        for axis, (bank, effect) in enumerate(zip(feeder.capacitors, z[at["effect"]], strict=True), 1):
            scip.addCons(effect == setting(axis, 1) * v[bank.bus])
        for axis, regulator in enumerate(feeder.regulators, 1 + len(feeder.capacitors)):
            arc = arcs.of_branch[regulator.branch]
            scip.addCons(v[arcs.head[arc]] == setting(axis, 2) * v[arcs.tail[arc]])
        return chosen

    def _add_supply(self) -> list[Any]:
        """How many buses each arc supplies. One parent a bus would admit a loop that is cut off."""
        scip, arcs, feeder = self.scip, self.scope.switching.arcs, self.scope.switching.feeder
        supplied, kept = [], [list[Any]() for _ in range(feeder.network.size)]
        for arc, used in zip(self.reach.arc, self.z[self.program.variables["used"]], strict=True):
            supplied.append(count := scip.addVar())
            scip.addCons(count <= len(kept) * used)
            kept[arcs.head[arc]].append(count)
            kept[arcs.tail[arc]].append(-count)
        for terms in kept[: feeder.slack] + kept[feeder.slack + 1 :]:
            scip.addCons(quicksum(terms) == 1)
        return supplied

    def offer(self, is_open: Bools, control: Floats) -> str:
        """A start, which SCIP accepts or rejects."""
        scip, switching, start = self.scip, self.scope.switching, self.scip.createOrigSol()
        x, tree = (
            lifted(self.scope, self.reach, self.program, is_open, control),
            topology_of_one(switching, is_open),
        )
        counts = (tree.dominated(np.ones(len(tree.order)))[switching.arcs.head] * tree.sure)[self.reach.arc]
        values = [*zip([*self.z, *self.supplied], np.r_[x / self.size, counts].tolist(), strict=True)]
        positions = control[switching.feeder.controls.tap :].astype(int)
        values += [
            (binaries[position], 1.0) for binaries, position in zip(self.positions, positions, strict=True)
        ]
        for variable, value in (*values, (self.value, -self.program.cost.at(x)[0] / self.money)):
            scip.setSolVal(start, variable, value)
        accepted = scip.checkSol(start, printreason=False, original=True) and scip.addSol(start)
        return "accepted" if accepted else "rejected"

    def solve(self, warm_start: str, deadline: Deadline) -> tuple[Reply, Bools | None]:
        scip, switching, at = self.scip, self.scope.switching, self.program.variables
        scip.setParam("limits/time", min(deadline.seconds_left, LONGEST_S))

        def tell(log: PhaseLog, nodes: int, incumbent: float, bound: float) -> None:
            log.line(
                nodes,
                incumbent * self.money,
                bound * self.money,
                (bound - incumbent) / max(abs(incumbent), 1),
            )

        if error := optimize(scip, tell):
            return (Reply(None, np.inf, warm_start, f"SCIP failed ({error})"), None)
        reply = stopped_reply(scip, self.money, warm_start)
        if not scip.getNSols():
            return (reply, None)
        best: Any = scip.getBestSol()
        x, used = np.array([best[each] for each in self.z]) * self.size, np.zeros(len(switching.arcs.z), bool)
        used[self.reach.arc] = x[at["used"]] > 0.5
        positions = [np.argmax([best[on] for on in binaries]) for binaries in self.positions]
        control = np.r_[x[at["u"]] * switching.feeder.network.base_mva, positions]
        return (replace(reply, control=control), switching.configuration(used))
