"""The look that all figures share, and users' text made fit to be drawn."""

from __future__ import annotations

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, NullLocator

WIDTH_IN = 7.0  # two columns of a journal

# Okabe and Ito's colours, which stay apart under colour blindness. Shape or dash always says the same.
BLUE, SKY, GREEN, ORANGE, RED, PURPLE = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
INK, GREY, PALE = "#1A1A1A", "#777777", "#DDDDDD"
POLICY_COLOURS = {"factor": BLUE, "cap": GREEN, "forecast": ORANGE, "perfect": PURPLE}
LIMIT_LINE: dict[str, Any] = {"color": INK, "linestyle": (0, (1, 1.6)), "linewidth": 0.9}

_FONT = "DejaVu Sans"  # comes with matplotlib
_LABEL_CHARACTERS = 16
_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "font.sans-serif": [_FONT, "Helvetica", "Arial"],
    "text.parse_math": False,
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,  # where it would go anyway; looking for its place measures every label again
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": "#E8E8E8",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "hatch.linewidth": 0.6,
    "svg.fonttype": "none",
    "svg.hashsalt": "relaxopf",  # the same files give the same page
    "pdf.fonttype": 42,  # journals refuse Type 3
} | {
    f"{axis}tick.{key}": value
    for axis in "xy"
    for key, value in {"labelsize": 7, "major.width": 0.6, "major.size": 2.5}.items()
}

_one_at_a_time = threading.RLock()  # or the second thread would put back the settings of the first


@contextmanager
def house_style(users_text: str) -> Iterator[None]:
    """Figures are made and saved inside this. The caller's own settings come back afterwards."""
    with _one_at_a_time, matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS | {"font.family": ["sans-serif", *_fonts_for(users_text)]})
        yield


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def new_figure(height_in: float) -> Figure:
    return _Figure(figsize=(WIDTH_IN, height_in), layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.05))


def legend(figure: Figure, entries: dict[str, Any], columns: int = 4) -> None:
    """A legend below everything, where it hides nothing."""
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns)


def key(**style: Any) -> Line2D:
    """A line or marker for a legend."""
    return Line2D([], [], **style)


def plain_numbers(axis: Axis) -> None:
    """For a logarithmic axis, whose usual labels are mathtext."""
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_locator(NullLocator())


def span(values: Any, least: float) -> tuple[float, float]:
    """The range of the finite values, at least ``least`` wide so that rounding noise is not magnified."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    pad = max(least - (high - low), 0) / 2
    return low - pad, high + pad


def station_labels(names: Sequence[str]) -> list[str]:
    """Long names are cut. One that no font can draw, or that would pass for another, becomes its number."""
    cut = [" ".join(name.split()) for name in names]
    cut = [name if len(name) <= _LABEL_CHARACTERS else name[: _LABEL_CHARACTERS - 1] + "…" for name in cut]
    numbered = [f"station {number}" for number in range(1, len(cut) + 1)]
    labels = [
        name if name and drawable(name) and cut.count(name) == 1 else number
        for name, number in zip(cut, numbered, strict=True)
    ]
    return labels if len(set(labels)) == len(labels) else numbered


def drawable(text: str) -> bool:
    missing = set(text)
    for family in matplotlib.rcParams["font.family"]:
        missing -= _characters(font_manager.findfont(font_manager.FontProperties(family=[family])))
    return text.isprintable() and not missing


def _fonts_for(text: str) -> list[str]:
    """Installed families that have characters which the main font lacks."""
    missing = set(filter(str.isprintable, text)) - _characters(font_manager.findfont(_FONT))
    families = []
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name) if missing else ():
        plain = entry.style == "normal" and entry.weight == 400 and entry.size == "scalable"
        if missing and plain and "Last Resort" not in entry.name:
            with suppress(OSError, RuntimeError):  # listed, but removed or damaged since
                if found := missing & _characters(entry.fname):
                    families.append(entry.name)
                    missing -= found
    return families


@lru_cache(maxsize=8)
def _characters(path: str) -> frozenset[str]:
    return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
