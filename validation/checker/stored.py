"""Open the files of somebody else's folder: each within its size, and none passed over in silence."""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.results.files import RESTORE, Sheet, read_csv_columns
from relaxopf.results.manifest import RESULT_NAMES, TABLE_FILES, read_manifest
from relaxopf.results.store import read_feeder
from relaxopf.validation.checker.verification import Request, Verification

TOP_FILES = ("manifest.json", "feeder.json")
OTHER_FILE = "no check of this kind of folder reads it"

_TAKEN_FOR_RESULTS = {*TABLE_FILES, *TOP_FILES, "horizons"}  # by a reader, wherever they stand
_REPORT = {"report.html", "figures", "tables"}
_SPARE_BYTES = 1 << 20
_MANIFEST_BYTES = 10_000_000
_MOST_NAMED = 20


def within_size(path: Path, caps: Caps, most_bytes: float = float("inf")) -> Path:
    """``path``, unless it is above the cap, or far larger than what it describes can make it."""
    with suppress(OSError):  # its reader reports a missing file
        size = os.path.getsize(path)
        caps.check("file_mb", size / 1e6, path)
        if size > most_bytes + _SPARE_BYTES:
            raise InputError(f"has {size:,} bytes, far more than it needs", path, mend=RESTORE)
    return path


def read_sheet(path: Path, caps: Caps, lines: int, feeder: Feeder) -> Sheet:
    """A CSV file that should have at most so many lines."""
    line_bytes = (
        2000
        + 300 * (len(feeder.rated_mw) + len(feeder.controls.devices))
        + 8 * feeder.network.size * bool(feeder.demand_error)
    )
    return Sheet(read_csv_columns(within_size(path, caps, lines * line_bytes)))


def stored_manifest(folder: Path, caps: Caps) -> dict[str, Any]:
    within_size(folder / "manifest.json", caps, _MANIFEST_BYTES)
    return read_manifest(folder)


def stored_feeder(request: Request, result: Verification) -> Feeder:
    for place in (request.folder, *request.folder.resolve().parents[:3]):
        if os.path.exists(within_size(place / "feeder.json", request.caps, 2000 * request.caps.buses)):
            break
    feeder = read_feeder(request.folder)
    request.caps.check("buses", feeder.network.size, request.folder / "feeder.json")
    if request.manifest and request.manifest.get("feeder_sha256") != feeder.digest:
        result.fail("feeder.json is not the feeder that the manifest names", request.place)
    result.digest = feeder.digest
    return feeder


def account_for_files(folder: Path, place: str, checked: Collection[str], result: Verification) -> None:
    """Fail a stray file that a reader would take for the results, and name every other one."""
    others = sorted(name for name in os.listdir(folder) if name not in checked and not name.startswith("."))
    for name in _TAKEN_FOR_RESULTS.intersection(others):
        result.fail(f"{name} does not belong in a folder of this kind", place)
    for name in others:
        if name in _REPORT:
            result.leave(name, (), "`relaxopf report` draws it again from the checked files")
        elif name not in _TAKEN_FOR_RESULTS:
            many = sum(known.reason == OTHER_FILE for known in result.not_checked) >= _MOST_NAMED
            result.leave("further files" if many and name not in RESULT_NAMES else name, (), OTHER_FILE)
