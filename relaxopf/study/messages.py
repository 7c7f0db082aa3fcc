"""Validation of a study's keys, with pydantic's findings turned into one message."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, Literal, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from relaxopf.model.errors import InputError
from relaxopf.study.network_keys import NetworkOnly, NetworkTables
from relaxopf.study.schema import StudyFile
from relaxopf.study.section import Section
from relaxopf.study.series_keys import OPTIONAL_COLUMNS


def validate_study(document: dict[str, Any], file: str) -> StudyFile:
    try:
        spec = StudyFile.model_validate(document)
    except ValidationError as error:
        raise _message(max(error.errors(), key=_rank), document, file) from None
    columns = [*spec.wind_columns("forecast"), *spec.wind_columns("actual"), *OPTIONAL_COLUMNS]
    columns += [column for loads in spec.loads for column in loads.columns]
    for key in spec.series.columns:
        if key not in columns:
            raise InputError("the key is unknown", file, f"series.columns.{key}", suggest(key, columns))
    return spec


def validate_network(document: dict[str, Any], file: str) -> str | NetworkTables:
    """The key ``network`` alone. The other keys of a study are passed over."""
    own = {
        key: value for key, value in document.items() if key == "network" or key not in StudyFile.model_fields
    }
    try:
        return NetworkOnly.model_validate(own).network
    except ValidationError as error:
        raise _message(max(error.errors(), key=_rank), own, file) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """A mend that names the nearest known word, or else lists some."""
    by_lower = {name.lower(): name for name in known}
    word = word.strip().lower()
    close = get_close_matches(word, by_lower, 1, 0.75) or [name for name in by_lower if word and word in name]
    close = close or get_close_matches(word, by_lower, 1)
    if close:
        return f'Did you mean "{by_lower[close[0]]}"?'
    return f"Choose from {listed(by_lower.values())}"


def listed(names: Iterable[object], most: int = 12) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def _rank(finding: Mapping[str, Any]) -> tuple[bool, bool, bool]:
    """A misspelt key explains a missing one. Of a union's members, the one of the right type speaks."""
    return (
        finding["type"] == "extra_forbidden",
        not finding["type"].endswith("_type"),
        _in_network_section(finding),
    )


def _in_network_section(finding: Mapping[str, Any]) -> bool:
    """Whether it is about a key of a [network] section, and not that the section is no path."""
    return finding["loc"][:1] == ("network",) and len(finding["loc"]) > 2


def _message(finding: Mapping[str, Any], document: dict[str, Any], file: str) -> InputError:
    place, section, field = _locate(finding["loc"], document, finding["type"] == "missing")
    own = finding.get("ctx", {}).get("error")
    if isinstance(own, InputError):
        return InputError(own.cause, file, ".".join(filter(None, [place, own.place])), own.mend)
    if finding["type"] in ("extra_forbidden", "invalid_key"):
        return InputError("the key is unknown", file, place, _known_key(str(finding["loc"][-1]), section))
    wanted = field.description or "one of " + listed(f'"{word}"' for word in _choices(field.annotation))
    cause = (
        "the key is missing" if finding["type"] == "missing" else f"it cannot be {_shown(finding['input'])}"
    )
    return InputError(cause, file, place, f"Give {wanted}")


def _locate(path: tuple[Any, ...], value: Any, missing: bool) -> tuple[str, type[Section], FieldInfo]:
    """The place as the user would write it, the section around it, and the last known field on the way."""
    place, field = "", FieldInfo()
    section: type[Section] = StudyFile
    inner: type[Section] | None = StudyFile
    for depth, part in enumerate(path, 1):
        if isinstance(value, list) and isinstance(part, int):
            place, value = f"{place}[{part + 1}]", value[part]
        elif isinstance(value, dict) and (part in value or (missing and depth == len(path))):
            place, value = f"{place}.{part}", value.get(part)
            section = inner or section
            if part in section.model_fields and not place.endswith(f"series.columns.{part}"):
                field = section.model_fields[part]
                inner = next(_sections(field.annotation), None)
    return place.removeprefix("."), section, field  # the other parts name members of unions


def _known_key(key: str, section: type[Section]) -> str:
    """TOML puts a key into the last section opened above it, so a good key often lands in a wrong one."""
    nearest = suggest(key, section.model_fields)
    if key in StudyFile.model_fields:
        return "Move it to the top of the file, above the first section"
    for name, field in StudyFile.model_fields.items():
        if any(key in other.model_fields for other in _sections(field.annotation)):
            heading = (
                f"[[{name}]]" if name in ("stations", "loads", "capacitors", "regulators") else f"[{name}]"
            )
            moved = f"It is a key of {heading}: move it there"
            return f"{nearest} Or: {moved}" if nearest.endswith("?") else moved
    return nearest


def _sections(annotation: Any) -> Iterator[type[Section]]:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for argument in get_args(annotation) for word in _choices(argument)]


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "a table"
    text = json.dumps(value, ensure_ascii=False, default=str)
    text = text if len(text) <= 60 else f"{text[:57]}..."
    return f"the text {text}" if isinstance(value, str) else text
