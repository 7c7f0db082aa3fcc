"""Run the search, and turn what it found into a schedule with its proof."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from relaxopf.exact.local.sqp import evaluate
from relaxopf.exact.publish import within_own_limits
from relaxopf.exact.rows import find_solution
from relaxopf.exact.schedule.search import ScheduleSearch
from relaxopf.exact.solution import pruned
from relaxopf.exact.table import solve_rows
from relaxopf.model.arrays import Floats, join, take
from relaxopf.model.deadline import TIME_LIMIT, Deadline
from relaxopf.model.periods import Periods
from relaxopf.proof.certificate import Certificate, join_evidence
from relaxopf.proof.schedule import Pricings, ScheduleProof, cut_problem, schedule_bound
from relaxopf.proof.trees import LEAF, append_nodes, no_nodes
from relaxopf.results.schedule import Schedule, broken_limits
from relaxopf.results.table import Settings
from relaxopf.workers.process import one_blas_thread
from relaxopf.workers.work import HERE, Work

CONTRADICTION = (
    "the search, the checker and SCIP do not all agree, so the bound was set aside; please report it"
)

_ROUNDING = 1e-10  # on the gap's scale: room for another machine's


def solve_schedule(periods: Periods, settings: Settings, work: Work = HERE) -> Schedule:
    """By ``auto`` or ``exact``. ``settings.time_limit_s`` is for the whole search."""
    with one_blas_thread():
        deadline = Deadline.after(settings.time_limit_s)
        search = ScheduleSearch(
            periods, settings.gap, deadline.share(0.5 if settings.method == "exact" else 1), work
        )
        search.run()
        scale = periods.gap_scale(search.total if search.best else 0)
        bound, proof = search.tree.bound + _ROUNDING * scale, _proof(search)
        account: dict[str, Any] = {"nodes": search.tree.processed, "scip_solves": 0, "idle_total": None}
        contradicted = any(each.contradiction for each in search.prover.proofs)
        contradicted |= search.total > bound + max(settings.gap, 1e-6) * scale
        if settings.method == "exact" and proof is not None:
            account["scip_solves"], refuted = _by_scip(periods, proof, settings, deadline, work)
            contradicted |= refuted
        contradicted |= proof is not None and not schedule_bound(periods, proof) <= bound
        control = np.full((len(periods), periods.feeder.controls.axes), np.nan)
        if search.best is not None:
            found = Schedule(periods, settings, _published(periods, search.best.control))
            contradicted |= (broken := any(broken_limits(found)))
            control = control if broken else found.control
        if search.best and len(periods.feeder.stores) and np.isfinite(idle := search.at_rest()):
            account["idle_total"] = idle
        if contradicted or proof is None:
            bound, proof = np.inf, None
        account |= {
            "contradiction": contradicted,
            "note": CONTRADICTION if contradicted else _note(search, settings),
        }
    prices = zip(periods.feeder.store_names, search.price.T, strict=True) if search.best else ()
    own = {f"price_{name}_per_mwh": price for name, price in prices}
    return Schedule(periods, settings, control, bound, proof, own, account)


def _published(periods: Periods, control: Floats) -> Floats:
    """Exactly inside the stations' own limits, unless that would change a store's power."""
    inside = within_own_limits(periods.batch, evaluate(periods.batch, control), periods.wind_mw)
    return np.where((inside == control)[:, periods.tied].all(axis=1, keepdims=True), inside, control)


def _proof(search: ScheduleSearch) -> ScheduleProof | None:
    """Only what the tree's leaves cite."""
    if not search.tree.bound < np.inf:
        return None
    forest, prover = search.tree.forest, search.prover
    covers, pieces, pricings = [search.covers[at] for at in forest.cited_vectors()], no_nodes(), []
    for cover in covers:
        pricing = replace(cover.pricing, root=cover.pricing.root + len(pieces.axis))
        pricings.append(Pricings(*(np.asarray(array)[None] for array in vars(pricing).values())))
        pieces = append_nodes(pieces, cover.pieces)
    leaves = pieces.axis == LEAF
    cited, pieces.link[leaves] = np.unique(pieces.link[leaves], return_inverse=True)

    before = np.cumsum([0, *(len(each.evidence.trees.root) for each in prover.proofs)])
    trees = [
        np.where(each.tree < 0, -1, each.tree + at) for each, at in zip(prover.proofs, before, strict=False)
    ]
    joined = join_evidence([each.evidence for each in prover.proofs])
    evidence, tree = pruned(search.periods.batch, joined, np.concatenate(trees)[cited])
    whose: dict[str, Any] = {
        "problem_sha256": search.periods.digest,
        "row_tree": tree,
        "row_voltage_pu": None,
    }
    rows = Certificate(**vars(evidence), **whose, cell_root=np.full((len(tree), 2), -1))
    return ScheduleProof(forest.nodes, join(pricings), pieces, take(prover.cuts, cited), rows)


