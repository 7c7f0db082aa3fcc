"""The second pass of a day whose samples depend on one another: worn taps, stores, the user's policies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from relaxopf.results.taps import Hindsight, TapKeeper, tap_wears
from relaxopf.study.load import Study
from relaxopf.study.timeline import Horizon, Timeline
from relaxopf.validation.day.folder import horizon_folder, rewrite
from relaxopf.validation.day.horizon import sample_files
from relaxopf.validation.day.own import OwnPolicy, OwnRun
from relaxopf.validation.day.policies import POLICIES
from relaxopf.validation.day.samples import Actions, replay
from relaxopf.validation.day.stores import Account
from relaxopf.validation.day.tap_candidates import read_candidates
from relaxopf.workers.work import Work

_BATCH_HORIZONS = 16


def replay_in_order(
    folder: Path,
    study: Study,
    timeline: Timeline,
    finished: Sequence[int],
    policies: Sequence[str],
    own: Mapping[str, OwnPolicy],
    work: Work,
) -> None:
    """Write each finished horizon's samples and violations, from its candidates and the user's functions."""
    feeder = study.problem.feeder
    foreseeing = {name: Hindsight(feeder, study.sample_s) for name in policies if POLICIES[name].hindsight}
    for index in finished if foreseeing and tap_wears(feeder) else ():
        for name, candidates in read_candidates(
            horizon_folder(folder, index), feeder, list(foreseeing)
        ).items():
            for _, terms in candidates.by_sample():
                foreseeing[name].foresee(*terms)

    keepers = {name: foreseeing.get(name) or TapKeeper(feeder, study.sample_s) for name in policies}
    runs = {name: OwnRun(function, feeder, study.sample_s) for name, function in own.items()}
    accounts = {name: Account(feeder, study.sample_s) for name in policies if feeder.stores}

    def actions(horizon: Horizon) -> dict[str, Actions]:
        offered = read_candidates(horizon_folder(folder, horizon.index), feeder, policies)
        chosen = {
            name: each.picked(keepers[name]) if tap_wears(feeder) else each.actions
            for name, each in offered.items()
        }
        for name, account in accounts.items():
            chosen[name] = account.settled(horizon, chosen[name], hindsight=POLICIES[name].hindsight)
        return chosen | {name: run.actions(horizon) for name, run in runs.items()}

    size = 1 if own else _BATCH_HORIZONS  # a user's function may be slow
    for first in range(0, len(finished), size):
        horizons = [timeline.horizon(index) for index in finished[first : first + size]]
        replayed = replay(horizons, [actions(horizon) for horizon in horizons], notes=bool(own))
        for horizon, columns in zip(horizons, replayed, strict=True):
            rewrite(horizon_folder(folder, horizon.index), sample_files(*columns))
        work.tell(first + len(horizons), len(finished))
