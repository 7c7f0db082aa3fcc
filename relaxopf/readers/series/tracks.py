"""One column over time: its values, its gaps, and whether it can be what the study takes it for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Floats, Ints
from relaxopf.readers.series.span import SAME_TIME_S, Stretch, counted, duration
from relaxopf.readers.series.units import find_scale
from relaxopf.study.load import Study

_GAP_STEPS = 1.5  # values further apart than this many steps have a gap between them
_WIND_RANGE_PU = (-0.25, 2.0)  # beyond it a value is taken for a wrong unit, sign or mark
_OTHER_RANGES = {"load": (0.0, 20.0), "named load": (-20.0, 20.0), "price": (-1e12, 1e12)}


@dataclass(frozen=True, eq=False)
class Track:
    """The values that one column has, and until when each counts as known."""

    time_s: Floats
    values: Floats
    known_until_s: Floats
    linear: bool

    def filled(self, time_s: Floats) -> Floats:
        if self.linear:
            return np.interp(time_s, self.time_s, self.values)
        return self.values[self._latest(time_s)]

    def mean(self, start_s: float, end_s: float) -> float:
        inner = self.time_s[slice(*self.time_s.searchsorted([start_s + SAME_TIME_S, end_s - SAME_TIME_S]))]
        edges = np.r_[start_s, inner, end_s]
        return float(self.filled((edges[:-1] + edges[1:]) / 2) @ (np.diff(edges) / (end_s - start_s)))

    def measured(self, time_s: Floats) -> Floats:
        latest, time = self._latest(time_s), time_s + SAME_TIME_S
        known = (time >= self.time_s[latest]) & (time < self.known_until_s[latest])
        return np.where(known, self.filled(time_s), np.nan)

    def persistence(self, rated_mw: float | None) -> Track:
        """At each instant, the last value from before it. A stray reading, such as -999, is passed over."""
        low, high = (rated_mw * share for share in _WIND_RANGE_PU) if rated_mw else (-np.inf, np.inf)
        sound = (self.values >= low) & (self.values <= high)
        sound |= not sound.any()
        return Track(
            self.time_s[sound] + 2 * SAME_TIME_S, self.values[sound], self.known_until_s[sound], False
        )

    def _latest(self, time_s: Floats) -> Ints:
        return np.maximum(self.time_s.searchsorted(time_s + SAME_TIME_S) - 1, 0)


def read_track(stretch: Stretch, at: int, study: Study, length_s: float, notes: list[str]) -> Track:
    """Column ``at`` of the stretch, checked for a replay of ``length_s``."""
    rows, step_s = stretch.rows, stretch.step_s
    name, present = rows.columns[at].wanted.name, np.flatnonzero(~np.isnan(rows.values[:, at]))
    notes += _bad_cell_notes(stretch, at, present, length_s)
    if not len(present):
        raise rows.error(
            0, f"{name} has no values", "Fill the column, or map another in the study's [series]"
        )
    scale = find_scale(stretch, rows.columns[at], float(study.problem.load_p_mw.sum()), notes)
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.nan_to_num(rows.values[present, at] * scale, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    time_s = stretch.time_s[present]
    following = np.r_[time_s[1:], np.inf]
    known_until = np.where(following - time_s > _GAP_STEPS * step_s, time_s + step_s, following)
    track = Track(time_s, values, known_until, rows.layout.interpolation == "linear")
    first, last = np.searchsorted(time_s, [SAME_TIME_S, length_s - SAME_TIME_S])
    used = slice(max(first - 1, 0), max(last + track.linear, 1))
    notes += _range_notes(stretch, at, present, values, used)
    notes += _gap_notes(stretch, name, study, track, length_s)
    return track


def timing_notes(stretch: Stretch, sample_s: float | None, length_s: float) -> list[str]:
    rows, step_s, notes = stretch.rows, stretch.step_s, []
    inside = np.flatnonzero((stretch.time_s >= 0) & (stretch.time_s < length_s))
    if sample_s and step_s != sample_s:
        rule = "the latest value" if rows.layout.interpolation == "hold" else "an interpolated value"
        notes.append(
            f"the series has a step of {duration(step_s)}; each sample of {sample_s:g} s takes {rule}"
        )
    steps = np.diff(stretch.time_s[inside]) / step_s
    uneven = inside[1:][np.abs(steps - np.round(steps)) > 1e-6]
    if len(uneven):
        notes.append(
            f"uneven steps, taken as written: {len(uneven):,}, first at line {rows.lines[uneven[0]]}"
        )
    for row in inside[1:][np.diff(stretch.offset_s[inside]) != 0]:
        change = stretch.offset_s[row] - stretch.offset_s[row - 1]
        notes.append(
            f"the clocks go {'forward' if change > 0 else 'back'} {duration(abs(change))} "
            f"at line {rows.lines[row]} ({rows.when(row)}); time_s counts elapsed time"
        )
    return notes


def _bad_cell_notes(stretch: Stretch, at: int, present: Ints, length_s: float) -> list[str]:
    """A bad cell is far from the replay if a good one stands between them."""
    rows, time_s = stretch.rows, stretch.time_s
    bad = np.flatnonzero(rows.bad[:, at])
    if not len(bad):
        return []
    before = present[time_s[present] < -SAME_TIME_S].max(initial=-1)
    after = present[time_s[present] > length_s - SAME_TIME_S].min(initial=len(time_s))
    if len(near := bad[(bad > before) & (bad < after)]):
        raise rows.bad_cell(int(near[0]), at)
    error = rows.bad_cell(int(bad[0]), at)
    return [f"outside the replay, {counted(len(bad), 'bad cell')}, first at {error.place}: {error.cause}"]


def _range_notes(stretch: Stretch, at: int, present: Ints, values: Floats, used: slice) -> list[str]:
    """A column that is mostly far out has a wrong unit, whichever part of it is replayed."""
    rows, wanted = stretch.rows, stretch.rows.columns[at].wanted
    name, is_actual = wanted.name, wanted.kind == "actual"
    if wanted.range_mw:
        low, high = (wanted.range_mw[1] * share for share in _WIND_RANGE_PU)
        expected = f"for a rating of {wanted.range_mw[1]:g} MW"
    else:
        low, high = _OTHER_RANGES[wanted.kind]
        expected = f"outside {low:g} to {high:g}"
    far, replayed = (values < low) | (values > high), np.zeros(len(values), bool)
    replayed[used] = True
    refused = far & replayed
    if is_actual and refused.sum() <= np.count_nonzero(values[used]) / 2:
        refused &= np.isinf(values)  # the policies deal with stray measurements
    if not refused.any() and far.sum() > np.count_nonzero(values) / 2:
        refused = far
    if refused.any():
        first = int(refused.argmax())
        mark = rows.table.row(present[first])[rows.columns[at].index]
        mend = (
            f"For another unit, give series.columns.{name} a scale in the study; "
            f'if the value marks a gap, list "{mark}" in series.missing'
        )
        raise rows.error(present[first], f"{name} is {values[first]:g}, {expected}", mend)
    notes = []
    if len(elsewhere := np.flatnonzero(far & ~replayed)):
        notes.append(
            f"outside the replay, {name} is far out on {counted(len(elsewhere), 'line')}, "
            f"first line {rows.lines[present[elsewhere[0]]]} ({values[elsewhere[0]]:g}, {expected})"
        )
    low, high = wanted.range_mw or (low, high)
    if len(outside := present[replayed & ((values < low) | (values > high))]):
        notes.append(
            f"{name} leaves the range {low:g} to {high:g} MW on {counted(len(outside), 'line')}, first line "
            f"{rows.lines[outside[0]]} (it runs from {values[used].min():g} to {values[used].max():g})"
            + ("" if is_actual else "; such forecasts are moved to the nearer end")
        )
    return notes


def _gap_notes(stretch: Stretch, name: str, study: Study, track: Track, length_s: float) -> list[str]:
    starts = np.r_[stretch.time_s[0], track.known_until_s]
    ends = np.r_[track.time_s, stretch.length_s]
    replayed = np.minimum(ends, length_s) - np.maximum(starts, 0)
    gaps = np.flatnonzero(replayed > SAME_TIME_S)
    if not len(gaps):
        return []
    rows, most = stretch.rows, stretch.rows.layout.max_gap_s
    most = max(3600, 2 * stretch.step_s) if most is None else most
    long = gaps[(ends - starts)[gaps] > most + SAME_TIME_S]
    gap = (long if len(long) else gaps)[0]
    row = int(stretch.time_s.searchsorted(track.time_s[gap - 1])) if gap else 0
    where = f"{'after' if gap else 'from'} {rows.when(row)}"
    if len(long):
        cause = f"{name} has no value for {duration(ends[gap] - starts[gap])} {where}"
        if gap == len(track.time_s):
            cause += ": it ends before the other columns"
        before = int(max(starts[gap], 0) / study.horizon_s + 1e-9)
        way_round = f", stop before the gap with --horizons {before}" if before else ""
        mend = f"Fill it{way_round}, or raise series.max_gap_s in the study from {most:g}"
        raise rows.error(row, cause, mend)
    filling = "filled by interpolation" if track.linear else "filled with the last value before"
    if name.endswith("_actual_mw"):
        filling = "its samples count as missing measurements"
    elif name == "actual_load_scale":
        filling = "the load is as forecast there"
    elif not gap:
        filling += " (at the start, with the first)"
    return [
        f"{name} has {counted(len(gaps), 'gap')}, {duration(replayed[gaps].sum())} in all, the first {where} "
        f"(line {rows.lines[row]}): {filling}"
    ]
