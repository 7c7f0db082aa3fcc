"""A table's certificate and its file (docs/certificates.md, "Format")."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relaxopf.model.arrays import Complexes, Floats, Ints, join
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Feeder
from relaxopf.proof.archive import archive_bytes, read_archive
from relaxopf.proof.duality import dual_layout
from relaxopf.proof.packing import MAX_TERMS, Packed, packed, unpacked
from relaxopf.proof.trees import EMPTY, MAX_DEPTH, Nodes, append_nodes, no_nodes, too_deep

MAX_CUTS = 32
"""The scenarios' vectors that count for one leaf."""

# A file comes from anyone, so what it may cost is settled from the sizes that it declares.
_FEW_NUMBERS = 2**20
_MAX_PADDING = 16  # entries of the dual vectors for each that is stored
_MAX_NODES_A_ROW = 250_000

_ARRAYS = (
    "version", "problem_sha256", "row_tree", "cell_root", "tree_root", "tree_wind_mw", "tree_shrink",
    "node_axis", "node_cut", "node_link", "dual_entries",
)  # fmt: skip
_OF_VERSION = {
    1: ("row_voltage_pu",),
    2: ("scenario_share", "scenario_load"),
    3: ("scenario_share", "scenario_load", "dual_scenario"),
}
_PACKED = ("dual_left", "dual_right", "dual_steps")


@dataclass(frozen=True, eq=False)
class Trees:
    """Each bounds the objective over every control that ``wind_mw`` allows."""

    root: Ints
    wind_mw: Floats
    shrink: Floats  # below 1 in a safe table: the control must also hold with its injection times this


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Winds and demands of a cell, at which a safe table's control must hold too. The first is number 1."""

    share: Floats  # scenarios x stations: from 0 at a tree's ``shrink`` to 1 at its wind
    load: Complexes  # scenarios x buses: the error of P and of Q, from -1 to 1; no columns for none


