"""The paper's solver as a peer: BONMIN through CasADi, with the model built once."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csc_matrix

from relaxopf.model.arrays import Floats, Matrix
from relaxopf.model.branchflow import branch_flow, objective, right_side
from relaxopf.model.lines import loops_of
from relaxopf.model.problem import Feeder, Problem


class Bonmin:
    """The full AC branch-flow model with one integer for the tap, from a flat start. To its advantage it
    is spared the branch ratings, which never bind in these benchmarks. With ``solver="ipopt"`` the tap is
    not an integer, so the problem must hold it."""

    def __init__(self, feeder: Feeder, solver: str = "bonmin") -> None:
        self.model = model = branch_flow(feeder)
        at, taps = model.at, feeder.taps_pu
        x, position, cost = ca.SX.sym("x", at.size), ca.SX.sym("tap"), ca.SX.sym("cost", at.size)

        def times(matrix: Matrix) -> ca.SX:
            return ca.mtimes(ca.DM(csc_matrix(matrix).sorted_indices()), x)

        step = (taps[-1] - taps[0]) / max(len(taps) - 1, 1)
        equal = [
            x[at.p] ** 2 + x[at.q] ** 2 - x[at.ell] * times(model.w),
            x[at.v0] - (taps[0] + step * position) ** 2,
        ]
        if not model.radial:  # the angles close around each loop
            lines, signs = model.lines, loops_of(feeder).signs
            r, reactance, p, q = ca.DM(lines.z.real), ca.DM(lines.z.imag), x[at.p], x[at.q]
            angles = ca.atan2(reactance * p - r * q, times(model.w) + r * p + reactance * q)
            equal.append(
                ca.mtimes(ca.DM(signs.toarray()), angles + np.angle(lines.down_turns / lines.up_turns))
            )
        rated = ca.vertcat(x[at.p0] ** 2 + x[at.q0] ** 2, times(model.power_factors))
        self.equalities = ca.vertcat(*equal).shape[0]
        program = {
            "x": ca.vertcat(x, position),
            "p": cost,
            "f": -ca.dot(cost, x),
            "g": ca.vertcat(times(model.equations), *equal, rated),
        }
        quiet = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0}
        options: dict[str, Any] = {
            "discrete": [False] * at.size + [True],
            "print_time": False,
            "calc_lam_p": False,
            "bonmin": quiet,
        }
        if solver == "ipopt":
            options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        self.solver = ca.nlpsol("opf", solver, program, options)

    def solve(self, problem: Problem, wind_mw: Floats) -> Floats:
        """Controls, rows x axes."""
        model, feeder = self.model, problem.feeder
        at, base, last = model.at, feeder.network.base_mva, len(feeder.taps_pu) - 1
        sides = np.append(right_side(model, problem), np.zeros(self.equalities))
        ceilings = np.append(model.ratings.power[:1] ** 2, np.zeros(model.power_factors.shape[0]))
        start, lower, upper = np.zeros(at.size + 1), np.append(model.lower, 0), np.append(model.upper, last)
        start[at.v], start[-1], lower[at.ell] = 1, last // 2, -np.inf  # the equations keep ell positive
        lower[-1], upper[-1] = problem.tap_range
        limits = {
            "lbg": np.append(sides, -np.inf + ceilings),
            "ubg": np.append(sides, ceilings),
        }
        answers = []
        with _silenced():
            for least, most in zip(*feeder.controls.box(wind_mw), strict=True):
                lower[at.u], upper[at.u] = least[:-1] / base, most[:-1] / base
                found = self.solver(x0=start, p=objective(model, problem), lbx=lower, ubx=upper, **limits)
                answers.append(found["x"].full().ravel())
        x = np.array(answers)
        return feeder.controls.clip(np.column_stack([x[:, at.u] * base, np.round(x[:, -1])]), wind_mw)


@contextmanager
def _silenced() -> Iterator[None]:
    """BONMIN logs to standard output whatever its options say."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(saved, 1)
            os.close(saved)
