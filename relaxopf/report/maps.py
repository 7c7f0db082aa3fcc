"""A value for each row of a table, drawn over the stations' wind.

Two stations or groups give a map, and three a strip of maps. Other numbers give points over the total wind.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from relaxopf.findings.stations import measured
from relaxopf.model.arrays import Floats, Texts
from relaxopf.model.scenarios import Levels
from relaxopf.report.document import Chart
from relaxopf.report.style import (
    BLUE,
    GREY,
    INK,
    PALE,
    WIDTH_IN,
    key,
    legend,
    new_figure,
    span,
    station_labels,
)
from relaxopf.results.table import Table

_VECTOR_CELLS = 400  # more are drawn as pixels, which keeps files small
_MARKED_CELLS = 4000


@dataclass(frozen=True)
class Category:
    label: str
    colour: str
    marker: str = ""  # so that it does not rest on colour alone


@dataclass(frozen=True, eq=False)
class Quantity:
    title: str
    unit: str
    values: Floats
    least_range: float = 1e-3
    steps: Floats | None = None  # the values that it can take, if they are few


@dataclass(frozen=True, eq=False)
class Verdicts:
    title: str
    values: Texts
    categories: dict[str, Category]  # by value


Field = Quantity | Verdicts


def map_chart(name: str, caption: str, table: Table, fields: Sequence[Field]) -> Chart:
    feeder = table.problem.feeder
    groups = measured(feeder, feeder.groups)
    labels = station_labels(list(groups))
    levels = table.levels_mw and tuple(
        np.sum([table.levels_mw[i] for i in group], axis=0) for group in groups.values()
    )
    if levels is None or len(levels) not in (2, 3):
        return Chart(
            name,
            f"{caption} Each point is a row.",
            _points(table.rows.wind_mw[:, ~feeder.controls.firm], labels, fields),
        )
    how = "Each tile is a row; the levels are spaced evenly, whatever their size."
    if len(levels) == 3:
        how += f" Each block is one level of {labels[2]}; within it, {labels[0]} rises from left to right."
    return Chart(name, f"{caption} {how}", _tiles(levels, labels, fields))


def _grid(count: int, across: int, height_in: float) -> tuple[Figure, list[Axes]]:
    down, across = math.ceil(count / across), min(count, across)
    figure = new_figure(height_in * down + 0.3)
    return figure, [figure.add_subplot(down, across, at + 1) for at in range(count)]


def _across(count: int) -> int:
    return 2 if count in (2, 4) else 3


def _tiles(levels: Levels, labels: list[str], fields: Sequence[Field]) -> Figure:
    strips, across = len(levels) == 3, _across(len(fields))
    figure, panels = (
        _grid(len(fields), 1, 1.35) if strips else _grid(len(fields), across, 3.7 - 0.58 * across)
    )
    if len(fields) == 1 and not strips:
        figure.set_size_inches(WIDTH_IN / 2 + 0.3, 3.0)
    entries: dict[str, Any] = {}
    for axes, field in zip(panels, fields, strict=True):
        # Rows come highest wind first. This turns them to (second station) x (third, then first).
        cube = np.flip(field.values.reshape([len(level) for level in levels]))
        plane = np.moveaxis(cube, 0, -1).reshape(len(levels[1]), -1)
        if isinstance(field, Quantity):
            entries |= _shade(figure, axes, field, plane)
        else:
            entries |= _classify(
                axes, field, plane, tile_pt=(400 if strips else 300 / across) / plane.shape[1]
            )
        axes.spines[:].set_visible(False)
        axes.set_ylabel(f"{labels[1]}\nwind (MW)" if strips else f"{labels[1]} wind (MW)")
        axes.set_yticks(*_ticks(levels[1], 4 if strips else 8))
        if strips:
            block = len(levels[0])
            axes.vlines(
                block * np.arange(1, len(levels[2])),
                0,
                len(levels[1]),
                color="white",
                lw=min(5, 120 / plane.shape[1] + 1),
            )
            places, texts = _ticks(levels[2], 12)
            axes.set_xticks(block * places, texts)
            if axes is panels[-1]:
                inner = f"within each block, {labels[0]} wind from 0 to {levels[0][-1]:g} MW"
                axes.set_xlabel(f"{labels[2]} wind (MW); {inner}")
        else:
            axes.set_xticks(*_ticks(levels[0], 8), rotation=90 if across == 3 and len(fields) > 1 else 0)
            axes.set_xlabel(f"{labels[0]} wind (MW)")
    legend(figure, entries, 2 if figure.get_figwidth() < WIDTH_IN else 4)
    return figure


def _ticks(level: Floats, most: int) -> tuple[Floats, list[str]]:
    last = len(level) - 1
    step = math.ceil(last / (most - 1))
    at = np.r_[np.arange(0, last - 0.6 * step, step, dtype=int), last]
    return at + 0.5, [
        f"{value:.3g}" if value >= 1e-3 * level[-1] or not value else "≈0" for value in level[at]
    ]


def _shade(figure: Figure, axes: Axes, field: Quantity, plane: Floats) -> dict[str, Any]:
    shades, (low, high) = colormaps["viridis"].with_extremes(bad=PALE), _range(field)
    norm, ticks = Normalize(low, high), MaxNLocator(5, steps=[1, 2, 5, 10])
    if field.steps is not None and np.isfinite(plane).any():
        steps = field.steps[(field.steps >= np.nanmin(plane)) & (field.steps <= np.nanmax(plane))]
        half = np.diff(field.steps).min(initial=0.01) / 2
        edges = np.r_[steps[0] - half, (steps[1:] + steps[:-1]) / 2, steps[-1] + half]
        norm, ticks = BoundaryNorm(edges, max(shades.N, len(edges))), steps[:: math.ceil(len(steps) / 7)]
    mesh = axes.pcolormesh(plane, cmap=shades, norm=norm, **_mesh(plane))
    axes.set_title(f"{field.title} ({field.unit})")
    if np.isfinite(plane).any():
        bar = figure.colorbar(mesh, ticks=ticks, format=FuncFormatter(_number), pad=0.02, aspect=16)
        bar.minorticks_off()
        bar.outline.set_visible(False)
    return {} if np.isfinite(plane).all() else {"no value": Patch(color=PALE)}


def _classify(axes: Axes, field: Verdicts, plane: Texts, tile_pt: float) -> dict[str, Any]:
    code = np.full(plane.shape, np.nan)
    entries: dict[str, Any] = {}
    for number, (value, category) in enumerate(field.categories.items()):
        y, x = np.nonzero(plane == value)
        code[y, x] = number
        if not len(x):
            continue
        entries[category.label] = Patch(color=category.colour)
        if category.marker and plane.size <= _MARKED_CELLS:
            look: dict[str, Any] = {"marker": category.marker, "color": INK, "ls": "none", "mfc": "none"}
            axes.plot(x + 0.5, y + 0.5, ms=min(5, 0.45 * tile_pt), mew=min(0.8, tile_pt / 12), **look)
            entries[category.label] = (entries[category.label], key(mew=0.8, **look))
    shades = ListedColormap([category.colour for category in field.categories.values()])
    axes.pcolormesh(code, cmap=shades, vmin=-0.5, vmax=shades.N - 0.5, **_mesh(plane))
    axes.set_title(field.title)
    return entries


def _mesh(plane: Floats | Texts) -> dict[str, Any]:
    return {"rasterized": True} if plane.size > _VECTOR_CELLS else {"edgecolors": "white", "linewidth": 0.3}


def _points(wind_mw: Floats, labels: list[str], fields: Sequence[Field]) -> Figure:
    figure, panels = _grid(len(fields), _across(len(fields)), 1.9)
    total = wind_mw.sum(axis=1)
    many = len(total) > _VECTOR_CELLS
    look: dict[str, Any] = {"ls": "none", "ms": 1.5 if many else 3.5, "rasterized": many}
    for axes, field in zip(panels, fields, strict=True):
        if isinstance(field, Quantity):
            axes.plot(total, field.values, marker="o", color=BLUE, mew=0, **look)
            low, high = _range(field)
            axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
            axes.set_ylabel(f"{field.title}\n({field.unit})")
            axes.yaxis.set_major_formatter(FuncFormatter(_number))
        else:
            present = {
                value: kind for value, kind in field.categories.items() if (field.values == value).any()
            }
            for at, (value, kind) in enumerate(present.items()):
                x = total[field.values == value]
                colour = GREY if kind.colour == PALE else kind.colour
                axes.plot(x, np.full(len(x), at), marker=kind.marker or "o", color=colour, **look)
            axes.set_yticks(range(len(present)), [kind.label for kind in present.values()])
            axes.set(title=field.title, ylim=(len(present) - 0.5, -0.5))
        axes.set_xlabel(f"{labels[0] if len(labels) == 1 else 'Total'} wind (MW)")
        low, high = span(total, 1e-3)
        axes.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        axes.grid(axis="y")
    return figure


def _range(field: Quantity) -> tuple[float, float]:
    """A quantity that is never negative gets no negative scale."""
    low, high = span(field.values, field.least_range)
    return (
        (0.0, high - low) if low < 0 and not (field.values < -1e-3 * field.least_range).any() else (low, high)
    )


def _number(value: float, _: object) -> str:
    return f"{round(value, 12):z.6g}".replace("e-0", "e-").replace("-", "−")
