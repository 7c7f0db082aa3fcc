"""Solve the cone program of a region of configurations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Complexes, Floats
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.proof.cones import ConeProgram, lower_bound
from relaxopf.proof.switching.bound import Vector
from relaxopf.proof.switching.program import flow_sizes, switching_program
from relaxopf.proof.switching.reach import Reach, Scope, reach_of
from relaxopf.proof.switching.topology import topology_of
from relaxopf.proof.trees import Region
from relaxopf.relaxations.direct import solve_directly

_CAREFUL = {"direct_solve_method": "qdldl"}
_QUICK = _CAREFUL | {"equilibrate_enable": False, "iterative_refinement_enable": False}


@dataclass(frozen=True, eq=False)
class Point:
    """What the search uses of a program's solution. An arc that is not usable has zeros."""

    used: Floats
    power: Floats  # the size of each arc's flow
    current: Complexes  # that each bus draws


@dataclass(frozen=True, eq=False)
class Relaxed:
    """Of a region that may hold a configuration."""

    usable: Bools
    free: Bools  # the arcs that a split can decide; none if it is settled
    bound: float  # what ``vector`` proves
    vector: Vector | None
    point: Point | None


def relax(scope: Scope, region: Region, cutoff: float, deadline: Deadline = NEVER) -> Relaxed | None:
    """None if the region holds no radial configuration. After the deadline it gives no bound."""
    if (topology := topology_of(scope.switching, region)) is None:
        return None
    best = Relaxed(topology.usable, topology.usable & ~topology.sure, np.inf, None, None)
    reach = reach_of(scope, topology)
    program, problem = switching_program(scope, reach), scope.switching.problem
    boxed = np.zeros(len(program.box.lo), bool)
    for name in ("supply", "u", "effect"):
        boxed[program.variables[name]] = True
    boxed[program.variables["v"].start + problem.feeder.slack] = True
    for options in (_QUICK, _CAREFUL):
        if deadline.passed:
            break
        if (
            answer := solve_directly(program, variable_sizes(scope, reach, program), boxed, options, deadline)
        ) is None:
            continue
        value = -float(program.cost.at(answer.x)[0]) if answer.has_point else -np.inf
        point = point_of(scope, reach, program, answer.x) if answer.has_point else None
        for precision in (np.float32, np.float64):
            with np.errstate(over="ignore"):
                dual = answer.dual.astype(precision)
            if (bound := -lower_bound(program, dual.astype(float))) < best.bound:
                best = Relaxed(best.usable, best.free, bound, Vector(_small(region), dual), point)
            # It closes the region, or it is nearly as close to that as the solver's own value.
            if best.bound <= cutoff or best.bound - value <= TUNING.vector_loss * min(
                value - cutoff, float(problem.gap_scale(np.array(value)))
            ):
                return best
    return best


def _small(region: Region) -> Region:
    return Region(region.lo.astype(np.uint8), region.hi.astype(np.uint8))


def variable_sizes(scope: Scope, reach: Reach, program: ConeProgram) -> Floats:
    sizes, flow, at = np.ones(len(program.box.lo)), flow_sizes(scope, reach), program.variables
    sizes[at["p"]], sizes[at["q"]], sizes[at["ell"]] = flow, flow, flow**2
    sizes[at["supply"]] = sizes[at["u"]] = scope.size
    return sizes


def point_of(scope: Scope, reach: Reach, program: ConeProgram, x: Floats) -> Point:
    arcs, of = scope.switching.arcs, {name: x[place] for name, place in program.variables.items()}
    used, power, drawn = np.zeros(len(arcs.z)), np.zeros(len(arcs.z)), np.zeros(len(of["v"]), complex)
    flow = of["p"] + 1j * of["q"]
    used[reach.arc], power[reach.arc] = of["used"].clip(0, 1), np.abs(flow)
    np.add.at(drawn, arcs.head[reach.arc], flow)
    np.add.at(drawn, arcs.tail[reach.arc], -flow - arcs.z[reach.arc] * of["ell"])
    return Point(used, power, drawn.conj() / np.sqrt(np.maximum(of["v"], 0.01)))
