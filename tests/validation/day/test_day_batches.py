"""Horizons share batches, and nothing that a day promises depends on that."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from days import AUTO, contents, paper_day, two_buses
from stored import edit_certificate, edit_row

import relaxopf
from relaxopf.validation.checker import reading
from relaxopf.validation.day import horizon
from relaxopf.validation.day.run import run_day
from relaxopf.validation.day.synthetic import synthetic_timeline
from relaxopf.workers.tasks import TaskFailed
from relaxopf.workers.work import Work

COUNT = 36  # eight alone, then batches of 8, 16 and 4


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return paper_day(tmp_path_factory.mktemp("day"), COUNT, case=4)


def stamps(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob("horizons/*/table.csv")}


def test_a_batch_finds_what_each_horizon_does_alone(day, tmp_path, monkeypatch):
    monkeypatch.setattr(horizon, "_MOST_HORIZONS", 1)
    alone = paper_day(tmp_path, COUNT, case=4)
    assert list(day.horizons["rows_checked"]) == list(alone.horizons["rows_optimal"]) == [49] * COUNT
    assert list(day.samples["slack_voltage_pu"]) == list(alone.samples["slack_voltage_pu"])
    np.testing.assert_allclose(day.samples["objective"], alone.samples["objective"], rtol=1e-9)
    assert relaxopf.verify(day.folder).checked == 49 * COUNT


@pytest.mark.parametrize("tap_cost", [0, 0.01])
def test_neither_workers_nor_lengthening_change_a_byte(tap_cost, tmp_path):
    study = two_buses(voltage=(0.995, 1.03), voltage_pu=[0.98, 1.0, 1.02, 1.04], tap_cost=tap_cost)
    whole = contents(relaxopf.run_day(study, out=tmp_path / "whole", horizons=COUNT).folder)
    for count in (11, 21, COUNT):
        longer = relaxopf.run_day(study, out=tmp_path / "parts", horizons=count, workers=2)
    assert contents(longer.folder) == whole
    assert relaxopf.verify(longer.folder).ok


def test_a_missing_horizon_returns_as_it_was_and_leaves_its_batch_alone(day, tmp_path):
    folder = shutil.copytree(day.folder, tmp_path / "day")
    shutil.rmtree(folder / "horizons" / "00020")
    before = stamps(folder)
    paper_day(folder, COUNT, case=4)
    assert contents(folder) == contents(day.folder)
    assert stamps(folder).items() > before.items()


@pytest.mark.parametrize(
    ("a_table_s", "longest_s", "late"), [(5, 80, 0), (10, 80, 0), (20, 20, 0), (113, 113, 1)]
)
def test_late_is_said_of_a_table_alone(a_table_s, longest_s, late, tmp_path, monkeypatch):
    """On a clock that only tables move. The deadline is 112 s."""
    clock, solve_all = [0], horizon.solve_all

    def slowly(requests, settings):
        clock[0] += a_table_s * sum(request.forecast is not None for request in requests)
        return solve_all(requests, settings)

    monkeypatch.setattr(horizon, "solve_all", slowly)
    monkeypatch.setattr(horizon, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    horizons = relaxopf.run_day(two_buses(), out=tmp_path, horizons=32).horizons
    assert (horizons["build_s"].min(), horizons["build_s"].max()) == (a_table_s, longest_s)
    assert list(horizons["late"]) == [late] * 32


def lower_bound(folder):
    edit_row(folder, 3, bound=lambda old: old - 1e-4, checked_bound=lambda old: old - 1e-4)


def neighbours_certificate(folder):
    """With its own hash, so that only the bounds can tell."""
    own = np.load(folder / "certificate.npz")["problem_sha256"]
    shutil.copy(folder.with_name("00021") / "certificate.npz", folder)
    edit_certificate(folder, lambda arrays: arrays.update(problem_sha256=own))


def beyond_its_own(name):
    def change(arrays):
        arrays[name] = arrays[name] + len(arrays["tree_root" if name == "row_tree" else "node_axis"])

    return lambda folder: edit_certificate(folder, change)


@pytest.mark.parametrize(
    "forge",
    [
        lower_bound,
        neighbours_certificate,
        *map(beyond_its_own, ("row_tree", "tree_root", "node_link")),
        lambda folder: edit_row(folder, 1, slack_voltage_pu=1.1),
        lambda folder: edit_row(folder, 49, status="infeasible"),
    ],
)
def test_a_forgery_in_a_batch_fails_as_it_does_alone(day, forge, tmp_path, monkeypatch):
    folder = shutil.copytree(day.folder, tmp_path / "day")
    forge(folder / "horizons" / "00020")
    together = relaxopf.verify(folder)
    assert {failure.table for failure in together.failures} == {"horizons/00020"}
    monkeypatch.setattr(reading, "_may_join", lambda _: False)
    assert relaxopf.verify(folder) == together


class DrawsAhead(Work):
    """As with a worker for each task: all are drawn before any ends. One horizon may kill its workers."""

    killer = None

    def run(self, function, tasks):
        for at, task in enumerate(list(tasks)):
            dies = any(each.index == self.killer for each in task.horizons)
            yield at, TaskFailed("killed") if dies else function(task)


def worn_day(folder, scales, work, actual=None):
    """With these factors on the forecast load, and ``actual`` on the real one."""
    study = two_buses(voltage=(0.995, 1.03), voltage_pu=[0.98, 1.0, 1.02, 1.04], tap_cost=0.01)
    timeline, (p_mw, q_mvar) = synthetic_timeline(study, horizons=len(scales)), study.scaled_loads(1, {})

    def make(index):
        problem = replace(study.problem, load_p_mw=scales[index] * p_mw, load_q_mvar=scales[index] * q_mvar)
        made = replace(timeline.horizon(index), problem=problem)
        real = np.full((len(made.time_s), 1), actual or scales[index])
        return replace(made, actual_load_p_mw=real * p_mw, actual_load_q_mvar=real * q_mvar)

    return run_day(study, replace(timeline, make=make), folder, AUTO, work)


def test_a_table_without_a_control_does_not_depend_on_what_has_ended(tmp_path):
    serial, ahead = (
        worn_day(tmp_path / str(at), [1, 8], work, 0.1) for at, work in enumerate([Work(), DrawsAhead()])
    )
    assert serial.horizons["rows_infeasible"].tolist() == [0, 3]
    assert contents(serial.folder) == contents(ahead.folder)


def test_a_horizon_that_kills_workers_costs_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(DrawsAhead, "killer", 14)
    found = worn_day(tmp_path, [0.1] * 9 + [2.5] + [0.1] * 6, DrawsAhead())
    assert set(range(1, 17)) - set(found.horizons["horizon"]) == {15}
