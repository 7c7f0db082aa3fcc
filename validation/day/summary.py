"""summary.csv: each policy's totals, added up from the samples as they stand on disk. It needs no solver."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.findings.day import FLAG_WORDS
from relaxopf.model.problem import Feeder
from relaxopf.results.files import read_csv_columns
from relaxopf.results.lookup import FLAGS
from relaxopf.results.taps import nearest_taps
from relaxopf.validation.day.folder import damaged, horizon_folder

Columns = Mapping[str, Sequence[str]]

_MONEY = ("wind_revenue", "loss_cost", "slack_p_cost", "slack_q_cost")
_FIRST_COUNTS = (*FLAGS, "no_power_flow")


class _Sums:
    """Of one policy."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.sums: defaultdict[str, float] = defaultdict(float)
        self.voltage: str | None = None
        self.tap = 0

    def move(self, voltage: str, tap: int) -> None:
        if self.voltage not in (None, voltage):
            self.counts["tap_changes"] += 1
            self.counts["tap_steps"] += abs(tap - self.tap)
        self.voltage, self.tap = voltage, tap

    def line(self, policy: str, step_cost: float, missing_horizons: int) -> dict[str, Any]:
        sums, counts = self.sums, self.counts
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
            **{f"{flag}_samples": counts[flag] for flag in FLAG_WORDS if flag not in _FIRST_COUNTS},
        }


class Totals:
    """Running sums. Each horizon adds its samples.csv and horizons.csv, as text, in order of time."""

    def __init__(self, feeder: Feeder, sample_s: float) -> None:
        self._feeder, self._hours = feeder, sample_s / 3600
        self._by_policy: defaultdict[str, _Sums] = defaultdict(_Sums)

    def add(self, samples: Columns, horizon: Columns) -> None:
        feeder, hours, weights = self._feeder, self._hours, self._feeder.weights
        price_p, price_q = float(horizon["active_per_mwh"][0]), float(horizon["reactive_per_mvarh"][0])
        injected = [samples[f"injected_{name}_mw"] for name in feeder.station_names]
        costly = [
            pair for pair in zip(feeder.controls.cost_per_mwh.tolist(), injected, strict=True) if pair[0]
        ]
        taps = nearest_taps(feeder, np.array([float(cell) for cell in samples["slack_voltage_pu"]])).tolist()
        for i, policy in enumerate(samples["policy"]):
            totals = self._by_policy[policy]
            sums, counts = totals.sums, totals.counts
            totals.move(samples["slack_voltage_pu"][i], taps[i])
            counts["samples"] += 1
            counts["infeasible_samples"] += not int(samples["feasible"][i])
            for flag in samples["flags"][i].split():
                counts[flag] += 1
            if not samples["loss_mw"][i]:
                counts["no_power_flow"] += 1
                continue
            injected_mwh = hours * sum(float(column[i]) for column in injected)
            loss_mwh = hours * float(samples["loss_mw"][i])
            sums["hours"] += hours
            sums["injected_mwh"] += injected_mwh
            sums["curtailed_mwh"] += hours * float(samples["curtailed_mw"][i])
            sums["loss_mwh"] += loss_mwh
            sums["wind_revenue"] += weights.wind * price_p * injected_mwh
            sums["loss_cost"] += weights.loss * price_p * loss_mwh
            sums["slack_p_cost"] += weights.slack_p * price_p * hours * float(samples["slack_p_mw"][i])
            sums["slack_q_cost"] += weights.slack_q * price_q * hours * float(samples["slack_q_mvar"][i])
            sums["station_cost"] += hours * sum(cost * float(column[i]) for cost, column in costly)

    def columns(self, missing_horizons: int) -> dict[str, Any]:
        cost = self._feeder.tap_cost
        lines = [totals.line(policy, cost, missing_horizons) for policy, totals in self._by_policy.items()]
        return {name: np.array([line[name] for line in lines]) for name in lines[0]}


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
