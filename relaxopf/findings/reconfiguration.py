"""The findings of a reconfiguration."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relaxopf.findings.words import BACKING, Finding, Tone, counted, listed, percent, rounded_up
from relaxopf.model.arrays import Bools
from relaxopf.model.switching import Switching
from relaxopf.results.reconfiguration import Reconfiguration
from relaxopf.results.status import Status

_STATUSES: dict[str, tuple[Tone, str]] = {
    Status.OPTIMAL: ("good", "The configuration is optimal among all radial ones, within a gap of {gap:g}."),
    Status.FEASIBLE: ("warn", "The configuration is feasible, but not shown to be optimal."),
    Status.INFEASIBLE: ("bad", "No radial configuration is feasible."),
    Status.UNKNOWN: ("bad", "No feasible configuration was found, and no proof that there is none."),
    Status.RELAXED: ("note", "The configuration is the cone model's, with no claim that it is feasible."),
}


def reconfiguration_problems(found: Reconfiguration) -> Iterator[str]:
    if found.row.status[0] == Status.UNKNOWN:
        yield "neither a feasible configuration nor a proof of infeasibility was found"
    if found.row.contradiction[0]:
        yield found.row.note[0]


def reconfiguration_findings(found: Reconfiguration) -> Iterator[Finding]:
    """The first is the headline."""
    row, switching = found.row, found.switching
    (tone, text), backing = _STATUSES[row.status[0]], BACKING.get(row.proof[0])
    claim = "That" if row.status[0] == Status.INFEASIBLE else "The bound"
    yield Finding(
        tone, text.format(gap=found.settings.gap) + f" {claim} is backed {backing}." * bool(backing)
    )
    if couplers := switching.couplers:
        count = counted(len(couplers), "bus-bus switch", "bus-bus switches")
        text = f"That is with {count} kept closed, first {couplers[0]}."
        yield Finding("warn", f"{text} One that has a z_ohm, however small, may be opened.")
    if switching.parallel.any():
        yield Finding("note", "Parallel switches make a loop, so no configuration closes two of them.")
    if note := row.note[0]:
        yield Finding("warn", f"{note[0].upper()}{note[1:]}.")
    if found.is_open is None:
        yield _before(found)
        return
    moved = counted(int((found.is_open != switching.before).sum()), "switch changes", "switches change")
    yield Finding("note", f"Open: {_named(switching, found.is_open)}. Against the study's own, {moved}.")
    text = f"It {'claims' if found.real else 'earns'} {row.objective[0]:z,.3f} an hour, with a loss of "
    text += f"{1000 * row.loss_mw[0]:z,.3f} kW."
    if np.isfinite(gap := row.gap[0]):
        shown = percent(rounded_up(gap)) if gap > 1e-4 else f"{gap:.1e}"
        text += f" The bound is {row.bound[0]:z,.3f}, a gap of {shown}."
    yield Finding("note", text)
    if real := found.real:
        text = f"In the real network {real['real_violation'] or 'it keeps every limit'}"
        earned = f", and it earns {real['real_objective']:z,.3f}" * bool(np.isfinite(real["real_objective"]))
        yield Finding("bad" if real["real_violation"] else "good", f"{text}{earned}.")
    yield _before(found)
    if np.isfinite(row.scip_bound[0]):
        nodes = counted(int(row.scip_nodes[0]), "node")
        yield Finding("note", f"SCIP's own bound is {row.scip_bound[0]:z,.3f}, after {nodes}.")


def _before(found: Reconfiguration) -> Finding:
    row, own = found.row_before, "The study's own configuration"
    own += ", which is not radial," * (not found.switching.is_radial(found.switching.before))
    if not row.has_control[0]:
        return Finding("note", f"{own} has no feasible control that a local search finds.")
    text = f"{own} earns {row.objective[0]:z,.3f}, with a loss of {1000 * row.loss_mw[0]:z,.3f} kW."
    return Finding("note", text, "That is at a local optimum of its controls, which is not proved.")


def _named(switching: Switching, is_open: Bools) -> str:
    names = np.where(
        switching.parallel, switching.names, ["-".join(switch.ends) for switch in switching.switches]
    )
    return listed(names[is_open].tolist()) or "none"
