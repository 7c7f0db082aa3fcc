"""The stations' part of a row on the terminal: one by one while they are few, and otherwise by group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from relaxopf.cli.terminal import fixed, say, show_table

if TYPE_CHECKING:
    from relaxopf.results.table import Table

_MOST_IN_A_TABLE = 4
_UNSEEN = 5e-5  # of a factor: less does not show in four decimals


def station_columns(table: Table, count: int) -> tuple[dict[str, Any], str]:
    """The columns of the first ``count`` rows, and the sentence that explains them."""
    feeder, rows = table.problem.feeder, table.rows
    controls, names, control = feeder.controls, feeder.station_names, table.control[:count]
    wind, beta = rows.wind_mw[:count], rows.beta[:count]
    if len(names) > _MOST_IN_A_TABLE:
        from relaxopf.findings import stations

        parts = stations.parts(feeder, _MOST_IN_A_TABLE)
        parts = parts if len(parts) > 1 else {"in all": list(range(len(names)))}
        columns = {f"wind\n{name}": fixed(wind[:, group].sum(axis=1), 2) for name, group in parts.items()}
        columns |= {
            f"injects\n{name}": fixed(control[:, group].sum(axis=1), 2) for name, group in parts.items()
        }
        if len(controls.q_station):
            columns["injects\nMvar"] = fixed(control[:, len(names) :].sum(axis=1), 2)
        return columns, f"Powers are in MW, summed over stations; table.csv has each of the {len(names):,}."
    measured = [i for i in range(len(names)) if not controls.firm[i]]
    columns = {f"wind\n{names[i]}": fixed(wind[:, i], 2) for i in measured}
    columns |= {f"beta\n{names[i]}": fixed(beta[:, i], 3) for i in measured}
    for axis, station in enumerate(controls.station):
        if axis >= len(names) or controls.firm[station]:
            columns[f"{'MW' if axis < len(names) else 'Mvar'}\n{names[station]}"] = fixed(control[:, axis], 2)
    return columns, "Wind is in MW, and a station injects beta times its wind." if measured else ""


def device_columns(table: Table, count: int) -> dict[str, Any]:
    """Those of the first ``count`` rows, and of the first few devices."""
    from relaxopf.findings.devices import MOST_DRAWN, shown_devices

    shown = shown_devices(table.problem.feeder, table.rows.device_settings[:count])[:MOST_DRAWN]
    return {f"{each.kind}\n{each.name}": fixed(each.values, each.decimals) for each in shown}


def show_devices(table: Table) -> None:
    """The first row's settings, a line a device."""
    from relaxopf.results.devices import device_maps

    if names := [device.name for device in table.problem.feeder.controls.devices]:
        position, ratio = device_maps(table.problem.feeder, table.rows.device_settings[0])
        kinds = {kind: each for kind, each in (("position", position), ("ratio", ratio)) if each}
        columns = {
            kind: [f"{each[name]:g}" if name in each else "-" for name in names]
            for kind, each in kinds.items()
        }
        show_table({"device": names, **columns}, left=["device"])


def show_stations(table: Table) -> None:
    """The first row's control: a line a station, or of many stations a line a group."""
    import numpy as np

    from relaxopf.findings.stations import MOST_IN_A_LIST, parts, reactive_mvar

    feeder, rows = table.problem.feeder, table.rows
    if not feeder.station_names:
        return
    named, firm = parts(feeder, MOST_IN_A_LIST), feeder.controls.firm
    each, beta = feeder.controls.stations <= MOST_IN_A_LIST, np.where(firm, np.nan, rows.beta[0])
    columns: dict[str, Any] = {
        "station" if each else "group": list(named),
        "wind MW": fixed([np.nan if firm[i].all() else rows.wind_mw[0, i].sum() for i in named.values()], 4),
        **({"beta": fixed(beta, 4)} if each else {}),
        "injects MW": fixed([table.control[0, group].sum() for group in named.values()], 4),
    }
    if len(feeder.controls.q_station):
        q_mvar = (reactive_mvar(feeder, rows.q_mvar, group) for group in named.values())
        columns["injects Mvar"] = fixed([0.0 if q is None else q[0] for q in q_mvar], 4)
    if not each:
        columns["stations"] = [len(group) for group in named.values()]
        columns["curtailed"] = [(beta[group] < 1 - _UNSEEN).sum() for group in named.values()]
        columns["stopped"] = [(beta[group] < _UNSEEN).sum() for group in named.values()]
    show_table(columns, left=["station", "group"])
    if not each:
        say(f"--json and table.csv have each of the {feeder.controls.stations:,} stations.")
        print()
