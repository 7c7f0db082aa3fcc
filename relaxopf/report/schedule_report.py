"""The report of a schedule: powers, stored energy and its price; and a relaxed schedule beside the exact."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relaxopf.findings.devices import MOST_DRAWN, shown_devices
from relaxopf.findings.schedule import schedule_findings
from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Feeder
from relaxopf.report.document import MONEY_RATE, Block, Chart, Column, Listing, Report, Section
from relaxopf.report.feeder_figures import voltage_limits
from relaxopf.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    LIMIT_LINE,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    new_figure,
    station_labels,
)
from relaxopf.report.table_report import device_listing
from relaxopf.results.files import reading
from relaxopf.results.schedule import EXACT, RESULT, Schedule, read_schedule, schedule_columns
from relaxopf.results.store import read_feeder

_COLOURS = BLUE, GREEN, ORANGE, PURPLE, SKY  # of stores; more of them are drawn as their sum
_EXACT, _CLAIMED, _REAL = {"color": BLUE}, {"color": ORANGE, "linestyle": "--"}, {"color": RED}


@dataclass(frozen=True, eq=False)
class _Stored:
    schedule: Schedule
    columns: dict[str, Any]
    summary: dict[str, Any]

    @property
    def edges_h(self) -> Floats:
        return self.schedule.periods.hours * np.arange(len(self.schedule.periods) + 1)

    def of_stores(self, pattern: str) -> Floats:
        """Stores x periods."""
        names = self.schedule.periods.feeder.store_names
        return np.reshape([self.columns[pattern.format(name)] for name in names], (-1, len(self.edges_h) - 1))


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    feeder = read_feeder(folder)
    own = _read(folder, feeder)
    exact = _read(folder / EXACT, feeder) if own.schedule.relaxed else None
    with reading(folder / RESULT):
        findings, sections = list(schedule_findings(own.summary, exact.summary if exact else None)), []
        if exact and own.schedule.exists:
            sections.append(Section("Beside the exact schedule", _comparison(own, exact)))
        if own.schedule.exists and len(feeder.stores):
            caption = "Each store's power, its energy, and what a further MWh in it would add to the total."
            sections.append(
                Section("Stores", [Chart("stores", caption, _stores_figure(own)), _earnings(own)])
            )
    if own.schedule.exists:
        caption = "The power that is available and used, and the voltages in the AC power flow."
        sections.append(Section("Periods", [Chart("network", caption, _network_figure(own)), _periods(own)]))
    return Report(f"Schedule, method {own.schedule.settings.method}", findings, sections)


def _read(folder: Path, feeder: Feeder) -> _Stored:
    schedule, _, summary = read_schedule(folder, feeder)
    return _Stored(schedule, schedule_columns(schedule), summary)


def _panels(stored: _Stored, labels: list[str]) -> tuple[Figure, list[Axes]]:
    figure = new_figure(0.4 + 1.45 * len(labels))
    panels = list(figure.subplots(len(labels), 1, sharex=True, squeeze=False)[:, 0])
    for axes, label in zip(panels, labels, strict=True):
        axes.set(ylabel=label, xlim=stored.edges_h[[0, -1]])
        axes.grid(axis="y")
    panels[-1].set_xlabel("Time (h)")
    return figure, panels


def _steps(axes: Axes, stored: _Stored, values: Floats, label: str = "", **style: Any) -> None:
    axes.plot(stored.edges_h, np.append(values, values[-1]), drawstyle="steps-post", label=label, **style)


def _keyed(figure: Figure) -> Figure:
    for axes in figure.axes:
        if lines := [line for line in axes.lines if not str(line.get_label()).startswith("_child")]:
            labels = [str(line.get_label()) for line in lines]
            axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _stores_figure(stored: _Stored) -> Figure:
    feeder = stored.schedule.periods.feeder
    figure, (power, energy, price) = _panels(
        stored, ["Injected (MW)", "Stored (MWh)", "Price (currency/MWh)"]
    )
    mw, prices = stored.of_stores("injected_{}_mw"), stored.of_stores("price_{}_per_mwh")
    mwh = np.column_stack([feeder.stores.initial_mwh, stored.of_stores("energy_{}_mwh")])
    labels, sizes = station_labels(feeder.store_names), feeder.stores.energy_mwh
    if len(labels) > len(_COLOURS):
        mw, mwh, sizes = (values.sum(axis=0, keepdims=True) for values in (mw, mwh, sizes))
        labels, prices = ["all stores"], np.median(prices, axis=0, keepdims=True)
    for at, (label, colour) in enumerate(zip(labels, cycle(_COLOURS), strict=False)):
        _steps(power, stored, mw[at], label, color=colour)
        energy.plot(stored.edges_h, mwh[at], color=colour)
        energy.axhline(sizes[at], color=colour, linestyle=":", linewidth=0.9, label="size" * (not at))
        _steps(price, stored, prices[at], "stored energy" * (not at), color=colour)
    _steps(price, stored, stored.columns["active_per_mwh"], "active power", color=INK, linestyle="--")
    return _keyed(figure)


def _network_figure(stored: _Stored) -> Figure:
    periods, columns, real = stored.schedule.periods, stored.columns, "real_" * stored.schedule.relaxed
    feeder, control = periods.feeder, stored.schedule.control
    devices = shown_devices(feeder, feeder.controls.device_settings(control))[:MOST_DRAWN]
    titles = [
        f"{label}\n({each.kind})"
        for label, each in zip(station_labels([each.name for each in devices]), devices, strict=True)
    ]
    figure, (power, voltage, *of_devices) = _panels(stored, ["Power (MW)", "Voltage (pu)", *titles])
    for axes, each in zip(of_devices, devices, strict=True):
        _steps(axes, stored, each.values, color=PURPLE)
        axes.locator_params(axis="y", integer=each.kind == "position")
    sources = np.array(["" if terms.firm else terms.source for terms in feeder.station_terms])
    for source, colour in (("wind", BLUE), ("solar", ORANGE)):
        if len(at := np.flatnonzero(sources == source)):
            _steps(
                power,
                stored,
                periods.wind_mw[:, at].sum(axis=1),
                f"{source}, available",
                color=colour,
                ls=":",
            )
            _steps(power, stored, control[:, at].sum(axis=1), f"{source}, injected", color=colour)
    _steps(power, stored, np.array([each.load_p_mw.sum() for each in periods.problems]), "load", color=GREY)
    _steps(voltage, stored, columns[f"{real}v_max_pu"], "highest", color=RED)
    _steps(voltage, stored, columns["slack_voltage_pu"], "substation", color=INK)
    _steps(voltage, stored, columns[f"{real}v_min_pu"], "lowest", color=SKY)
    _voltage_limits(voltage, feeder)
    return _keyed(figure)


def _voltage_limits(axes: Axes, feeder: Feeder) -> None:
    floor, ceiling = voltage_limits(feeder)
    axes.axhline(np.nanmax(ceiling), **LIMIT_LINE, label="limit")
    axes.axhline(np.nanmin(floor), **LIMIT_LINE)


def _earnings(stored: _Stored) -> Listing:
    stores = stored.summary["stores"]
    columns = [
        Column("Store", list(stores)),
        Column("Charged", [each["charged_mwh"] for each in stores.values()], ",.3f", "MWh"),
        Column("Discharged", [each["discharged_mwh"] for each in stores.values()], ",.3f", "MWh"),
        Column("Earned", [each["earned"] for each in stores.values()], ",.2f", "currency"),
    ]
    caption = "What each store earns at the price of active power: what it injects, less what it draws."
    return Listing("earnings", caption, columns, RESULT)


def _periods(stored: _Stored) -> Listing:
    feeder, columns = stored.schedule.periods.feeder, stored.columns
    curtailed = (stored.schedule.periods.wind_mw - stored.schedule.control[:, : len(feeder.rated_mw)]).T
    listed = [
        Column("Period", columns["period"], ".0f"),
        Column("Price", columns["active_per_mwh"], ",.2f", "currency/MWh"),
        Column("Curtailed", curtailed[~feeder.controls.firm].sum(axis=0), ",.3f", "MW"),
        Column("Stores inject", stored.of_stores("injected_{}_mw").sum(axis=0), ",.3f", "MW"),
        Column("Stores hold", stored.of_stores("energy_{}_mwh").sum(axis=0), ",.3f", "MWh"),
        *device_listing(feeder, feeder.controls.device_settings(stored.schedule.control)),
        Column("Slack voltage", columns["slack_voltage_pu"], ".4f", "pu"),
        Column("Loss", columns["loss_mw"], ",.4f", "MW"),
        Column("Objective", columns["objective"], ",.2f", MONEY_RATE),
    ]
    return Listing("periods", "Each period.", listed, "schedule.csv", folded=len(columns["period"]) > 24)


def _comparison(relaxed: _Stored, exact: _Stored) -> list[Block]:
    feeder, columns = relaxed.schedule.periods.feeder, relaxed.columns
    with_stores = ["Stores (MW)"] * bool(len(feeder.stores))
    figure, (voltage, loss, *stores) = _panels(relaxed, ["Highest voltage (pu)", "Loss (MW)", *with_stores])
    _steps(voltage, exact, exact.columns["v_max_pu"], "exact", **_EXACT)
    _steps(voltage, relaxed, columns["real_v_max_pu"], "relaxed, in reality", **_REAL)
    _voltage_limits(voltage, feeder)
    _steps(loss, exact, exact.columns["loss_mw"], "exact", **_EXACT)
    _steps(loss, relaxed, columns["real_loss_mw"], "relaxed, in reality", **_REAL)
    _steps(loss, relaxed, columns["loss_mw"], "relaxed, as claimed", **_CLAIMED)
    charge, discharge = relaxed.of_stores("charge_{}_mw"), relaxed.of_stores("discharge_{}_mw")
    for axes in stores:
        _steps(axes, exact, exact.of_stores("injected_{}_mw").sum(axis=0), "exact", **_EXACT)
        _steps(axes, relaxed, discharge.sum(axis=0), "relaxed: discharge", **_CLAIMED)
        _steps(axes, relaxed, -charge.sum(axis=0), "relaxed: charge", color=PURPLE, linestyle="--")
    listed = [
        Column("Period", columns["period"], ".0f"),
        Column("Exact", exact.columns["objective"], ",.2f", MONEY_RATE, group="Objective"),
        Column("Relaxed", columns["objective"], ",.2f", MONEY_RATE, group="Objective"),
        Column("Invented loss", columns["loss_mw"] - columns["real_loss_mw"], ",.4f", "MW"),
        Column("Charged and discharged at once", np.minimum(charge, discharge).sum(axis=0), ",.3f", "MW"),
        Column("Broken limit", columns["violation"], prose=True),
    ]
    caption = "The relaxed schedule as its model sees it and in the AC power flow, beside the exact one."
    return [
        Chart("relaxed", caption, _keyed(figure)),
        Listing("relaxed", "What the relaxed schedule gets wrong in each period.", listed, "schedule.csv"),
    ]
