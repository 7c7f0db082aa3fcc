"""What the numbers of a user's file stand for: a wind, a control and a tap a line."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.devices import Regulator
from relaxopf.model.limits import TOLERANCE_PU
from relaxopf.model.problem import Feeder, Problem
from relaxopf.readers.controls import BETA, INJECTED, POSITION, REACTIVE, VOLTAGE, WIND
from relaxopf.results.devices import ratios_of

_ON_A_TAP_PU = 1e-6
_FEWEST_DECIMALS, _MOST_DECIMALS = 2, 8  # 1 and 0.5 are meant as they stand


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines x stations, but for the last six. NaN stands for an empty cell."""

    wind_mw: Floats
    injection_mw: Floats
    q_mvar: Floats  # also of stations that have none
    injection_step_mw: Floats  # how far the rounding of its own cell may have moved each injection,
    wind_step_mw: Floats  # that of the wind each wind,
    q_step_mvar: Floats  # and so on
    by_factor: Bools
    voltage_pu: Floats
    tap_distance_pu: Floats  # zero on a tap; NaN for a position that is not the transformer's, or not its own
    tap_rounded: Bools
    beta_differs: Bools
    device_settings: Floats  # lines x devices, like the next
    device_distance: Floats  # as ``tap_distance_pu``

    def powers(self, feeder: Feeder) -> Floats:
        """Those of each control. Its voltage need not be a tap's."""
        return np.hstack([self.injection_mw, self.q_mvar[:, feeder.controls.q_station]])

    def reach(self, feeder: Feeder) -> Floats:
        """Lines x powers: how far rounding may have moved the control."""
        beta = np.divide(
            self.injection_mw, self.wind_mw, out=np.ones_like(self.wind_mw), where=self.wind_mw > 0
        )
        reach_mw = self.injection_step_mw + self.by_factor * np.abs(beta) * self.wind_step_mw
        return np.hstack([reach_mw, self.q_step_mvar[:, feeder.controls.q_station]])

    def has_wind(self, feeder: Feeder) -> Bools:
        least = np.maximum(feeder.controls.min_mw, 0)
        return np.all((self.wind_mw >= least) & (self.wind_mw <= feeder.rated_mw), axis=1)


def lines_of(feeder: Feeder, numbers: Mapping[str, Floats]) -> Lines:
    count, controls = len(next(iter(numbers.values()))), feeder.controls

    def block(pattern: str, absent: float = np.nan) -> Floats:
        empty = np.full(count, absent)
        values = np.reshape(
            [numbers.get(pattern.format(name), empty) for name in feeder.station_names], (-1, count)
        ).T
        return np.where(np.isfinite(values), values, np.nan)

    wind, beta, injected, mvar = block(WIND), block(BETA), block(INJECTED), block(REACTIVE, 0.0)
    wind_step, beta_step, injected_step, mvar_step = map(_half_steps, (wind, beta, injected, mvar))
    if not (beta_step.any() or injected_step.any() or mvar_step.any()):
        wind_step = 0 * wind_step  # beside controls in full, a short wind is meant as it stands
    at_rating = (wind > feeder.rated_mw) & _is_rounded(wind, feeder.rated_mw, _FEWEST_DECIMALS)
    wind = np.where(at_rating, feeder.rated_mw, wind) + 0.0  # never a negative zero

    by_factor = np.isnan(injected)
    injection = np.where(by_factor, beta * wind, injected)
    injection = np.where(
        np.isnan(injection) & (controls.min_mw == feeder.rated_mw), feeder.rated_mw, injection
    )
    is_reactive = np.isin(np.arange(controls.stations), controls.q_station)
    slack_mw = beta_step * wind + np.abs(beta) * wind_step + injected_step + 1e-6 * np.maximum(wind, 1)
    return Lines(
        wind,
        injection,
        np.where(np.isnan(mvar) & ~is_reactive, 0, mvar),
        np.where(by_factor, beta_step * wind, injected_step),
        wind_step + 0 * wind,
        mvar_step + 0 * wind,
        by_factor,
        *_taps(feeder, numbers, count),
        (np.abs(beta * wind - injected) > slack_mw).any(axis=1),
        *_devices(feeder, numbers, count),
    )


