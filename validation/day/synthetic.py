"""A seeded day of demand and wind for any study. docs/series.md gives the method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from relaxopf.data import rts_profile
from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.scenarios import Forecast, beta_shapes
from relaxopf.study.load import Study
from relaxopf.study.timeline import DAY_S, Horizon, Timeline, check_horizons

METHOD_VERSION = 1  # raise it when a seed comes to give another day, so that no run resumes across the change

_LOAD_NOISE = 0.01
_KNOTS = 720  # of the forecasts' path, in a day
_MEMORY_S = 3 * 3600  # in this time a departure from the mean falls to 1/e
_SPREAD = 0.5  # standard deviation of the path, on the probit scale
_CORRELATION = 0.5  # of the forecasts, between groups
_IN_A_GROUP = 0.9  # correlation of the winds about their forecasts, on the probit scale
_OWN_DEMAND = 0.25  # of demand.error: each load's own part, beside the one that all share
_START_EDGE_PU = 0.001
_MEAN_EDGE_PU = 0.05
_PATH_STREAM, _HORIZON_STREAM, _DEMAND_STREAM = 0, 1, 2
_DEFAULT_CAPS = Caps()


def synthetic_timeline(
    study: Study, *, horizons: int | None = None, seed: int = 0, caps: Caps = _DEFAULT_CAPS
) -> Timeline:
    """One day, or ``horizons`` horizons, which run on into further days."""
    check_horizons(horizons)
    if seed < 0:
        raise InputError(f"the seed cannot be {seed}", mend="Give --seed a whole number, 0 or more")
    count = horizons or math.ceil(round(DAY_S / study.horizon_s, 6))
    caps.check("samples", count * study.samples_per_horizon, study.name)
    profile = rts_profile(study.spec.day.load_profile)
    days = int((count - 1) * study.horizon_s // DAY_S) + 1
    day = _SyntheticDay(study, int(seed), profile / profile[0], _forecast_path(study, seed, days))
    identity = {"source": "synthetic", "version": METHOD_VERSION, "seed": int(seed)}
    return Timeline(count, day.horizon, identity, {}, seed=int(seed))


def synthetic_periods(
    study: Study, *, periods: int | None, seed: int, caps: Caps, under_day_s: float | None = None
) -> tuple[Timeline, float]:
    """A schedule's periods as horizons, each with the mean of the day's forecasts; and their length."""
    period_s, days = (
        study.spec.schedule.period_s or 3600.0,
        math.ceil(round((under_day_s or DAY_S) / DAY_S, 6)),
    )
    count = periods or math.ceil(round(days * DAY_S / period_s, 6))
    horizons = math.ceil(round(count * period_s / study.horizon_s, 6))
    day = synthetic_timeline(study, horizons=horizons, seed=seed, caps=caps)

    def period(index: int) -> Horizon:
        first, last = np.round(np.array([index, index + 1]) * period_s / study.horizon_s, 6)
        inside = [day.horizon(at) for at in range(math.floor(first), math.ceil(last))]
        shares = np.diff(np.clip(np.arange(math.floor(first), math.ceil(last) + 1), first, last))
        parts = [(each.problem.load_p_mw, each.problem.load_q_mvar, each.forecast.mean_mw) for each in inside]
        p_mw, q_mvar, mean_mw = (np.average(values, 0, shares) for values in zip(*parts, strict=True))
        feeder = study.problem.feeder
        mean_mw = np.where(feeder.controls.firm, study.forecast.mean_mw, np.minimum(mean_mw, feeder.rated_mw))
        problem = replace(inside[0].problem, load_p_mw=p_mw, load_q_mvar=q_mvar)
        time_s = np.array([index * period_s])
        return Horizon(index, problem, replace(study.forecast, mean_mw=mean_mw), time_s, mean_mw[None])

    return replace(day, count=count, make=period), period_s


def _solar(feeder: Feeder) -> Bools:
    return np.array([terms.source == "solar" for terms in feeder.station_terms])


def _sun(time_s: Floats) -> Floats:
    """A clear day's output over that at noon: half a sine wave from 6:00 to 18:00."""
    return np.maximum(-np.cos(2 * np.pi * time_s / DAY_S).round(12), 0) + 0.0


