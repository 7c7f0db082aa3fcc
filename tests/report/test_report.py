"""Reports of tables, comparisons and studies of levels."""

import json
import subprocess
import sys
from dataclasses import replace
from pkgutil import iter_modules

import matplotlib
import numpy as np
import pytest
from reports import AUTO, Page, blocks, opened, study, table_folder, table_of, words

from relaxopf import findings
from relaxopf.exact.table import solve_rows
from relaxopf.findings.table import table_findings
from relaxopf.model.arrays import texts
from relaxopf.model.errors import InputError
from relaxopf.report import compare_report, levels_report, table_report
from relaxopf.report.page import write_report
from relaxopf.results.files import csv_text, read_csv_columns
from relaxopf.results.manifest import read_manifest
from relaxopf.results.store import write_table
from relaxopf.results.table import Cells, Settings
from relaxopf.validation.compare import compare_tables

ODD = ("<b>x</b> $a_b%$", "=1+1 Ветер")
RELAXED = Settings("relaxed")
BACKED = "backed by a certificate that `relaxopf verify` checks."
NO_EXPORT = {"rating_mva": 20, "reverse_p": 0, "reverse_q": 0, "voltage_pu": 1.0}


def described(module, folder):
    return module.describe(folder, read_manifest(folder))


def comparison(folder, case):
    exact, relaxed = table_of(case), table_of(case, RELAXED)
    write_table(exact, opened(folder, "compare", case))
    write_table(relaxed, folder / "relaxed")
    (folder / "compare.csv").write_text(csv_text(dict(compare_tables(relaxed, exact).items())), "utf-8")
    return folder


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = comparison(tmp_path_factory.mktemp("odd"), study(ODD, tap=1.05, levels=2))
    with matplotlib.rc_context({"text.usetex": True}):  # a user's own settings must not reach the figures
        page = Page(write_report(folder, exports=True))
        assert matplotlib.rcParams["text.usetex"]
    return folder, page


@pytest.fixture(scope="module")
def table():
    return table_of(study())


def test_the_page_needs_nothing_but_its_own_exports(exported):
    folder, page = exported
    assert not {"script", "link", "iframe", "object"} & set(page.tags)
    files = [address for address in page.addresses if not address.startswith("#")]
    assert len(files) > 10
    starts = {".png": b"\x89PNG", ".pdf": b"%PDF", ".tex": b"% Needs"}
    for path in (folder / address for address in files):
        assert path.read_bytes().startswith(starts[path.suffix])
    assert b"/Type3" not in (folder / "figures/feeder.pdf").read_bytes()


def test_odd_names_stay_text_everywhere(exported):
    folder, page = exported
    assert all(name in page.texts and name in page.drawn for name in ODD)
    assert page.tags.count("b") == page.tags.count("figure")  # the figures' numbers, and no station's
    source = (folder / "tables/stations.tex").read_text("utf-8")
    assert r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} \$a\_b\%\$ & 2 & $10$ \\" in source
    assert r"\DeclareUnicodeCharacter{0412}" in (folder / "tables/all.tex").read_text("utf-8")


def test_a_comparison_shows_the_claim_against_the_real_voltages(exported):
    """Independent solvers give 1437.488 for this row, and 1578.013 for its relaxation."""
    report = described(compare_report, exported[0])
    assert report.verdict[0].text == "The relaxation misleads in 1 of 4 rows."
    assert "row 1 (wind 10 and 10 MW) it promises 1,578.01 an hour against 1,437.49" in words(report.verdict)
    lines = blocks(report)["voltage-profile"].figure.axes[0].lines
    peaks = {line.get_marker(): np.nanmax(line.get_ydata()) for line in lines}
    assert peaks["^"] > 1.063
    assert [peaks["s"], peaks["o"]] == pytest.approx([1.06, 1.06], abs=1e-5)


def test_a_relaxed_table_claims_no_optimum_and_counts_its_violations(exported):
    page = Page(write_report(exported[0] / "relaxed"))
    assert "All 4 rows are relaxed, with no claim that the control is feasible." in page
    assert "breaks a limit in the AC power flow in 1 row" in page
    assert "proved optimal" not in page and "globally optimal" not in page
    assert not (exported[0] / "relaxed/figures").exists()


def test_no_feasible_control_at_all(tmp_path):
    """At light load the lines' charging must flow upstream, which is forbidden."""
    folder = comparison(tmp_path, study(levels=2, load_scale=0.05, substation=NO_EXPORT))
    assert "In 4 rows it gives a control where none is feasible." in words(
        described(compare_report, folder).verdict
    )
    report = described(table_report, folder)
    assert (report.verdict[0].tone, report.verdict[0].text) == (
        "bad",
        f"All 4 rows are infeasible. Each is {BACKED}",
    )
    assert "reverse_q at bus 1 is missed" in words(report.verdict)
    assert "controls" not in blocks(report) and "no row has a control" in blocks(report)["feeder"].caption


