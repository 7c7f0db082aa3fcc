"""Solve rows and lookup tables."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxopf.api.inputs import at_least, checked_settings, require_model
from relaxopf.api.loading import CAPS, PathName, StudySource, any_rows, load_study, log_notes
from relaxopf.api.output import claim_folder, keep_frame, keep_table
from relaxopf.api.winds import scenario_winds
from relaxopf.model.caps import Caps
from relaxopf.results import store
from relaxopf.results.duals import DUALS
from relaxopf.results.folder import JOURNAL
from relaxopf.results.table import Settings
from relaxopf.workers.work import Progress, Work

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.api.results import TableResult
    from relaxopf.study.load import Study

_ONE_HORIZON = (
    "this is one horizon of {:g} s, in which a store may use its initial energy at no cost; "
    "`schedule` and `day` keep its account"
)


def solve(
    study: StudySource,
    wind_mw: Any = None,
    *,
    out: PathName | None = None,
    method: str = "exact",
    model: str | None = None,
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    caps: Caps = CAPS,
    progress: Progress = None,
) -> TableResult:
    """The optimum for one wind (a list, or a dict by station), or for each of many (a list of those).

    A study without a measured station needs none.
    """
    from relaxopf.exact.table import solve_rows

    settings = checked_settings(method, gap, time_limit_s, workers, model=model)
    study = load_study(study, caps=any_rows(caps))
    winds = scenario_winds(wind_mw, study)
    caps.check("rows", len(winds))
    folder = _claim(out, "solve", study, settings)
    work = Work(workers, None, progress, folder and folder / JOURNAL)
    return keep_table(solve_rows(study.problem, winds, settings, work), folder)


def build_table(
    study: StudySource,
    *,
    out: PathName | None = None,
    safe: bool = False,
    method: str = "exact",
    model: str | None = None,
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    scheduler: str | None = None,
    caps: Caps = CAPS,
    progress: Progress = None,
) -> TableResult:
    """The lookup table for the study's forecast. With ``safe``, each control holds on its whole cell."""
    from relaxopf.exact import table
    from relaxopf.exact.fixed_tap import with_fixed_taps

    settings = checked_settings(method, gap, time_limit_s, workers, safe, model)
    study = load_study(study, caps=caps)
    folder = _claim(out, "table", study, settings)
    work = Work(workers, scheduler, progress, folder and folder / JOURNAL)
    built = table.build_table(study.problem, study.forecast, settings, work)
    return keep_table(with_fixed_taps([built], work)[0], folder)


def read_table(folder: PathName) -> TableResult:
    """The rows stored in the folder of a table, a solve, a comparison or one horizon. It verifies nothing."""
    from relaxopf.api.results import table_result

    return table_result(store.read_table(Path(folder)), Path(folder))


def level_study(
    study: StudySource,
    *,
    out: PathName | None = None,
    levels: Sequence[int] = (3, 5, 7, 11, 15),
    samples: int = 1000,
    seed: int = 0,
    safe: bool = False,
    method: str = "auto",
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    caps: Caps = CAPS,
    progress: Progress = None,
) -> pd.DataFrame:
    """What tables with these numbers of levels earn on ``samples`` drawn winds, beside perfect foresight."""
    from relaxopf.validation.levels import level_study as yields

    settings = checked_settings(method, gap, time_limit_s, workers, safe)
    study, counts = load_study(study, caps=any_rows(caps)), [int(count) for count in levels]
    at_least(2, min(counts, default=0), "levels")
    samples, seed = at_least(1, samples, "samples"), at_least(0, seed, "seed")
    caps.check("rows", max(counts) ** study.spec.groups, study.name)
    caps.check("samples", samples, study.name)
    extra = {"levels": counts, "samples": samples, "settings": settings.stored()}
    folder = claim_folder(out, "levels", study, seed=seed, extra=extra, resume=True)
    problem, forecast = study.problem, study.forecast
    frame = yields(
        problem, forecast, settings, counts, samples=samples, seed=seed, work=Work(workers, None, progress)
    )
    return keep_frame(frame, folder, "levels.csv")


def _claim(out: PathName | None, kind: str, study: Study, settings: Settings) -> Path | None:
    require_model(settings, study.problem.feeder)
    note_one_horizon(study)
    return claim_folder(out, kind, study, writes=[DUALS] if settings.model else [])


def note_one_horizon(study: Study) -> None:
    if study.problem.feeder.stores:
        log_notes([_ONE_HORIZON.format(study.horizon_s)])
