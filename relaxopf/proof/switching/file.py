"""switching.npz, the proof of a reconfiguration (docs/reconfiguration.md, "Format")."""

from __future__ import annotations

from typing import Any

import numpy as np

from relaxopf.model.switching import Switching
from relaxopf.proof.archive import archive_bytes, read_archive
from relaxopf.proof.certificate import ArrayFile, read_nodes
from relaxopf.proof.switching.bound import Settled, SwitchingProof, Vector
from relaxopf.proof.trees import Region

MOST_ENTRIES = 20_000_000
"""The tree's nodes times its axes."""

_VERSION = 1
_ARRAYS = 13


def switching_bytes(proof: SwitchingProof, switching: Switching) -> bytes:
    vectors, settled, arcs = proof.vectors, proof.settled, len(switching.arcs.z)
    arrays = {
        "version": np.array([_VERSION]),
        "problem_sha256": np.frombuffer(bytes.fromhex(proof.problem_sha256), np.uint8),
        **{f"node_{name}": array for name, array in vars(proof.nodes).items()},
        "vector_lo": np.array([each.region.lo for each in vectors], np.uint8).reshape(-1, arcs),
        "vector_hi": np.array([each.region.hi for each in vectors], np.uint8).reshape(-1, arcs),
        "vector_length": np.array([len(each.dual) for each in vectors], int),
        "vector_entries": np.concatenate([np.zeros(0, np.float32), *(each.dual for each in vectors)]),
        "settled_open": np.array([each.is_open for each in settled], np.uint8).reshape(
            -1, len(switching.switches)
        ),
        "settled_length": np.array([len(each.certificate) for each in settled], int),
        "settled_entries": np.frombuffer(b"".join(each.certificate for each in settled), np.uint8),
    }
    return archive_bytes(arrays)


def read_switching_proof(data: bytes, switching: Switching) -> SwitchingProof:
    """Raises ValueError on any other bytes."""
    file, arcs = ArrayFile(read_archive(data, _ARRAYS)), len(switching.arcs.z)
    if (version := file.array("version", "i", 1)[0]) != _VERSION:
        raise ValueError(f"it has format version {version}, which needs another release of relaxopf")
    nodes = read_nodes(file, "node")
    if len(nodes.axis) * arcs > 2 * MOST_ENTRIES:
        raise ValueError("its tree is too large")
    duals, certificates = (
        _parts(file, *each, len(nodes.axis)) for each in (("vector", "f"), ("settled", "u"))
    )
    lo, hi = (file.stored(f"vector_{end}", "u", len(duals), arcs) for end in ("lo", "hi"))
    is_open = file.stored("settled_open", "u", len(certificates), len(switching.switches)) > 0
    return SwitchingProof(
        file.array("problem_sha256", "u", 32).tobytes().hex(),
        nodes,
        tuple(Vector(Region(lo[[at]], hi[[at]]), dual) for at, dual in enumerate(duals)),
        tuple(Settled(line, part.tobytes()) for line, part in zip(is_open, certificates, strict=True)),
    )


def _parts(file: ArrayFile, name: str, kind: str, most: int) -> list[Any]:
    """Arrays of different lengths, which are stored end to end."""
    entries, lengths = file.stored(f"{name}_entries", kind, None), file.array(f"{name}_length", "i", None)
    if (
        len(lengths) > most
        or ((lengths < 0) | (lengths > len(entries))).any()
        or lengths.sum() != len(entries)
    ):
        raise ValueError(f"its array {name}_length does not fit its tree or its entries")
    return np.split(entries, lengths.cumsum())[:-1]
