"""A table's files, read. Those of a day are read ahead, so that their rows are checked in one batch."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import join
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder, batch_of
from relaxopf.proof.certificate import Certificate, join_evidence
from relaxopf.proof.trees import LEAF
from relaxopf.results.files import Sheet
from relaxopf.results.manifest import held_name
from relaxopf.results.store import in_row_order, parse_answers, read_held_taps, read_proofs, read_question
from relaxopf.results.table import Settings, Table
from relaxopf.validation.checker.bounds import check_bounds
from relaxopf.validation.checker.rows import check_controls, check_words
from relaxopf.validation.checker.stored import read_sheet, within_size
from relaxopf.validation.checker.verification import Request

_MOST_NUMBERS = 2_000_000  # that are read ahead


@dataclass(frozen=True, eq=False)
class Stored:
    question: Table
    sheet: Sheet  # table.csv, in the order of its rows
    table: Table
    numbers: list[int]  # of the rows, as they came
    certificate: Certificate | None
    trouble: str  # why there is no certificate
    passed: bool = False  # in a batch: ``check_words``, ``check_controls`` and ``check_bounds``


def read_stored(request: Request, folder: Path, feeder: Feeder) -> Stored:
    caps, numbers_stored = request.caps, 2 * feeder.network.size + request.caps.rows * len(feeder.rated_mw)
    within_size(folder / "problem.json", caps, 40 * numbers_stored)
    question = read_question(folder, feeder, caps)
    count, path = len(question.rows.status), folder / "table.csv"
    sheet = read_sheet(path, caps, count, feeder)
    table, numbers = parse_answers(sheet.columns, question, path)
    certificate, trouble = None, ""
    try:
        within_size(folder / "certificate.npz", caps)
        certificate = read_proofs(folder, table)
    except InputError as error:
        trouble = str(error)
    sheet = Sheet(in_row_order(sheet.columns, numbers, count))
    return Stored(question, sheet, table, numbers, certificate, trouble)


def read_ahead(request: Request, names: Sequence[str], feeder: Feeder) -> dict[str, Stored]:
    """The tables in these inner folders with those of their fixed taps, as far as they are readable and fit.

    A batch only ever passes tables. If it has any fault, each of its tables is checked alone.
    """
    found, room = dict[str, Stored](), _MOST_NUMBERS
    alike: dict[Settings, list[str]] = defaultdict(list)
    for name in _with_fixed_taps(request, names, feeder):
        with suppress(InputError):
            stored = found[name] = read_stored(request, request.folder / name, feeder)
            if (room := room - _size(stored)) < 0:
                break
            if _may_join(stored):
                alike[stored.table.settings].append(name)
    for batch in alike.values():
        if len(batch) > 1 and _pass_together([found[name] for name in batch]):
            found |= {name: replace(found[name], passed=True) for name in batch}
    return found


def _with_fixed_taps(request: Request, names: Sequence[str], feeder: Feeder) -> Iterator[str]:
    for name in names:
        yield name
        taps = []
        with suppress(InputError):
            if feeder.tap_cost and os.path.isfile(path := request.folder / name / "problem.json"):
                within_size(path, request.caps)
                taps = read_held_taps(request.folder / name, feeder)
        yield from (f"{name}/{held_name(tap)}" for tap in taps)


def _size(stored: Stored) -> int:
    certificate, rows = stored.certificate, len(stored.sheet) * len(stored.sheet.columns)
    if certificate is None:
        return 10 * rows
    parts = certificate, certificate.trees, certificate.nodes, certificate.scenarios
    return 10 * rows + sum(getattr(array, "size", 0) for part in parts for array in vars(part).values())


def _may_join(stored: Stored) -> bool:
    """A table that is not safe, whose certificate is its own and points to nothing outside itself."""
    table, certificate = stored.table, stored.certificate
    if certificate is None or certificate.row_voltage_pu is not None or table.settings.safe:
        return False
    nodes, root = certificate.nodes, certificate.trees.root
    pointers = (
        (certificate.row_tree + 1, len(root) + 1),
        (root, len(nodes.axis)),
        (nodes.link[nodes.axis >= 0], len(nodes.axis) - 1),
        (nodes.link[nodes.axis == LEAF], len(certificate.duals)),
    )
    within = all(not len(to) or (to.min() >= 0 and to.max() < end) for to, end in pointers)
    return within and certificate.problem_sha256 == table.problem.digest


def _pass_together(batch: list[Stored]) -> bool:
    """As one table, in which each row has the problem and the trees of its own."""
    tables = [stored.table for stored in batch]
    proofs = [stored.certificate for stored in batch if stored.certificate]
    problem = batch_of([table.problem for table in tables], [len(table.rows.status) for table in tables])
    whole = Table(problem, tables[0].settings, join([table.rows for table in tables]))
    before = np.cumsum([0, *(len(proof.trees.root) for proof in proofs)])
    cited = [
        np.where(proof.row_tree < 0, -1, proof.row_tree + at)
        for proof, at in zip(proofs, before, strict=False)
    ]
    certificate = replace(proofs[0], **vars(join_evidence(proofs)), row_tree=np.concatenate(cited))
    return not [*check_words(whole), *check_controls(whole, None), *check_bounds(whole, certificate)]
