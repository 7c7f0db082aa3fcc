"""A day's samples and violations, reduced as they are read: ten days take no more memory than one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relaxopf.findings.stations import measured, parts
from relaxopf.findings.words import duration
from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.report.feeder_figures import voltage_limits
from relaxopf.results.readings import is_missing, measured_names
from relaxopf.results.table import control_names
from relaxopf.validation.day.result import DayResult

_CHUNK_LINES = 5_000
_PANELS = 4  # of stations or groups; with more, only their total wind is drawn
_PLAIN = ("slack_voltage_pu", "slack_p_mw", "slack_q_mvar", "v_min_pu", "v_max_pu", "objective", "feasible")


@dataclass(frozen=True, eq=False)
class Trace:
    """A value a time step; NaN where it has no sample."""

    low: Floats
    mean: Floats
    high: Floats
    count: Floats


@dataclass(frozen=True, eq=False)
class Traces:
    edges: Floats  # of the steps, in ``unit`` from the start
    unit: str
    unit_s: float
    samples_a_step: int
    by_policy: dict[str, dict[str, Trace]]  # by column of samples.csv, and by the names of ``_sums``
    tightest: dict[Any, Any] | None  # the line of the first policy with the least room in voltage

    @property
    def reading(self) -> str:
        """How to read the curves, for a caption."""
        if self.samples_a_step == 1:
            return "Each step is a sample."
        step = duration((self.edges[1] - self.edges[0]) * self.unit_s)
        return f"Lines are means over {step}; bands run from the least to the greatest sample."


def read_traces(day: DayResult, feeder: Feeder, most_steps: int = 360) -> Traces:
    timing, names, policies = day.manifest["study"]["day"], measured_names(feeder), day.policies
    starts, sample_s = day.horizons["time_s"], timing["sample_s"]
    slots = round((starts.max() - starts.min() + timing["horizon_s"]) / sample_s)
    per_step = math.ceil(slots / most_steps)
    steps = math.ceil(slots / per_step)
    sums, readings = _sums(feeder), [f"measured_{name}_mw" for name in names]
    plain = [*_PLAIN, *([*readings, *(f"beta_{name}" for name in names)] if len(names) <= _PANELS else [])]
    plain += [device.column for device in feeder.controls.devices]
    read = list(dict.fromkeys([*plain, *(name for summed in sums.values() for name in summed)]))
    kept = [*plain, *sums]

    shape = (len(policies) * steps, len(kept))
    low, high, total, count = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape), np.zeros(shape)
    floor, ceiling = voltage_limits(feeder)
    tightest, least_room = None, np.inf
    for chunk in _chunks(day.folder / "samples.csv", ["horizon", "sample", "time_s", *read], ["policy"]):
        raw = chunk[readings]
        chunk[readings] = raw.mask(is_missing(raw.to_numpy(), feeder.rated_mw[~feeder.controls.firm]))
        totals = [chunk[summed].to_numpy().sum(axis=1) for summed in sums.values()]
        values = np.column_stack([chunk[plain].to_numpy(), *totals])
        slot = np.round((chunk["time_s"].to_numpy() - starts.min()) / sample_s).astype(int)
        policy = pd.Index(policies).get_indexer(chunk["policy"])
        at = policy * steps + np.clip(slot // per_step, 0, steps - 1)
        np.fmin.at(low, at, values)
        np.fmax.at(high, at, values)
        np.add.at(total, at, np.nan_to_num(values))
        np.add.at(count, at, np.isfinite(values))
        room = np.minimum(np.nanmax(ceiling) - chunk["v_max_pu"], chunk["v_min_pu"] - np.nanmin(floor))
        room = room[chunk["policy"] == policies[0]]
        if room.min() < least_room:
            tightest, least_room = chunk.loc[room.idxmin()].to_dict(), room.min()

    mean = np.divide(total, count, out=np.full(shape, np.nan), where=count > 0)
    cube = np.stack([low, mean, high, count]).reshape(4, len(policies), steps, len(kept))
    by_policy = {
        policy: {name: Trace(*cube[:, p, :, k]) for k, name in enumerate(kept)}
        for p, policy in enumerate(policies)
    }
    units = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
    unit, unit_s = next((pair for pair in units if slots * sample_s >= 3 * pair[1]), ("s", 1.0))
    edges = (starts.min() + per_step * sample_s * np.arange(steps + 1)) / unit_s
    return Traces(edges, unit, unit_s, per_step, by_policy, tightest)


def wind_panels(feeder: Feeder) -> dict[str, list[int]]:
    """The stations or groups whose wind is drawn."""
    return measured(feeder, parts(feeder, _PANELS + int(feeder.controls.firm.sum())))


def _sums(feeder: Feeder) -> dict[str, list[str]]:
    """Traces that add up several stations, each with its columns."""
    names, controls, axes = feeder.station_names, feeder.controls, control_names(feeder)
    sums = {
        "total_stored": [f"energy_{name}_mwh" for name in feeder.store_names],
        "total_measured": [f"measured_{name}_mw" for name in measured_names(feeder)],
        "total_injected": [axes[i] for i in np.flatnonzero(~controls.firm)],
        "total_firm": [axes[i] for i in np.flatnonzero(controls.firm)],
        "total_q": axes[controls.reactive],
    }
    for panel, stations in enumerate(wind_panels(feeder).values()):
        sums |= {
            f"{kind} {panel}": [f"{kind}_{names[i]}_mw" for i in stations]
            for kind in ("measured", "forecast")
        }
    return sums


def worst_violations(day: DayResult) -> pd.DataFrame:
    """For each policy and kind of limit: the line of its worst violation, and a ``count`` of them all."""
    keys, worst = ["policy", "kind", "unit"], pd.DataFrame()
    for chunk in _chunks(day.folder / "violations.csv", ["horizon", "sample", "excess"], [*keys, "place"]):
        chunk["count"] = 1
        both = pd.concat([worst, chunk]) if len(worst) else chunk
        both["count"] = both.groupby(keys)["count"].transform("sum").to_numpy()
        worst = both.sort_values("excess", ascending=False, kind="stable").drop_duplicates(keys)
    order = {policy: place for place, policy in enumerate(day.policies)}
    return worst.sort_values(
        ["policy", "count"],
        ascending=[True, False],
        key=lambda cells: cells.map(order) if cells.name == "policy" else cells,
    )


def _chunks(path: Path, numbers: list[str], words: list[str]) -> Iterator[pd.DataFrame]:
    types = dict.fromkeys(numbers, float) | dict.fromkeys(words, str)
    empty = {name: [""] for name in numbers}
    try:
        with pd.read_csv(
            path,
            usecols=list(types),
            dtype=types,
            keep_default_na=False,
            na_values=empty,
            chunksize=_CHUNK_LINES,
        ) as reader:
            yield from reader
    except (OSError, ValueError) as error:
        mend = "Delete it and repeat the day's command, which writes it again"
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)})", path, mend=mend) from None
