"""Every false claim is rejected, with its row and reason."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from feeders import unsafe_cells, voltage_rise
from stored import edit_certificate, edit_json, edit_row, forged, store

from relaxopf.exact.table import build_table
from relaxopf.model.errors import InputError
from relaxopf.model.scenarios import Forecast
from relaxopf.proof.trees import EMPTY, LEAF
from relaxopf.results.store import read_table
from relaxopf.results.table import Settings
from relaxopf.validation.checker.kinds import verify


def small_table(problem, **settings):
    rated = problem.feeder.rated_mw
    return build_table(problem, Forecast(0.2 * rated, np.full(2, 0.1), 3), Settings("auto", **settings))


@pytest.fixture(scope="module")
def table():
    return small_table(voltage_rise())


@pytest.fixture
def folder(table, tmp_path):
    return store(table, tmp_path / "table")


def reasons(folder, **options):
    result = verify(folder, **options)
    assert not result.ok
    assert result.failed >= 1
    return {failure.row: failure.reason for failure in result.failures}


def test_an_honest_folder_verifies_after_being_moved(table, folder, tmp_path):
    assert len(table.certificate.nodes.axis) > 40  # real trees, not single dual vectors
    result = verify(shutil.move(folder, tmp_path / "elsewhere"), problem=table.problem)
    assert (result.ok, result.rows, result.checked, result.failed) == (True, 9, 9, 0)
    assert result.digest == table.problem.digest


def test_a_table_reads_back_as_it_was_written(table, folder):
    stored = read_table(folder)
    assert stored.frame().equals(table.frame())
    np.testing.assert_array_equal(stored.certificate.duals, table.certificate.duals)


def test_it_runs_where_no_solver_can_be_imported(folder):
    code = (
        "import sys; sys.modules.update(cvxpy=None, pyscipopt=None, clarabel=None);"
        f"from relaxopf.cli import main; sys.argv[1:] = ['verify', {str(folder)!r}, '--json']; main()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["checked"] == 9


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ({"beta_ws1": lambda beta: beta + 1e-3}, "not feasible: voltage_max"),
        ({"beta_ws1": lambda beta: beta - 1e-3}, "but the power flow gives"),
        ({"beta_ws2": 1.5}, "not in [0, 1]"),
        ({"beta_ws2": np.nan}, "not in [0, 1]"),
        ({"slack_voltage_pu": 0.99}, "not a tap"),
        ({"objective": lambda value: value + 1e-3}, "its objective is"),
        ({"objective": np.nan}, "its objective is nan"),
        ({"slack_p_mw": 0.0}, "its slack_p_mw is"),
        ({"loss_mw": 0.0}, "its loss_mw is"),
        ({"bound": lambda value: value - 1}, "below its own objective"),
        ({"bound": lambda value: value + 1}, "gap does not follow"),
        ({"bound": np.nan}, "bound is missing"),
        ({"gap": 0.0}, "gap does not follow"),
        ({"wind_ws1_mw": 1.4}, "wind is not the problem's"),
        ({"status": "infeasible"}, "allows no control"),
        ({"status": "splendid"}, "not a known one"),
        ({"status": "relaxed", "proof": "none"}, "not a known one of its method"),
        ({"probability": 0.5}, "probability"),
    ],
)
def test_an_altered_cell(folder, cells, reason):
    edit_row(folder, 1, **cells)
    found = reasons(folder)
    assert list(found) == [1]
    assert reason in found[1]


def test_a_bound_lowered_to_the_objective(table, folder):
    edit_row(folder, 1, bound=table.rows.objective[0], gap=0.0)
    assert "its proof gives only" in reasons(folder)[1]


def test_a_worse_control_passed_off_as_optimal(table, folder):
    """Row 9's control is feasible in row 1 too, and every number of it is true."""
    rows, proof = table.rows, table.certificate
    names = ("slack_voltage_pu", "slack_p_mw", "slack_q_mvar", "loss_mw", "objective", "bound", "gap")
    edit_row(folder, 1, beta_ws1=0.0, beta_ws2=0.0, **{name: getattr(rows, name)[8] for name in names})
    assert "its proof gives only" in reasons(folder)[1]
    edit_certificate(folder, lambda arrays: arrays["row_tree"].__setitem__(0, proof.row_tree[8]))
    assert "does not cover all of its controls" in reasons(folder)[1]


