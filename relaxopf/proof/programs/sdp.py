"""The semidefinite relaxation on the cliques of a chordal extension (docs/relaxations.md, "sdp").

``U`` is the voltage, turned back by the phase shifts on its way from the slack, and ``W = U U^H``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from math import isqrt

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.proof.affine import Affine, identity, stack
from relaxopf.proof.cliques import chordal_cliques, clique_cones, clique_pairs
from relaxopf.proof.cones import ConeProgram, Cones, pack, unpack, zero
from relaxopf.proof.intervals import Interval, outward, rounding_bound
from relaxopf.proof.linear import IntervalMatrix
from relaxopf.proof.programs.soc import Scope, computed, soc_program, typical_sizes

_LARGEST_CLIQUE = 30
_LEAST_STEP_PU = 1e-3


@dataclass(frozen=True, eq=False)
class Chordal:
    cliques: list[list[int]]  # of three buses or more: a line's own cone covers two
    joined: Ints  # the pairs of buses ``i < j`` that lines join,
    first_line: Ints  # the first line of each,
    pair_of_line: Ints
    added: Ints  # and the other pairs within a clique
    turn: Floats  # the angle that is left across each line's ratios


@lru_cache(maxsize=8)
def chordal_of(feeder: Feeder) -> Chordal:
    lines, buses = branch_flow(feeder).lines, feeder.network.size
    if feeder.regulators and not branch_flow(feeder).radial:  # ``_products`` takes every ratio as fixed
        cause = f"the model sdp cannot take the regulator {feeder.regulators[0].name} on a meshed feeder"
        raise InputError(cause, feeder.network.name, mend="Use soc-cuts")
    cliques = [
        clique for clique in chordal_cliques(buses, lines.up, lines.down, _LARGEST_CLIQUE) if len(clique) > 2
    ]
    if max(map(len, cliques), default=0) > _LARGEST_CLIQUE:
        cause = f"it is too densely meshed for sdp, with a clique of more than {_LARGEST_CLIQUE} buses"
        raise InputError(cause, feeder.network.name, mend="Use soc-cuts")
    ends = np.sort(np.column_stack([lines.up, lines.down]), axis=1)
    joined, first_line, pair_of_line = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    known = set(map(tuple, joined.tolist()))
    added = np.array([pair for pair in clique_pairs(cliques).tolist() if tuple(pair) not in known], int)

    shift, angle = np.angle(lines.up_turns) - np.angle(lines.down_turns), np.zeros(buses)
    for line in range(buses - 1):  # any angles would be valid; these leave the tree's lines no turn
        angle[lines.down[line]] = (angle[lines.up[line]] + shift[line]) % (2 * np.pi)
    turn = shift + angle[lines.up] - angle[lines.down]
    return Chordal(cliques, joined, first_line, pair_of_line.ravel(), added.reshape(-1, 2), turn)


def sdp_program(scope: Scope) -> ConeProgram:
    """An added pair has the variables ``apart = |U_i - U_j|^2`` and ``twist = Im W_ij``."""
    feeder = scope.problem.feeder
    if branch_flow(feeder).radial:
        return soc_program(scope)
    program = soc_program(scope, _added_boxes(feeder, scope.box))
    return replace(program, constraints={**program.constraints, **_semidefinite(feeder)})


def _added_boxes(feeder: Feeder, box: Interval) -> dict[str, Interval]:
    """``a U_up - b U_down = z I`` on a line, so ``|U_up - U_down| <= (|z I| + |b - a| |U_down|) / |a|``."""
    model, chordal = branch_flow(feeder), chordal_of(feeder)
    lines, (i, j), most = model.lines, chordal.added.T, np.sqrt(box.hi[model.at.v])
    a, b = np.sqrt(lines.up_scale) * np.exp(1j * chordal.turn), np.sqrt(lines.down_scale)
    unequal = np.abs(b - a) + rounding_bound(100) * (np.abs(a) + b)
    across = (np.abs(lines.z) * np.sqrt(box.hi[model.at.ell]) + unequal * most[lines.down]) / np.abs(a)
    far = np.fmin(_distances(feeder, across, chordal.added), most[i] + most[j])
    far = far * (1 + rounding_bound(len(a)))
    return {"apart": outward(0 * far, far**2), "twist": outward(-far * most[j], far * most[j])}


@lru_cache(maxsize=8)
def _semidefinite(feeder: Feeder) -> dict[str, Cones]:
    chordal, at = chordal_of(feeder), branch_flow(feeder).at
    count, (i, j) = len(chordal.added), chordal.added.T
    x = identity(at.size + 2 * count)
    v, apart, twist = x[at.v], x[at.size : at.size + count], x[at.size + count :]
    real, imaginary = _products(feeder, x[: at.size])

    # Lines between the same two buses have one product.
    first = chordal.first_line[chordal.pair_of_line]
    later = np.flatnonzero(first != np.arange(len(first)))
    blocks = {"parallel_lines": zero(stack([part[later] - part[first[later]] for part in (real, imaginary)]))}

    real = stack([real[chordal.first_line], (v[i] + v[j] - apart) * 0.5])
    imaginary = stack([imaginary[chordal.first_line], twist])
    pairs = np.vstack([chordal.joined, chordal.added])
    for name, block in clique_cones(chordal.cliques, pairs, v, real, imaginary).items():
        cliques = [clique for clique in chordal.cliques if len(clique) == isqrt(block.width)]
        blocks[name] = _congruent(block, [_differences(feeder, clique) for clique in cliques])
    return blocks


def _products(feeder: Feeder, x: Affine) -> tuple[Affine, Affine]:
    """``Re W_ij`` and ``Im W_ij`` of each line, from its lower bus ``i`` to its higher ``j``."""
    model, turn = branch_flow(feeder), chordal_of(feeder).turn
    lines, at = model.lines, model.at
    r, reactance = lines.z.real, lines.z.imag

    # (a U_up) conj(b U_down), by the law of cosines and by Ohm's law.
    drop = computed(sparse.diags_array(r * r + reactance * reactance), x[at.ell])
    real = (
        computed(sparse.diags_array(lines.up_scale), x[at.v][lines.up]) + computed(model.w, x) - drop
    ) * 0.5
    imaginary = computed(sparse.diags_array(reactance), x[at.p]) - computed(sparse.diags_array(r), x[at.q])

    # Divide it by a conj(b).
    size = 1 / np.sqrt(lines.up_scale * lines.down_scale)
    radius = rounding_bound(100) * size
    cos, sin = (
        Interval(centre * size - radius, centre * size + radius) for centre in (np.cos(turn), np.sin(turn))
    )
    ascending = np.where(lines.up < lines.down, 1.0, -1.0)
    return real * cos + imaginary * sin, (imaginary * cos - real * sin) * ascending


def _congruent(block: Cones, bases: list[Floats]) -> Cones:
    """``B W B^T`` in place of each ``W``. It is semidefinite whatever the real matrix ``B``."""
    units, count, maps, sizes = unpack(np.eye(block.width)), len(bases), [], []
    for basis in bases:
        maps.append(pack(basis @ units @ basis.T))
        sizes.append((np.abs(basis) @ np.abs(units) @ np.abs(basis).T).reshape(block.width, -1).T)
    by_entry = np.arange(count * block.width).reshape(count, -1).T.ravel()  # the order of a block's rows
    matrix, size = (
        sparse.csr_array(sparse.block_diag(per_clique))[by_entry][:, by_entry] for per_clique in (maps, sizes)
    )
    return replace(block, rows=block.rows.mapped(IntervalMatrix(matrix, size * rounding_bound(0))))


def _differences(feeder: Feeder, clique: list[int]) -> Floats:
    """The first voltage, then each other less its nearest before it, over a typical such difference.

    All entries of ``W`` are near 1, and a solver could not resolve the small differences that carry power.
    """
    basis = np.eye(len(clique))
    for k in range(1, len(clique)):
        steps = typical_steps(feeder, np.array([[clique[k], other] for other in clique[:k]]))
        nearest = int(steps.astype(np.float32).argmin())  # so that rounding does not settle a tie
        basis[k, [k, nearest]] = np.array([1, -1]) / steps[nearest]
    return basis


def typical_steps(feeder: Feeder, pairs: Ints) -> Floats:
    """A typical ``|U_i - U_j|`` for each pair."""
    model = branch_flow(feeder)
    across = np.abs(model.lines.z) * typical_sizes(feeder)[model.at.p]
    return np.clip(_distances(feeder, across, pairs), _LEAST_STEP_PU, 1)


def _distances(feeder: Feeder, length: Floats, pairs: Ints) -> Floats:
    """The length of a shortest path between each pair, over the first line between any two buses."""
    chordal, shape = chordal_of(feeder), (feeder.network.size,) * 2
    graph = sparse.csr_array(
        (np.fmin(length[chordal.first_line], 1e9) + 1e-30, tuple(chordal.joined.T.astype(np.int32))), shape
    )
    starts, start = np.unique(pairs[:, 0], return_inverse=True)
    return dijkstra(graph, directed=False, indices=starts)[start, pairs[:, 1]]
