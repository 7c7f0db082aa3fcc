"""Safe tables with demand errors, groups, fixed taps and caps; and what ``verify`` makes of false ones."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import network, problem_on, unsafe_cells
from safe_cases import trial, varied_problem
from stored import edit_row, store

from relaxopf.exact.table import build_table
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import take
from relaxopf.model.controls import Terms
from relaxopf.model.operation import operate
from relaxopf.model.scenarios import Forecast, select_rows
from relaxopf.proof import safety
from relaxopf.proof.cells import POLICIES
from relaxopf.proof.certificate import no_scenarios
from relaxopf.results.table import Settings
from relaxopf.results.witness import demand_in_words
from relaxopf.validation.checker.cells import covers
from relaxopf.validation.checker.kinds import verify

AUTO, SAFE = Settings("auto", 1e-4), Settings("auto", 1e-4, safe=True)


def table_of(problem, settings, levels=3, **options):
    firm, rated = problem.feeder.controls.firm, problem.feeder.rated_mw
    forecast = Forecast(np.where(firm, 1, 0.375) * rated, np.where(firm, 0, 0.1), levels)
    return build_table(problem, forecast, settings, **options)


def changed(problem, **fields):
    return replace(problem, feeder=replace(problem.feeder, **fields))


def reasons(folder):
    return {failure.row: failure.reason for failure in verify(folder).failures}


def no_export(error):
    """A load of 1 MW beside a station of 2 MW: no current flows in the line when they are equal."""
    problem = problem_on(network([0, 1.0], [0, 0], [(0, 1)], 0.01, 0.01), [1], 2.0, reverse=(0.0, 1.0))
    return changed(problem, demand_error=error)


def needs_its_wind():
    """The load needs 0.9505 MW of wind to hold its voltage, and more than 1 MW would be exported."""
    net = network([0, 1.0], [0, 0], [(0, 1)], 0.2, 0.1, v_limits=(0.99, 1.05))
    return problem_on(net, [1], 4.0, rating_mva=5.0, reverse=(0.0, 1.0), prices=(50.0, 0.0))


@pytest.mark.parametrize("seed", [*range(2, 9), 11, 13])
def test_random_winds_and_demands_break_no_safe_cell(seed, tmp_path):
    settings, rng = SAFE if seed % 3 else AUTO, np.random.default_rng(seed)
    table = table_of(varied_problem(seed), settings, 2 + seed % 2, judge_cells=not settings.safe)
    assert not reasons(store(table, tmp_path))
    for column, policy in enumerate(POLICIES):
        verdicts = set(getattr(table.safety, policy).verdict)
        assert verdicts <= ({"safe", ""} if settings.safe else {"safe", "unsafe", ""})
        assert (trial(table, policy, 400, rng) <= 1e-7).all()
        if table.safety.safe_error and not np.isnan(error := table.safety.safe_error[column]):
            assert (trial(table, policy, 200, rng, error) <= 1e-7).all()


def test_a_witness_names_its_demand(tmp_path):
    table = table_of(no_export(0.03), AUTO)
    cells = table.safety.factor
    assert (cells.verdict[0], cells.witness_demand[0]) == ("unsafe", "P=fl Q=ff")
    assert cells.violation[0].startswith("reverse_p at bus 0 is missed by 0.0299")
    assert demand_in_words(cells.witness_demand[0]) == "P low and Q as forecast"
    assert table.safety.safe_error == (0, 0)
    assert not reasons(store(table, tmp_path))
    for false in ("P=fh Q=ff", "P=l Q=f", ""):
        edit_row(tmp_path, 1, witness_factor_demand=false)
        assert "breaks nothing" in reasons(tmp_path)[1]
    edit_row(
        tmp_path,
        1,
        witness_factor_demand="P=fl Q=ff",
        violation_factor="reverse_p at bus 0 is missed by 1 MW",
    )
    assert "not what its witness breaks" in reasons(tmp_path)[1]


def test_a_safe_table_leaves_room_for_the_lowest_demand():
    table = table_of(no_export(0.03), SAFE)
    assert table.control[0, 0] == pytest.approx(0.97, abs=1e-7)
    assert table.safety.margin_cost[0] == pytest.approx(2 * 50 * 0.03, rel=1e-3)  # not sold, and bought
    assert table.safety.safe_error == (0.03, 0.03)


def test_a_table_for_the_forecast_demand_does_not_pass_for_one_with_an_error(tmp_path):
    table, problem = table_of(no_export(0.0), AUTO), no_export(0.03)
    certificate = replace(
        table.certificate, problem_sha256=problem.digest, scenarios=no_scenarios(problem.feeder)
    )
    found = reasons(store(replace(table, problem=problem, certificate=certificate), tmp_path))
    assert "not proved safe" in found[1]


def test_the_largest_safe_error_is_the_room_that_the_limits_leave(tmp_path):
    """All 0.8 MW of wind fit under a load of 1 MW that is up to 20% low."""
    table = table_of(changed(no_export(0.0), rated_mw=np.array([0.8])), AUTO)
    assert table.safety.safe_error == (0.2, 0.2)
    assert not reasons(store(table, tmp_path / "true"))
    false = replace(table, safety=replace(table.safety, safe_error=(0.2, 0.21)))
    assert "under cap at a demand error of 0.21" in reasons(store(false, tmp_path / "false"))[1]
    assert np.isnan(table_of(needs_its_wind(), AUTO).safety.safe_error).all()


def test_a_cell_that_no_factor_serves_gets_its_cap(tmp_path):
    table = table_of(needs_its_wind(), SAFE)
    rows, caps = table.rows, table.safety.caps
    capped = np.flatnonzero(np.isfinite(caps.objective))
    assert (capped + 1).tolist() == list(range(7, 22))
    assert caps.control[capped, 0] == pytest.approx(1.0)
    assert set(rows.status[capped]) == {"infeasible"} and set(table.safety.cap.verdict[capped]) == {"safe"}
    assert all("no single factor" in note and "a cap serves it" in note for note in rows.note[capped])
    assert (trial(table, "cap", 2000, np.random.default_rng(0)) <= 1e-7).all()
    assert not reasons(store(table, tmp_path))

    edit_row(tmp_path, 7, cap_ws1_mw=0.99)
    cap = {"cap_ws1_mw": caps.control[6, 0], "cap_slack_voltage_pu": 1.0, "cap_objective": caps.objective[6]}
    edit_row(tmp_path, 22, cell_cap="safe", **cap)  # its lowest wind is too little
    assert set(reasons(tmp_path)) == {7, 22}

    edit_row(store(table, tmp_path / "stray"), 1, cap_slack_voltage_pu=1.234)  # in a row without a cap
    assert "a cap's voltage is not a tap" in str(verify(tmp_path / "stray").failures)


def test_a_fixed_tap_keeps_its_levels_and_proves_the_cells_that_it_cannot_serve(tmp_path):
    table = table_of(replace(unsafe_cells(), fixed_tap=0), SAFE, judge_cells=False)
    assert len(table.rows.status) == 9
    assert table.rows.status[-1] == "infeasible" and set(table.rows.proof) == {"checked"}
    assert set(table.rows.slack_voltage_pu[table.rows.has_control]) <= {0.96}
    assert not reasons(store(table, tmp_path))


def test_a_row_cannot_cite_a_floor_that_is_below_its_own(tmp_path):
    table = table_of(needs_its_wind(), SAFE)
    tree = table.certificate.row_tree.copy()
    tree[6] = tree[-1]
    false = replace(table, certificate=replace(table.certificate, row_tree=tree))
    assert "does not cover" in reasons(store(false, tmp_path))[7]


def test_the_tree_of_a_floor_gives_a_row_no_finite_bound():
    table = table_of(needs_its_wind(), SAFE, judge_cells=False)
    row = np.array([21])  # it cites the tree of its lowest wind
    trees = take(table.certificate.trees, table.certificate.row_tree[row])
    assert covers(table, row, trees)[0]
    table.rows.checked_bound[row] = 1.0
    assert not covers(table, row, trees)[0]


def one_group(count):
    """Stations all along a loaded line."""
    net = network(
        [0] + [0.4 / count] * count,
        [0] * (count + 1),
        [(i, i + 1) for i in range(count)],
        0.15 / count,
        0.1 / count,
    )
    problem = problem_on(net, range(1, count + 1), 1.5 / count, taps=(0.96, 1.0, 1.03))
    return changed(problem, terms=(Terms(group="all"),) * count)


def test_a_witness_of_a_group_selects_its_row(tmp_path):
    table = table_of(one_group(40), AUTO)
    cells = table.safety.cap
    assert cells.verdict[0] == "unsafe" and "lower row" not in cells.violation[0]
    assert select_rows(table.problem.feeder, table.levels_mw, cells.witness_mw[:1])[0] == 0
    assert not operate(
        table.problem, cells.witness_mw[:1], slack_voltage_pu=table.rows.slack_voltage_pu[:1]
    ).feasible[0]
    assert not reasons(store(table, tmp_path))


def test_a_safe_table_of_a_group_holds_down_to_a_calm(tmp_path):
    table = table_of(changed(one_group(40), demand_error=0.05), SAFE, judge_cells=False)
    assert table.safety.factor.verdict.tolist() == ["safe"] * 3
    assert operate(
        table.problem, np.zeros((3, 40)), slack_voltage_pu=table.rows.slack_voltage_pu
    ).feasible.all()
    assert (trial(table, "factor", 1000, np.random.default_rng(0)) <= 1e-7).all()
    assert not reasons(store(table, tmp_path))


def test_a_control_backs_off_where_a_proof_falls_short(monkeypatch):
    """The slopes' bound is made to lack 1e-4 in the squared voltage, which is 4.8e-5 in the voltage."""
    bound = safety._bound
    monkeypatch.setattr(safety, "_bound", lambda *inputs: np.add(bound(*inputs), [[0], [1e-4]]))
    monkeypatch.setitem(vars(TUNING), "cell_work", 0)
    problem = problem_on(network([0, 0.1], [0, 0], [(0, 1)], 0.05, 0.05), [1], 2.0)
    table = table_of(problem, SAFE, judge_cells=False)
    assert set(table.safety.factor.verdict) == {"safe"}
    highest = np.abs(operate(problem, table.control[:1], slack_voltage_pu=np.ones(1)).voltage_pu).max()
    assert 4.7e-5 < 1.05 - highest < 1e-4