def test_a_false_claim_of_infeasibility(folder):
    numbers = "beta_ws1 beta_ws2 slack_voltage_pu slack_p_mw slack_q_mvar loss_mw objective bound gap"
    edit_row(folder, 1, status="infeasible", **dict.fromkeys(numbers.split(), np.nan))
    assert "does not show that no control is feasible" in reasons(folder)[1]


def set_array(name, index, value):
    return lambda arrays: arrays[name].__setitem__(index, value)


def first_cut(arrays, axis):
    """A node of row 1's tree that cuts this axis."""
    queue = [arrays["tree_root"][arrays["row_tree"][0]]]
    for node in queue:
        if arrays["node_axis"][node] == axis:
            return node
        if arrays["node_axis"][node] >= 0:
            queue += [arrays["node_link"][node], arrays["node_link"][node] + 1]


def drop_a_leaf(arrays):
    arrays["node_link"][first_cut(arrays, 0)] = len(arrays["node_axis"]) - 1  # its second child is gone


def loop_back(arrays):
    arrays["node_link"][first_cut(arrays, 0)] = 0


def drop_taps(arrays):
    arrays["node_cut"][first_cut(arrays, 2)] = 3  # past the last tap, so that no leaf holds the upper ones


def prune_to_a_leaf(arrays):
    node = first_cut(arrays, 0)
    arrays["node_axis"][node], arrays["node_link"][node] = LEAF, 0


def call_it_empty(arrays):
    node = first_cut(arrays, 0)
    arrays["node_axis"][node], arrays["node_link"][node] = EMPTY, 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda arrays: arrays["duals"][:, 1:].__imul__(1.01), "its proof gives only"),
        (set_array("duals", np.s_[:, 3], np.nan), "its proof gives only inf"),
        (set_array("duals", np.s_[:, 3], np.inf), "its proof gives only inf"),
        (set_array("duals", np.s_[:, :], 0), "its proof gives only inf"),
        (set_array("duals", np.s_[:, 0], -1), "its proof gives only inf"),
        (drop_a_leaf, "do not cover every tap and the whole box"),
        (loop_back, "do not cover every tap and the whole box"),
        (drop_taps, "do not cover every tap and the whole box"),
        (set_array("node_cut", np.s_[:], np.nan), "do not cover every tap and the whole box"),
        (prune_to_a_leaf, "its proof gives only"),
        (call_it_empty, "its proof gives only inf"),
        (set_array("tree_wind_mw", np.s_[:], 0.1), "does not cover all of its controls"),
        (set_array("tree_shrink", np.s_[:], 0.5), "does not cover all of its controls"),
        (set_array("row_tree", 0, -1), "holds no proof"),
        (set_array("cell_root", 0, -1), "not proved safe"),
        (set_array("version", 0, 4), "format version 4"),
        (lambda arrays: arrays.update(dual_entries=np.arange(0), duals=np.zeros((10**11, 0))), "than nodes"),
        (lambda arrays: arrays.pop("node_link"), "node_link is missing"),
        (lambda arrays: arrays.update(duals=np.array([{}], object)), "damaged"),  # pickles are never loaded
    ],
)
def test_an_altered_certificate(folder, change, reason):
    edit_certificate(folder, change)
    assert reason in reasons(folder)[1]


def test_an_altered_load_limit_or_tap_breaks_the_hash(table, tmp_path):
    changes = [
        ("problem.json", lambda problem: problem["load_p_mw"].__setitem__(1, 0.2 + 1e-13)),
        ("feeder.json", lambda feeder: feeder["network"]["buses"]["v_max_pu"].__setitem__(1, 1.06)),
        ("feeder.json", lambda feeder: feeder["taps_pu"].append(1.06)),
    ]
    for number, (name, change) in enumerate(changes):
        folder = store(table, tmp_path / str(number))
        edit_json(folder / name, change)
        assert any(
            re.search("(for|about) another (problem|feeder)", reason) for reason in reasons(folder).values()
        )