@dataclass(frozen=True, eq=False)
class _SyntheticDay:
    study: Study
    seed: int
    hourly_load: Floats  # relative to the first hour
    path_pu: Floats  # knots x stations

    def horizon(self, index: int) -> Horizon:
        study, problem, forecast = self.study, self.study.problem.plain, self.study.forecast
        feeder, rated, start_s = problem.feeder, problem.feeder.rated_mw, index * study.horizon_s
        random = np.random.default_rng([_HORIZON_STREAM, index, self.seed])
        if index:
            noise = np.ones(len(problem.load_p_mw))
            noise[feeder.real_buses] += _LOAD_NOISE * random.standard_normal(len(feeder.real_buses))
            load = self.hourly_load[int(start_s // 3600) % 24] * noise
            problem = replace(
                problem, load_p_mw=load * problem.load_p_mw, load_q_mvar=load * problem.load_q_mvar
            )
            knot, beyond = divmod(start_s * _KNOTS / DAY_S, 1)
            before, after = self.path_pu[int(knot) : int(knot) + 2]
            mean_mw = rated * (before + beyond * (after - before))
            forecast = replace(forecast, mean_mw=np.where(feeder.controls.firm, forecast.mean_mw, mean_mw))
        actual = drawn_winds(feeder, forecast, random, study.samples_per_horizon)
        time_s, solar = start_s + study.sample_s * np.arange(len(actual)), _solar(feeder)
        if solar.any():
            sun = np.where(solar, _sun(time_s)[:, None], 1)
            forecast, actual = replace(forecast, mean_mw=forecast.mean_mw * sun.mean(axis=0)), actual * sun
        if not index:
            for at, station in enumerate(study.spec.stations):
                if station.measured_mw is not None and not (feeder.controls.firm[at] or solar[at]):
                    actual[0, at] = station.measured_mw
        horizon = Horizon(index, problem, forecast, time_s, actual)
        if not feeder.demand_error:
            return horizon
        p_mw, q_mvar = drawn_demand(
            problem, np.random.default_rng([_DEMAND_STREAM, index, self.seed]), len(actual)
        )
        return replace(horizon, actual_load_p_mw=p_mw, actual_load_q_mvar=q_mvar)


def drawn_winds(feeder: Feeder, forecast: Forecast, random: np.random.Generator, count: int) -> Floats:
    """Samples x stations, each from its own Beta. A Gaussian copula ties the stations of a group."""
    firm, group = feeder.controls.firm, feeder.controls.group
    a, b = beta_shapes(_shares(feeder, forecast), np.where(firm, 0.1, forecast.sigma_pu))
    if len(feeder.groups) == len(group):
        share = random.beta(a, b, size=(count, len(group)))
    else:
        common, separate = random.standard_normal((2, count, len(group)))
        share = betaincinv(
            a, b, ndtr(math.sqrt(_IN_A_GROUP) * common[:, group] + math.sqrt(1 - _IN_A_GROUP) * separate)
        )
    return np.where(firm, forecast.mean_mw, feeder.rated_mw * share)


def drawn_demand(problem: Problem, random: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    """P and Q (samples x buses) inside the box of ``demand.error``. A shared part reaches its corners."""
    shared = random.uniform(-1, 1, (count, 1))
    separate, real = np.zeros((2, count, len(problem.load_p_mw))), problem.feeder.real_buses
    separate[..., real] = random.uniform(-_OWN_DEMAND, _OWN_DEMAND, (2, count, len(real)))
    on_p, on_q = 1 + problem.feeder.demand_error * np.clip(shared + separate, -1, 1)
    return on_p * problem.load_p_mw, on_q * problem.load_q_mvar


def _shares(feeder: Feeder, forecast: Forecast) -> Floats:
    """The forecasts as shares of the ratings. A firm unit's is not used."""
    half = np.full(len(feeder.rated_mw), 0.5)
    return np.divide(forecast.mean_mw, feeder.rated_mw, out=half, where=~feeder.controls.firm)


def _forecast_path(study: Study, seed: int, days: int) -> Floats:
    """A mean-reverting walk of each forecast's probit, drawn to the level that gives each day its mean."""
    start, group = _shares(study.problem.feeder, study.forecast), study.problem.feeder.controls.group
    mean = study.spec.day.mean_wind_pu or np.clip(start, _MEAN_EDGE_PU, 1 - _MEAN_EDGE_PU)
    kept = math.exp(-DAY_S / _KNOTS / _MEMORY_S)
    fading = kept ** np.arange(1, _KNOTS + 1)[:, None]
    path = [ndtri(np.clip(start, _START_EDGE_PU, 1 - _START_EDGE_PU))[None, :]]
    for day in range(days):
        draws = np.random.default_rng([_PATH_STREAM, day, seed]).standard_normal((_KNOTS, len(start) + 1))
        shocks = math.sqrt(_CORRELATION) * draws[:, :1] + math.sqrt(1 - _CORRELATION) * draws[:, 1 + group]
        walk = fading * (path[-1][-1] + _SPREAD * math.sqrt(1 - kept**2) * np.cumsum(shocks / fading, axis=0))
        path.append(_with_mean(walk, 1 - fading, mean))
    return ndtr(np.concatenate(path))


def _with_mean(walk: Floats, pull: Floats, mean_pu: Floats | float) -> Floats:
    """``walk + pull * level``, with each station's level found by bisection."""
    level = np.zeros(walk.shape[1])
    for step in 16 * 0.5 ** np.arange(24):
        level += step * np.sign(mean_pu - ndtr(walk + pull * level).mean(axis=0))
    return walk + pull * level
