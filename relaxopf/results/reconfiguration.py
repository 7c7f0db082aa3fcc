"""A reconfiguration's answer and its files (docs/outputs.md)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats, join, take, texts
from relaxopf.model.errors import InputError
from relaxopf.model.limits import violations
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder
from relaxopf.model.switching import Switching, switching_from_json, switching_to_json
from relaxopf.proof.switching.bound import SwitchingProof
from relaxopf.proof.switching.file import switching_bytes
from relaxopf.results.files import RESTORE, Sheet, csv_text, json_text, read_csv_columns, reading
from relaxopf.results.manifest import FORMAT_VERSION, RECONFIGURE_FILES, read_versioned
from relaxopf.results.status import Status
from relaxopf.results.store import on_positions, parse_answers
from relaxopf.results.table import Rows, Settings, Table, blank_rows

QUESTION, SWITCHES, CONTROLS, PROOF, STUDY = RECONFIGURE_FILES
NETWORK = "network"
"""The folder with the copy of the network that ``STUDY`` names."""


@dataclass(frozen=True, eq=False)
class Reconfiguration:
    switching: Switching
    settings: Settings
    is_open: Bools | None  # None without a control
    row: Rows  # its status, bound and proof are about all radial configurations
    row_before: Rows  # a local optimum of the study's own configuration, which nothing proves
    proof: SwitchingProof | None = None

    @property
    def wind_mw(self) -> Floats:
        return self.row.wind_mw[0]

    @cached_property
    def chosen(self) -> Table:
        problem = self.before.problem if self.is_open is None else self.switching.configured(self.is_open)
        return Table(problem, self.settings, self.row)

    @cached_property
    def before(self) -> Table:
        settings = Settings("auto", self.settings.gap)
        return Table(self.switching.configured(self.switching.before), settings, self.row_before)

    @cached_property
    def real(self) -> dict[str, Any]:
        """What a relaxed answer does in the AC power flow; empty for any other."""
        if self.row.status[0] != Status.RELAXED:
            return {}
        state = operate(self.chosen.problem, self.chosen.control)
        broken = violations(self.chosen.problem.feeder, state.excess_pu[0])
        figures = {"real_objective": float(state.objective[0]), "real_loss_mw": float(state.loss_mw[0])}
        return figures | {"real_violation": str(broken[0]) if broken else ""}

    def switch_columns(self) -> dict[str, Any]:
        """Of switches.csv."""
        switching, ends = (
            self.switching,
            np.array([switch.ends for switch in self.switching.switches], object),
        )
        return {
            "switch": switching.names,
            "from_bus": ends[:, 0],
            "to_bus": ends[:, 1],
            "open_before": switching.before.astype(int),
            "open": texts([""] * len(ends)) if self.is_open is None else self.is_open.astype(int),
        }

    def control_columns(self) -> dict[str, Any]:
        """Of controls.csv."""
        both = Table(self.chosen.problem, self.settings, join([self.row, self.row_before]))
        real = {
            name: texts([value, ""]) if isinstance(value, str) else np.array([value, np.nan])
            for name, value in self.real.items()
        }
        return {"configuration": texts(["chosen", "before"]), **both.columns(), **real}


def reconfiguration_files(found: Reconfiguration) -> dict[str, bytes | str]:
    question = switching_to_json(found.switching) | {"wind_mw": found.wind_mw.tolist()}
    question = {"format_version": FORMAT_VERSION, **question, "settings": found.settings.stored()}
    return {
        QUESTION: json_text(question, indent=None),
        **({PROOF: switching_bytes(found.proof, found.switching)} if found.proof else {}),
        SWITCHES: csv_text(found.switch_columns()),
        CONTROLS: csv_text(found.control_columns()),
    }


def read_reconfiguration(folder: Path, feeder: Feeder) -> tuple[Reconfiguration, dict[str, Sheet]]:
    """As published, without its proof; and its two sheets by name. Only the radiality is verified here."""
    document = read_versioned(folder / QUESTION)
    with reading(folder / QUESTION):
        switching, settings = switching_from_json(document, feeder), Settings(**document["settings"])
        wind_mw = np.array(document["wind_mw"], float).reshape(len(feeder.rated_mw))
        if not ((wind_mw >= np.maximum(feeder.controls.min_mw, 0)) & (wind_mw < np.inf)).all():
            raise ValueError("each station needs a wind of zero or more")
        if settings.safe or settings.model or len(switching.unsupplied(switching.before)):
            raise ValueError("it is no problem that `reconfigure` solves")
    sheets = {name: Sheet(read_csv_columns(folder / name)) for name in (SWITCHES, CONTROLS)}
    question = Table(switching.problem, settings, blank_rows(feeder.controls, np.tile(wind_mw, (2, 1))))
    with reading(folder / CONTROLS):
        columns = on_positions(sheets[CONTROLS].columns, feeder)
    table, numbers = parse_answers(columns, question, folder / CONTROLS)
    if numbers != [1, 2] or (table.rows.wind_mw != wind_mw).any():
        raise InputError("does not hold its two lines at the problem's wind", folder / CONTROLS, mend=RESTORE)
    is_open = None
    with reading(folder / SWITCHES):
        if table.rows.has_control[0]:
            is_open = sheets[SWITCHES].numbers("open") == 1
            if len(is_open) != len(switching.switches) or not switching.is_radial(is_open):
                raise ValueError("its configuration is not radial")
    return Reconfiguration(switching, settings, is_open, take(table.rows, [0]), take(table.rows, [1])), sheets