def test_an_altered_problem_is_caught_even_if_the_hashes_are_forged(table, tmp_path):
    problem, feeder = table.problem, table.problem.feeder

    def with_ceiling(v_max_pu):
        buses = replace(feeder.network.buses, v_max_pu=np.full(5, v_max_pu))
        return replace(problem, feeder=replace(feeder, network=replace(feeder.network, buses=buses)))

    forgeries = {
        "but the power flow gives": replace(problem, load_p_mw=problem.load_p_mw * 1.01),
        "not feasible: voltage_max": with_ceiling(1.049),
        "its proof gives only": with_ceiling(1.051),
        "is not a tap": replace(problem, feeder=replace(feeder, taps_pu=feeder.taps_pu[1:])),
    }
    for number, (reason, other) in enumerate(forgeries.items()):
        assert reason in reasons(store(forged(table, other), tmp_path / str(number)))[1]


def test_a_proof_that_leaves_out_the_best_tap(tmp_path):
    full = voltage_rise()
    fewer = replace(full, feeder=replace(full.feeder, taps_pu=full.feeder.taps_pu[1:]))
    honest = store(small_table(fewer), tmp_path / "fewer")
    assert verify(honest).ok
    assert "not the study's" in reasons(honest, problem=full)[1]
    assert "proof" in reasons(store(forged(small_table(fewer), full), tmp_path / "forged"))[1]


def test_a_dropped_or_doubled_row(folder):
    lines = (folder / "table.csv").read_text().splitlines(keepends=True)
    (folder / "table.csv").write_text("".join(lines[:4] + lines[5:]))
    assert reasons(folder) == {4: "is missing from table.csv"}
    (folder / "table.csv").write_text("".join([*lines, lines[2]]))
    assert reasons(folder) == {2: "stands twice in table.csv"}
    with pytest.raises(InputError, match="each row of its problem once"):
        read_table(folder)


@pytest.mark.parametrize("name", ["certificate.npz", "table.csv", "problem.json", "feeder.json"])
def test_a_truncated_or_missing_file(folder, name):
    data = (folder / name).read_bytes()
    for share in (0.97, 0.5, 0):
        (folder / name).write_bytes(data[: int(share * len(data))])
        assert any(name in reason for reason in reasons(folder).values())
    (folder / name).unlink()
    assert any(name in reason for reason in reasons(folder).values())


def test_the_solvers_word_is_reported_as_not_checked(folder):
    edit_row(folder, 2, proof="solver")
    result = verify(folder)
    assert (result.ok, result.checked, result.unchecked) == (True, 8, 1)


def test_false_verdicts_on_cells(tmp_path):
    table = small_table(unsafe_cells())
    assert table.safety.factor.verdict[0] == "unsafe"
    folder = store(table, tmp_path)
    assert verify(folder).ok
    edit_row(folder, 1, witness_factor_ws1_mw=0.0)
    assert "outside its cell or breaks nothing" in reasons(folder)[1]
    edit_row(folder, 1, cell_factor="safe")
    edit_certificate(folder, set_array("cell_root", (0, 0), table.certificate.cell_root[:, 0].max()))
    assert "not proved safe under factor" in reasons(folder)[1]


def test_a_safe_tables_bounds_do_not_pass_for_unrestricted_ones(tmp_path):
    folder = store(small_table(unsafe_cells(), safe=True), tmp_path)
    assert verify(folder).ok
    edit_json(folder / "problem.json", lambda problem: problem["settings"].update(safe=False))
    assert "does not cover all of its controls" in reasons(folder)[1]


def test_an_unsafe_table_does_not_pass_for_a_safe_one(tmp_path):
    table = small_table(unsafe_cells())
    safety = replace(table.safety, unrestricted_objective=table.rows.objective)
    table = replace(table, settings=replace(table.settings, safe=True), safety=safety)
    assert "unsafe, in a safe table" in reasons(store(table, tmp_path))[1]
    assert "needs its verdicts" in reasons(store(replace(table, safety=None), tmp_path))[1]


@pytest.mark.parametrize(
    ("levels", "reason"),
    [(np.linspace(0, 1.5, 100_000).tolist(), "10,000,000,000 rows"), ([[0], [2], [1.5]], "must ascend")],
)
def test_altered_levels(folder, levels, reason):
    edit_json(folder / "problem.json", lambda problem: problem.update(levels_mw=[levels] * 2))
    assert reason in reasons(folder)[None]


@pytest.mark.filterwarnings("error")
def test_a_number_that_overflows_fails_quietly(folder):
    edit_json(folder / "problem.json", lambda problem: problem.update(active_per_mwh=1e308))
    assert 1 in reasons(folder)
