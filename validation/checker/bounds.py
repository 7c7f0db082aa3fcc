"""Each row's bound, against its tree in the certificate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.model.arrays import Bools, Floats, take
from relaxopf.proof.bounds import proved_bounds
from relaxopf.proof.certificate import Certificate
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Rows, Table
from relaxopf.validation.checker.cells import covers
from relaxopf.validation.checker.faults import Faults, each


def cites_tree(rows: Rows) -> Bools:
    return (rows.proof == Proof.CHECKED) | ~np.isnan(rows.checked_bound)


def check_bounds(table: Table, certificate: Certificate) -> Faults:
    """Each row's tree must cover the row, and prove its bound or its infeasibility.

    In a batch, the rows that cite one tree have one problem.
    """
    trees, tree = certificate.trees, certificate.row_tree
    cites, exists = cites_tree(table.rows), (tree >= 0) & (tree < len(trees.root))
    yield from each(cites & ~exists, "the certificate holds no proof of it")
    index = np.flatnonzero(cites & exists)
    covered = covers(table, index, take(trees, tree[index]))
    yield from ((row, "its proof does not cover all of its controls") for row in index[~covered])

    used, first, tree = np.unique(tree[index], return_index=True, return_inverse=True)
    trees, claim, cutoff = take(trees, used), claimed_bounds(table.rows)[index], np.full(len(used), np.inf)
    np.fmin.at(cutoff, tree, claim)
    proved = proved_bounds(
        table.problem[index[first]], replace(certificate, trees=trees), cutoff, robust=table.settings.safe
    )[tree]
    for at in np.flatnonzero(~((proved <= claim) & (claim < np.inf))):
        yield index[at], shortfall(claim[at], proved[at])


def proved_gaps(table: Table) -> Floats:
    """Between each row's objective and the bound that its tree must prove; NaN without one of them."""
    rows = table.rows
    bound = np.where(rows.proof == Proof.CHECKED, rows.bound, rows.checked_bound)
    return np.maximum(bound - rows.objective, 0) / table.problem.gap_scale(rows.objective)


def claimed_bounds(rows: Rows) -> Floats:
    """The lowest bound that each row says its tree proves; ``-inf`` for infeasibility."""
    published = np.where(rows.status == Status.INFEASIBLE, -np.inf, rows.bound)
    return np.fmin(np.where(rows.proof == Proof.CHECKED, published, np.nan), rows.checked_bound)


def shortfall(claim: float, proved: float) -> str:
    if not claim < np.inf:
        return "it cites a proof but has no finite bound"
    if np.isnan(proved):
        return "the leaves of its proof do not cover every tap and the whole box"
    if claim == -np.inf:
        return "its proof does not show that no control is feasible"
    return f"its bound is {claim:.10g}, but its proof gives only {proved:.10g} ({proved - claim:+.2g})"
