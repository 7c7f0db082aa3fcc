"""A day over time, and its policies side by side."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import blended_transform_factory

from relaxopf.findings.devices import MOST_DRAWN
from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Feeder
from relaxopf.report.feeder_figures import voltage_limits
from relaxopf.report.style import (
    BLUE,
    GREY,
    INK,
    LIMIT_LINE,
    ORANGE,
    PALE,
    POLICY_COLOURS,
    RED,
    SKY,
    key,
    legend,
    new_figure,
    plain_numbers,
    station_labels,
)
from relaxopf.report.traces import Trace, Traces, wind_panels
from relaxopf.validation.day.result import DayResult

_OWN_COLOURS = (SKY, "#8C6D31", GREY, "#332288")  # of the user's policies, in turn
_LEAST_CURTAILED = 0.01  # of the wind's energy: the axis is no shorter, so that rounding draws no bar


def policy_colours(policies: Iterable[str]) -> dict[str, str]:
    spare = cycle(_OWN_COLOURS)
    return {policy: POLICY_COLOURS.get(policy) or next(spare) for policy in policies}


def draw_trace(axes: Axes, traces: Traces, trace: Trace, colour: str, **look: Any) -> Any:
    """The mean as a line on the band of the extremes. Returns its key for a legend."""
    if traces.samples_a_step == 1:
        return _steps(axes, traces.edges, trace.mean, color=colour, lw=0.9, **look)
    _draw_band(axes, traces, trace.low, trace.high, color=colour, alpha=0.28, lw=0)
    return axes.plot((traces.edges[1:] + traces.edges[:-1]) / 2, trace.mean, c=colour, lw=0.7, **look)[0]


def _draw_band(axes: Axes, traces: Traces, low: Floats, high: Floats, **look: Any) -> None:
    if traces.samples_a_step == 1:  # both edges of each step, so that a lone one shows
        axes.fill_between(traces.edges.repeat(2)[1:-1], low.repeat(2), high.repeat(2), **look)
    else:
        axes.fill_between((traces.edges[1:] + traces.edges[:-1]) / 2, low, high, **look)


def _draw_infeasible(axes: Axes, traces: Traces, policy: str) -> None:
    share = 100 * (1 - traces.by_policy[policy]["feasible"].mean)
    axes.stairs(np.nan_to_num(share), traces.edges, fill=True, color=RED, lw=0)
    axes.set(ylim=(0, 105), yticks=(0, 50, 100))
    if not np.nansum(share):
        axes.text(0.5, 0.45, "none", transform=axes.transAxes, ha="center", va="center", color=GREY)


def draw_build_times(axes: Axes, traces: Traces, horizons: pd.DataFrame) -> dict[str, Any]:
    start, seconds = horizons["time_s"] / traces.unit_s, np.maximum(horizons["build_s"], 1e-6)
    size = 1.5 if len(horizons) > 60 else 3.5
    dots = axes.plot(
        start, seconds, "o", color=BLUE, ms=size, mew=0, rasterized=len(start) > 1000, clip_on=False
    )
    deadline = horizons["deadline_s"].iloc[0]
    axes.set(yscale="log", ylim=(min(seconds.min(), deadline) / 3, max(seconds.max(), deadline) * 3))
    plain_numbers(axes.yaxis)
    return {
        "a table's build time": dots[0],
        f"deadline, {deadline:g} s": axes.axhline(deadline, **LIMIT_LINE),
    }


def time_axis(axes: Axes, traces: Traces, ticks: int = 8) -> None:
    axes.set(xlabel=f"Time ({traces.unit})", xlim=traces.edges[[0, -1]])
    clock = traces.unit != "days" and traces.edges[-1] - traces.edges[0] > 10
    axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 3, 6, 10] if clock else [1, 2, 5, 10]))


def widen(panels: Any, least: float) -> None:
    """Keep a flat curve flat, rather than magnify its rounding."""
    low, high = _extent(panels)
    if 0 <= high - low < least:
        panels[0].set_ylim((low + high - least) / 2, (low + high + least) / 2)


def inputs_figure(traces: Traces, feeder: Feeder, day: DayResult) -> Figure:
    horizons, horizon_s = day.horizons, day.manifest["study"]["day"]["horizon_s"]
    labels = station_labels(list(wind_panels(feeder)))
    winds = [(label, f"measured {panel}", f"forecast {panel}") for panel, label in enumerate(labels)]
    others = {"Demand\n(MW, Mvar)": ("demand_p_mw", "demand_q_mvar")}
    if horizons[["active_per_mwh", "reactive_per_mvarh"]].nunique().max() > 1:
        others["Price (per\nMWh, Mvarh)"] = ("active_per_mwh", "reactive_per_mvarh")
    figure = new_figure(0.7 + 1.3 * (len(winds) + len(others)))
    panels = figure.subplots(len(winds) + len(others), sharex=True, squeeze=False)[:, 0]
    samples = next(iter(traces.by_policy.values()))
    entries, solar = {}, any(terms.source == "solar" for terms in feeder.station_terms)
    for axes, (label, measured, forecast), at in zip(
        panels, winds, wind_panels(feeder).values(), strict=False
    ):
        source = " and ".join(sorted({feeder.station_terms[station].source for station in at}))
        entries["measured" if solar else "measured wind"] = draw_trace(axes, traces, samples[measured], BLUE)
        entries["forecast"] = _steps(axes, traces.edges, samples[forecast].mean, color=INK, lw=0.8, ls="--")
        axes.set_ylabel(f"{source.capitalize()} (MW)")
        axes.set_title(label, loc="left", y=1.0, pad=3)
        axes.set_ylim(bottom=min(0, axes.dataLim.y0))

    # Each horizon is a step of its own, with a gap where the next one is missing.
    start = horizons["time_s"].to_numpy()
    gaps = 2 * (1 + np.flatnonzero(np.diff(start) > 1.5 * horizon_s))
    x = np.insert(np.column_stack([start, start + horizon_s]).ravel(), gaps, np.nan) / traces.unit_s
    for axes, (label, columns) in zip(panels[len(winds) :], others.items(), strict=True):
        p, q = (np.insert(horizons[name].to_numpy().repeat(2), gaps, np.nan) for name in columns)
        entries["active"] = axes.plot(x, p, color=RED, lw=0.9)[0]
        entries["reactive"] = axes.plot(x, q, color=ORANGE, lw=0.9, ls="-.")[0]
        axes.set_ylabel(label)
        axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    for axes in panels:
        axes.grid(axis="y")
    time_axis(panels[-1], traces)
    figure.align_ylabels()
    legend(figure, entries)
    return figure


def trajectories_figure(traces: Traces, feeder: Feeder, policies: Sequence[str]) -> Figure:
    controls, colours = feeder.controls, policy_colours(traces.by_policy)
    shown = {
        ("Injection\n(MW)", "total_injected"): not controls.firm.all(),
        ("Firm units\n(MW)", "total_firm"): controls.firm.any(),
        ("Stored\n(MWh)", "total_stored"): len(feeder.stores),
        ("Stations' Q\n(Mvar)", "total_q"): len(controls.q_station),
        ("Slack P\n(MW)", "slack_p_mw"): True,
        ("Slack Q\n(Mvar)", "slack_q_mvar"): True,
        ("Slack voltage\n(pu)", "slack_voltage_pu"): len(feeder.taps_pu) > 1,
    }
    lines = dict(line for line, wanted in shown.items() if wanted)
    drawn = controls.devices[:MOST_DRAWN]
    for label, device in zip(station_labels([device.name for device in drawn]), drawn, strict=True):
        lines[f"{label}\n({device.column.partition('_')[0]})"] = device.column
    labels = [*lines, "Bus voltages\n(pu)", "Infeasible\nsamples (%)"]
    figure, grid = _side_by_side(labels, station_labels(policies), traces)
    floor, ceiling = voltage_limits(feeder)
    for panels, policy in zip(grid.T, policies, strict=True):
        colour, samples = colours[policy], traces.by_policy[policy]
        if not controls.firm.all():
            wind = samples["total_measured"].mean
            _draw_band(panels[0], traces, 0 * wind, wind, color=PALE, lw=0)
        for axes, name in zip(panels, lines.values(), strict=False):
            draw_trace(axes, traces, samples[name], colour)
        _draw_band(
            panels[-2],
            traces,
            samples["v_min_pu"].low,
            samples["v_max_pu"].high,
            color=colour,
            alpha=0.6,
            lw=0.5,
        )
        for limit in (np.nanmin(floor), np.nanmax(ceiling)):
            panels[-2].axhline(limit, **LIMIT_LINE)
        _draw_infeasible(panels[-1], traces, policy)
    for name, share in (("slack_p_mw", feeder.reverse_p), ("slack_q_mvar", feeder.reverse_q)):
        _limit_if_near(grid[list(lines.values()).index(name)], -share * feeder.rating_mva)
    for panels in grid[:-1]:
        widen(panels, 0.02)
    wind_key = {} if controls.firm.all() else {"measured wind": Patch(color=PALE)}
    legend(figure, wind_key | {"limit": key(**LIMIT_LINE)})
    return figure


def _side_by_side(labels: list[str], titles: list[str], traces: Traces) -> tuple[Figure, Any]:
    """A panel for each quantity and title. Fixed margins, as fitting so many panels would be slow."""
    height = 1.0 + 1.0 * len(labels)
    figure = new_figure(height)
    figure.set_layout_engine(None)
    margins = {"left": 0.118, "right": 0.985, "top": 1 - 0.25 / height, "bottom": 0.72 / height}
    grid = figure.subplots(
        len(labels),
        len(titles),
        sharex=True,
        sharey="row",
        squeeze=False,
        gridspec_kw=margins | {"wspace": 0.16, "hspace": 0.17},
    )
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
        axes.yaxis.set_label_coords(0.05, 0.5, blended_transform_factory(figure.transFigure, axes.transAxes))
        axes.locator_params(axis="y", nbins=4)
    for top, bottom, title in zip(grid[0], grid[-1], titles, strict=True):
        top.set_title(title, y=1.0)
        time_axis(bottom, traces, 4)
    for axes in grid.flat:
        axes.grid(axis="y")
    return figure, grid


def totals_figure(summary: pd.DataFrame) -> Figure:
    figure = new_figure(1.0 + 0.25 * len(summary))
    panels, tainted = figure.subplots(1, 3, sharey=True), summary["includes_infeasible"].to_numpy()
    colours, names = list(policy_colours(summary["policy"]).values()), station_labels(list(summary["policy"]))
    energy_mwh = (summary["injected_mwh"].abs() + summary["curtailed_mwh"]).max()
    quantities = {  # with the decimals that are shown, and the least span of the axis
        "total": ("Total (currency)", 2, 0.1),
        "curtailed_mwh": ("Curtailed wind (MWh)", 3, _LEAST_CURTAILED * energy_mwh),
        "infeasible_samples": ("Infeasible samples (count)", 0, 1),
    }
    for axes, (name, (label, decimals, least)) in zip(panels, quantities.items(), strict=True):
        values = summary[name].to_numpy().round(decimals)
        bars = axes.barh(names, values, 0.66, color=colours, edgecolor="white", lw=0)
        for bar in np.array(bars.patches)[tainted]:
            bar.set_hatch("////")
        axes.bar_label(
            bars, [f"{v:z,.0f}" if abs(v) >= 100 else f"{v:z.4g}" for v in values], padding=2, size=7
        )
        low, high = min(values.min(), 0), max(values.max(), 0, values.min() + least)
        room = 0.3 * (high - low) or 1
        axes.set(xlabel=label, xlim=(low - room * (low < 0), high + room))
        axes.xaxis.set_major_locator(
            MaxNLocator(4, integer=name == "infeasible_samples", steps=[1, 2, 5, 10])
        )
    panels[0].invert_yaxis()
    if tainted.any():
        legend(
            figure, {"includes infeasible samples": Patch(facecolor=GREY, edgecolor="white", hatch="////")}
        )
    return figure


def build_figure(traces: Traces, horizons: pd.DataFrame) -> Figure:
    figure = new_figure(2.1)
    axes = figure.subplots()
    legend(figure, draw_build_times(axes, traces, horizons))
    axes.set_ylabel("Build time (s)")
    axes.grid(axis="y")
    time_axis(axes, traces)
    return figure


def _steps(axes: Axes, edges: Floats, values: Floats, **look: Any) -> Any:
    return axes.plot(edges.repeat(2)[1:-1], values.repeat(2), **look)[0]


def _limit_if_near(panels: Any, limit: float) -> None:
    """A limit far below the curves would squeeze them flat."""
    low, high = _extent(panels)
    if limit >= low - 0.5 * (high - low) - 1e-6:
        for axes in panels:
            axes.axhline(limit, **LIMIT_LINE)


def _extent(panels: Any) -> tuple[float, float]:
    return min(axes.dataLim.y0 for axes in panels), max(axes.dataLim.y1 for axes in panels)
