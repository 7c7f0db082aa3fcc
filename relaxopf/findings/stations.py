"""Stations as results show them: one by one while they are few, otherwise by group, or all as one."""

from __future__ import annotations

from relaxopf.findings.words import listed
from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Feeder
from relaxopf.results.table import Table

MOST_SHOWN = 6
MOST_IN_A_LIST = 20


def parts(feeder: Feeder, most: int = MOST_SHOWN) -> dict[str, list[int]]:
    """At most ``most`` names, each with the stations that it stands for."""
    names = feeder.station_names
    if len(names) <= most:
        return {name: [station] for station, name in enumerate(names)}
    return feeder.groups if len(feeder.groups) <= most else {"all stations": list(range(len(names)))}


def measured(feeder: Feeder, named: dict[str, list[int]]) -> dict[str, list[int]]:
    """Without the firm units."""
    windy = {name: [i for i in members if not feeder.controls.firm[i]] for name, members in named.items()}
    return {name: members for name, members in windy.items() if members}


def row_in_words(table: Table, row: int) -> str:
    """Such as "row 3 (wind 4 and 2.5 MW)"."""
    feeder = table.problem.feeder
    totals = [table.rows.wind_mw[row, members].sum() for members in measured(feeder, parts(feeder)).values()]
    summed = "" if feeder.controls.stations <= MOST_SHOWN else " by group" if len(totals) > 1 else " in all"
    wind = f" (wind {listed([f'{total:.4g}' for total in totals])} MW{summed})" if totals else ""
    return f"row {row + 1}{wind}"


def megawatts(powers: list[float]) -> str:
    """A list of powers, or the sum of a long one."""
    if len(powers) > MOST_IN_A_LIST:
        return f"{sum(powers):.6g} MW in all"
    return ", ".join(f"{round(value, 4):g}" for value in powers) + " MW"


def reactive_mvar(feeder: Feeder, q_mvar: Floats, stations: list[int]) -> Floats | None:
    """The sum of these stations' reactive power in each row; None if they have none."""
    axes = [axis for axis, station in enumerate(feeder.controls.q_station) if station in stations]
    return q_mvar[:, axes].sum(axis=1) if axes else None
