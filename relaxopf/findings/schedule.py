"""The findings of a schedule, from the keys of its result.json."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from relaxopf.findings.words import (
    BACKING,
    Finding,
    Tone,
    counted,
    duration,
    moves_in_words,
    percent,
    rounded_up,
)
from relaxopf.results.status import Status

Summary = Mapping[str, Any]

_STATUSES: dict[str, tuple[Tone, str]] = {
    Status.OPTIMAL: ("good", "The schedule is globally optimal within a gap of {gap:g}."),
    Status.FEASIBLE: ("warn", "The schedule is feasible, but not shown to be optimal."),
    Status.INFEASIBLE: ("bad", "No schedule is feasible."),
    Status.UNKNOWN: ("bad", "No schedule was found, and no proof that there is none."),
    Status.RELAXED: ("note", "The schedule is the relaxation's, with no claim that it is feasible."),
}


def schedule_problems(summary: Summary, exact: Summary | None = None) -> Iterator[str]:
    if summary["status"] == Status.UNKNOWN:
        yield "neither a schedule nor a proof of infeasibility was found"
    if (exact or summary).get("contradiction"):
        yield (exact or summary)["note"]


def schedule_findings(summary: Summary, exact: Summary | None = None) -> Iterator[Finding]:
    """The first is the headline. ``exact`` stands beside a relaxed schedule."""
    status, total, backing = summary["status"], summary["total"], BACKING.get(summary["proof"])
    tone, text = _STATUSES[status]
    claim = "That" if status == Status.INFEASIBLE else "The bound"
    yield Finding(
        tone, text.format_map(summary["settings"]) + f" {claim} is backed {backing}." * bool(backing)
    )
    if note := summary.get("note"):
        yield Finding("warn", f"{note[0].upper()}{note[1:]}.")
    if total is not None:
        span = f"{counted(summary['periods'], 'period')} of {duration(summary['period_s'])}"
        text = f"It {'claims' if status == Status.RELAXED else 'earns'} {total:z,.3f} in {span}"
        text += f", with {counted(summary['tap_changes'], 'tap change')}"
        text += f" for {summary['tap_cost']:,.2f}." if summary["tap_cost"] else "."
        if summary["gap"] is not None:
            gap = (
                percent(rounded_up(summary["gap"])) if status == Status.FEASIBLE else f"{summary['gap']:.1e}"
            )
            text += f" The bound is {summary['bound']:z,.3f}, a gap of {gap}."
        yield Finding("note", text)
    if summary.get("moves"):
        yield Finding("note", f"The devices move, at no cost: {moves_in_words(summary['moves'])}.")
    if status == Status.RELAXED:
        yield from _in_the_real_network(summary)
    if exact is not None:
        earned = "" if exact["total"] is None else f", and earns {exact['total']:z,.3f}"
        yield Finding("note", f"The exact schedule is {exact['status']}{earned}.")
    elif summary.get("idle_total") is not None:
        text = f"The stores add {total - summary['idle_total']:z,.2f} to the total."
        yield Finding(
            "note", text, "That is against a local optimum with all of them idle, which is not proved."
        )
    if summary.get("scip_solves"):
        yield Finding(
            "note", f"SCIP solved {counted(summary['scip_solves'], 'period')} too, at the proof's prices."
        )


def _in_the_real_network(summary: Summary) -> Iterator[Finding]:
    broken, both = summary["periods_breaking_limits"], summary["periods_charging_and_discharging"]
    real = "" if summary["real_total"] is None else f", and its total is {summary['real_total']:z,.3f}"
    text = f"In the real network it breaks a limit in {counted(broken, 'period')}{real}."
    yield Finding("bad" if broken else "good", text)
    text = f"The relaxation invents {summary['invented_loss_mwh']:z,.4f} MWh of losses"
    yield Finding(
        "warn" if both else "note",
        f"{text}, and charges and discharges at once in {counted(both, 'period')}.",
    )
