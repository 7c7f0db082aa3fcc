"""Checks of what callers hand to the public functions, made before anything is solved."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.results.table import Settings
from relaxopf.workers.local import check_workers

if TYPE_CHECKING:
    from relaxopf.study.load import Study


def checked_settings(
    method: str, gap: float, time_limit_s: float, workers: int, safe: bool = False, model: str | None = None
) -> Settings:
    check_workers(workers)
    settings = Settings(method, float(gap), float(time_limit_s), bool(safe), model)
    if model is not None and method != "relaxed":
        cause = f"the method {method} solves the exact model"
        raise InputError(cause, place="model", mend="Use the method relaxed, or give no model")
    return settings


def require_model(settings: Settings, feeder: Feeder) -> None:
    """Refuse a feeder that the model cannot take."""
    if settings.model is not None:
        from relaxopf.relaxations.solve import BUILT_IN

        BUILT_IN[settings.model].require(feeder)


def at_least(least: int, value: int, place: str) -> int:
    """A whole number, numpy's included, as the plain one that a manifest can hold."""
    if not isinstance(value, int | np.integer):
        raise InputError(f"{value!r} is not a whole number", place=place, mend=f"Give {least} or more")
    if value < least:
        raise InputError(f"{value} is out of range", place=place, mend=f"Give {least} or more")
    return int(value)


def has_series(study: Study, series: object, date: object) -> bool:
    """Otherwise the day is synthetic, and takes no date."""
    found = series is not None or study.spec.series.names_files
    if date is not None and not found:
        raise InputError("it picks a day of a series", place="date", mend="Give a series too, or no date")
    return found


def day_numbers(horizons: int | None, seed: int) -> tuple[int | None, int]:
    return None if horizons is None else at_least(1, horizons, "horizons"), at_least(0, seed, "seed")