def range_excess(problem: Problem, lines: Lines) -> tuple[Floats, Floats]:
    """Lines x (4 x stations), in per unit: by how much each end of a range is passed, in the order of
    ``RANGES``, and how much of that rounding explains."""
    feeder, least, most = problem.feeder, problem.feeder.controls.min_mw, lines.wind_mw
    if problem.override is not None:  # a store with too little energy or room for its whole range
        least, most = np.maximum(least, problem.override.least_mw), np.minimum(most, problem.override.most_mw)
    controls, (q_min, q_max) = feeder.controls, np.zeros((2, len(feeder.rated_mw)))
    q_min[controls.q_station], q_max[controls.q_station] = controls.q_min_mvar, controls.q_max_mvar
    mw, mvar, step = lines.injection_mw, lines.q_mvar, lines.injection_step_mw
    excess = np.hstack([mw - most, least - mw, mvar - q_max, q_min - mvar])
    steps = [step + ~lines.by_factor * lines.wind_step_mw, step, lines.q_step_mvar, lines.q_step_mvar]
    return excess / feeder.network.base_mva, np.hstack(steps) / feeder.network.base_mva + TOLERANCE_PU


RANGES = {"injection_max": "MW", "injection_min": "MW", "q_max": "Mvar", "q_min": "Mvar"}


def _taps(feeder: Feeder, numbers: Mapping[str, Floats], count: int) -> tuple[Floats, Floats, Bools]:
    """Each line's slack voltage, its distance from a tap, and whether it was read as a rounded tap."""
    taps, empty = feeder.taps_pu, np.full(count, np.nan)
    position, of_position = numbers.get(POSITION, empty), dict(zip(feeder.tap_positions, taps, strict=False))
    by_position = np.array([of_position.get(given, np.nan) for given in position.tolist()])
    stated = numbers.get(VOLTAGE, empty if len(taps) > 1 or POSITION in numbers else np.full(count, taps[0]))
    return _on_settings(taps, stated, position, by_position)


def _devices(feeder: Feeder, numbers: Mapping[str, Floats], count: int) -> Floats:
    """Each line's setting of each device, and its distance from one that the device has."""
    found, empty = np.zeros((2, count, len(feeder.controls.devices))), np.full(count, np.nan)
    for at, device in enumerate(feeder.controls.devices):
        known, position, by_position = device.settings, empty, empty
        if isinstance(device, Regulator) and device.tap_positions:
            by_position = ratios_of(device, position := numbers.get(f"position_{device.name}", empty))
        stated = numbers.get(device.column, empty if len(known) > 1 else np.full(count, known[0]))
        found[:, :, at] = _on_settings(known, stated, position, by_position)[:2]
    return found


def _on_settings(
    taps: Floats, stated: Floats, position: Floats, by_position: Floats
) -> tuple[Floats, Floats, Bools]:
    """A value may be ``stated``, or follow from a transformer's ``position``."""
    stated = np.where(np.isfinite(stated), stated, by_position)
    nearest = taps[np.abs(taps - stated[:, None]).argmin(axis=1)]
    distance, fits = np.abs(stated - nearest), _is_rounded(stated[:, None], taps, 3).sum(axis=1)
    rounded = (distance > _ON_A_TAP_PU) & (fits == 1)
    on_tap = (distance <= _ON_A_TAP_PU) | rounded
    voltage = np.where(on_tap, nearest, stated)
    astray = ~np.isnan(position) & (by_position != nearest)
    return voltage, np.select([astray, on_tap | np.isnan(stated)], [np.nan, 0.0], distance), rounded


def _has_decimals(values: Floats, decimals: int) -> Bools:
    return np.abs(np.round(values, decimals) - values) <= 1e-14 * np.abs(values)


def _is_rounded(values: Floats, exact: Floats, fewest: int) -> Bools:
    """Whether ``exact`` gives these values when it is rounded to ``fewest`` decimals or more."""
    fits = [
        _has_decimals(values, decimals) & (np.abs(values - exact) <= 0.5000001 * 10.0**-decimals)
        for decimals in range(fewest, 16)
    ]
    return np.any(fits, axis=0)


def _half_steps(values: Floats) -> Floats:
    """Half a unit of each column's last decimal; zero for one that does not look rounded."""
    step = np.zeros(values.shape[1])
    for decimals in range(_MOST_DECIMALS, _FEWEST_DECIMALS - 2, -1):
        short = (_has_decimals(values, decimals) | np.isnan(values)).all(axis=0)
        step[short] = 0.5 * 10.0**-decimals if decimals >= _FEWEST_DECIMALS else 0
    return step
