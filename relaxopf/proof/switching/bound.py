"""What a tree of arcs proves of every radial configuration (docs/reconfiguration.md, "The tree")."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from relaxopf.model.arrays import Bools, Floats, take
from relaxopf.model.problem import Problem
from relaxopf.model.switching import Switching
from relaxopf.proof.bounds import proved_bounds
from relaxopf.proof.certificate import Trees, read_certificate
from relaxopf.proof.cones import lower_bound
from relaxopf.proof.switching.program import switching_program
from relaxopf.proof.switching.reach import Scope, reach_of, scope_of
from relaxopf.proof.switching.topology import all_arcs, topology_of
from relaxopf.proof.trees import LEAF, Nodes, Region, tree_bounds, walk


@dataclass(frozen=True, eq=False)
class Vector:
    """A dual vector of a region's program. It bounds each part of that region too."""

    region: Region
    dual: Floats


@dataclass(frozen=True, eq=False)
class Settled:
    """One configuration, with the bytes of a certificate of one row for its feeder."""

    is_open: Bools
    certificate: bytes


@dataclass(frozen=True, eq=False)
class SwitchingProof:
    problem_sha256: str
    nodes: Nodes  # of one tree, whose root is the first
    vectors: tuple[Vector, ...]
    settled: tuple[Settled, ...]


def switching_bound(switching: Switching, wind_mw: Floats, proof: SwitchingProof, cutoff: float) -> float:
    """``-inf`` proves that no configuration is feasible, and NaN that the tree is broken. A leaf gets no more
    work once it is below ``cutoff``. Raises ValueError if a configuration's certificate cannot be read."""
    scope, nodes = scope_of(switching, wind_mw), proof.nodes
    leaves = walk(nodes, np.zeros(1, int), all_arcs(switching), integer=True)
    certificates = {each.is_open.tobytes(): each.certificate for each in proof.settled}

    @cache
    def of_vector(number: int) -> float:
        return vector_bound(scope, proof.vectors[number])

    def of_leaf(region: Region, kind: int, link: int) -> float:
        bound = np.inf
        if kind == LEAF and 0 <= link < len(proof.vectors) and _within(region, proof.vectors[link].region):
            bound = of_vector(link)
        if bound <= cutoff:
            return bound
        if (topology := topology_of(switching, region)) is None:
            return -np.inf
        is_open = switching.configuration(topology.usable)
        if topology.settled and (certificate := certificates.get(is_open.tobytes())):
            return min(bound, settled_bound(switching.configured(is_open), wind_mw, certificate, cutoff))
        return bound

    cited = zip(nodes.axis[leaves.node].tolist(), nodes.link[leaves.node].tolist(), strict=True)
    bounds = [of_leaf(take(leaves.region, [leaf]), *its) for leaf, its in enumerate(cited)]
    return float(tree_bounds(leaves, np.array(bounds))[0])


def vector_bound(scope: Scope, vector: Vector) -> float:
    if (topology := topology_of(scope.switching, vector.region)) is None:
        return -np.inf
    return -lower_bound(switching_program(scope, reach_of(scope, topology)), vector.dual.astype(float))


def settled_bound(problem: Problem, wind_mw: Floats, certificate: bytes, cutoff: float) -> float:
    """What the certificate's first tree proves of this problem and wind, whatever it claims to be about."""
    stored = read_certificate(certificate, 1, problem.feeder)
    if not len(stored.trees.root):
        return np.inf
    trees = Trees(stored.trees.root[:1], wind_mw[None], np.ones((1, len(wind_mw))))
    (bound,) = proved_bounds(problem, replace(stored, trees=trees), np.array([cutoff]))
    return np.inf if np.isnan(bound) else float(bound)


def _within(part: Region, whole: Region) -> bool:
    return bool((part.lo >= whole.lo).all() and (part.hi <= whole.hi).all())
