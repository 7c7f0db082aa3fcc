"""The feeder drawn with its voltages, and the voltage profile along it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relaxopf.findings.devices import device_bus
from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.problem import Feeder
from relaxopf.report.layout import Layout, lay_out
from relaxopf.report.style import (
    BLUE,
    GREY,
    INK,
    LIMIT_LINE,
    ORANGE,
    PALE,
    RED,
    WIDTH_IN,
    drawable,
    key,
    legend,
    new_figure,
    span,
    station_labels,
)

NOISE_PU = 1e-5  # the relaxation's own accuracy: a smaller excess is not marked

_NAMED_STATIONS = 10
_NAME: dict[str, Any] = {"size": 7.5, "bbox": {"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.6}}


@dataclass(frozen=True, eq=False)
class Profile:
    label: str
    voltage_pu: Floats  # a value a bus
    colour: str
    marker: str = "o"
    dashes: str = "-"
    feeder: Feeder | None = None  # with the same buses and other branches


@dataclass(frozen=True, eq=False)
class Switches:
    ends: Ints  # switches x 2
    absent: Bools  # from the feeder that is drawn
    is_open: Bools


def voltage_limits(feeder: Feeder) -> tuple[Floats, Floats]:
    """Each bus's lower and upper limit; NaN at the slack and the regulators' outputs, which have none."""
    buses, limited = feeder.network.buses, np.isin(np.arange(feeder.network.size), feeder.supplied_buses)
    return np.where(limited, buses.v_min_pu, np.nan), np.where(limited, buses.v_max_pu, np.nan)


def feeder_figure(
    feeder: Feeder, voltage_pu: Floats, switches: Switches | None = None, range_pu: Floats | None = None
) -> Figure:
    """The colours span ``range_pu``, by default the voltages."""
    layout, (low, high) = lay_out(feeder), voltage_limits(feeder)
    x, y = layout.column, layout.lane
    columns, lanes = x.max() + 2, y.max() + 2
    column_pt = 72 * 0.85 * WIDTH_IN / columns
    crowded = len(feeder.station_names) > _NAMED_STATIONS  # no room is needed for names, but for many marks
    height = float(np.clip((0.22 if crowded else 0.38) * lanes, 1.3, 7.0))
    room_pt = min(column_pt, 72 * height / lanes)  # between neighbouring buses
    size = float(np.clip((0.45 if crowded else 0.6) * room_pt, 2.2, 8))
    figure = new_figure(height + 0.5)
    axes = figure.subplots()
    axes.set(xlim=(-1 - 0.01 * columns, 1.01 * columns - 1), ylim=(1.01 * lanes - 1.2, -1 - 0.03 * lanes))
    axes.set_axis_off()

    child = np.flatnonzero(layout.parent >= 0)
    parent = layout.parent[child]
    axes.plot(
        _path(x[parent], x[parent], x[child]), _path(y[parent], y[child], y[child]), c=GREY, lw=size / 8
    )
    entries = _draw_bows(axes, layout, layout.loops, "closes a loop", color=GREY, lw=0.7, ls="--")
    entries |= _draw_switches(axes, layout, switches) if switches else {}
    shades = colormaps["viridis"].with_extremes(bad=PALE)
    least, most = span(voltage_pu if range_pu is None else range_pu, 0.01)
    dots = axes.scatter(
        x, y, size**2, voltage_pu, cmap=shades, vmin=least, vmax=most, zorder=3, plotnonfinite=True, lw=0
    )
    if np.isfinite(voltage_pu).any():
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10])
        figure.colorbar(dots, label="Voltage (pu)", ticks=ticks, shrink=min(0.9, 2.5 / height), pad=0.01)

    def mark(label: str, buses: Bools | Ints | list[int], marker: str, colour: str, across_pt: float) -> None:
        look: dict[str, Any] = {"marker": marker, "mec": colour, "mfc": "none", "ls": "none"}
        if len(x[buses]):
            axes.plot(x[buses], y[buses], ms=across_pt, mew=min(1.1, across_pt / 7), zorder=4, **look)
            entries[label] = key(ms=7, **look)

    mark("substation", [feeder.slack], "s", INK, size + 5)
    station = "station" if feeder.controls.firm.any() else "wind station"
    mark(station, list(feeder.station_buses), "D", INK, 1.4 * size if crowded else size + 4)
    for kind, devices, marker in (
        ("capacitor", feeder.capacitors, "^"),
        ("regulator", feeder.regulators, "h"),
    ):
        mark(kind, [device_bus(feeder, device) for device in devices], marker, ORANGE, size + 7)
    mark(
        "outside its limits",
        (voltage_pu > high + NOISE_PU) | (voltage_pu < low - NOISE_PU),
        "o",
        RED,
        1.4 * size,
    )
    for bus, label in _stations_by_bus(feeder).items():
        next_bus = x[(y == y[bus]) & (x > x[bus])].min(initial=columns)
        if bus not in parent and (next_bus - x[bus]) * column_pt > 5 * len(label) + 2 * size + 6:
            _write(axes, label, (x[bus], y[bus]), (0.7 * size + 6, 0), ha="left", va="center", **_NAME)
        else:
            side = "right" if x[bus] > 0.85 * columns else "left" if x[bus] < 0.1 * columns else "center"
            _write(axes, label, (x[bus], y[bus]), (0, size / 2 + 5), ha=side, va="bottom", **_NAME)
    ids = feeder.network.buses.id[feeder.real_buses]
    if 4.2 * max(map(len, ids)) + 2 < column_pt and 72 * height / lanes > 16 and drawable("".join(ids)):
        for bus, label in zip(feeder.real_buses, ids, strict=True):
            drop = size / 2 + (5.5 if bus in (feeder.slack, *feeder.station_buses) else 2.5)
            _write(axes, label, (x[bus], y[bus]), (2, -drop), ha="left", va="top", size=5.5, color="#555555")
    legend(figure, entries)
    return figure


def profile_figure(
    feeder: Feeder, profiles: list[Profile], extremes_pu: tuple[Floats, Floats] | None = None
) -> Figure:
    """Each branch is a line between its ends' voltages. ``extremes_pu`` is drawn behind, as a bar a bus."""
    layout, figure = lay_out(feeder), new_figure(3.3)
    axes, x = figure.subplots(), layout.distance_pu
    size = float(np.clip(22 / np.sqrt(len(x)), 1, 3.5))
    entries = {}
    for profile in profiles:
        voltage, own = profile.voltage_pu, layout if profile.feeder is None else lay_out(profile.feeder)
        child, along = np.flatnonzero(own.parent >= 0), own.distance_pu
        start, end = np.r_[own.parent[child], own.loops[:, 0]], np.r_[child, own.loops[:, 1]]
        if np.isfinite(voltage).any():
            fill = profile.colour if profile.dashes == "-" else "white"
            line: dict[str, Any] = {"color": profile.colour, "linestyle": profile.dashes}
            dots: dict[str, Any] = {"marker": profile.marker, "mfc": fill, "mec": profile.colour, "mew": 0.7}
            axes.plot(
                _path(along[start], along[end]), _path(voltage[start], voltage[end]), lw=size / 3, **line
            )
            axes.plot(along, voltage, ls="none", ms=size, **dots)
            entries[profile.label] = key(**line, **dots)
    if extremes_pu is not None:
        axes.plot(_path(x, x), _path(*extremes_pu), color=PALE, lw=size, zorder=1, solid_capstyle="butt")
        entries["range over all rows"] = key(color=PALE, lw=4)
    entries |= _draw_limits(axes, x, *voltage_limits(feeder))

    top = np.fmax.reduce([profile.voltage_pu for profile in profiles if profile.feeder is None])
    for bus, label in _stations_by_bus(feeder).items():
        if np.isfinite(top[bus]):
            side = "right" if x[bus] > 0.2 * x.max() else "left"
            _write(axes, label, (x[bus], top[bus]), (0, 5), ha=side, va="bottom", **_NAME)
    axes.set_xlabel(f"Impedance from the substation (pu on {feeder.network.base_mva:g} MVA)")
    axes.set_ylabel("Voltage (pu)")
    axes.margins(x=0.02, y=0.1)
    axes.grid(axis="y")
    legend(figure, entries, 2 if sum(map(len, entries)) > 80 else 4)
    return figure


