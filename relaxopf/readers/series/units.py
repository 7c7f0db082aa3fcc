"""The unit in a column's heading. Where the study gives a ``scale``, that decides."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.readers.series.columns import Found
from relaxopf.readers.series.span import Stretch, duration
from relaxopf.readers.series.table import heading_key

_IN_MEGA = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_PREFIXES = {"": "", "k": "k", "m": "M", "g": "G"}
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
# Not after a number, as in the rating of "V90 (2 MW)", and not in a ratio, as in W/m2.
_POWER = re.compile(
    r"(?<![a-z\d/])(?<!\d )(?P<prefix>[kmg]?)(?:(?<=[kmg])[ _]|ilo|ega|iga)?w(?:att)?s?"
    r"(?:[ .*·-]?(?P<energy>h(?:ours?|rs?)?)(?:\s?/\s?(?P<per>h|\d+\s?min))?)?"
    r"(?![a-z\d]|\s?/)"
)
_OUTSIDE_BRACKETS = re.compile(
    r"(?<![a-z\d])(?:(?:[kmg]|kilo|mega|giga)w(?:atts?)?h?|k[ _]wh?|wh|(?<=\bin )w)"
    r"(?:/\w+)?(?![a-z\d]|[ _-]?\d)"
)
_UNIT_IN_CAMEL_CASE = re.compile(r"(?<=[a-z])(?:kW|K[Ww]|[MG][Ww])[hH]?$")  # as in ActivePowerKW
_SHARE = re.compile(r"%|(?<![a-z])p\.?u\.?(?![a-z])")
_SPEED = re.compile(r"(?<![a-z])(m/s|km/h|mph|knots)(?![a-z])")
_PRICE = re.compile(
    r"(?P<cents>(?<![a-z])(?:ct|c|cents?|p|pence|[öø]re|rp)\.?|¢)?[\s_]?(?:/|(?<![a-z])per)[\s_]?"
    r"(?P<prefix>[kmg]?)(?:w|var)h(?![a-z])"
)
_OTHER_STEP_RUN = 5  # so many equal steps in a row are another resolution, not gaps


def find_scale(stretch: Stretch, column: Found, load_mw: float, notes: list[str]) -> float:
    """The factor that gives MW, a share of the study's load ``load_mw``, or a price per MWh."""
    wanted = column.wanted
    own_name = heading_key(column.labels[0]) == heading_key(wanted.name)
    for label in column.labels[own_name:]:
        spaced = _UNIT_IN_CAMEL_CASE.sub(r" \g<0>", unicodedata.normalize("NFKC", label))
        text = spaced.casefold().strip()
        try:
            if wanted.kind == "price":
                found = _price(text)
            else:
                found = _load(text, load_mw) if "load" in wanted.kind else _power(text, stretch, column)
        except InputError as error:
            if wanted.scale is not None:
                break
            mend = f"Give series.columns.{wanted.name} {error.mend}"
            raise stretch.rows.table.error(f"column {label!r} {error.cause}", mend) from None
        if found is None:
            continue
        scale, unit = found
        if wanted.scale is None:
            if scale != 1 or "steps" in unit:
                notes.append(f"column {label!r} is in {unit}, so it was multiplied by {scale:.6g}")
            return scale
        if "steps" in unit and not np.isclose(scale, wanted.scale):
            notes.append(
                f"column {label!r} is in {unit}, which {scale:.6g} turns into MW; the study's scale decides"
            )
        break
    return 1.0 if wanted.scale is None else wanted.scale


def _units(text: str) -> list[re.Match[str]]:
    """A unit in brackets goes before one that is part of the name."""
    found = [unit for part in _BRACKETS.findall(text) for unit in _POWER.finditer(part)]
    bare = _BRACKETS.sub(" ", text).strip()
    if not found and (alone := _POWER.fullmatch(bare)) and (alone["prefix"] or alone["energy"]):
        return [alone]
    starts = [part.start() for part in _OUTSIDE_BRACKETS.finditer(bare)]
    return found or [unit for start in starts if (unit := _POWER.match(bare, start))]


def _power(text: str, stretch: Stretch, column: Found) -> tuple[float, str] | None:
    units = {(unit["prefix"], bool(unit["energy"]), unit["per"]) for unit in _units(text)}
    if len(units) > 1:
        raise InputError("names more than one unit", mend="a scale that turns it into MW")
    if not units:
        rated = column.wanted.range_mw[1] if column.wanted.range_mw else 0
        if _SPEED.search(text):
            raise InputError("is a speed, not a power", mend="a column of power")
        if share := _SHARE.search(" ".join(_BRACKETS.findall(text)) or text * (len(text) < 5 or "%" in text)):
            scale = rated / 100 if share[0] == "%" else rated
            raise InputError(
                "is a share, not a power", mend=f"a scale: {scale:g}, if it is a share of the rating"
            )
        return None
    prefix, energy, per = units.pop()
    name = f"{_PREFIXES[prefix]}W"
    if not energy or per == "h":
        return _IN_MEGA[prefix], name
    step_s = 60 * float(per.removesuffix("min") if per else 0) or _one_step(stretch)
    return _IN_MEGA[prefix] * 3600 / step_s, f"{name}h at steps of {duration(step_s)}"


def _one_step(stretch: Stretch) -> float:
    """Energy a step is a power only where all steps are alike."""
    steps = np.diff(stretch.time_s)
    if len(steps) >= _OTHER_STEP_RUN:
        runs = np.lib.stride_tricks.sliding_window_view(steps, _OTHER_STEP_RUN)
        other = (np.ptp(runs, axis=1) == 0) & (np.abs(runs[:, 0] / stretch.step_s - 1) > 0.1)
        if other.any():
            both = f"{duration(stretch.step_s)} and {duration(runs[other.argmax(), 0])}"
            raise InputError(
                f"is an energy, at steps of both {both}", mend="a scale that fits the time replayed"
            )
    return stretch.step_s


def _load(text: str, load_mw: float) -> tuple[float, str] | None:
    if _units(text):
        mend = f"a scale that makes it 1 at the study's load, which is {load_mw:.6g} MW"
        raise InputError("is a power or an energy, not a factor on the study's loads", mend=mend)
    return (0.01, "per cent") if "%" in text else None


def _price(text: str) -> tuple[float, str] | None:
    found = _PRICE.search(text)
    if not found:
        return None
    money, size = ("hundredths", 0.01) if found["cents"] else ("money", 1.0)
    energy = _PREFIXES[found["prefix"]] + ("varh" if "var" in found[0] else "Wh")
    return size / _IN_MEGA[found["prefix"]], f"{money} per {energy}"
