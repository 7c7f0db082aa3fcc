"""What CVXPY's relaxation gives SCIP: a configuration with a control, and a bound."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from relaxopf.exact.switching.configurations import Configurations
from relaxopf.exact.switching.exchange import Exchange, rounded
from relaxopf.exact.switching.regions import point_of, variable_sizes
from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.deadline import Deadline
from relaxopf.model.operation import operate
from relaxopf.proof.cones import ConeProgram, lower_bound
from relaxopf.proof.switching.reach import Reach, Scope
from relaxopf.proof.switching.topology import topology_of_one
from relaxopf.relaxations.conic import solve_conic, to_cvxpy


def relaxed_start(
    scope: Scope, reach: Reach, program: ConeProgram, known: Configurations, deadline: Deadline
) -> float:
    """The root's bound. ``known`` gets its spanning tree, and what branch exchange makes of that."""
    scale, switching = variable_sizes(scope, reach, program), scope.switching
    money = float(np.abs(program.cost.matrix.toarray()[0, 1:] * scale).max()) or 1.0
    conic = to_cvxpy(program, unboxed=("p", "q", "ell"), scale=scale, cost_scale=money, scale_rows=True)
    answer = solve_conic(conic, deadline=deadline)
    if "Solved" in answer.status:
        closed = rounded(switching, point := point_of(scope, reach, program, answer.x))
        for tree in (closed, Exchange(switching, closed, point.current).descend().closed):
            known.value(~tree[switching.edge], deadline)
    return -lower_bound(program, answer.dual)


def lifted(scope: Scope, reach: Reach, program: ConeProgram, is_open: Bools, control: Floats) -> Floats:
    """The program's variables at the power flow of a radial configuration, whose arcs are all usable."""
    switching, at, x = scope.switching, program.variables, np.zeros(len(program.box.lo))
    arcs, arc, feeder = switching.arcs, reach.arc, switching.feeder
    v = np.abs(operate(switching.configured(is_open), control[None]).voltage_pu[0]) ** 2
    used = topology_of_one(switching, is_open).sure[arc]
    x[at["used"]], x[at["tail_v"]], x[at["head_v"]] = used, used * v[arcs.tail[arc]], used * v[arcs.head[arc]]
    x[at["v"]], x[at["u"]] = v, control[: feeder.controls.powers] / feeder.network.base_mva
    positions = control[feeder.controls.device_axes][: len(feeder.capacitors)]
    x[at["effect"]] = positions * v[[bank.bus for bank in feeder.capacitors]]

    # The balances give the flows from the currents, and each round settles one more step from the ends.
    flows = [np.r_[np.r_[at[name]][used], at["supply"].start + part] for part, name in enumerate("pq")]
    balances = [program.constraints[f"{name}_balance"].rows for name in ("active", "reactive")]
    tree = sparse.linalg.splu(balances[0].matrix[:, 1 + flows[0]].tocsc())
    for _ in range(feeder.network.size):
        for flow, balance in zip(flows, balances, strict=True):
            x[flow] -= tree.solve(balance.at(x))
        x[at["ell"]] = (x[at["p"]] ** 2 + x[at["q"]] ** 2) / (arcs.head_scale[arc] * v[arcs.head[arc]])
    return x
