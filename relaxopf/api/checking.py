"""Check a result folder."""

from __future__ import annotations

from typing import TYPE_CHECKING

from relaxopf.api.loading import CAPS, PathName, StudySource, any_rows, load_study
from relaxopf.model.caps import Caps
from relaxopf.workers.work import Progress

if TYPE_CHECKING:
    from relaxopf.validation.checker.verification import Verification


def verify(
    folder: PathName, *, study: StudySource | None = None, caps: Caps = CAPS, progress: Progress = None
) -> Verification:
    """Check a folder's claims without a solver; with ``study``, also that they are about that study."""
    from relaxopf.validation.checker import kinds as checker

    loaded = None if study is None else load_study(study, caps=any_rows(caps))
    problem, switching = (loaded.problem, loaded.switching) if loaded else (None, None)
    return checker.verify(folder, problem=problem, switching=switching, progress=progress, caps=caps)
