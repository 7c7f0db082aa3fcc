"""Which of a study's columns come from which lines of which file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from relaxopf.model.errors import InputError
from relaxopf.readers.workbook import split_sheet
from relaxopf.study.load import Study
from relaxopf.study.series_keys import OPTIONAL_COLUMNS, Layout, MappedColumn, Series

TIME_SPELLING = ("period", "period_s", "time_format", "time_unit")  # keys that go with one ``time``
_Kind = Literal["actual", "forecast", "load", "named load", "price"]


@dataclass(frozen=True)
class Wanted:
    """A column as relaxopf calls it, and what the study says of it."""

    name: str
    kind: _Kind
    heading: str | int
    scale: float | None
    required: bool
    range_mw: tuple[float, float] | None  # of its station


@dataclass(frozen=True, eq=False)
class Source:
    """Columns that share their lines, and so their times."""

    path: Path  # may end in #Sheet
    layout: Layout
    where: dict[str, str | int | float]
    own_keys: frozenset[str]  # of the layout, given with the column
    own_file: bool
    columns: list[Wanted] = field(default_factory=list)

    @contextmanager
    def naming_its_keys(self) -> Iterator[None]:
        """A key of ``[series]`` mends nothing where the column gives its own, so advice names that one."""
        try:
            yield
        except InputError as error:
            keys, mend = f"series.columns.{self.columns[0].name}", error.mend
            shadowed = self.own_keys.union(TIME_SPELLING if "time" in self.own_keys else ())
            for key in shadowed:
                mend = re.sub(rf"series\.{key}\b", f"{keys}.{key}", mend)
            if self.own_file and re.search(rf"series\.({'|'.join(Layout.model_fields)})\b", mend):
                mend = f"{mend.rstrip('.')}. For this file alone, put the key into {keys}"
            raise type(error)(error.cause, error.file, error.place, mend) from None


def find_sources(path: Path | None, study: Study, *, measured: bool = True) -> list[Source]:
    """``path`` is the file of the columns that name none. The first source's clock says when a day begins.

    Without ``measured``, a measurement is read only if a forecast is made from it.
    """
    series = study.spec.series
    path = path or (_own_file(series.file, study, "series.file") if series.file else None)
    sources: list[Source] = []
    for wanted, mapped in _wanted(study):
        if not (measured or series.forecast) and wanted.name.endswith(("_actual_mw", "actual_load_scale")):
            continue
        file = _own_file(mapped.file, study, f"series.columns.{wanted.name}.file") if mapped.file else path
        if file is None:
            if wanted.required:
                raise _without_file(wanted, study)
            continue
        own_keys = frozenset(mapped.model_fields_set & set(Layout.model_fields))
        new = Source(file, _layout(series, mapped, own_keys), mapped.where, own_keys, bool(mapped.file))
        source = next((each for each in sources if _lines_of(each) == _lines_of(new)), new)
        if source is new:
            sources.append(new)
        source.columns.append(wanted)
    return sorted(sources, key=lambda source: source.layout.timezone != series.timezone)


def _lines_of(source: Source) -> tuple[object, ...]:
    return os.path.abspath(source.path), source.where, source.layout.model_dump()


def _wanted(study: Study) -> Iterator[tuple[Wanted, MappedColumn]]:
    spec, given = study.spec, study.spec.series.columns

    def column(
        name: str, kind: _Kind, required: bool, range_mw: tuple[float, float] | None = None
    ) -> tuple[Wanted, MappedColumn]:
        entry = given.get(name, name)
        mapped = entry if isinstance(entry, MappedColumn) else MappedColumn(column=entry)
        wanted = Wanted(name, kind, mapped.column or name, mapped.scale, required or name in given, range_mw)
        return wanted, mapped

    for station in spec.stations:
        name = f"{station.name}_actual_mw"
        if station.sigma_pu:
            yield column(name, "actual", True, (0, station.rated_mw))
        elif name in given:
            cause = f"{station.name} is a firm unit (sigma_pu = 0), which has no measurement"
            mend = f"Leave the key out, or give the unit's upper limit as {station.name}_forecast_mw"
            raise InputError(cause, study.name, f"series.columns.{name}", mend)
    for station, lowest in zip(spec.stations, lowest_forecast_mw(study), strict=True):
        name = f"{station.name}_forecast_mw"
        if name in given or not (station.sigma_pu and spec.series.forecast):
            yield column(name, "forecast", bool(station.sigma_pu), (lowest, station.rated_mw))
    for name in OPTIONAL_COLUMNS:
        yield column(name, "load" if name.endswith("load_scale") else "price", False)
    for loads in spec.loads:
        for name, required in zip(loads.columns, (True, False), strict=True):
            yield column(name, "named load", required)


def lowest_forecast_mw(study: Study) -> list[float]:
    """A firm unit's upper limit cannot lie below its lowest output."""
    return [max(station.min_mw, 0.0) for station in study.spec.stations]


def _layout(series: Series, mapped: MappedColumn, own_keys: frozenset[str]) -> Layout:
    inherited = set(Layout.model_fields) - set(TIME_SPELLING if "time" in own_keys else ())
    if mapped.file and not isinstance(mapped.column, int):
        inherited.remove("header")  # a file in which a column has a heading has a header
    keys = {key: getattr(series, key) for key in inherited} | {key: getattr(mapped, key) for key in own_keys}
    return Layout(**keys)


def _own_file(written: str, study: Study, key: str) -> Path:
    for spelling in (written, written.strip().replace("\\", "/")):
        path = study.folder / os.path.expanduser(spelling)
        if os.path.isfile(split_sheet(path)[0]):
            return path
    cause = f"there is no file {str(study.folder / written)!r}"
    mend = "Give a path relative to the study file, with / between folders"
    raise InputError(cause, study.name, key, mend)


def _without_file(wanted: Wanted, study: Study) -> InputError:
    mend = f"Give series.columns.{wanted.name}.file, or with --series the file of the columns that name none"
    return InputError(
        f"no file is named for {wanted.name}", study.name, mend=mend + or_persistence(wanted, study)
    )


def or_persistence(wanted: Wanted, study: Study) -> str:
    """Advice for a forecast that is absent, where a persistence forecast would take its place."""
    if wanted.kind != "forecast" or wanted.name in study.spec.series.columns:
        return ""
    return '. If there is no forecast, set series.forecast = "persistence"'