def no_scenarios(feeder: Feeder) -> Scenarios:
    buses = feeder.network.size if feeder.demand_error else 0
    return Scenarios(np.zeros((0, feeder.controls.stations)), np.zeros((0, buses), complex))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Trees, with all that their leaves cite."""

    trees: Trees
    nodes: Nodes
    duals: Floats  # one a line
    scenarios: Scenarios
    dual_scenario: Ints  # 0 for a row's own vector; those of its scenarios follow it, with their numbers


@dataclass(frozen=True, eq=False)
class Certificate(Evidence):
    problem_sha256: str
    row_tree: Ints  # -1 for a row without a proof
    row_voltage_pu: Complexes | None  # only in version 1: the state at each row's control
    cell_root: Ints  # rows x (factor, cap): the node that proves the cell safe, or -1


def join_evidence(parts: Sequence[Evidence]) -> Evidence:
    """Their trees in turn."""
    parts = [part for part in parts if len(part.trees.root)] or parts[:1]
    trees, numbers, nodes, duals, scenarios = [], [], no_nodes(), 0, 0
    for part in parts:
        trees.append(replace(part.trees, root=part.trees.root + len(nodes.axis)))
        nodes = append_nodes(nodes, part.nodes, duals, scenarios)
        numbers.append(np.where(part.dual_scenario > 0, part.dual_scenario + scenarios, 0))
        duals, scenarios = duals + len(part.duals), scenarios + len(part.scenarios.share)
    length = max(part.duals.shape[1] for part in parts)
    vectors = (
        np.concatenate([padded(part.duals, length) for part in parts]) if len(parts) > 1 else parts[0].duals
    )
    return Evidence(
        join(trees), nodes, vectors, join([part.scenarios for part in parts]), np.concatenate(numbers)
    )


def padded(duals: Floats, length: int) -> Floats:
    """Dual vectors (one a line) with zeros up to this length."""
    return np.pad(duals, ((0, 0), (0, length - duals.shape[1]))) if duals.shape[1] < length else duals


def certificate_bytes(certificate: Certificate) -> bytes:
    """An .npz archive of plain arrays. Entries that are zero in every dual vector are left out.

    It has the lowest version that can hold it.
    """
    (count, length), cuts = certificate.duals.shape, certificate.dual_scenario.any()
    used = np.flatnonzero(certificate.duals.any(axis=0))
    if not _fair_padding(count, length, len(used)):
        used = np.arange(length)
    arrays = {
        "version": np.array([3 if cuts else 2, length]),
        "problem_sha256": np.frombuffer(bytes.fromhex(certificate.problem_sha256), np.uint8),
        "row_tree": certificate.row_tree,
        "cell_root": certificate.cell_root,
        **{f"tree_{name}": array for name, array in vars(certificate.trees).items()},
        **dict(zip(("node_axis", "node_cut", "node_link"), vars(certificate.nodes).values(), strict=True)),
        "dual_entries": used,
        **_dual_arrays(certificate.duals[:, used]),
        **{f"scenario_{name}": array for name, array in vars(certificate.scenarios).items()},
    }
    return archive_bytes(arrays | {"dual_scenario": certificate.dual_scenario} if cuts else arrays)


def _dual_arrays(duals: Floats) -> dict[str, Floats]:
    parts = packed(duals)
    return {"duals": duals} if parts is None else {f"dual_{name}": part for name, part in vars(parts).items()}


def _fair_padding(vectors: int, length: int, stored: int) -> bool:
    return vectors * length <= _FEW_NUMBERS + _MAX_PADDING * vectors * stored


def read_certificate(data: bytes, rows: int, feeder: Feeder) -> Certificate:
    """Parse a certificate for so many rows on this feeder; raises ValueError on any other bytes."""
    file, stations = ArrayFile(read_archive(data, 2 * len(_ARRAYS))), feeder.controls.stations
    version, length = file.array("version", "i", 2).tolist()
    if version not in _OF_VERSION:
        raise ValueError(f"it has format version {version}, which needs another release of relaxopf")
    is_packed = version > 1 and "duals" not in file.arrays
    if unused := set(file.arrays) - {*_ARRAYS, *_OF_VERSION[version], *(_PACKED if is_packed else ["duals"])}:
        raise ValueError(f"it holds an array that its format does not use, {min(unused)[:40]!r}")
    if length not in dual_layout(branch_flow(feeder)).lengths[: 1 if version == 1 else None]:
        raise ValueError("its dual vectors do not fit the problem")

    nodes, root = _nodes(file, rows), file.array("tree_root", "i", None)
    if len(root) > len(nodes.axis):
        raise ValueError("it has more trees than nodes")
    if version == 1:
        nodes, scenarios = _from_masks(nodes, feeder)
    else:
        share, buses = file.array("scenario_share", "f", None, stations), no_scenarios(feeder).load.shape[1]
        scenarios = Scenarios(share, file.array("scenario_load", "c", len(share), buses))
    numbers = file.array("dual_scenario", "i", None) if version == 3 else np.zeros(0, int)
    cuts = min(int(np.count_nonzero(numbers)), MAX_CUTS * len(nodes.axis))
    duals = _duals(file, length, len(nodes.axis) + cuts, is_packed=is_packed)
    if version == 3 and len(numbers) != len(duals):
        raise ValueError("its scenarios' dual vectors do not fit its leaves")
    wind_mw, shrink = (file.array(name, "f", len(root), stations) for name in ("tree_wind_mw", "tree_shrink"))
    return Certificate(
        Trees(root, wind_mw, shrink),
        nodes,
        duals,
        scenarios,
        numbers if version == 3 else np.zeros(len(duals), int),
        file.array("problem_sha256", "u", 32).tobytes().hex(),
        file.array("row_tree", "i", rows),
        file.array("row_voltage_pu", "c", rows, feeder.network.size) if version == 1 else None,
        file.array("cell_root", "i", rows, 2),
    )


@dataclass(frozen=True, eq=False)
class ArrayFile:
    arrays: dict[str, Any]

    def stored(self, name: str, kind: str, *shape: int | None) -> Floats:
        """The array, which must be of this kind and shape; None stands for any length."""
        array = self.arrays.get(name)
        if (
            array is None
            or array.dtype.kind != kind
            or array.itemsize not in {"u": (1,), "i": (4, 8), "f": (4, 8), "c": (8, 16)}[kind]
            or array.ndim != len(shape)
            or any(want not in (None, have) for want, have in zip(shape, array.shape, strict=True))
        ):
            raise ValueError(f"its array {name} is missing or has the wrong type or shape")
        return array

    def array(self, name: str, kind: str, *shape: int | None) -> Floats:
        """The same, at full width."""
        return self.stored(name, kind, *shape).astype(
            {"i": int, "u": np.uint8, "f": float, "c": complex}[kind]
        )


def read_nodes(file: ArrayFile, part: str) -> Nodes:
    """Those of a tree that is no row's."""
    axis = file.array(f"{part}_axis", "i", None)
    nodes = Nodes(
        axis, file.array(f"{part}_value", "f", len(axis)), file.array(f"{part}_link", "i", len(axis))
    )
    if too_deep(nodes):
        raise ValueError("it has too long a chain of splits")
    return nodes


