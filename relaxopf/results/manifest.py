"""manifest.json, which says whose results a folder holds (docs/outputs.md)."""

from __future__ import annotations

import json
import os
import platform
from collections.abc import Iterable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from relaxopf import __version__
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder, feeder_to_json
from relaxopf.results.files import RESTORE, json_text, read_json
from relaxopf.results.folder import JOURNAL, PAGE, not_ours, remove_drafts, require_free, write_files

FORMAT_VERSION = 2
TABLE_FILES = ("problem.json", "table.csv", "certificate.npz")
SCHEDULE_FILES = ("periods.json", "schedule.csv", "result.json", "schedule.npz", "certificate.npz")
RECONFIGURE_FILES = ("switching.json", "switches.csv", "controls.csv", "switching.npz", "study.toml")
WITHIN_RATING = "forecast_within_rating"
"""In a day's ``extra``, where a reading is above the rating. Up to 0.2.0, ``forecast`` could exceed it."""

# Readers take these for results in a folder of any kind.
_RESERVED = ("feeder.json", *TABLE_FILES, PAGE)
_NAMES = {
    "solve": (JOURNAL, "duals.npz"),
    "table": (JOURNAL, "duals.npz"),
    "compare": (JOURNAL, "duals.npz", "compare.csv", "models.csv"),
    "levels": ("levels.csv",),
    "day": ("summary.csv", "samples.csv", "violations.csv", "horizons.csv", "audit.csv"),
    "schedule": SCHEDULE_FILES[:-1],
    "reconfigure": RECONFIGURE_FILES,
    "reproduce": tuple(f"table{number}.csv" for number in range(2, 7)),
}
RESULT_NAMES = frozenset(name for names in _NAMES.values() for name in names)
_INNER = {
    "day": ("horizons",),
    "schedule": ("exact",),
    "compare": ("relaxed",),
    "reproduce": ("case1", "case2", "case3", "case4"),
}
_PACKAGES = ("numpy", "scipy", "cvxpy", "clarabel", "pyscipopt")


def open_output(
    folder: Path,
    kind: str,
    feeder: Feeder | None,
    study: dict[str, Any],
    input_hashes: dict[str, str],
    *,
    seed: int | None = None,
    extra: dict[str, Any] | None = None,
    resume: bool = False,
    writes: Iterable[str] = (),
) -> None:
    """Make ``folder`` ready for results. One that holds other results is refused, never mixed.

    So is one where a file of the user's has a name that this ``kind`` uses, or one among ``writes``.
    """
    manifest = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "study": study,
        "feeder_sha256": feeder and feeder.digest,
        "input_hashes": input_hashes,
        "seed": seed,
        "extra": extra or {},
        "versions": {"relaxopf": __version__, "python": platform.python_version(), "scip": _scip_version()}
        | {name: version(name) for name in _PACKAGES},
    }
    manifest = json.loads(json_text(manifest))
    if os.path.isfile(folder):
        raise InputError("it is a file", folder, mend="Give a folder for the results")
    require_free(folder, ["manifest.json"])
    old = None
    if os.path.isfile(folder / "manifest.json") and os.path.getsize(folder / "manifest.json"):
        old = read_manifest(folder)
        _refuse_other(folder, old, manifest, resume)
        if resume and old.get("versions") != manifest["versions"]:
            manifest["earlier_versions"] = [*old.get("earlier_versions", []), old.get("versions")]
        elif resume and "earlier_versions" in old:
            manifest["earlier_versions"] = old["earlier_versions"]
    require_free(folder, [*_RESERVED, *_NAMES.get(kind, ()), *writes, *_held_files(feeder)])
    _require_inner_folders(
        folder, kind, feeder, started=old is not None, holds=bool(manifest["extra"].get("hold_devices"))
    )
    files = {"manifest.json": json_text(manifest)}
    if feeder is not None:
        files["feeder.json"] = json_text(feeder_to_json(feeder), indent=None)
    write_files(folder, files)
    remove_drafts(folder)


def held_name(tap: int) -> str:
    """The folder of the table for which this tap, counted from 0, is held."""
    return f"tap-{tap + 1:02d}"


def _held_files(feeder: Feeder | None) -> list[str]:
    taps = range(len(feeder.taps_pu) if feeder and feeder.tap_cost else 0)
    return [f"{held_name(tap)}/{name}" for tap in taps for name in TABLE_FILES]


def _require_inner_folders(
    folder: Path, kind: str, feeder: Feeder | None, started: bool, holds: bool
) -> None:
    """One that is there before the manifest is the user's. Readers take any ``horizons`` for a day's."""
    inner = (
        *_INNER.get(kind, ()),
        *["schedule"] * bool(kind == "day" and feeder and (feeder.stores or holds)),
    )
    for name in {*inner, "horizons"}:
        if os.path.lexists(folder / name) and not (started and name in inner and (folder / name).is_dir()):
            raise not_ours(folder, name)
    if kind == "compare":
        require_free(folder / "relaxed", ["problem.json", "table.csv"])


def _scip_version() -> str:
    scip = import_module("pyscipopt").Model()  # only on writing: reading and checking need no solver
    return f"{scip.getMajorVersion()}.{scip.getMinorVersion()}.{scip.getTechVersion()}"


def _refuse_other(folder: Path, old: dict[str, Any], new: dict[str, Any], resume: bool) -> None:
    def contents(manifest: dict[str, Any]) -> Any:
        return manifest.get("feeder_sha256"), manifest.get("study"), sorted(manifest["input_hashes"].values())

    def rules(manifest: dict[str, Any]) -> Any:
        return manifest["format_version"], manifest["extra"].get(WITHIN_RATING)

    if old.get("kind") != new["kind"]:
        held = f"the results of `{old.get('kind')}`"
    elif contents(old) != contents(new):
        held = "the results of another study"
    elif resume and "version" in new["extra"] and rules(old) != rules(new):
        held = "a run of an earlier release"
    elif resume and old.get("seed") != new["seed"]:
        held = f"a run with seed {old.get('seed')}"
    elif resume and old["extra"] != new["extra"]:
        keys = sorted(
            key for key in old["extra"] | new["extra"] if old["extra"].get(key) != new["extra"].get(key)
        )
        held = f"a run that differs in {', '.join(keys)}"
    else:
        return
    raise InputError(f"already holds {held}", folder, mend="Choose another folder, or delete this one")


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = read_versioned(folder / "manifest.json")
    if not all(isinstance(manifest.get(key), dict) for key in ("study", "input_hashes", "extra")):
        raise InputError("is not a manifest of relaxopf", folder / "manifest.json", mend=RESTORE)
    return manifest


def read_versioned(path: Path) -> dict[str, Any]:
    document = read_json(path)
    if "format_version" not in document:
        raise InputError("was not written by relaxopf", path, mend="Choose another folder")
    if document["format_version"] not in range(1, FORMAT_VERSION + 1):
        cause = f"has format version {document['format_version']}; this release reads up to {FORMAT_VERSION}"
        raise InputError(cause, path, mend="Upgrade relaxopf")
    return document
