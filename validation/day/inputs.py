"""A horizon's inputs, as the replay takes them and as its folder keeps them. It needs no solver."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats
from relaxopf.model.problem import Feeder, Problem, problem_from_json, problem_to_json
from relaxopf.model.scenarios import Forecast
from relaxopf.results.files import Sheet, csv_text, json_text, read_csv_columns, reading
from relaxopf.results.manifest import FORMAT_VERSION, read_versioned
from relaxopf.results.readings import measured_names, taken_wind
from relaxopf.results.table import Settings, Table
from relaxopf.study.timeline import Horizon

DEMAND = "demand.csv"

_ROUNDING = 1e-12  # of a load, by which it may lie outside its box


@lru_cache(maxsize=32)
def replay_wind(horizon: Horizon) -> Floats:
    """Samples x stations. Where a reading is missing the replay needs a wind, and takes the forecast."""
    wind_mw = taken_wind(horizon.problem.feeder, horizon.actual_mw, horizon.forecast.mean_mw)
    wind_mw.flags.writeable = False
    return wind_mw


def actual_load_mva(horizon: Horizon) -> Complexes | None:
    """Samples x buses; ``None`` where demand is as forecast."""
    p_mw, q_mvar = horizon.actual_load_p_mw, horizon.actual_load_q_mvar
    return None if p_mw is None or q_mvar is None else p_mw + 1j * q_mvar


def demand_outside(horizon: Horizon) -> Bools:
    """The samples in which some load is further from its forecast than ``demand.error`` allows."""
    problem, loads = horizon.problem, actual_load_mva(horizon)
    if loads is None:
        return np.zeros(len(horizon.time_s), bool)
    actual, forecast = np.hstack([loads.real, loads.imag]), np.r_[problem.load_p_mw, problem.load_q_mvar]
    return (np.abs(actual - forecast) > (problem.feeder.demand_error + _ROUNDING) * np.abs(forecast)).any(
        axis=1
    )


def problem_file(horizon: Horizon, settings: Settings) -> dict[str, bytes]:
    """problem.json of a horizon without a table."""
    forecast = {name: np.asarray(value).tolist() for name, value in vars(horizon.forecast).items()}
    document = {"format_version": FORMAT_VERSION, **problem_to_json(horizon.problem), "forecast": forecast}
    return {"problem.json": json_text(document | {"settings": settings.stored()}, indent=None).encode()}


def demand_file(horizon: Horizon) -> dict[str, bytes]:
    if (loads := actual_load_mva(horizon)) is None:
        return {}
    samples, buses = loads.shape
    columns = {
        "sample": np.arange(1, samples + 1).repeat(buses),
        "bus": np.tile(horizon.problem.feeder.network.buses.id, samples),
        "p_mw": loads.real.ravel(),
        "q_mvar": loads.imag.ravel(),
    }
    return {DEMAND: csv_text(columns).encode()}


def _read_problem(folder: Path, feeder: Feeder) -> tuple[Problem, Forecast]:
    document = read_versioned(folder / "problem.json")
    with reading(folder / "problem.json"):
        problem, stored = problem_from_json(document, feeder), document["forecast"]
        mean, sigma = (
            np.array(stored[key], float).reshape(feeder.rated_mw.shape) for key in ("mean_mw", "sigma_pu")
        )
        return problem, Forecast(mean, sigma, int(stored["levels"]))


def read_horizon(
    folder: Path, feeder: Feeder, index: int, samples: Sheet, table: Table | None = None
) -> Horizon:
    """The inputs in a horizon's folder. The times and readings are those of its first policy's samples.

    Its ``table`` spares reading problem.json again.
    """
    problem, forecast = (
        (table.problem, table.forecast) if table and table.forecast else _read_problem(folder, feeder)
    )
    with reading(folder / "samples.csv"):
        first = samples.words("policy") == samples.words("policy")[0]
        time_s = samples.numbers("time_s")[first]
        actual = np.tile(forecast.mean_mw, (len(time_s), 1))
        actual[:, ~feeder.controls.firm] = samples.block(
            f"measured_{name}_mw" for name in measured_names(feeder)
        )[first]
    if not (folder / DEMAND).exists():
        return Horizon(index, problem, forecast, time_s, actual)
    sheet = Sheet(read_csv_columns(folder / DEMAND))
    with reading(folder / DEMAND):
        buses = [str(bus) for bus in feeder.network.buses.id]
        order = [str(sample + 1) for sample in range(len(time_s)) for _ in buses], buses * len(time_s)
        if (sheet.columns["sample"], sheet.columns["bus"]) != order:
            raise ValueError("it needs a line for each sample and bus, in order")
        p_mw, q_mvar = (sheet.numbers(name).reshape(len(time_s), -1) for name in ("p_mw", "q_mvar"))
    return Horizon(index, problem, forecast, time_s, actual, p_mw, q_mvar)