def _nodes(file: ArrayFile, rows: int) -> Nodes:
    count = len(file.stored("node_axis", "i", None))
    if count > _MAX_NODES_A_ROW * rows:
        raise ValueError(f"it has more than {_MAX_NODES_A_ROW:,} nodes a row")
    nodes = Nodes(
        *(
            file.array(f"node_{name}", kind, count)
            for name, kind in (("axis", "i"), ("cut", "f"), ("link", "i"))
        )
    )
    if too_deep(nodes):
        raise ValueError(f"it has a chain of more than {MAX_DEPTH:,} splits")
    return nodes


def _duals(file: ArrayFile, length: int, nodes: int, *, is_packed: bool) -> Floats:
    used = file.array("dual_entries", "i", None)
    if len(used) > length or ((used < 0) | (used >= length)).any():
        raise ValueError("its dual vectors do not fit the problem")
    stored = (
        file.stored("dual_steps", "u", 4, None, len(used))
        if is_packed
        else file.stored("duals", "f", None, len(used))
    )
    count = stored.shape[-2]
    if count > nodes:
        raise ValueError("it has more dual vectors than nodes")
    if not _fair_padding(count, length, len(used)):
        raise ValueError(f"its {count:,} dual vectors are all but empty")
    if is_packed:
        left = file.stored("dual_left", "f", None, count)
        if len(left) > MAX_TERMS:
            raise ValueError(f"its dual vectors are sums of more than {MAX_TERMS} terms")
        stored = unpacked(Packed(left, file.stored("dual_right", "f", len(left), len(used)), stored))
    duals = np.zeros((count, length), stored.dtype.newbyteorder("="))
    duals[:, used] = stored
    return duals


def _from_masks(nodes: Nodes, feeder: Feeder) -> tuple[Nodes, Scenarios]:
    """In version 1, an empty leaf's link is a bit mask of the stations whose wind is at its lowest."""
    shrunk, link = (nodes.axis == EMPTY) & (nodes.link != 0), nodes.link.copy()
    masks, position = np.unique(link[shrunk], return_inverse=True)
    if len(masks) * feeder.network.size > _FEW_NUMBERS:
        raise ValueError(f"its empty leaves name {len(masks):,} scenarios")
    link[shrunk] = position + 1
    share = 1.0 - (masks[:, None] >> np.arange(feeder.controls.stations) & 1)
    load = np.zeros((len(masks), no_scenarios(feeder).load.shape[1]), complex)
    return Nodes(nodes.axis, nodes.value, link), Scenarios(share, load)
