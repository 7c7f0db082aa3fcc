"""One row with many stations: a feasible control beside Ipopt and pandapower's ``runopp``, and its proof."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.bonmin import Bonmin
from relaxopf import load_study, solve
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.taps import local_optima
from relaxopf.model.arrays import Floats
from relaxopf.model.operation import operate
from relaxopf.model.problem import Problem


def many(studies: Sequence[str]) -> Iterator[dict[str, str]]:
    """At full wind, with models built beforehand. The peers are told the best tap; we have to find it."""
    for name in studies:
        study = load_study(name)
        problem, feeder = study.problem, study.problem.feeder
        wind = feeder.rated_mw[None]
        solve(study, 0 * wind, method="auto")
        ours_s, best = _timed(local_optima, at_wind(problem, wind), feeder.controls.start(wind))
        proof_s, result = _timed(solve, study, wind, method="auto")
        row, fixed = (
            result.rows.iloc[0],
            replace(problem, fixed_tap=int(best.control[0, feeder.controls.tap])),
        )
        line = {"study": study.name, "stations": str(wind.size), "control, s": f"{ours_s:.3f}"}
        for peer, run in (("Ipopt", Bonmin(feeder, "ipopt").solve), ("runopp", _runopp(fixed))):
            seconds, answer = _timed(run, fixed, wind)
            behind = (best.objective - operate(problem, answer).objective) / problem.gap_scale(best.objective)
            line[f"{peer}, s"] = f"{seconds:.2f}"
            line[f"{peer} behind by"] = f"{behind[0]:.0e}" if np.isfinite(behind[0]) else "no answer"
        yield line | {"with its proof, s": f"{proof_s:.2f}", "gap": f"{row.gap:.1e}, {row.proof}"}


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = perf_counter()
    result = function(*arguments, **options)
    return perf_counter() - began, result


def _runopp(problem: Problem) -> Callable[[Problem, Floats], Floats]:
    """For a feeder of plain lines and unity power factor. The objective's loss is injection plus supply less
    the load, so with equal weights the same optimum prices the supply twice and the wind not at all."""
    import pandapower as pp

    feeder, network = problem.feeder, problem.feeder.network
    buses, lines, voltage = network.buses, network.branches, feeder.taps_pu[[problem.tap_range[0]]]
    net, ohms = pp.create_empty_network(sn_mva=network.base_mva), 100 / network.base_mva
    pp.create_buses(net, network.size, 10, min_vm_pu=buses.v_min_pu, max_vm_pu=buses.v_max_pu)
    pp.create_lines_from_parameters(
        net, lines.from_bus, lines.to_bus, 1, lines.r_pu * ohms, lines.x_pu * ohms, 0, 1e3
    )
    pp.create_loads(net, np.arange(network.size), problem.load_p_mw, problem.load_q_mvar)
    limits = {"min_p_mw": 0.0, "max_p_mw": feeder.rated_mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgens(net, list(feeder.station_buses), 0.0, controllable=True, **limits)
    grid = pp.create_ext_grid(net, feeder.slack, voltage[0])
    pp.create_poly_cost(
        net, grid, "ext_grid", 2 * problem.active_per_mwh, cq1_eur_per_mvar=problem.reactive_per_mvarh
    )

    def run(*_: object) -> Floats:
        for start in ("flat", "pf"):
            with suppress(pp.OPFNotConverged):
                pp.runopp(net, init=start, numba=False)
                return feeder.controls.compose(net.res_sgen.p_mw.to_numpy()[None], voltage, np.zeros((1, 0)))
        return np.full((1, feeder.controls.axes), np.nan)

    return run
