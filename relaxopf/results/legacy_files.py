"""Files that look like ours, in a folder without a ledger. They may have been edited since.

A file is recognised by how it opens, and only beside or below a manifest of relaxopf.
"""

from __future__ import annotations

import os
import re
from pathlib import Path

_OPENING_BYTES = 1 << 20
_PAPER_TABLE = rb"case,row,paper_wind_1_mw,our_wind_1_mw,difference_wind_1_mw,"
_OPENINGS = {
    "manifest.json": rb'\{\s*"format_version": \d+,\s*"kind": "\w+",\s*"study": .*"relaxopf": "',
    "feeder.json": rb'\{"network": \{.{,200}"buses": \{',
    "problem.json": rb'\{"format_version": \d+, "feeder_sha256": "[0-9a-f]{64}"',
    "certificate.npz": rb"PK.{28}version\.npy.*problem_sha256\.npy",
    "table.csv": rb'row,"?wind_.*,slack_p_mw,slack_q_mvar,loss_mw,objective,bound,gap,status,proof,limit,',
    "compare.csv": rb'row,"?wind_.*,verdict,misleads,exact_status,relaxed_status,',
    "judged.csv": rb'line,"?wind_.*,verdict,feasible,objective,best_objective,bound,gap,proof,',
    "levels.csv": rb"levels,rows,policy,samples,infeasible_samples,mean_injection_mw,",
    "summary.csv": rb"policy,samples,infeasible_samples,mean_loss_kw,wind_revenue,",
    "samples.csv": rb'horizon,sample,time_s,policy,"?forecast_',
    "violations.csv": rb"horizon,sample,time_s,policy,kind,place,excess,unit",
    "horizons.csv": rb'horizon,time_s,"?forecast_.*,build_s,deadline_s,late',
    "audit.csv": rb"horizon,row,status,objective,bound,cold_status,",
    **{f"table{number}.csv": _PAPER_TABLE for number in range(2, 6)},
    "table6.csv": rb"case,quantity,paper,ours,difference,our_horizons,",
    "journal.jsonl": rb'\n\["[0-9a-f]{64}", \[|"Rows that relaxopf has finished',
    "report.html": rb"\s*<!DOCTYPE html>.{,200}content=\"default-src 'none'; img-src data:",
}
_LINK = re.compile(rb'href="(figures/[\w-]+\.p(?:ng|df)|tables/[\w-]+\.tex)"')
_FIGURE = rb"\x89PNG.{,200}Matplotlib|%PDF.*Matplotlib"
_LISTING = rb"% Needs \\usepackage\[T1\]\{fontenc\} and \\usepackage\{array,booktabs,graphicx\}"
_ALL_LISTINGS = rb"\\documentclass.{,100}\\usepackage\{array,booktabs,graphicx,iftex\}"


def recognised_files(folder: Path) -> list[str]:
    top = Path(os.path.realpath(folder))
    if top.parent.name == "horizons":
        top = top.parent.parent
    elif top.name == "relaxed" and not os.path.lexists(top / "manifest.json"):
        top = top.parent
    if not _opens_with(top / "manifest.json", _OPENINGS["manifest.json"]):
        return []
    names = [name for name, opening in _OPENINGS.items() if _opens_with(folder / name, opening)]
    return names + (_exports(folder) if "report.html" in names else [])


def predates_ledgers(folder: Path) -> bool:
    """Whether the folder is of format version 1. An inner one has no manifest to say so."""
    name = "manifest.json" if os.path.lexists(folder / "manifest.json") else "problem.json"
    return _opens_with(folder / name, rb'\{\s*"format_version": 1,')


def _exports(folder: Path) -> list[str]:
    """The figures and tables that the report links to."""
    linked = [link.decode() for link in _LINK.findall((folder / "report.html").read_bytes())]
    openings = {name: _LISTING if name.endswith(".tex") else _FIGURE for name in linked}
    if linked:
        openings["tables/all.tex"] = _ALL_LISTINGS
    return [name for name, opening in openings.items() if _opens_with(folder / name, opening)]


def _opens_with(path: Path, pattern: bytes) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return re.match(pattern, file.read(_OPENING_BYTES), re.DOTALL) is not None
