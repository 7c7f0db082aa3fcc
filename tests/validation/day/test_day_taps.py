"""A tap changer that wears."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from days import AUTO, contents, measured_day, two_buses

import relaxopf
from relaxopf.results.taps import BROKEN, SAFE, Hindsight, TapKeeper
from relaxopf.validation.day import reached_taps

TAPS = [0.98, 1.0, 1.02, 1.04]


def study(cost):
    """Without wind only 1.02 and 1.04 hold the floor, and at full wind only 1.0 and below take it all."""
    return two_buses(voltage=(0.995, 1.03), voltage_pu=TAPS, tap_cost=cost)


def feeder(cost):
    return replace(study(1).problem.feeder, tap_cost=cost)


def test_the_tap_stays_until_another_has_earned_the_move_or_it_is_unsafe():
    keeper, taps, safe = TapKeeper(feeder(1.0), 3600), np.arange(4), np.full(4, SAFE)
    assert keeper.choose(taps, safe, np.array([0, 1, 0, 0])) == 1  # the first is free
    assert [keeper.choose(taps, safe, np.array([0, 0, 0.4, 0.5])) for _ in range(4)] == [1, 1, 2, 2]
    assert keeper.choose(taps, np.array([SAFE, SAFE, BROKEN, BROKEN]), np.array([0.5, 0, 9, 9])) == 1
    assert keeper.choose(taps[::-1], np.full(4, BROKEN), np.zeros(4)) == 0 and keeper.tap == 3


@pytest.mark.parametrize("seed", range(5))
def test_hindsight_equals_the_best_of_all_schedules(seed):
    random, best = np.random.default_rng(seed), Hindsight(feeder(0.3), 3600)
    value, grade = random.random((5, 4)), np.where(random.random((5, 4)) < 0.3, BROKEN, SAFE)
    grade[:, seed % 4] = SAFE

    def earned(taps):
        steps = np.abs(np.diff(taps)).sum()
        return np.where(grade == SAFE, value, -np.inf)[range(5), taps].sum() - 0.3 * steps

    for line in zip(grade, value, strict=True):
        best.foresee(np.arange(4), *line)
    chosen = [best.choose(np.arange(4), *line) for line in zip(grade, value, strict=True)]
    assert earned(chosen) == pytest.approx(max(map(earned, map(list, itertools.product(range(4), repeat=5)))))


WINDS = [[[0.2], [7.9], [0.2]], [[7.9], [7.9], [7.9]], [[0.2], [7.9], [0.1]]]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    def fixed(sample):
        return {"beta": 0.5, "slack_voltage_pu": 1.02}

    return measured_day(study(3), tmp_path_factory.mktemp("worn"), WINDS, policies=[fixed])


def test_a_tap_cost_saves_moves_and_perfect_stays_the_bound(day, tmp_path):
    free, worn = measured_day(study(0), tmp_path, WINDS).summary, day.summary.set_index("policy")
    assert not worn["infeasible_samples"].drop("forecast").any() and not free["tap_cost"].any()
    assert 0 < worn["tap_changes"]["cap"] < free["tap_changes"][1]
    assert worn["total"].drop("forecast").idxmax() == "perfect"
    for policy, samples in day.samples.groupby("policy"):
        steps = round(np.abs(np.diff(samples["slack_voltage_pu"])).sum() / 0.02)
        assert worn["tap_cost"][policy] == 3 * steps
        assert worn["total"][policy] == pytest.approx(samples["objective"].sum() / 180 - 3 * steps)
    assert day.horizons["held_rows_checked"].tolist() == day.horizons["held_rows"].tolist() != [0] * 3
    assert relaxopf.verify(day.folder).failures == []


def test_a_lengthened_day_and_one_whose_horizons_set_out_knowing_nothing_equal_an_unbroken_one(
    tmp_path, monkeypatch
):
    scales = [1, 0.2, 0.2]  # a light load needs none of the high taps, but a policy may arrive on one
    options = {"load_scales": scales, "policies": "cap,perfect", "settings": AUTO}
    unbroken = measured_day(study(3), tmp_path / "a", WINDS, **options)
    assert unbroken.horizons["highest_tap_pu"][0] > unbroken.horizons["highest_tap_pu"][1]
    measured_day(study(3), tmp_path / "b", WINDS[:1], **options)

    honest, asked = reached_taps.ReachedTaps.before, []

    def before(self, index):  # as for a worker that starts before the first horizon has ended
        asked.append(index)
        return () if asked.count(index) == 1 and index == 2 else honest(self, index)

    monkeypatch.setattr(reached_taps.ReachedTaps, "before", before)
    assert contents(measured_day(study(3), tmp_path / "b", WINDS, **options).folder) == contents(
        unbroken.folder
    )
    assert asked.count(2) > 2


def test_a_stored_table_serves_a_loop_that_stays_on_the_reported_tap(tmp_path):
    relaxopf.build_table(study(3), out=tmp_path, method="auto")
    assert relaxopf.verify(tmp_path).failures == [] and (tmp_path / "tap-03/table.csv").exists()
    with relaxopf.live_loop(study(3), table=tmp_path, policy="cap") as loop:
        assert loop.measure([7.9]).slack_voltage_pu == 1.0
        taps = [loop.measure([7.9], slack_voltage_pu=1.0201).slack_voltage_pu for _ in range(4)]
        assert taps[0] == 1.02 and taps[-1] == 1.0  # it curtails there, until the move has paid
        assert loop.measure([0.1]).slack_voltage_pu == 1.02  # the floor forces it
        answer = loop.handle('{"type": "measurement", "wind_mw": 0.1, "slack_voltage_pu": 1.01}')
        assert answer["flags"] == ("bad_line",) and "1.01 is no tap" in answer["note"]
