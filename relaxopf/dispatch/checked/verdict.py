"""From a result's evidence to every figure that is published about it, for ``opf`` and ``verify``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from relaxopf.dispatch.checked.point import Point, judge_point
from relaxopf.dispatch.checked.program import RELAXATIONS, build_program
from relaxopf.model.arrays import Floats
from relaxopf.model.economics import Case, output_costs
from relaxopf.model.errors import InputError
from relaxopf.proof.cones import lower_bound
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Settings

Columns = dict[str, Any]

METHODS = ("local", "exact")

_DISAGREEMENT = 1e-5  # a bound this far above a cost is more than the dispatch's tolerance explains


@dataclass(frozen=True)
class Options:
    relaxation: str = "soc"
    method: str = "local"
    gap: float = 1e-4
    time_limit_s: float = 300.0

    def __post_init__(self) -> None:
        for name, choices in (("relaxation", RELAXATIONS), ("method", METHODS)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{getattr(self, name)!r} is unknown", place=name, mend=f"Use {', '.join(choices)}"
                )
        Settings(gap=self.gap, time_limit_s=self.time_limit_s)  # refuses what is out of range


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a result is decided from. It holds if ``bound`` is proved and ``point`` is feasible."""

    relaxation: str  # the program that the dual vector is for
    dual: Floats
    bound: float  # inf for "infeasible"
    point: Point | None
    price: Floats  # on Ipopt's word: of a MWh at each bus, then of a Mvarh
    scip_bound: float = np.nan  # on SCIP's word; inf for infeasible, NaN where it gave none


@dataclass(frozen=True)
class Verdict:
    """NaN stands for a figure that does not exist."""

    status: Status
    proof: Proof
    cost: float = np.nan
    bound: float = np.nan
    gap: float = np.nan
    checked_bound: float = np.nan
    residual_pu: float = np.nan
    contradiction: bool = False


def faults(case: Case, evidence: Evidence) -> list[str]:
    """Why the evidence does not hold."""
    found = []
    proved = lower_bound(build_program(case, evidence.relaxation)[0], evidence.dual)
    if not evidence.bound <= proved:
        claim = (
            "infeasibility" if evidence.bound == np.inf else f"the bound {evidence.bound!r}, only {proved!r}"
        )
        found.append(f"the dual vector does not prove {claim}")
    if evidence.point is not None and not (judged := judge_point(case, evidence.point)).feasible:
        found.append(f"the dispatch misses {judged.missed} by {judged.miss_pu:.3g} per unit")
    return found


def relative_gap(cost: float, bound: float) -> float:
    return (cost - bound) / (abs(cost) or 1.0)


def decide(case: Case, evidence: Evidence, target_gap: float) -> Verdict:
    """For evidence that holds. SCIP's word counts only where the checked bound falls short."""
    checked, claimed = evidence.bound, evidence.scip_bound
    proof = Proof.CHECKED if checked > -np.inf else Proof.NONE
    if evidence.point is None:
        if checked == np.inf:
            return Verdict(Status.INFEASIBLE, Proof.CHECKED)
        checked = checked if proof == Proof.CHECKED else np.nan
        if claimed == np.inf:
            return Verdict(Status.INFEASIBLE, Proof.SOLVER, checked_bound=checked)
        if np.isfinite(claimed) and not claimed <= checked:
            return Verdict(Status.UNKNOWN, Proof.SOLVER, bound=claimed, checked_bound=checked)
        return Verdict(Status.UNKNOWN, proof, bound=checked, checked_bound=checked)

    judged = judge_point(case, evidence.point)
    cost, scale = judged.cost, np.abs(output_costs(case, evidence.point.output)).sum()
    refuted = cost + _DISAGREEMENT * max(scale, 1.0)
    if checked > refuted:
        return Verdict(Status.FEASIBLE, Proof.NONE, cost, residual_pu=judged.miss_pu, contradiction=True)
    bound = checked = min(checked, cost) if proof == Proof.CHECKED else np.nan
    if claimed <= refuted and not claimed <= checked and not relative_gap(cost, checked) <= target_gap:
        bound, proof = min(claimed, cost), Proof.SOLVER
    gap = relative_gap(cost, bound)
    status = Status.OPTIMAL if gap <= target_gap else Status.FEASIBLE
    return Verdict(status, proof, cost, bound, gap, checked, judged.miss_pu, bool(claimed > refuted))


def tables(case: Case, point: Point, price: Floats) -> dict[str, Columns]:
    """The columns of buses.csv, generators.csv and branches.csv."""
    network, terms, judged = case.network, case.outputs, judge_point(case, point)
    buses, br, base = network.buses, network.branches, network.base_mva
    made = np.bincount(case.output_row, point.output, 2 * network.size)

    def halves(active: str, reactive: str, values: Floats) -> Columns:
        return dict(zip((active, reactive), np.split(values, 2), strict=True))

    def limit(values: Floats) -> Floats:
        return np.where(np.isfinite(values), values, np.nan)

    return {
        "buses": {
            "bus": buses.id,
            "v_pu": point.v_pu,
            "angle_deg": point.angle_deg,
            "v_min_pu": buses.v_min_pu,
            "v_max_pu": buses.v_max_pu,
            "load_p_mw": buses.load_p_mw,
            "load_q_mvar": buses.load_q_mvar,
            **halves("generation_p_mw", "generation_q_mvar", made),
            **halves("price_per_mwh", "price_per_mvarh", price),
        },
        "generators": {
            "generator": case.generator,
            "bus": buses.id[case.generator_bus],
            **halves("p_mw", "q_mvar", point.output),
            **halves("p_min_mw", "q_min_mvar", limit(terms.lower)),
            **halves("p_max_mw", "q_max_mvar", limit(terms.upper)),
            "cost": output_costs(case, point.output).reshape(2, -1).sum(axis=0),
        },
        "branches": {
            "branch": br.name,
            "from_bus": buses.id[br.from_bus],
            "to_bus": buses.id[br.to_bus],
            "p_from_mw": judged.from_pu.real * base,
            "q_from_mvar": judged.from_pu.imag * base,
            "p_to_mw": judged.to_pu.real * base,
            "q_to_mvar": judged.to_pu.imag * base,
            "loss_mw": (judged.from_pu + judged.to_pu).real * base,
            "loading_percent": judged.loading * 100,
            "angle_deg": point.angle_deg[br.from_bus] - point.angle_deg[br.to_bus],
            "angle_min_deg": limit(case.angle_min_deg),
            "angle_max_deg": limit(case.angle_max_deg),
        },
    }
