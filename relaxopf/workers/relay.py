"""What a task logs in another process reaches the caller's handlers, once the task is done."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from typing import Any

from relaxopf.workers.tasks import TaskFailed

SEARCH_LOGGER = "relaxopf.search"


@contextmanager
def listening(hear: Callable[[logging.LogRecord], object]) -> Iterator[None]:
    """Switch the solver's log on, and hand its records to ``hear``."""
    logger, handler = logging.getLogger(SEARCH_LOGGER), logging.Handler()
    level, handler.emit = logger.level, hear  # type: ignore[assignment, method-assign]
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


def with_records(function: Callable[[Any], Any], task: Any) -> tuple[Any, list[logging.LogRecord]]:
    """Runs in the worker."""
    records: list[logging.LogRecord] = []
    with listening(records.append):
        return function(task), records


def relayed(results: Generator[tuple[int, Any], None, None]) -> Generator[tuple[int, Any], None, None]:
    """The results of ``with_records``, less their records, which are logged here."""
    with closing(results):
        for position, outcome in results:
            result, records = (outcome, []) if isinstance(outcome, TaskFailed) else outcome
            for record in records:
                logging.getLogger(record.name).handle(record)
            yield position, result
