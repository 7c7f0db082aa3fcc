"""The network's linear laws, inverted with a proved bound on the error (docs/meshed.md, "The response").

The *state* is each bus's complex voltage ``V``, then each line's current ``I``. The *drive* is the current
that each bus injects and, in the slack's place, its voltage; then the voltage that each regulator takes off.
Kirchhoff's and Ohm's laws say ``M state = (drive, 0)``. No angle appears, so nothing is assumed of one.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Matrix
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.lines import loops_of
from relaxopf.model.problem import Feeder
from relaxopf.proof.linear import IntervalMatrix, verified_inverse

MAX_BUSES = 2500
"""The response is dense: at this size it takes 300 MB."""

_OF_TURNS = 2.0**-49  # 16 roundings: how far the stored turns can be from the root of the stored scale


@lru_cache(maxsize=4)
def response_of(feeder: Feeder) -> tuple[IntervalMatrix, IntervalMatrix] | None:
    """Drive -> voltages, and drive -> currents. None if the network is too large, or too near a resonance."""
    buses = feeder.network.size
    if buses > MAX_BUSES:
        return None
    laws, sizes = _laws(feeder)
    inverse = verified_inverse(IntervalMatrix(laws, sizes * _OF_TURNS), buses + len(feeder.regulators))
    return None if inverse is None else (inverse[:buses], inverse[buses:])


def _laws(feeder: Feeder) -> tuple[Matrix, Matrix]:
    """``M``, and for each entry the sum of the magnitudes of its terms, which bounds its rounding."""
    model, loops, diagonal = branch_flow(feeder), loops_of(feeder), sparse.diags_array
    lines, bus = model.lines, sparse.eye_array(feeder.network.size, format="csr")
    up, down = diagonal(lines.up_turns) @ bus[lines.up], diagonal(lines.down_turns) @ bus[lines.down]
    is_slack = np.arange(feeder.network.size) == feeder.slack
    others, shunts = diagonal(1.0 * ~is_slack), diagonal(np.where(is_slack, 1, model.shunt))

    # Around a loop without a transformer the voltages cancel exactly, and the drops sum to zero. That sum
    # replaces Ohm's law of the closing line, so that tiny impedances do not make M nearly singular.
    turned, regulated = (lines.up_turns != 1) | (lines.down_turns != 1), model.devices.line
    turned[regulated] = True
    plain = abs(loops.signs) @ turned == 0
    rest = np.setdiff1d(range(len(lines.z)), np.r_[loops.closer[plain], regulated])
    kept = sparse.eye_array(len(lines.z), format="csr")[np.r_[regulated, rest]]
    around = loops.signs[np.flatnonzero(plain)]

    def blocks(at_bus: Matrix, across: Matrix, z: Matrix, around: Matrix) -> Matrix:
        kirchhoff, ohm = [at_bus, others @ across.conj().T], [kept @ across, kept @ z]
        return sparse.block_array([kirchhoff, ohm, [None, around @ z]], format="csr")

    laws = blocks(shunts, up - down, diagonal(-lines.z), around)
    return laws, blocks(abs(shunts), abs(up) + abs(down), diagonal(np.abs(lines.z)), abs(around))