def test_only_a_certificate_counts_as_proved(table):
    assert (
        table_findings(table)[0].text
        == f"All 9 rows are globally optimal within a gap of 1e-05. Each is {BACKED}"
    )
    status = texts(["optimal"] * 5 + ["feasible", "infeasible", "infeasible", "unknown"])
    proof = texts(["checked"] * 3 + ["solver"] * 2 + ["checked", "checked", "solver", "none"])
    rows = replace(table.rows, status=status, proof=proof, gap=np.r_[np.zeros(5), 0.25, [np.nan] * 3])
    found = table_findings(replace(table, rows=rows, safety=None))
    assert found[0].tone == "bad"
    assert found[0].text == (
        "5 of 9 rows are globally optimal within a gap of 1e-05; 1 of 9 rows is feasible but not shown to be "
        "optimal (gap up to 0.25); 2 of 9 rows are infeasible; 1 of 9 rows is without an answer. "
        f"5 of 9 rows are {BACKED} 3 of 9 rows are backed only by the solver's word."
    )
    assert "There is no certificate for 2 optimal rows and 1 infeasible row." in words(found)


def test_an_unsafe_cell_reaches_the_headline(table, tmp_path):
    """With three levels, row 1 is selected when both winds are above their medians: one time in four."""
    cells = Cells(texts(["unsafe"] + ["safe"] * 8), np.full((9, 2), 6.0), texts(["it fails"] + [""] * 8))
    write_table(replace(table, safety=replace(table.safety, cap=cells)), opened(tmp_path, "table", study()))
    report = described(table_report, tmp_path)
    assert report.verdict[0].tone == "warn" and "1 control is unsafe" in report.verdict[0].text
    assert "Cells under factor: 9 safe, 0 unsafe." in words(report.verdict)
    assert "probability 0.25. Row 1 near 6, 6 MW: it fails." in words(report.verdict)
    assert blocks(report)["unsafe-cap"].length == 1


def test_a_control_that_does_not_hold_is_not_reported_as_proved(tmp_path):
    case = study(tap=1.05)
    table = table_of(case)
    uncurtailed = replace(table.rows, beta=np.ones_like(table.rows.beta))
    write_table(replace(table, rows=uncurtailed), opened(tmp_path, "table", case))
    assert "contradict the power flow" in described(table_report, tmp_path).verdict[0].text


def test_a_safe_table_says_what_its_optimum_is_and_what_safety_costs(table):
    free = table.rows.objective + np.r_[8.0, np.zeros(8)]
    safe = replace(
        table, settings=replace(AUTO, safe=True), safety=replace(table.safety, unrestricted_objective=free)
    )
    text = words(table_findings(safe))
    assert "no control that holds on the row's whole cell earns more" in text
    assert "Safety costs 2 an hour" in text and "most in row 1, by 8." in text


@pytest.mark.parametrize("stations", [1, 4])
def test_other_numbers_of_stations_get_a_point_a_row(stations, tmp_path):
    report = described(table_report, table_folder(tmp_path, study("abcd"[:stations], levels=2)))
    axes = blocks(report)["controls"].figure.axes[0]
    assert len(axes.lines[0].get_xdata()) == 2**stations and max(axes.lines[0].get_xdata()) == 10 * stations
    assert axes.get_xlabel().endswith("wind (MW)")


def test_one_solved_row_is_told_in_words(tmp_path):
    case = study()
    write_table(solve_rows(case.problem, np.array([[3.0, 2.0]]), AUTO), opened(tmp_path, "solve", case))
    path = write_report(tmp_path)
    assert f"The result is globally optimal within a gap of 1e-05. It is {BACKED}" in Page(path)
    assert "a injects 3 of 3 MW and b injects 2 of 2 MW" in Page(path)
    first = path.read_bytes()
    assert write_report(tmp_path).read_bytes() == first


def test_a_study_of_levels_marks_means_that_cannot_be_earned(tmp_path):
    (opened(tmp_path, "levels", study()) / "levels.csv").write_text(
        "levels,rows,policy,samples,infeasible_samples,mean_injection_mw,mean_objective,shortfall\n"
        "3,9,factor,50,0,1,80,0.2\n3,9,cap,50,4,1,101,-0.01\n,,perfect,50,0,1,100,0\n"
    )
    text = words(described(levels_report, tmp_path).verdict)
    assert "factor falls short of that by 20.00% and cap by -1.00%" in text
    assert "That includes infeasible samples." in text
    assert "includes infeasible samples" in Page(write_report(tmp_path)).drawn


def test_bad_folders_get_one_message(tmp_path):
    with pytest.raises(InputError, match=r"manifest\.json"):
        write_report(tmp_path / "nowhere")
    folder = comparison(tmp_path, study(levels=2))
    (folder / "report.html").mkdir()
    with pytest.raises(InputError, match=r"holds report\.html, which relaxopf did not write"):
        write_report(folder)
    columns = read_csv_columns(folder / "compare.csv")
    (folder / "compare.csv").write_text(csv_text(columns | {"relaxation_gap": ["x"] * 4}))
    with pytest.raises(InputError, match=r"compare\.csv, column relaxation_gap"):
        write_report(folder)
    (folder / "manifest.json").write_text(json.dumps(read_manifest(folder) | {"kind": "other"}))
    with pytest.raises(InputError, match="results of `other`"):
        write_report(folder)


def test_the_package_is_light_to_import():
    code = "import sys, relaxopf.report; print(*{'matplotlib', 'pandas', 'jinja2'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "\n"
    )


def test_the_findings_are_light_to_import():
    modules = ", ".join(f"relaxopf.findings.{module.name}" for module in iter_modules(findings.__path__))
    code = f"import sys, {modules}; sys.exit(bool({{'matplotlib', 'pandas', 'cvxpy'}} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
