"""Set relaxed tables beside exact ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from relaxopf.api.inputs import checked_settings
from relaxopf.api.loading import CAPS, PathName, StudySource, any_rows, load_study
from relaxopf.api.output import claim_folder, keep_frame, keep_table
from relaxopf.api.winds import scenario_winds
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.results.duals import DUALS
from relaxopf.results.folder import JOURNAL, write_files
from relaxopf.results.table import MODELS, Settings
from relaxopf.workers.work import Progress, Work

if TYPE_CHECKING:
    from relaxopf.api.results import Comparison
    from relaxopf.relaxations.custom import ConvexProblem, CustomModel
    from relaxopf.relaxations.model import Model
    from relaxopf.study.load import Study

    Models: TypeAlias = str | CustomModel | Iterable[str | CustomModel]


def compare(
    study: StudySource,
    *,
    out: PathName | None = None,
    models: Models | None = None,
    method: str = "exact",
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    scheduler: str | None = None,
    caps: Caps = CAPS,
    progress: Progress = None,
) -> Comparison:
    """The relaxed table against the one that ``method`` gives, and its controls against the real network.

    ``models`` are compared too: the names of built-in ones, and ``CustomModel``s (docs/relaxations.md).
    """
    from relaxopf.api.results import Comparison
    from relaxopf.exact.table import build_table
    from relaxopf.validation.compare import compare_models, compare_tables
    from relaxopf.validation.model_lines import MODELS_FILE

    settings = checked_settings(method, gap, time_limit_s, workers)
    if method == "relaxed":
        cause = "the relaxed table would be compared with itself"
        raise InputError(cause, place="method", mend="Use exact, auto or cold")
    study = load_study(study, caps=caps)
    chosen = [] if models is None else _chosen(models, study)
    folder = claim_folder(out, "compare", study, writes=[MODELS_FILE, DUALS] if chosen else [])

    def stage(before: int, tables: int, journal: Path | None = None) -> Work:
        """The work on ``tables`` of the tables, with ``before`` of them done."""

        def tell(done: int, total: int) -> None:
            rows = total // tables
            if progress:
                progress(before * rows + done, (2 + len(chosen)) * rows)

        return Work(workers, scheduler, tell, journal)

    exact = build_table(study.problem, study.forecast, settings, stage(0, 1, folder and folder / JOURNAL))
    kept = keep_table(exact, folder)
    relaxed = build_table(study.problem, study.forecast, replace(settings, method="relaxed"), stage(1, 1))
    kept_relaxed = keep_table(relaxed, folder and folder / "relaxed")
    rows = keep_frame(compare_tables(relaxed, exact), folder, "compare.csv")
    if not chosen:
        return Comparison(rows, kept, kept_relaxed, folder)
    lines, duals = compare_models(chosen, exact, stage(2, len(chosen)))
    if folder is not None:
        write_files(folder, {DUALS: duals})
    return Comparison(rows, kept, kept_relaxed, folder, keep_frame(lines, folder, MODELS_FILE))


def convex_problem(
    study: StudySource, wind_mw: Any, model: str | CustomModel = "soc", *, caps: Caps = CAPS
) -> ConvexProblem:
    """A model's CVXPY problem for one wind, with named variables and constraints (docs/relaxations.md)."""
    from relaxopf.relaxations import custom

    study = load_study(study, caps=any_rows(caps))
    wind, *others = scenario_winds(wind_mw, study)
    if others:
        raise InputError("it holds several scenarios", place="wind", mend="Give one value for each station")
    return custom.convex_problem(custom.as_model(model, study.problem, wind, "model"), study.problem, wind)


def _chosen(models: Models, study: Study) -> list[Model]:
    """Whatever can be refused is refused here, before anything is solved."""
    from relaxopf.relaxations.custom import as_model
    from relaxopf.validation.model_lines import MOST_MODELS

    if isinstance(models, str):
        models = [name.strip() for name in models.split(",")]
    given = list(models) if isinstance(models, Iterable) else [models]
    if not 0 < len(given) <= MOST_MODELS:
        mend = f"Give 1 to {MOST_MODELS}, such as {', '.join(MODELS)}"
        raise InputError(f"it names {len(given)} models", place="models", mend=mend)
    chosen = [as_model(model, study.problem, study.forecast.mean_mw, "models") for model in given]
    for name, count in Counter(model.name for model in chosen).items():
        if count > 1:
            raise InputError(f"it names {name} {count} times", place="models", mend="Name each model once")
    return chosen
