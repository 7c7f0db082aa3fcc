"""What the public functions return: pandas frames, and the few facts that belong with them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from relaxopf.findings.comparison import relaxation_findings
from relaxopf.findings.table import table_findings, table_problems, unanswered
from relaxopf.model.network import Network
from relaxopf.model.powerflow import base_flow, compile_grid
from relaxopf.results.display import result_html
from relaxopf.results.lookup import LookupTable
from relaxopf.results.status import Status
from relaxopf.results.table import Table


@dataclass(frozen=True, eq=False)
class PowerFlowResult:
    """Slack power is summed over the slacks. Without convergence every number is NaN."""

    converged: bool
    slack_p_mw: float
    slack_q_mvar: float
    loss_mw: float
    v_min_pu: float
    v_max_pu: float
    buses: pd.DataFrame = field(repr=False)
    branches: pd.DataFrame = field(repr=False)

    def _repr_html_(self) -> str:
        if not self.converged:
            return result_html("The power flow did not converge.", [], None)
        supply = f"The slack supplies {self.slack_p_mw:.6g} MW and {self.slack_q_mvar:.6g} Mvar."
        state = (
            f"The loss is {self.loss_mw:.6g} MW; voltages are {self.v_min_pu:.4f} to {self.v_max_pu:.4f} pu."
        )
        return result_html(supply, [state], self.buses)


@dataclass(frozen=True, eq=False)
class TableResult:
    """Solved rows; ``rows`` has the columns of table.csv. Those of ``solve`` have no levels and no lookup."""

    rows: pd.DataFrame
    stations: tuple[str, ...]
    levels_mw: dict[str, list[float]] | None = field(repr=False)
    lookup: LookupTable | None = field(repr=False)
    problem_sha256: str
    folder: Path | None
    problems: tuple[str, ...]  # rows without an answer, and contradictions; an infeasible row is an answer
    table: Table = field(default=cast(Table, None), repr=False)  # internal

    @property
    def ok(self) -> bool:
        return not self.problems

    def _repr_html_(self) -> str:
        headline, *rest = (finding.text for finding in table_findings(self.table))
        return result_html(headline, [*self.problems, *rest], self.rows.loc[:, :"proof"])


@dataclass(frozen=True, eq=False)
class Comparison:
    """``rows`` has the columns of compare.csv, and ``models`` those of models.csv, if any were asked for."""

    rows: pd.DataFrame
    exact: TableResult = field(repr=False)
    relaxed: TableResult = field(repr=False)
    folder: Path | None
    models: pd.DataFrame | None = field(default=None, repr=False)

    @property
    def summary(self) -> pd.DataFrame | None:
        """The models side by side, a line each."""
        from relaxopf.validation.model_lines import model_summary

        return None if self.models is None else pd.DataFrame(model_summary(dict(self.models)))

    @property
    def problems(self) -> tuple[str, ...]:
        found = [*self.exact.problems, *(f"Relaxed table: {problem}" for problem in self.relaxed.problems)]
        if self.models is not None:
            unknown = self.models[self.models["status"] == Status.UNKNOWN]
            for name, lines in unknown.groupby("model", sort=False):
                why = lines["note"].iloc[0] or "its worker was lost"
                found.append(f"Model {name}: {unanswered(lines['row'].tolist(), why)}")
        return tuple(found)

    @property
    def ok(self) -> bool:
        return not self.problems

    def _repr_html_(self) -> str:
        headline, *rest = (finding.text for finding in relaxation_findings(self.rows["verdict"].to_numpy()))
        shown = self.rows.loc[:, :"relaxed_objective"] if self.models is None else self.summary
        return result_html(headline, [*self.problems, *rest], shown)


def power_flow_result(network: Network) -> PowerFlowResult:
    grid = compile_grid(network)
    flow = base_flow(network, grid)
    base, ids, branches = network.base_mva, network.buses.id, network.branches
    voltage, slack = flow.voltage[:, 0], flow.slack_power.sum() * base
    size = np.abs(voltage)
    columns = {"branch": branches.name, "from_bus": ids[branches.from_bus], "to_bus": ids[branches.to_bus]}
    for end, bus, current in ("from", branches.from_bus, grid.from_end), ("to", branches.to_bus, grid.to_end):
        power = voltage[bus] * (current @ flow.unknowns[:, 0]).conj() * base
        columns |= {f"p_{end}_mw": power.real, f"q_{end}_mvar": power.imag}
    return PowerFlowResult(
        converged=bool(flow.converged[0]),
        slack_p_mw=float(slack.real),
        slack_q_mvar=float(slack.imag),
        loss_mw=float(flow.loss[0] * base),
        v_min_pu=float(size.min()),
        v_max_pu=float(size.max()),
        buses=pd.DataFrame({"bus": ids, "v_pu": size, "angle_deg": np.degrees(np.angle(voltage))}),
        branches=pd.DataFrame(columns),
    )


def table_result(table: Table, folder: Path | None) -> TableResult:
    rows, stations, levels, lookup = table.frame(), table.problem.feeder.station_names, None, None
    if table.levels_mw is not None:
        levels = {name: level.tolist() for name, level in zip(stations, table.levels_mw, strict=True)}
        lookup = LookupTable(table)
    problems = tuple(table_problems(table))
    return TableResult(rows, stations, levels, lookup, table.problem.digest, folder, problems, table)
