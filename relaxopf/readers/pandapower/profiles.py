"""The profiles that a SimBench net carries beside its tables, as factors on each element's set point."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.readers.pandapower.tables import parsed, split_frame
from relaxopf.readers.text import read_text

TIMEZONE = "Europe/Berlin"

_STAMP = re.compile(r"^(\d\d)\.(\d\d)\.(\d{4})")


@dataclass(frozen=True, eq=False)
class Profiles:
    time: list[str]  # local, as year-month-day and time
    factors: dict[str, Floats]  # a load's profile has the two columns ``<name>_pload`` and ``<name>_qload``


def read_profiles(path: Path) -> Profiles | None:
    """Of a net that ``pandapower.to_json`` wrote and that has been read; None if it has none."""
    stored = parsed(parsed(json.loads(read_text(path, notes=[]))).get("profiles"))
    if not stored:
        return None
    time: list[str] = []
    factors: dict[str, Floats] = {}
    try:
        for frame in (
            split_frame(stored[key]) for key in ("load", "renewables", "powerplants") if key in stored
        ):
            columns = dict(zip(frame["columns"], zip(*frame["data"], strict=True), strict=False))
            stamps = [_STAMP.sub(r"\3-\2-\1", stamp) for stamp in columns.pop("time", ())]
            if columns and (not stamps or stamps != (time := time or stamps)):
                raise ValueError
            factors |= {name: np.array(values, float) for name, values in columns.items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        mend = "Save the net from simbench.get_simbench_net again, or delete net.profiles"
        raise InputError(
            "they are not tables of numbers with one column of times", path, "profiles", mend
        ) from None
    return Profiles(time, factors) if factors else None
