"""Where tasks run and who hears of it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from relaxopf.workers.cluster import run_on_cluster
from relaxopf.workers.local import check_workers, run_on_processes
from relaxopf.workers.relay import SEARCH_LOGGER, relayed, with_records
from relaxopf.workers.tasks import Result, Task, TaskFailed

Progress: TypeAlias = Callable[[int, int], None] | None
"""Told the steps that are done, and their total."""


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    workers: int = 1,
    scheduler: str | None = None,
) -> Generator[tuple[int, Result | TaskFailed], None, None]:
    """Yield ``(position in tasks, result)`` in the order of finishing.

    Tasks are drawn only as workers become free. An exception in ``function`` is raised here. A task
    whose worker dies is tried again, and yields ``TaskFailed`` if that keeps happening. Work still
    running is stopped when the iterator is closed or dropped. ``scheduler`` overrides ``workers``.
    """
    check_workers(workers)
    if scheduler is None and workers == 1:
        return ((position, function(task)) for position, task in enumerate(tasks))

    def elsewhere(function: Callable[[Task], Any]) -> Generator[tuple[int, Any], None, None]:
        if scheduler is None:
            return run_on_processes(function, tasks, workers)
        return run_on_cluster(function, tasks, scheduler)

    if logging.getLogger(SEARCH_LOGGER).isEnabledFor(logging.INFO):
        return relayed(elsewhere(partial(with_records, function)))
    return elsewhere(function)


@dataclass(frozen=True)
class Work:
    """The options that change no result. Those that do are ``Settings``."""

    workers: int = 1
    scheduler: str | None = None
    progress: Progress = None
    journal: Path | None = None

    def __post_init__(self) -> None:
        check_workers(self.workers)

    def run(
        self, function: Callable[[Any], Any], tasks: Iterable[Any]
    ) -> Generator[tuple[int, Any], None, None]:
        alone = isinstance(tasks, list) and len(tasks) <= 1
        return run_tasks(function, tasks, workers=1 if alone else self.workers, scheduler=self.scheduler)

    def tell(self, done: int, total: int) -> None:
        if self.progress:
            self.progress(done, total)


HERE = Work()
"""In this process, and in silence."""
