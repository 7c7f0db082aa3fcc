"""One horizon's samples: each policy's control, its power flow, and the limits that it breaks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, Texts, take, texts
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

_OWN_FLAGS = ("out_of_range", "policy_failed")
_ROUNDING_MW = 1e-9


class Policies:
    """What each policy did, horizon after horizon."""

    def __init__(self, names: list[str], feeder: Feeder, sample_s: float, within_rating: bool) -> None:
        """Without ``within_rating``, ``forecast`` may inject all of a wind above the rating."""
        self.names, self._feeder, self._within_rating = names, feeder, within_rating
        self._keepers = {name: TapKeeper(feeder, sample_s) for name in names if needs_table([name])}

    def actions(self, horizon: Horizon, table: Table | None, sheet: Sheet) -> dict[str, Actions]:
        """A policy that reads the table is run again. Of the others, the stored control must be allowed."""
        stored, policy, count = read_actions(sheet, self._feeder), sheet.words("policy"), len(horizon.time_s)
        if policy.tolist() != [name for name in self.names for _ in range(count)]:
            raise InputError("does not have each sample once for each of the day's policies")
        lookup, found = table and LookupTable(table), {}
        for name in self.names:
            if lookup and name in self._keepers:
                candidates = table_candidates(horizon, lookup, name)
                found[name] = (
                    candidates.picked(self._keepers[name]) if tap_wears(self._feeder) else candidates.actions
                )
            else:
                most_mw = self._feeder.rated_mw if self._within_rating or name != "forecast" else np.inf
                found[name] = _allowed(horizon, name, take(stored, policy == name), most_mw)
        return found


def _allowed(horizon: Horizon, policy: str, stored: Actions, most_mw: Floats | float) -> Actions:
    """The stored actions, with the row and the flags that they must have."""
    feeder, wind = horizon.problem.feeder, replay_wind(horizon)
    controls, blown = feeder.controls, ~feeder.controls.firm
    lo, hi = controls.box(np.minimum(wind, most_mw))
    within = (stored.control >= lo - _ROUNDING_MW) & (stored.control <= hi + _ROUNDING_MW)
    shares = agree(stored.beta * wind, stored.control[:, : controls.stations]) & (
        abs(stored.beta - 0.5) <= 0.5
    )
    rules = {
        "its control is outside what the wind and the stations allow": within[:, : controls.powers].all(
            axis=1
        ),
        "its factors are not the shares that it injects": shares[:, blown].all(axis=1),
        "its voltage is not a tap": within[:, controls.tap],
        "its status is not a known one": among(stored.status, *Status) | (policy not in POLICIES),
    }
    for reason, holds in rules.items():
        if not holds.all():
            raise InputError(f"in sample {holds.argmin() + 1} of {policy}, {reason}")
    return replace(stored, row=texts([""] * len(wind)), flags=_flags(horizon, policy, stored))


def _flags(horizon: Horizon, policy: str, stored: Actions) -> Texts:
    """Those of the readings; then that a solve gave no control, or what a user's policy did wrong."""
    no_control = among(stored.status, Status.INFEASIBLE, Status.UNKNOWN)
    flags = flag_texts(
        np.column_stack([reading_flags(horizon.problem.feeder, horizon.actual_mw), no_control])
    )
    if policy in POLICIES:
        return flags
    own = [[flag for flag in line.split() if flag in _OWN_FLAGS] for line in stored.flags]
    return texts([" ".join([*known.split(), *more]) for known, more in zip(flags, own, strict=True)])


def in_stated_order(true: dict[str, Any], sheet: Sheet) -> dict[str, Any]:
    """The violations, with ties as the file breaks them: rounding orders limits that are broken equally."""
    keys = ("policy", "sample", "kind", "place")
    if len(sheet) != len(true["place"]) or not all(key in sheet for key in keys):
        return true
    line_of = {key: line for line, key in enumerate(zip(*(map(str, true[key]) for key in keys), strict=True))}
    order = [line_of.get(key, -1) for key in zip(*(sheet.columns[key] for key in keys), strict=True)]
    excess: Floats = true["excess"]
    if sorted(order) != list(range(len(order))) or not agree(excess[order], excess).all():
        return true
    return {name: column[order] for name, column in true.items()}
