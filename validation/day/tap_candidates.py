"""What a policy could do in each sample: one control, or with a tap cost one for each tap."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Floats, Ints, join, take, texts
from relaxopf.model.problem import Feeder
from relaxopf.results.files import Sheet, csv_text, read_csv_columns, reading
from relaxopf.results.taps import BROKEN, Hindsight, TapKeeper
from relaxopf.validation.day.samples import Actions, action_columns, read_actions

CANDIDATES = "offers.csv"


@dataclass(frozen=True, eq=False)
class TapCandidates:
    """One line a candidate. Those of a tap that is free to move come first, one for each sample."""

    actions: Actions
    sample: Ints  # from 0
    tap: Ints
    grade: Ints
    value: Floats

    def by_sample(self) -> Iterator[tuple[Ints, tuple[Ints, Ints, Floats]]]:
        """Each sample's lines, and what a choice among them rests on."""
        for sample in range(self.sample.max() + 1):
            lines = np.flatnonzero(self.sample == sample)
            yield lines, (self.tap[lines], self.grade[lines], self.value[lines])

    def picked(self, keeper: TapKeeper | Hindsight) -> Actions:
        return take(self.actions, [lines[keeper.choose(*terms)] for lines, terms in self.by_sample()])


def gathered(feeder: Feeder, actions: Actions, sample: Ints, grade: Ints, value: Floats) -> TapCandidates:
    """From the actions at a free tap, and then at each fixed one. One that breaks a limit offers nothing."""
    kept = grade != BROKEN
    if not kept.all():
        kept[: len(np.unique(sample))] = True
        actions, sample, grade, value = take(actions, kept), sample[kept], grade[kept], value[kept]
    return TapCandidates(actions, sample, actions.control[:, feeder.controls.tap].astype(int), grade, value)


def candidates_file(feeder: Feeder, by_policy: Mapping[str, TapCandidates]) -> dict[str, bytes]:
    parts = list(by_policy.values())
    columns = {
        "policy": texts(list(by_policy)).repeat([len(part.sample) for part in parts]),
        "sample": np.concatenate([part.sample for part in parts]) + 1,
        "grade": np.concatenate([part.grade for part in parts]),
        "value": np.concatenate([part.value for part in parts]),
    }
    return {
        CANDIDATES: csv_text(
            columns | action_columns(feeder, join([part.actions for part in parts]))
        ).encode()
    }


def read_candidates(folder: Path, feeder: Feeder, policies: Sequence[str]) -> dict[str, TapCandidates]:
    sheet = Sheet(read_csv_columns(folder / CANDIDATES))
    with reading(folder / CANDIDATES):
        actions, value, policy = read_actions(sheet, feeder), sheet.numbers("value"), sheet.words("policy")
        sample, grade = (np.array([int(cell) for cell in sheet.words(name)]) for name in ("sample", "grade"))
        tap, found = np.array([int(tap) for tap in actions.control[:, feeder.controls.tap]]), {}
        for name in policies:
            lines = np.flatnonzero(policy == name)
            if np.unique(sample[lines]).tolist() != list(range(1, sample.max() + 1)):
                raise ValueError(f"it lacks a sample of {name}")
            found[name] = TapCandidates(
                take(actions, lines), sample[lines] - 1, tap[lines], grade[lines], value[lines]
            )
    return found