def _by_scip(
    periods: Periods, proof: ScheduleProof, settings: Settings, deadline: Deadline, work: Work
) -> tuple[int, bool]:
    """SCIP solves the row of each period's first cut. Returns how many it did, and whether it refutes one."""
    cuts = take(proof.cuts, np.lexsort((proof.cuts.bound == -np.inf, proof.cuts.period)))
    cuts = take(cuts, np.unique(cuts.period, return_index=True)[1])
    problem, seconds = cut_problem(periods, cuts), deadline.seconds_left * work.workers / len(cuts.period)
    asked = replace(settings, time_limit_s=max(seconds, 1e-3))
    solution = find_solution(problem, periods.wind_mw[cuts.period], asked, work)
    beaten = solution.incumbent.value > problem.cutoff(cuts.bound, max(settings.gap, 1e-6))
    return int(np.isfinite(solution.bounds.nodes).sum()), bool((beaten | solution.bounds.contradiction).any())


def _note(search: ScheduleSearch, settings: Settings) -> str:
    """Why there is no schedule, or why its gap is open."""
    periods, root = search.periods, search.root
    if search.best is not None:
        closed = search.tree.bound - search.total <= settings.gap * periods.gap_scale(search.total)
        return (
            "" if closed else TIME_LIMIT if search.timed_out else "the search could narrow the gap no further"
        )
    if len(empty := np.setdiff1d(np.arange(len(periods)), search.pool.columns.period)):
        first = int(empty[0])
        row = solve_rows(
            periods.problems[first], periods.wind_mw[[first]], Settings("auto", time_limit_s=5)
        ).rows
        others = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
        cause = f"no control was found to hold the limits in period {first + 1}{others}"
        return f"{cause}, whatever the stores hold: {row.note[0]}"
    if root is None or root.mix is None or root.mix.prices.weight:
        return (
            TIME_LIMIT
            if search.timed_out
            else "the limits leave the stores no powers that keep their account"
        )
    stores, missing = periods.feeder.stores, root.mix.missing_mwh
    at = int(np.abs(missing / stores.energy_mwh).argmax())
    name, power = periods.feeder.store_names[at], periods.tied_box[0][:, at].sum()
    most = stores.initial_mwh[at] - periods.hours * stores.charge_efficiency[at] * power
    if most < stores.final_mwh[at]:
        return (
            f"store {name} cannot reach its final_mwh of {stores.final_mwh[at]:g}: "
            f"charging at full power throughout, it ends at {most:.6g} MWh"
        )
    if missing[at] < 0:
        return f"the network's limits make store {name} take {-missing[at]:.4g} MWh more than it has room for"
    return (
        f"store {name} is {missing[at]:.4g} MWh short of keeping its min_mwh and reaching its final_mwh of "
        f"{stores.final_mwh[at]:g}, with what the network's limits let it draw or make it inject"
    )
