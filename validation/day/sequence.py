"""The second pass of a day whose samples depend on one another: taps that wear, and the user's policies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from relaxopf.results.taps import Hindsight, TapKeeper, tap_wears
from relaxopf.study.load import Study
from relaxopf.study.timeline import Timeline
from relaxopf.validation.day.folder import horizon_folder, write_file
from relaxopf.validation.day.horizon import sample_files
from relaxopf.validation.day.own import OwnPolicy, OwnRun
from relaxopf.validation.day.policies import POLICIES
from relaxopf.validation.day.samples import replay
from relaxopf.validation.day.tap_candidates import read_candidates
from relaxopf.workers.work import Work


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
    runs = {name: OwnRun(function, feeder) for name, function in own.items()}
    for done, index in enumerate(finished, 1):
        place, horizon = horizon_folder(folder, index), timeline.horizon(index)
        actions = {
            name: candidates.picked(keepers[name]) if tap_wears(feeder) else candidates.actions
            for name, candidates in read_candidates(place, feeder, policies).items()
        }
        actions |= {name: run.actions(horizon) for name, run in runs.items()}
        for name, content in sample_files(*replay(horizon, actions, notes=bool(own))).items():
            write_file(place, name, content)
        work.tell(done, len(finished))
