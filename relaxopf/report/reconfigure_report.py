"""The report of a reconfiguration: the feeder before and after, both voltage profiles, and the switches."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.findings.reconfiguration import reconfiguration_findings
from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.operation import operate
from relaxopf.report.document import Block, Chart, Column, Listing, Report, Section
from relaxopf.report.feeder_figures import Profile, Switches, feeder_figure, profile_figure
from relaxopf.report.style import BLUE, ORANGE
from relaxopf.report.table_report import row_listings, row_voltages
from relaxopf.results.reconfiguration import CONTROLS, SWITCHES, Reconfiguration, read_reconfiguration
from relaxopf.results.store import read_feeder


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    found = read_reconfiguration(folder, read_feeder(folder))[0]
    sections = [
        Section("The feeder", _figures(found)),
        Section("The switches", [_switches(found)]),
        Section("The control", row_listings(found.chosen, CONTROLS)),
    ]
    return Report(
        f"Reconfiguration, method {found.settings.method}", list(reconfiguration_findings(found)), sections
    )


def _figures(found: Reconfiguration) -> list[Block]:
    """Both drawings have the buses where the study's own configuration puts them."""
    switching, feeder, before = found.switching, found.before.problem.feeder, row_voltages(found.before, 0)
    control = "the best control found for it" if found.row_before.has_control[0] else "no control"
    if found.is_open is not None and not found.row_before.has_control[0]:
        before = np.abs(operate(found.before.problem, found.chosen.control).voltage_pu[0])
        control = "the chosen control"
    branches = switching.feeder.network.branches
    ends = np.column_stack([branches.from_bus, branches.to_bus])[switching.branch]
    after = row_voltages(found.chosen, 0)

    def drawn(voltage_pu: Floats, is_open: Bools) -> Any:
        return feeder_figure(
            feeder, voltage_pu, Switches(ends, switching.before, is_open), np.r_[before, after]
        )

    blocks: list[Block] = [
        Chart("before", f"The study's own configuration, under {control}.", drawn(before, switching.before))
    ]
    if found.is_open is None:
        return blocks
    profiles = [Profile("before", before, ORANGE, "s", "--", feeder), Profile("after", after, BLUE)]
    caption = "The voltages before and after, each along the paths of its own configuration."
    return [
        *blocks,
        Chart(
            "after",
            "The chosen configuration and control, with each bus in the same place.",
            drawn(after, found.is_open),
        ),
        Chart("profiles", caption, profile_figure(found.chosen.problem.feeder, profiles)),
    ]


def _switches(found: Reconfiguration) -> Listing:
    before, columns = found.switching.before, found.switch_columns()
    shown = before if found.is_open is None else before | found.is_open
    states = {"Before": before} | ({} if found.is_open is None else {"After": found.is_open})
    listed = [
        Column(title, columns[name][shown])
        for title, name in (("Switch", "switch"), ("From", "from_bus"), ("To", "to_bus"))
    ]
    listed += [Column(title, np.where(is_open[shown], "open", "closed")) for title, is_open in states.items()]
    return Listing("switches", "The switches that are open before or after.", listed, SWITCHES)
