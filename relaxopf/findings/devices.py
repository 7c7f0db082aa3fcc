"""Capacitors and regulators as results show them."""

from __future__ import annotations

from dataclasses import dataclass

from relaxopf.model.arrays import Floats
from relaxopf.model.devices import Capacitor, Regulator
from relaxopf.model.problem import Feeder

MOST_DRAWN = 4
"""Of more devices, a figure or a line on the terminal shows the first."""


@dataclass(frozen=True, eq=False)
class Shown:
    """One device's settings, a value a row."""

    name: str
    kind: str  # position or ratio
    values: Floats
    choices: Floats

    @property
    def decimals(self) -> int:
        """The fewest that show each choice whole."""
        return next((n for n in range(5) if abs(self.choices.round(n) - self.choices).max() < 1e-9), 5)


def shown_devices(feeder: Feeder, settings: Floats) -> list[Shown]:
    """From settings of rows x devices."""
    pairs = zip(feeder.controls.devices, settings.T, strict=True)
    return [
        Shown(device.name, device.column.partition("_")[0], values, device.settings)
        for device, values in pairs
    ]


def device_bus(feeder: Feeder, device: Capacitor | Regulator) -> int:
    """A bank's bus, or a regulator's output."""
    return device.bus if isinstance(device, Capacitor) else int(feeder.network.branches.to_bus[device.branch])


def device_in_words(feeder: Feeder, device: Capacitor | Regulator) -> str:
    ids, branches = feeder.network.buses.id, feeder.network.branches
    if isinstance(device, Capacitor):
        return f"{device.steps} steps of {device.step_mvar:g} Mvar at bus {ids[device.bus]}"
    ratios = f"{len(device.ratios)} ratios from {device.ratios[0]:.6g} to {device.ratios[-1]:.6g}"
    return f"{ratios} at bus {ids[branches.from_bus[device.branch]]}"