def stations_figure(feeder: Feeder, wind_mw: Floats, injection_mw: Floats) -> Figure:
    """A bar for each station, the nearest to the substation first."""
    order = np.argsort(lay_out(feeder).distance_pu[list(feeder.station_buses)], kind="stable")
    figure, x = new_figure(2.6), np.arange(len(order))
    axes = figure.subplots()
    entries = {
        "available": axes.bar(x, wind_mw[order], color=PALE, lw=0),
        "injected": axes.bar(x, injection_mw[order], color=BLUE, lw=0),
    }
    labels, named = np.array(station_labels(feeder.station_names))[order], slice(None, None, -(-len(x) // 60))
    axes.set_xticks(x[named], labels[named], rotation=90, size=6)
    axes.set(
        xlabel="Stations, by their impedance from the substation", ylabel="Power (MW)", xlim=(-1, len(x))
    )
    axes.grid(axis="y")
    legend(figure, entries)
    return figure


def _draw_limits(axes: Axes, x: Floats, low: Floats, high: Floats) -> dict[str, Any]:
    """A limit is left out of view if it would squeeze the curves flat."""
    least, most = axes.dataLim.intervaly
    distances = least - np.nanmax(low), np.nanmin(high) - most
    near = max(1.5 * (most - least), 0.01)
    limits = [limit for limit, distance in zip((low, high), distances, strict=True) if distance <= near]
    if all(np.nanmin(limit) == np.nanmax(limit) for limit in (low, high)):
        for limit in limits:
            axes.axhline(np.nanmax(limit), **LIMIT_LINE)
        label = f"limits, {np.nanmax(low):g} and {np.nanmax(high):g} pu"
        return {label if limits else f"{label} (out of view)": key(**LIMIT_LINE)}
    if not limits:
        return {}
    dashes = axes.plot(np.tile(x, len(limits)), np.concatenate(limits), "_", color=INK, mew=0.8)
    return {"each bus's limit": dashes[0]}


def _draw_switches(axes: Axes, layout: Layout, switches: Switches) -> dict[str, Any]:
    """A switch that the drawn feeder lacks is a bow, and one of its own that is open has a cross."""
    ends, absent, is_open = switches.ends, switches.absent, switches.is_open
    entries = _draw_bows(axes, layout, ends[absent & is_open], "open", color=RED, lw=0.6, ls=":")
    entries |= _draw_bows(axes, layout, ends[absent & ~is_open], "newly closed", color=BLUE, lw=1.0)
    if len(cut := ends[is_open & ~absent]):
        upper, lower = np.where((layout.parent[cut[:, 0]] == cut[:, 1])[:, None], cut[:, ::-1], cut).T
        x, y, in_tree = layout.column, layout.lane, layout.parent[lower] == upper
        middle = np.where(x[upper] == x[lower], y[lower] - 0.5, y[lower])
        middle = np.where(in_tree, middle, (y[upper] + y[lower]) / 2 - 0.5)
        look: dict[str, Any] = {"marker": "x", "color": RED, "ls": "none", "ms": 5, "mew": 1.3}
        entries["newly open"] = axes.plot((x[upper] + x[lower]) / 2, middle, zorder=4, **look)[0]
    return entries


def _draw_bows(axes: Axes, layout: Layout, ends: Ints, label: str, **look: Any) -> dict[str, Any]:
    """Bowed, so that one between two buses of a lane does not hide behind it."""
    if not len(ends):
        return {}
    x, y, along = layout.column[ends].T, layout.lane[ends].T, np.linspace(0, 1, 17)
    xs = [x[0] + t * (x[1] - x[0]) + 1.6 * t * (1 - t) * (x[0] == x[1]) for t in along]
    ys = [y[0] + t * (y[1] - y[0]) - 2.0 * t * (1 - t) for t in along]
    return {label: axes.plot(_path(*xs), _path(*ys), **look)[0]}


def _path(*corners: Any) -> Floats:
    """One coordinate of many short lines, as one line with gaps, which is far quicker to draw."""
    return np.column_stack([*corners, np.full(len(corners[0]), np.nan)]).ravel()


def _stations_by_bus(feeder: Feeder) -> dict[int, str]:
    """Many stations get no labels, which would hide the feeder."""
    labels = defaultdict(list)
    devices = feeder.controls.devices
    placed = [(feeder.station_buses, feeder.station_names)]
    placed.append((tuple(device_bus(feeder, each) for each in devices), tuple(each.name for each in devices)))
    for buses, names in placed:
        for bus, label in (
            zip(buses, station_labels(names), strict=True) if len(names) <= _NAMED_STATIONS else ()
        ):
            labels[bus].append(label)
    return {bus: ", ".join(names) for bus, names in labels.items()}


def _write(
    axes: Axes, text: str, at: tuple[float, float], offset_pt: tuple[float, float], **look: Any
) -> None:
    axes.annotate(text, at, offset_pt, textcoords="offset points", zorder=5, **look).set_in_layout(False)
