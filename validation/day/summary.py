"""summary.csv: each policy's totals, added up from the samples as they stand on disk. It needs no solver."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.findings.day import FLAG_WORDS
from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Feeder
from relaxopf.results.files import cell_numbers, read_csv_columns
from relaxopf.results.lookup import FLAGS
from relaxopf.results.taps import nearest_taps
from relaxopf.validation.day.folder import damaged, horizon_folder
from relaxopf.validation.day.stores import LIMITED

Columns = Mapping[str, list[str]]

_MONEY = ("wind_revenue", "loss_cost", "slack_p_cost", "slack_q_cost")
_SUMS = ("hours", "injected_mwh", "curtailed_mwh", "loss_mwh", *_MONEY, "station_cost")
_FIRST_COUNTS = (*FLAGS, "no_power_flow")


class _Sums:
    """Of one policy."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.sums: Floats = np.zeros(len(_SUMS))
        self.voltage: str | None = None
        self.tap = 0
        self.settings: Floats | None = None
        self.moves: Counter[int] = Counter()  # by device

    def count_moves(self, settings: Floats) -> None:
        if self.settings is not None:
            self.moves.update(np.flatnonzero(settings != self.settings).tolist())
        self.settings = settings

    def count(self, voltage: str, tap: int, feasible: bool, flags: list[str]) -> None:
        self.counts["samples"] += 1
        if not feasible:
            self.counts["infeasible_samples"] += 1
        for flag in flags:
            self.counts[flag] += 1
        if self.voltage not in (None, voltage):
            self.counts["tap_changes"] += 1
            self.counts["tap_steps"] += abs(tap - self.tap)
        self.voltage, self.tap = voltage, tap

    def line(self, policy: str, step_cost: float, missing_horizons: int, flags: list[str]) -> dict[str, Any]:
        sums, counts = dict(zip(_SUMS, self.sums.tolist(), strict=True)), self.counts
        costs = {"station_cost": sums["station_cost"], "tap_cost": float(step_cost * counts["tap_steps"])}
        return {
            "policy": policy,
            "samples": counts["samples"],
            "infeasible_samples": counts["infeasible_samples"],
            "mean_loss_kw": 1000 * sums["loss_mwh"] / sums["hours"] if sums["hours"] else np.nan,
            **{name: sums[name] for name in _MONEY},
            "total": sums["wind_revenue"] - sum(sums[name] for name in _MONEY[1:]) - sum(costs.values()),
            "includes_infeasible": int(counts["infeasible_samples"] > 0),
            "injected_mwh": sums["injected_mwh"],
            "curtailed_mwh": sums["curtailed_mwh"],
            "tap_changes": counts["tap_changes"],
            **{f"{flag}_samples": counts[flag] for flag in _FIRST_COUNTS},
            "missing_horizons": missing_horizons,
            **costs,
            **{f"{flag}_samples": counts[flag] for flag in flags if flag not in _FIRST_COUNTS},
        }


class Totals:
    """Running sums. Each horizon adds its samples.csv and horizons.csv, as text, in order of time."""

    def __init__(self, feeder: Feeder, sample_s: float) -> None:
        self._feeder, self._hours = feeder, sample_s / 3600
        self._by_policy: defaultdict[str, _Sums] = defaultdict(_Sums)

    def add(self, samples: Columns, horizon: Columns) -> None:
        feeder, hours, weights = self._feeder, self._hours, self._feeder.weights
        price_p, price_q = float(horizon["active_per_mwh"][0]), float(horizon["reactive_per_mvarh"][0])
        text = samples["slack_voltage_pu"]
        taps = nearest_taps(feeder, np.array([float(cell) for cell in text])).tolist()
        none = np.zeros(len(taps))
        injected = [cell_numbers(samples[f"injected_{name}_mw"]) for name in feeder.station_names]
        injected_mwh, loss_mwh = hours * sum(injected, none), hours * cell_numbers(samples["loss_mw"])
        costs = zip(feeder.controls.cost_per_mwh, injected, strict=True)
        terms = {
            "hours": np.full(len(taps), hours),
            "injected_mwh": injected_mwh,
            "curtailed_mwh": hours * cell_numbers(samples["curtailed_mw"]),
            "loss_mwh": loss_mwh,
            "wind_revenue": weights.wind * price_p * injected_mwh,
            "loss_cost": weights.loss * price_p * loss_mwh,
            "slack_p_cost": weights.slack_p * price_p * hours * cell_numbers(samples["slack_p_mw"]),
            "slack_q_cost": weights.slack_q * price_q * hours * cell_numbers(samples["slack_q_mvar"]),
            "station_cost": hours * sum(cost * column for cost, column in costs) + none,
        }
        lines = np.column_stack([terms[name] for name in _SUMS])
        columns = (
            samples["policy"],
            text,
            taps,
            samples["feasible"],
            samples["flags"],
            samples["loss_mw"],
            lines,
        )
        for policy, voltage, tap, feasible, flags, solved, line in zip(*columns, strict=True):
            totals = self._by_policy[policy]
            totals.count(
                voltage, tap, bool(int(feasible)), [*flags.split(), *["no_power_flow"] * (not solved)]
            )
            if solved:
                totals.sums += line
        if devices := feeder.controls.devices:
            settings = np.column_stack([cell_numbers(samples[device.column]) for device in devices])
            for policy, line in zip(samples["policy"], settings, strict=True):
                self._by_policy[policy].count_moves(line)
        if any(np.isnan(totals.sums).any() for totals in self._by_policy.values()):
            raise ValueError("a sample lacks a number")

    def columns(self, missing_horizons: int) -> dict[str, Any]:
        cost, flags = (
            self._feeder.tap_cost,
            [flag for flag in FLAG_WORDS if flag != LIMITED or self._feeder.stores],
        )
        lines = [
            totals.line(policy, cost, missing_horizons, flags) for policy, totals in self._by_policy.items()
        ]
        moves = {
            f"moves_{device.name}": np.array([totals.moves[at] for totals in self._by_policy.values()])
            for at, device in enumerate(self._feeder.controls.devices)
        }
        return {name: np.array([line[name] for line in lines]) for name in lines[0]} | moves


def summarise(
    folder: Path, feeder: Feeder, sample_s: float, finished: Sequence[int], planned: int
) -> dict[str, Any]:
    """The columns of summary.csv. Sums run in the order of time, whatever order the horizons came in."""
    totals = Totals(feeder, sample_s)
    for index in finished:
        path = horizon_folder(folder, index) / "samples.csv"
        try:
            totals.add(read_csv_columns(path), read_csv_columns(path.with_name("horizons.csv")))
        except (LookupError, ValueError):
            raise damaged(path) from None
    return totals.columns(planned - len(finished))
