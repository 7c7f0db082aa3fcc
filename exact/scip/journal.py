"""SCIP's finished rows, kept on disk as they come, so that an interrupted table resumes."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import numpy as np

from relaxopf import __version__
from relaxopf.exact.local.sqp import evaluate
from relaxopf.exact.scip.cross_check import ScipResult, ScipTask, unconfirmed

_WORDS = [field.name for field in fields(ScipResult) if field.name != "incumbent"]


class Journal:
    """One JSON line a row. A line serves only the same problem, wind, settings and release."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.entries = path, {}
        for line in path.read_bytes().splitlines() if path and path.exists() else []:
            with suppress(ValueError, TypeError, KeyError):  # a line that the interruption cut short
                key, powers, tap, feasible, words = json.loads(line)
                self.entries[key] = [*powers, tap], feasible, {name: words[name] for name in _WORDS}

    def recall(self, task: ScipTask) -> ScipResult | None:
        if not self.entries or (entry := self.entries.get(_key(task))) is None:
            return None
        control, feasible, words = entry
        point = evaluate(task.problem, np.array([control], float))
        return ScipResult(point if feasible else unconfirmed(point), **words)

    def record(self, task: ScipTask, result: ScipResult) -> None:
        if self.path is not None:
            *powers, tap = result.incumbent.control[0].tolist()
            point = powers, int(tap), bool(result.incumbent.feasible[0])
            words = {name: getattr(result, name) for name in _WORDS}
            with self.path.open("a") as file:
                file.write("\n" + json.dumps([_key(task), *point, words]))


def _key(task: ScipTask) -> str:
    identity = __version__, task.problem.digest, task.wind_mw.tolist(), task.settings
    return hashlib.sha256(repr(identity).encode()).hexdigest()
