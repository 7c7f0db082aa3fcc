"""What a row's note says when a loop stands between it and a proof."""

from __future__ import annotations

import numpy as np

from relaxopf.model.lines import lines_of, loop_name, loops_of
from relaxopf.model.problem import Problem
from relaxopf.proof.loops import loop_cuts
from relaxopf.proof.response import MAX_BUSES, response_of
from relaxopf.proof.sweep import swept_box
from relaxopf.proof.trees import Region


def loop_note(problem: Problem, region: Region) -> str:
    """Names the loop whose angles are bounded worst on ``region``, which is one box; empty if radial."""
    feeder, loops = problem.feeder, loops_of(problem.feeder)
    if not len(loops.closer):
        return ""
    if feeder.network.size > MAX_BUSES:
        return f"the feeder is meshed ({loop_name(feeder, 0)}), and loops are proved up to {MAX_BUSES} buses"
    if response_of(feeder) is None:
        weakest = loop_name(feeder, _weakest(problem))
        return f"the feeder is meshed and too near a resonance; impedances cancel most in {weakest}"
    cuts = loop_cuts(feeder, swept_box(problem, region)[0])
    worst = int(np.argmax((cuts.hi - cuts.lo)[:, 0] / loops.weight))
    return f"the feeder is meshed, and {loop_name(feeder, worst)} is bounded least tightly"


def _weakest(problem: Problem) -> int:
    """The loop whose impedances cancel most."""
    members, z = abs(loops_of(problem.feeder).signs), lines_of(problem.feeder).z
    return int(np.argmin(np.abs(members @ z) / (members @ np.abs(z) + 1e-300)))
