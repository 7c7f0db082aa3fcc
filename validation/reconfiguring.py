"""From a study and a wind to a reconfiguration in its folder, for ``reconfigure`` and for ``judge``."""

from __future__ import annotations

from pathlib import Path

from relaxopf.exact.switching.solve import reconfigure
from relaxopf.model.arrays import Floats
from relaxopf.results.folder import discard_report, own_files, remove_files, write_files
from relaxopf.results.manifest import RECONFIGURE_FILES, open_output
from relaxopf.results.reconfiguration import NETWORK, Reconfiguration, reconfiguration_files
from relaxopf.results.table import Settings
from relaxopf.study.load import Study
from relaxopf.study.rewrite import reconfigured_study


def run_reconfiguration(
    study: Study, wind_mw: Floats, settings: Settings, threads: int, folder: Path | None
) -> Reconfiguration:
    assert study.switching is not None
    if folder is not None:
        copies = reconfigured_study(study, study.switching.before, folder)
        open_output(
            folder, "reconfigure", study.switching.feeder, study.resolved, study.input_hashes, writes=copies
        )
    found = reconfigure(study.switching, wind_mw, settings, threads)
    if folder is not None:
        files = reconfiguration_files(found)
        if found.is_open is not None:
            files |= reconfigured_study(study, found.is_open, folder)
        discard_report(folder)
        write_files(folder, files)
        remove_files(folder, set(own_files(folder, (*RECONFIGURE_FILES, f"{NETWORK}/"))) - set(files))
    return found
