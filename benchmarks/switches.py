"""Reconfiguration on one core, beside SCIP on the big-M cone model: ``python -m benchmarks.switches FOLDER``.

The folder has study files, and an ``expected.csv`` with the columns study and objective, at full wind.
"""

from __future__ import annotations

import argparse
import csv
import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from pyscipopt import Model, quicksum

import relaxopf
from benchmarks.__main__ import _print_table
from benchmarks.schedules import _command
from relaxopf.model.switching import Switching


def big_m(switching: Switching, limit_s: float) -> tuple[float, float, float]:
    """The least loss in kW, its bound and the seconds, for lines and loads alone.

    It is the model of Taylor and Hover (2012), with one parent a bus (Jabr, Singh and Pal, 2012). The flows'
    M is 1.2 times the whole load, and the search ends at relaxopf's gap of 0.01 kW.
    """
    began, scip, feeder, arcs = time.perf_counter(), Model(), switching.feeder, switching.arcs
    buses, demand = feeder.network.buses, switching.problem.demand_pu
    most_p, most_q = 1.2 * np.abs(demand.real).sum(), 1.2 * np.abs(demand.imag).sum()
    low, high = buses.v_min_pu**2, buses.v_max_pu**2
    low[feeder.slack] = high[feeder.slack] = feeder.taps_pu[0] ** 2
    v, spread = [scip.addVar(lb=lo, ub=hi) for lo, hi in zip(low, high, strict=True)], high.max() - low.min()
    active, reactive, parents = ([list[Any]() for _ in v] for _ in range(3))
    losses = []
    for edge in range(len(arcs.z) // 2):
        start, end, r, x = arcs.tail[edge], arcs.head[edge], arcs.z[edge].real, arcs.z[edge].imag
        p, q, ell = scip.addVar(lb=-most_p, ub=most_p), scip.addVar(lb=-most_q, ub=most_q), scip.addVar()
        forth, back = scip.addVar(vtype="B"), scip.addVar(vtype="B")
        closed = forth + back
        scip.addCons(closed == 1 if arcs.fixed[edge] else closed <= 1)
        drop = v[start] - v[end] - 2 * (r * p + x * q) + (r * r + x * x) * ell
        for value, most in ((p, most_p * closed), (q, most_q * closed), (drop, spread * (1 - closed))):
            scip.addCons(value <= most)
            scip.addCons(-value <= most)
        scip.addCons(ell <= (most_p**2 + most_q**2) / low.min() * closed)
        scip.addCons(p * p + q * q <= ell * v[start])
        for terms, at_start, at_end in (
            (active, -p, p - r * ell),
            (reactive, -q, q - x * ell),
            (parents, back, forth),
        ):
            terms[start].append(at_start)
            terms[end].append(at_end)
        losses.append(1000 * feeder.network.base_mva * r * ell)
    for bus in range(len(v)):
        scip.addCons(quicksum(parents[bus]) == int(bus != feeder.slack))
        if bus != feeder.slack:
            scip.addCons(quicksum(active[bus]) == demand[bus].real)
            scip.addCons(quicksum(reactive[bus]) == demand[bus].imag)
    scip.setObjective(quicksum(losses))
    scip.hideOutput()
    scip.setParams({"limits/time": limit_s, "limits/absgap": 0.01})
    scip.optimize()
    return scip.getPrimalbound(), scip.getDualbound(), time.perf_counter() - began


def _line(path: Path, reference: str, limit_s: float, scip_limit_s: float) -> dict[str, str]:
    study, began = relaxopf.load_study(path), time.perf_counter()
    wind = "100%" if study.problem.feeder.station_names else "forecast"
    relaxopf.reconfigure(study, wind, time_limit_s=limit_s)
    search_s = time.perf_counter() - began
    with TemporaryDirectory() as out:
        options = "--wind", wind, "--time-limit", limit_s, "--workers", 1, "--no-report", "--out", out
        found, seconds, _ = _command("reconfigure", path, *options)
        verified, verify_s, _ = _command("verify", out)
    line = {
        "study": f"`{path.stem}`",
        "status": found["status"] if verified["checked"] else "not verified",
        "objective": f"{found['objective']:,.3f}",
        "reference": reference,
        "command, s": f"{seconds:.1f}",
        "`verify`, s": f"{verify_s:.1f}",
        "search, s": f"{search_s:.2f}",
        "SCIP, s": "",
        "ratio": "",
    }
    if path.stem.endswith("_loss") and study.switching and scip_limit_s:
        loss, bound, scip_s = big_m(study.switching, scip_limit_s)
        best = f"{loss:,.1f}" if loss < 1e19 else "none"
        left = f"; found {best}, bound {bound:,.1f}" * (loss - bound > 0.011)
        assert left or abs(loss + found["objective"]) < 0.1, "the two models disagree"
        line |= {"SCIP, s": f"{scip_s:.1f}{left}", "ratio": f"{'over ' * bool(left)}{scip_s / search_s:.0f}"}
    return line


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.switches", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--only", default="^case", help="a pattern for the studies' names")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each search")
    parser.add_argument("--scip-limit", type=float, default=60, help="seconds for SCIP; 0 leaves it out")
    options = parser.parse_args()
    with (options.folder / "expected.csv").open() as file:
        lines = [line for line in csv.DictReader(file) if re.search(options.only, line["study"])]
    limits = options.time_limit, options.scip_limit
    _print_table(
        _line(options.folder / f"{line['study']}.toml", line["objective"], *limits) for line in lines
    )


if __name__ == "__main__":
    main()
