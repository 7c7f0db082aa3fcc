"""The findings of an optimal power flow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from relaxopf.findings.words import BACKING, Finding, Tone, percent, rounded_up
from relaxopf.results.status import Proof, Status

_STATUSES: dict[str, tuple[Tone, str]] = {
    Status.OPTIMAL: ("good", "The dispatch is globally optimal within a gap of {target_gap:g}."),
    Status.FEASIBLE: ("warn", "The dispatch is feasible, but not shown to be optimal."),
    Status.INFEASIBLE: ("bad", "The case is infeasible."),
    Status.UNKNOWN: ("bad", "No dispatch was found, and no proof that there is none."),
}
_CONTRADICTION = "a bound is above the cost of a confirmed dispatch, and was set aside"


def opf_problems(result: Mapping[str, Any]) -> Iterator[str]:
    if result["status"] == Status.UNKNOWN:
        yield "neither a dispatch nor a proof of infeasibility was found"
    if result["contradiction"]:
        yield _CONTRADICTION


def opf_findings(result: Mapping[str, Any]) -> Iterator[Finding]:
    """From the keys of result.json. The first is the headline."""
    status, proof = result["status"], result["proof"]
    tone, text = _STATUSES[status]
    claim = "That" if status == Status.INFEASIBLE else "The bound"
    backing = f" {claim} is backed {BACKING[proof]}." if proof in BACKING else ""
    yield Finding(tone, text.format_map(result) + backing)
    if result["cost"] is not None:
        text = f"The dispatch holds every limit and costs {result['cost']:,.7g} an hour."
        if status == Status.FEASIBLE and result["gap"] is not None:
            text += f" The optimum is at most {percent(rounded_up(result['gap']))} lower."
        yield Finding("note", detail=text)
    if proof == Proof.CHECKED:
        yield Finding("good", detail=f"The certificate is a dual vector of {result['bound_from']}.")
    elif proof == Proof.SOLVER:
        yield Finding("warn", detail="The solver is SCIP, and its word cannot be checked.")
    if result["contradiction"]:
        yield Finding("bad", detail=f"{_CONTRADICTION.capitalize()}.")
    if result["note"]:
        yield Finding("warn", f"{result['note']}.")
    if status in (Status.FEASIBLE, Status.UNKNOWN) and result["method"] != "exact":
        ways = "--method exact" if result["relaxation"] == "sdp" else "--relaxation sdp or --method exact"
        yield Finding("note", f"{ways} may tell more.")
