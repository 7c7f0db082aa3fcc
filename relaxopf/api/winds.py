"""The winds that a caller asks ``solve`` about."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.results.readings import frame_values, in_brief, measured_names, station_values

if TYPE_CHECKING:
    from relaxopf.study.load import Study


def scenario_winds(wind_mw: Any, study: Study) -> Floats:
    """Scenarios x stations, from one scenario or many. A firm unit that is left out has its forecast."""
    feeder = study.problem.feeder
    names, firm = feeder.station_names, feeder.controls.firm
    if wind_mw is None and firm.all():
        wind_mw = "forecast"
    elif wind_mw is None:
        mend = f"Give --wind, or wind_mw: MW for {in_brief(measured_names(feeder))}; or 80%, or forecast"
        raise InputError("it is missing", place="wind", mend=mend)
    if hasattr(wind_mw, "columns"):
        given = [
            not fixed or bool({name, f"wind_{name}_mw"} & {*wind_mw.columns})
            for name, fixed in zip(names, firm, strict=True)
        ]
        frame, wind_mw = wind_mw, np.tile(study.forecast.mean_mw, (len(wind_mw), 1))
        wind_mw[:, given] = frame_values(frame, tuple(np.array(names, object)[given]))
    many = isinstance(wind_mw, list | tuple) and all(hasattr(line, "__len__") for line in wind_mw)
    many = many and not any(isinstance(line, str) and not _is_word(line) for line in wind_mw)
    lines = list(wind_mw) if many or getattr(wind_mw, "ndim", 1) == 2 else [wind_mw]
    if not lines and not firm.all():
        raise InputError("it is empty", place="wind", mend="Give one value in MW for each station")
    winds = np.array([_one_scenario(line, study) for line in lines or ["forecast"]])
    least = np.maximum(feeder.controls.min_mw, 0)
    for line, station in np.argwhere(~((winds >= least) & (winds <= feeder.rated_mw)))[:1]:
        value, name = winds[line, station], names[station]
        raise InputError(
            f"station {name} has no value" if np.isnan(value) else f"station {name} cannot have {value} MW",
            place="wind" if len(lines) == 1 else f"wind, scenario {line + 1}",
            mend=f"Give a number from {least[station]:g} to its rating of {feeder.rated_mw[station]:g} MW",
        )
    return winds + 0.0  # never a negative zero


def _is_word(text: str) -> bool:
    return text.strip() == "forecast" or text.strip().endswith("%")


def _one_scenario(line: Any, study: Study) -> Floats:
    """From values in order or by name, ``"forecast"``, or a share of the ratings such as ``"80%"``."""
    feeder, winds = study.problem.feeder, study.forecast.mean_mw.astype(float)
    names, firm = feeder.station_names, feeder.controls.firm
    if isinstance(line, str) and _is_word(line):
        return winds if line.strip() == "forecast" else np.where(firm, winds, _share(line) * feeder.rated_mw)
    by_name = hasattr(line, "keys")
    if by_name or not firm.any() or (hasattr(line, "__len__") and len(line) == len(names)):
        values = station_values(line, names)
        return np.where(firm & np.isnan(values), winds, values)
    if firm.all():
        return station_values(line, names)
    winds[~firm] = station_values(line, tuple(np.array(names, object)[~firm]))
    return winds


def _share(text: str) -> float:
    try:
        if 0 <= (percent := float(text.strip().removesuffix("%"))) <= 100:
            return percent / 100
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a share of the ratings", place="wind", mend="Give 0% to 100%")
