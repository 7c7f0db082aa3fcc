"""schedule.npz: all of a schedule's proof but the trees of its cuts (docs/schedule.md, "Format")."""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from relaxopf.model.periods import Periods
from relaxopf.proof.archive import archive_bytes, read_archive
from relaxopf.proof.certificate import ArrayFile, read_certificate, read_nodes
from relaxopf.proof.schedule import PeriodCuts, Pricings, ScheduleProof
from relaxopf.proof.trees import Nodes

_VERSION = 1
_PARTS = {"node": Nodes, "pricing": Pricings, "piece": Nodes, "cut": PeriodCuts}
_NAMES = {"version", *(f"{part}_{field.name}" for part, kind in _PARTS.items() for field in fields(kind))}
_LARGEST = 1e100  # so that no sum of products overflows
_MOST_ENTRIES = 50_000_000  # in the regions of a tree's leaves


def schedule_bytes(proof: ScheduleProof) -> bytes:
    parts = zip(_PARTS, (proof.nodes, proof.pricings, proof.pieces, proof.cuts), strict=True)
    arrays = {f"{name}_{key}": array for name, part in parts for key, array in vars(part).items()}
    return archive_bytes({"version": np.array([_VERSION]), **arrays})


def read_schedule_proof(data: bytes, of_rows: bytes, periods: Periods) -> ScheduleProof:
    """From the bytes of schedule.npz and certificate.npz. Raises ValueError on any others."""
    file, stores = ArrayFile(read_archive(data, len(_NAMES))), len(periods.feeder.stores)
    if (version := file.array("version", "i", 1)[0]) != _VERSION:
        raise ValueError(f"it has format version {version}, which needs another release of relaxopf")
    nodes, pieces = read_nodes(file, "node"), read_nodes(file, "piece")
    if len(nodes.axis) * len(periods) * (stores + 1) > _MOST_ENTRIES:
        raise ValueError("its tree is too large")
    weight, period = file.array("pricing_weight", "f", None), file.array("cut_period", "i", None)
    each, count = (len(weight), len(periods)), len(period)
    pricings = Pricings(
        file.array("pricing_lo", "f", *each, stores + 1),
        file.array("pricing_hi", "f", *each, stores + 1),
        weight,
        file.array("pricing_price", "f", *each, stores),
        file.array("pricing_root", "i", *each),
    )
    cuts = PeriodCuts(
        period,
        file.array("cut_tap", "i", count),
        file.array("cut_least_mw", "f", count, stores),
        file.array("cut_most_mw", "f", count, stores),
        file.array("cut_slope", "f", count, stores),
        file.array("cut_weight", "f", count),
        file.array("cut_bound", "f", count),
    )
    numbers = pricings.lo, pricings.hi, pricings.price, cuts.least_mw, cuts.most_mw, cuts.slope
    if not all((np.abs(array) < _LARGEST).all() for array in (*numbers, cuts.bound[~np.isinf(cuts.bound)])):
        raise ValueError("it holds a number that is too large, or none")
    if (pricings.lo > pricings.hi).any() or (cuts.least_mw > cuts.most_mw).any():
        raise ValueError("it holds an empty range")
    rows = read_certificate(of_rows, count, periods.feeder)
    if rows.problem_sha256 != periods.digest:
        raise ValueError("it was made for another problem: a load, a price, a wind or a limit differs")
    return ScheduleProof(nodes, pricings, pieces, cuts, rows)
