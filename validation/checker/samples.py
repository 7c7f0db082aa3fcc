"""One horizon's samples: each policy's control, its power flow, and the limits that it breaks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, slices, take, texts
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.results.files import Sheet
from relaxopf.results.lookup import LookupTable
from relaxopf.results.readings import reading_flags
from relaxopf.results.status import Status
from relaxopf.results.table import Table
from relaxopf.results.taps import TapKeeper, tap_wears
from relaxopf.study.timeline import Horizon
from relaxopf.validation.checker.columns import agree
from relaxopf.validation.checker.faults import among
from relaxopf.validation.day.inputs import replay_wind
from relaxopf.validation.day.policies import POLICIES, needs_table, table_candidates
from relaxopf.validation.day.samples import Actions, flag_texts, read_actions
from relaxopf.validation.day.stores import LIMITED, Account

_OWN_FLAGS = ("out_of_range", "policy_failed")
_ROUNDING_MW = 1e-9


class Policies:
    """What each policy did, horizon after horizon."""

    def __init__(self, names: list[str], feeder: Feeder, sample_s: float, within_rating: bool) -> None:
        """Without ``within_rating``, ``forecast`` may inject all of a wind above the rating."""
        self.names, self._feeder, self._within_rating = names, feeder, within_rating
        self._keepers = {name: TapKeeper(feeder, sample_s) for name in names if needs_table([name])}
        self._accounts = {name: Account(feeder, sample_s) for name in names if feeder.stores}

    def actions(self, horizon: Horizon, table: Table | None, sheet: Sheet) -> dict[str, Actions]:
        """A policy that reads the table is run again. Of the others, the stored control must be allowed."""
        stored, policy, count = read_actions(sheet, self._feeder), sheet.words("policy"), len(horizon.time_s)
        if policy.tolist() != [name for name in self.names for _ in range(count)]:
            raise InputError("does not have each sample once for each of the day's policies")
        found = {}
        if table:  # first, so that their taps move on even if a stored control is refused
            lookup = LookupTable(table)
            for name, keeper in self._keepers.items():
                candidates = table_candidates(horizon, lookup, name)
                found[name] = candidates.picked(keeper) if tap_wears(self._feeder) else candidates.actions
        solving = [name for name in self.names if name not in found]
        allowed = self._allowed(horizon, solving, take(stored, among(policy, *solving)))
        for name, part in zip(solving, slices([count] * len(solving)), strict=True):
            found[name] = take(allowed, part)
        for name, account in self._accounts.items():
            found[name] = account.settled(horizon, found[name])
        return {name: found[name] for name in self.names}

    def _allowed(self, horizon: Horizon, names: list[str], stored: Actions) -> Actions:
        """The stored actions of these policies in turn, with the row and the flags that they must have."""
        feeder, controls, count = self._feeder, self._feeder.controls, len(horizon.time_s)
        sample, policy = np.arange(count * len(names)) % count, texts(names).repeat(count)
        wind, built_in = replay_wind(horizon)[sample], among(policy, *POLICIES)
        unlimited = (policy == "forecast")[:, None] & (not self._within_rating)
        lo, hi = controls.box(np.where(unlimited, wind, np.minimum(wind, feeder.rated_mw)))
        within = (stored.control >= lo - _ROUNDING_MW) & (stored.control <= hi + _ROUNDING_MW)
        shares = agree(stored.beta * wind, stored.control[:, : controls.stations]) & (
            abs(stored.beta - 0.5) <= 0.5
        )
        powers = within[:, : controls.powers].all(axis=1)
        held = horizon.problem.fixed_devices
        as_held = held is None or (stored.control[:, controls.device_axes] == held).all(axis=1)
        rules = {
            "its control is outside what the wind and the stations allow": powers,
            "its factors are not the shares that it injects": (shares | controls.firm).all(axis=1),
            "its voltage is not a tap": within[:, controls.tap],
            "a device's setting is none of its own": within[:, controls.device_axes].all(axis=1),
            "its devices are not at the positions that are held": ~built_in | as_held,
            "its status is not a known one": among(stored.status, *Status) | ~built_in,
        }
        for reason, holds in rules.items():
            if not holds.all():
                raise InputError(
                    f"in sample {sample[holds.argmin()] + 1} of {policy[holds.argmin()]}, {reason}"
                )

        # Those of the readings; then that a solve gave no control, or what a user's policy did wrong.
        no_control = among(stored.status, Status.INFEASIBLE, Status.UNKNOWN)
        flags = flag_texts(np.column_stack([reading_flags(feeder, horizon.actual_mw)[sample], no_control]))
        for line in np.flatnonzero(~built_in).tolist():
            own = [flag for flag in stored.flags[line].split() if flag in _OWN_FLAGS]
            flags[line] = " ".join([*flags[line].split(), *own])
        if feeder.stores:  # the stored control is the one after its account had held it back
            limited = np.array([LIMITED in each.split() for each in stored.flags], bool)
            flags[limited] = [f"{each} {LIMITED}".strip() for each in flags[limited]]
        return replace(stored, row=texts([""] * len(wind)), flags=flags)


def in_stated_order(true: dict[str, Any], sheet: Sheet) -> dict[str, Any]:
    """The violations, with ties as the file breaks them: rounding orders limits that are broken equally."""
    keys = ("policy", "sample", "kind", "place")
    if not len(sheet) or len(sheet) != len(true["place"]) or not all(key in sheet for key in keys):
        return true
    line_of = {key: line for line, key in enumerate(zip(*(map(str, true[key]) for key in keys), strict=True))}
    order = [line_of.get(key, -1) for key in zip(*(sheet.columns[key] for key in keys), strict=True)]
    excess: Floats = true["excess"]
    if sorted(order) != list(range(len(order))) or not agree(excess[order], excess).all():
        return true
    return {name: column[order] for name, column in true.items()}
