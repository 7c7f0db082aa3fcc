"""The relaxation with cuts from the swept box (docs/relaxations.md, "soc-cuts")."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Feeder
from relaxopf.proof.affine import Affine, identity
from relaxopf.proof.cones import ConeProgram, Cones, nonnegative
from relaxopf.proof.duality import w_box
from relaxopf.proof.intervals import Interval, rounding_bound
from relaxopf.proof.loops import loop_cuts
from relaxopf.proof.programs.soc import Scope, computed, soc_program, typical_sizes

_BOX_ROOM, _CUT_ROOM = 1e-5, 1e-7  # of typical sizes: a box that is a point leaves a solver no interior


def soc_cuts_program(scope: Scope) -> ConeProgram:
    feeder = scope.problem.feeder
    room = _BOX_ROOM * typical_sizes(feeder)
    box = Interval(scope.box.lo - room, scope.box.hi + room).meet(scope.limits)
    program, x = soc_program(replace(scope, box=box)), identity(len(room))
    cuts = _secants(feeder, box, x) | ({} if branch_flow(feeder).radial else _loops(feeder, box, x))
    return replace(program, constraints={**program.constraints, **cuts})


@np.errstate(invalid="ignore")  # an infinite box has no secants, and then proves no bound
def _secants(feeder: Feeder, box: Interval, x: Affine) -> dict[str, Cones]:
    """A plane under ``ell w`` is at most ``p^2 + q^2``, which is at most the sum of their secants."""
    model = branch_flow(feeder)
    at, w = model.at, w_box(model, box[:, None])[:, 0]
    p, q, ell, room = box[at.p], box[at.q], box[at.ell], _CUT_ROOM * typical_sizes(feeder)[at.ell]
    terms = x[np.r_[at.p, at.q, at.ell, at.v.start + model.lines.down]]

    def cut(ell_end: Floats, w_end: Floats) -> Cones:
        slopes = np.array([p.lo + p.hi, q.lo + q.hi, -w_end, -ell_end * model.lines.down_scale])
        parts = np.array([room, -p.lo * p.hi, -q.lo * q.hi, ell_end * w_end])
        matrix = sparse.hstack([sparse.diags_array(slope) for slope in slopes])
        constant, error = parts.sum(axis=0), rounding_bound(0) * np.abs(parts).sum(axis=0)
        return nonnegative(computed(matrix, terms) + Interval(constant - error, constant + error))

    return {"low_cut": cut(ell.lo, w.lo), "high_cut": cut(ell.hi, w.hi)}


def _loops(feeder: Feeder, box: Interval, x: Affine) -> dict[str, Cones]:
    model, cuts = branch_flow(feeder), loop_cuts(feeder, box[:, None])
    angle = x[model.at.p] * cuts.p[:, 0] + x[model.at.q] * cuts.q[:, 0] + computed(model.w, x) * cuts.w[:, 0]
    known = np.flatnonzero(np.isfinite(cuts.hi - cuts.lo)[:, 0])
    around = angle.mapped(cuts.signs[known])
    return {"loop_cuts": nonnegative(around - cuts.lo[known, 0], cuts.hi[known, 0] - around)}
