"""The keys of a study's ``[series]`` section."""

from __future__ import annotations

import codecs
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer

from relaxopf.study.section import LowerCase, Section, Text, setting

OPTIONAL_COLUMNS = ("load_scale", "actual_load_scale", "active_per_mwh", "reactive_per_mvarh")
Column = Text | Annotated[int, Field(ge=1)]
_COLUMN = "a column's heading in quotes, or its number from 1"


class Layout(Section):
    """How to read a file. What is left out is read from the file, if it tells."""

    time: Column | Annotated[list[Column], Field(min_length=1)] | None = setting(
        f'{_COLUMN}, or a list such as ["Date", "Time"]', None
    )
    period: Column | None = setting(_COLUMN, None)
    period_s: Annotated[float, Field(ge=1, le=86_400)] | None = setting("seconds, from 1 to 86400", None)
    header: bool = setting("true, or false if the first line is data", True)
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, LowerCase] = None
    time_format: Text | None = setting('a strptime format, such as "%d/%m/%Y %H:%M"', None)
    time_unit: Annotated[Literal["s", "min", "h", "unix", "excel"] | None, LowerCase] = None
    timezone: Text | None = setting('a zone\'s name, such as "Europe/Berlin" or "UTC"', None)
    stamps: Annotated[Literal["start", "end"], LowerCase] = "start"
    interpolation: Annotated[Literal["hold", "linear"], LowerCase] = "hold"
    max_gap_s: Annotated[float, Field(ge=0)] | None = setting("seconds, 0 or more", None)
    missing: list[float | str] = setting('a list of the marks of a missing value, such as [-9999, "bad"]', [])
    encoding: Text | None = setting('an encoding, such as "cp1252"', None)
    decimal: Literal[".", ","] | None = None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (LookupError, OSError):
            raise ValueError(name) from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(name)  # unlike the lookup, this refuses codecs that are not for text
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(name) from None


class _Origin(Section):
    column: Column | None = setting(_COLUMN, None)
    scale: float | None = setting("a factor, such as 0.001 for kW", None)
    file: Text | None = setting('a path in quotes, relative to the study, such as "wind.csv"', None)
    where: dict[str, str | int | float] = setting('headings and values, such as { turbine = "A" }', {})


class MappedColumn(Layout, _Origin):
    """Where a column is found. The keys of ``Layout`` that it gives replace those of ``[series]``."""

    @model_serializer(mode="wrap")
    def _as_written(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}


class Series(Layout):
    """The layout of the series' files, and the place of each column in them."""

    columns: dict[str, Column | MappedColumn] = setting(f"{_COLUMN}, or {{ column, scale, file, where }}", {})
    forecast: Annotated[Literal["persistence"] | None, LowerCase] = None
    file: Text | None = setting('a path in quotes, relative to the study, such as "series.csv"', None)

    @property
    def names_files(self) -> bool:
        """Whether the study brings a series of its own, so that a day is not synthetic."""
        mapped = (column for column in self.columns.values() if isinstance(column, MappedColumn))
        return bool(self.file) or any(column.file for column in mapped)

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Folders of format 1 hold their study without these keys, and must still match it."""
        unused = {"period", "period_s", "header", "forecast", "file"} - self.model_fields_set
        return {key: value for key, value in dump(self).items() if key not in unused}
