"""The cone relaxation with the ceiling on the lossless voltages (docs/relaxations.md, "restricted")."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from relaxopf.model.branchflow import branch_flow, right_side
from relaxopf.model.errors import InputError
from relaxopf.model.lines import topology
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.affine import Affine, identity, stack
from relaxopf.proof.cones import Cones, nonnegative, zero
from relaxopf.proof.programs.soc import Scope, device_cones, soc_program, typical_sizes
from relaxopf.relaxations.model import Formulation, Model


def _formulate(scope: Scope) -> Formulation:
    at, scale = branch_flow(scope.problem.feeder).at, typical_sizes(scope.problem.feeder)
    added = {"lossless_flows": slice(at.v.start), "lossless_v": at.v}
    added |= {"lossless_effect": at.effect} if scope.problem.feeder.controls.devices else {}
    program = soc_program(scope, {name: scope.box[place] for name, place in added.items()})
    constraints = {**program.constraints, **_lossless(scope.problem)}
    if scope.problem.feeder.controls.devices:
        of_devices = device_cones(scope, _lossless_state(scope.problem)[1])
        constraints |= {f"lossless_{name}": block for name, block in of_devices.items()}
    scale = np.r_[scale, scale[: at.v.stop], scale[at.effect]]
    return Formulation(replace(program, constraints=constraints), scope.limits, scale)


def _lossless_state(problem: Problem) -> tuple[Affine, Affine]:
    """All variables, and the second state in the order of the first."""
    at = branch_flow(problem.feeder).at
    x = identity(at.size + at.v.stop + len(problem.feeder.controls.devices))
    added = x[at.size :]
    return x, stack([added[: at.v.stop], x[at.ell].constant(0.0), x[at.u], added[at.v.stop :], x[at.gain]])


@lru_cache(maxsize=8)
def _lossless(problem: Problem) -> dict[str, Cones]:
    """A second state obeys the same equations under the same control, with no current in them."""
    model, slack = branch_flow(problem.feeder), problem.feeder.slack
    at = model.at
    x, lossless = _lossless_state(problem)
    equations, v = lossless.mapped(model.equations) - right_side(model, problem), lossless[at.v]
    return {
        "lossless_flow": zero(stack([equations, v[slack] - x[at.v0]])),
        "lossless_ceiling": nonnegative((model.upper[at.v] - v)[np.arange(len(v)) != slack]),
    }


def _require_radial(feeder: Feeder) -> None:
    if not branch_flow(feeder).radial:
        cause = f"the model restricted needs a radial feeder, and this one is {topology(feeder)}"
        raise InputError(cause, feeder.network.name, mend="Use soc-cuts or sdp")


MODEL = Model("restricted", _formulate, relaxes=False, require=_require_radial)
