"""Capacitor banks and voltage regulators: the *devices*, each an integer axis (docs/devices.md).

A device's *position* counts from 0. Its *setting* is what files hold: a bank's position, a regulator's ratio.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.network import Network

MOST_POSITIONS = 1001
_LARGEST_TAP_POSITION = 10**6


@dataclass(frozen=True)
class Capacitor:
    """At a voltage ``V`` it injects ``position * step_mvar * V^2``, and draws as many times ``step_mw``."""

    name: str
    bus: int
    step_mvar: float
    steps: int
    step_mw: float = 0.0

    @property
    def settings(self) -> Floats:
        return np.arange(self.steps + 1.0)

    @property
    def column(self) -> str:
        return f"position_{self.name}"

    def admittance_pu(self, base_mva: float) -> complex:
        """Of one step."""
        return complex(self.step_mw, self.step_mvar) / base_mva


@dataclass(frozen=True)
class Regulator:
    """An ideal transformer. It is a ``branch`` without impedance, whose *to* bus is its output."""

    name: str
    branch: int
    ratios: tuple[float, ...]  # the output's voltage over the input's, ascending
    tap_positions: tuple[int, ...] = ()  # where it is a transformer's tap changer: that of each ratio

    @property
    def settings(self) -> Floats:
        return np.array(self.ratios)

    @property
    def column(self) -> str:
        return f"ratio_{self.name}"


def sound_capacitor(bank: Capacitor, network: Network) -> bool:
    sized = math.isfinite(bank.step_mvar) and math.isfinite(bank.step_mw)
    return sized and 0 <= bank.bus < network.size and 0 < bank.steps < MOST_POSITIONS


def sound_tap_positions(positions: tuple[int, ...], count: int) -> bool:
    """A number of its own for each of ``count`` taps, or none at all."""
    whole = all(abs(position) <= _LARGEST_TAP_POSITION and position % 1 == 0 for position in positions)
    return whole and len(set(positions)) == len(positions) in (0, count)


def sound_regulator(regulator: Regulator, network: Network) -> bool:
    """Its branch must be nothing but a joint, alone between its buses, and limited only at its input."""
    br, at, ratios = network.branches, regulator.branch, regulator.ratios
    if not (0 <= at < len(br.name) and 0 < len(ratios) <= MOST_POSITIONS):
        return False
    ends = br.from_bus[at], br.to_bus[at]
    zeros = br.r_pu, br.x_pu, br.g_from_pu, br.b_from_pu, br.g_to_pu, br.b_to_pu, br.shift_deg, br.ratio - 1
    return bool(
        all(0.5 <= ratio <= 2 for ratio in ratios)
        and all(low < high for low, high in pairwise(ratios))
        and sound_tap_positions(regulator.tap_positions, len(ratios))
        and not any(values[at] for values in zeros)
        and all(limit[at] == np.inf for limit in (br.rating_mva, br.to_rating_mva, br.i_to_max_pu))
        and ends[1] not in (ends[0], *network.slacks.bus)
        and np.count_nonzero(np.isin(br.from_bus, ends) & np.isin(br.to_bus, ends)) == 1
    )


def sound_output(regulator: Regulator, network: Network, taps_pu: Floats) -> bool:
    """Results leave a sound regulator's output out, so it must have no limit that can bind and draw nothing.

    It may have the admittance that an open branch leaves at the end from which it stays charged.
    """
    buses, br = network.buses, network.branches
    bus, output = br.from_bus[regulator.branch], br.to_bus[regulator.branch]
    low, high = taps_pu[[0, -1]] if bus in network.slacks.bus else (buses.v_min_pu[bus], buses.v_max_pu[bus])
    return bool(
        buses.v_min_pu[output] <= low * regulator.ratios[0]
        and buses.v_max_pu[output] >= high * regulator.ratios[-1]
        and not any(values[output] for values in (buses.load_p_mw, buses.load_q_mvar, buses.shunt_g_pu))
        and output not in network.generators.bus
    )


def whole_number(stored: Any) -> int:
    """``int`` would take 3.9, "3" and true as well."""
    if type(stored) is not int:
        raise ValueError(f"{stored!r:.40} is not a whole number")
    return stored


def whole_numbers(stored: Any) -> tuple[int, ...]:
    if not isinstance(stored, list):
        raise ValueError(f"{stored!r:.40} is not a list of whole numbers")
    return tuple(map(whole_number, stored))


def device_to_json(device: Capacitor | Regulator) -> dict[str, Any]:
    return {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(device).items()}


def capacitor_from_json(stored: dict[str, Any]) -> Capacitor:
    name, bus, steps = str(stored["name"]), whole_number(stored["bus"]), whole_number(stored["steps"])
    return Capacitor(name, bus, float(stored["step_mvar"]), steps, float(stored["step_mw"]))


def regulator_from_json(stored: dict[str, Any]) -> Regulator:
    ratios, positions = tuple(map(float, stored["ratios"])), whole_numbers(stored["tap_positions"])
    return Regulator(str(stored["name"]), whole_number(stored["branch"]), ratios, positions)
