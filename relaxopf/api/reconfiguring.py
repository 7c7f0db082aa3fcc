"""The best radial configuration of a study's switches."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxopf.api.inputs import checked_settings
from relaxopf.api.loading import CAPS, PathName, StudySource, any_rows, load_study, log_notes
from relaxopf.api.tables import note_one_horizon
from relaxopf.api.winds import scenario_winds
from relaxopf.findings.reconfiguration import reconfiguration_findings, reconfiguration_problems
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.results.display import result_html
from relaxopf.results.reconfiguration import STUDY, Reconfiguration
from relaxopf.results.table import Settings, as_frame

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.study.load import Study


@dataclass(frozen=True, eq=False)
class ReconfigurationResult:
    """NaN stands for a figure that does not exist."""

    status: str  # optimal, feasible, infeasible, unknown or relaxed
    proof: str  # checked, solver or none
    objective: float
    bound: float
    gap: float
    open: list[list[int | str]] | None  # [from, to] of each open switch
    row: dict[str, Any] = field(repr=False)  # the first line of controls.csv
    switches: pd.DataFrame = field(repr=False)  # switches.csv
    folder: Path | None = field(repr=False)
    _found: Reconfiguration = field(repr=False)

    @property
    def open_branches(self) -> list[Any] | None:
        """``open`` as a study's key, with a label for a switch that is parallel to another."""
        from relaxopf.study.rewrite import open_branches

        return (
            None if self._found.is_open is None else open_branches(self._found.switching, self._found.is_open)
        )

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(reconfiguration_problems(self._found))

    @property
    def ok(self) -> bool:
        return not self.problems

    def _repr_html_(self) -> str:
        headline, *rest = (each.text for each in reconfiguration_findings(self._found))
        return result_html(
            headline, rest, self.switches[self.switches["open"] != self.switches["open_before"]]
        )


def reconfigure(
    study: StudySource,
    wind_mw: Any = None,
    *,
    out: PathName | None = None,
    method: str = "auto",
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    caps: Caps = CAPS,
) -> ReconfigurationResult:
    """The radial configuration and the controls that earn most at one wind, with a bound on all of them.

    ``time_limit_s`` is for the whole search (docs/reconfiguration.md).
    """
    from relaxopf.study.rewrite import open_pairs
    from relaxopf.validation.reconfiguring import run_reconfiguration

    settings = checked_settings(method, gap, time_limit_s, workers)
    study = load_study(study, caps=any_rows(caps))
    require_switches(study, settings)
    wind, *others = scenario_winds(wind_mw, study)
    if others:
        raise InputError("a reconfiguration is for one wind", place="wind", mend="Call it once for each")
    note_one_horizon(study)
    folder = None if out is None else Path(out)
    found = run_reconfiguration(study, wind, settings, workers, folder)
    if folder is not None and found.is_open is not None and not (folder / STUDY).exists():
        log_notes([f"the network has no file, so there is no {STUDY}; use the result's open_branches"])
    row = as_frame(found.chosen.columns()).to_dict("records")[0] | found.real
    pairs = None if found.is_open is None else open_pairs(found.switching, found.is_open)
    headline = {key: row[key] for key in ("status", "proof", "objective", "bound", "gap")}
    switches = as_frame(found.switch_columns())
    return ReconfigurationResult(
        **headline, open=pairs, row=row, switches=switches, folder=folder, _found=found
    )


def require_switches(study: Study, settings: Settings) -> None:
    if settings.method == "cold":
        raise InputError("the method cold does not reconfigure", place="method", mend="Use auto or exact")
    if study.switching is None:
        mend = 'Add switches = "all" above its first section, or list them'
        raise InputError("the study has no switches", study.name, "switches", mend)
    study.switching.require_radial(study.name)
