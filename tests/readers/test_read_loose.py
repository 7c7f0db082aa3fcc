"""Loose tables. The 33-bus feeder is pandapower's copy, and its loss of 202.68 kW is Baran and Wu's."""

import random
import tomllib
import zipfile
from pathlib import Path

import openpyxl
import pytest
import scipy.io
from commands import run

import relaxopf
from relaxopf.model.errors import InputError

LINES, BUSES = "1 1 2 0.45 0.32\n2 2 3 1.10 0.75\n", "1 0 0\n2 400 200\n3 250 120\n"
BRANCH_COLUMNS, BUS_COLUMNS = ["branch", "from", "to", "r_ohm", "x_ohm"], ["bus", "p_kw", "q_kvar"]
KEYS = {"base_kv": 11, "branch_columns": BRANCH_COLUMNS, "bus_columns": BUS_COLUMNS}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


def small(lines=LINES, buses=BUSES, suffix="txt", **keys):
    files = {
        "branches": write(f"linedata.{suffix}", lines),
        "buses": buses and write(f"busdata.{suffix}", buses),
    }
    return {"network": {key: value for key, value in (files | KEYS | keys).items() if value is not None}}


def assert_is_the_small_feeder(source):
    flow = relaxopf.power_flow(source)
    assert (flow.slack_p_mw, flow.v_min_pu) == pytest.approx((0.652678, 0.993686), abs=1e-6)


@pytest.fixture(scope="module")
def feeder33():
    """Rows of all 37 branches, the last five being ties, and of the buses, numbered from 1."""
    net = pytest.importorskip("pandapower.networks").case33bw()
    lines = [
        [
            at + 1,
            int(line.from_bus) + 1,
            int(line.to_bus) + 1,
            round(line.r_ohm_per_km, 4),
            round(line.x_ohm_per_km, 4),
        ]
        for at, line in enumerate(net.line.itertuples())
    ]
    loads = [
        [int(load.bus) + 1, round(load.p_mw * 1e3), round(load.q_mvar * 1e3)]
        for load in net.load.itertuples()
    ]
    return lines, [[1, 0, 0], *loads]


def text(rows, between=" ", end="\n"):
    return "".join(between.join(map(str, row)) + end for row in rows)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


def two_files(suffix, spell):
    return lambda lines, buses: {
        "branches": write(f"l.{suffix}", spell(lines[:32], "linedata")),
        "buses": write(f"b.{suffix}", spell(buses, "busdata")),
    }


def one_script(lines, buses):
    rows = text(lines[:32], end=";\n")
    write("d.m", f"clc; clear all;\nld = [\n{rows}];\nbd = [{text(buses)}];\n")
    return {"branches": "d.m#ld", "buses": "d.m#bd"}


def sheets(lines, buses):
    workbook(Lines=[["IEEE 33 bus"], [], ["No", "From", "To", "R", "X"], *lines], Loads=buses[1:])
    return {"branches": "book.xlsx#Lines", "buses": "book.xlsx#Loads", "open": [33, 34, 35, 36, 37]}


def with_loads(lines, buses):
    rows = [line + buses[line[2] - 1][1:] for line in lines[:32]] + lines[32:]
    columns = [*BRANCH_COLUMNS, "p_kw", "q_kvar"]
    return {"branches": write("l.dat", text(rows)), "branch_columns": columns, "open": list(range(33, 38))}


def per_unit(lines, buses):
    base_ohm = 12.66**2 / 100
    return {
        "branches": write(
            "l.txt", text([[a, b, "x", r / base_ohm, x / base_ohm] for _, a, b, r, x in lines[:32]])
        ),
        "buses": write("b.txt", text([[bus, p / 1e5, q / 1e5] for bus, p, q in buses])),
        "branch_columns": ["from", "to", "", "r_pu", "x_pu"],
        "bus_columns": ["bus", "p_pu", "q_pu"],
        "base_mva": 100,
    }


def own_headers(lines, buses):
    return {
        "branches": write("l.txt", "Line From To R (ohm) X (ohm)\n" + text(lines[:32], "   ")),
        "buses": write("b.csv", "Bus,P,Q\n,kW,kvar\n" + text(buses, ",")),
        "branch_columns": None,
        "bus_columns": None,
    }


FORMS = {
    "spaces": two_files("txt", lambda rows, _: "Table 2. Data of 33 buses\n-------\n" + text(rows, "  ")),
    "tabs": two_files("dat", lambda rows, _: text(rows, "\t", "\t\r\n")),
    "aligned with tabs": two_files("txt", lambda rows, _: text(rows, "\t\t")),
    "tabs and spaces": two_files("txt", lambda rows, _: text(rows[:5], " ") + text(rows[5:], "\t")),
    "commas": two_files("csv", lambda rows, _: ",".join("abcde"[: len(rows[0])]) + "\n" + text(rows, ", ")),
    "decimal commas": two_files("csv", lambda rows, _: text(rows, ";").replace(".", ",")),
    "spaces and decimal commas": two_files("txt", lambda rows, _: text(rows).replace(".", ",")),
    "bare m": two_files("m", lambda rows, _: "% no from = to\n" + text(rows, "\t", "; % 1 2\n")),
    "m in brackets": two_files("m", lambda rows, _: f"[{text(rows)[:-1]}];\n"),
    "m assigned": two_files("m", lambda rows, name: f"function m = {name}\nm = [{text(rows)}];\n"),
    "one script": one_script,
    "sheets": sheets,
    "loads beside the branches": with_loads,
    "per unit": per_unit,
    "own headers": own_headers,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_33_bus_feeder_in_every_form(feeder33, form):
    keys = KEYS | {"base_kv": 12.66} | FORMS[form](*feeder33)
    flow = relaxopf.power_flow({"network": {key: value for key, value in keys.items() if value}})
    assert (flow.loss_mw * 1e3, len(flow.buses)) == (pytest.approx(202.68, abs=0.005), 33)


def test_tie_lines_without_a_status_get_a_note(feeder33):
    network = relaxopf.read_network(small(text(feeder33[0]), text(feeder33[1])))
    assert "5 of them close a loop" in network.notes[-1]


def filled(refusal, **keys):
    """The section that a refusal prints, as a study with these keys filled in."""
    assert refusal.status == 2
    section = tomllib.loads(refusal.err[refusal.err.index("\n[network]") :])["network"]
    lines = "".join(f"{key} = {value!r}\n" for key, value in (section | keys).items())
    return section, write("study.toml", f"[network]\n{lines}")


def test_bare_headers_are_refused_with_a_section_that_guesses_no_unit():
    write("net/buses.csv", "bus,type,base_kv\n1,slack,11\n")
    write(
        "net/branches.csv",
        "Branch,From,To,R,X,P_kW,Q_kVAr\n1,1,2,0.45,0.32,400,200\n2,2,3,1.10,0.75,250,120\n",
    )
    section, study = filled(run("powerflow", "net"))
    assert section["branch_columns"] == ["branch", "from", "to", "r_?", "x_?", "p_kw", "q_kvar"]
    run("powerflow", study).refused("network.branch_columns[4]", "'r_?' has no known unit", "r_ohm")
    _, study = filled(run("powerflow", "net"), branch_columns=[*BRANCH_COLUMNS, "p_kw", "q_kvar"])
    assert "slack power 0.652678 MW" in run("powerflow", study).words
    assert "0.993686 pu at bus 3" in run("powerflow", study).words


@pytest.mark.parametrize(("suffix", "given"), [("m", "linedata.m"), ("txt", "busdata.txt"), ("dat", ".")])
def test_a_bare_table_is_refused_with_its_section(suffix, given):
    small(suffix=suffix)
    section, study = filled(run("powerflow", given))
    assert (section["branches"], section["buses"]) == (f"linedata.{suffix}", f"busdata.{suffix}")
    assert (section["base_kv"], section["branch_columns"], section["bus_columns"]) == (
        "?",
        ["?"] * 5,
        ["?"] * 3,
    )
    run("powerflow", study).refused("network.base_kv")
    assert_is_the_small_feeder(filled(run("powerflow", given), **KEYS)[1])


def test_a_workbook_is_refused_with_its_sheets():
    workbook(Notes=[["x"]], Buses=[[1, 0, 0]], Lines=[["From", "To", "R (ohm)", "X"], [1, 2, 3, 4]])
    section, _ = filled(run("powerflow", "book.xlsx"))
    assert (section["branches"], section["buses"]) == ("book.xlsx#Lines", "book.xlsx#Buses")
    assert section["branch_columns"] == ["from", "to", "r_ohm", "x_?"]


def test_a_table_of_branches_with_only_its_header():
    write("net/buses.csv", "bus,type,base_kv\n1,slack,11\n")
    write("net/branches.csv", "from,to,r_ohm,x_ohm,p_kw,q_kvar\n")
    run("powerflow", "net").refused("branches.csv", "it lists no branch")
    with pytest.raises(InputError, match="it lists no branch"):
        relaxopf.read_network(small("No From To R X\n"))


def test_a_whole_study_on_loose_tables():
    keys = "".join(f"{key} = {value!r}\n" for key, value in small()["network"].items())
    write("tables.toml", f"[network]\n{keys}")
    assert run("init", "in/study.toml", "--network", "tables.toml").status == 0
    study = relaxopf.load_study("in/study.toml")
    assert list(study.input_hashes) == ["study.toml", "linedata.txt", "busdata.txt"]
    assert study.problem.load_p_mw.sum() == pytest.approx(0.65)
    assert "without the study's substation, stations" in run("powerflow", "in/study.toml").err
    assert run("table", "in/study.toml", "--method", "auto", "--out", "out", "--no-report").status == 0
    assert run("verify", "out", "--study", "in/study.toml").status == 0


def test_the_substation_is_found_or_asked_for():
    assert_is_the_small_feeder(small(buses="3 250 120\n2 400 200\n"))
    assert_is_the_small_feeder(small("a S a 0.45 0.32\nb a b 1.10 0.75", "S - -\na 400 200\nb 250 120"))
    turned = LINES.replace("1 1 2", "1 2 1")
    with pytest.raises(InputError, match=r"network\.slack: the tables do not show"):
        relaxopf.read_network(small(turned))
    assert_is_the_small_feeder(small(turned, slack=1))


def test_an_empty_column_of_loads_gets_a_note():
    notes = relaxopf.read_network(small(buses="bus,p,q\n1,0,\n2,400,\n3,250,")).notes
    assert "the column 'q_kvar' is empty, and taken as 0" in notes


def test_a_header_that_disagrees_with_the_study_gets_a_note():
    notes = relaxopf.read_network(small("No From To X R\n" + LINES, "Bus P(MW) Q\n" + BUSES)).notes
    assert sum("the column headed" in note for note in notes) == 3


@pytest.mark.parametrize(
    ("lines", "buses", "keys", "message"),
    [
        (LINES.replace(" 0.75", ""), BUSES, {}, "line 2: it has 4 values, and branch_columns names 5"),
        (LINES.replace("\n", " 9\n"), BUSES, {}, "line 1: it has 6 values"),
        ("1,2,.45,.32\n2,3,1.1,.75", BUSES, {}, "it has 4 columns, and branch_columns names 5"),
        (LINES.replace("0.45", "O.45"), BUSES, {}, "line 1, column 'r_ohm': 'O.45' is not a number"),
        (LINES, "2 4OO 2OO\n3 250 120", {}, "line 1, column 'p_kw': '4OO' is not a number"),
        (LINES, BUSES.replace("400", "1,400"), {}, "'1,400' could be 1400 or 1.4"),
        (LINES, None, {}, "network.buses: the key is missing"),
        (LINES, BUSES, {"base_kv": None}, "network.base_kv: the key is missing"),
        (LINES, BUSES, {"bus_columns": ["bus", "p", "q"]}, r"bus_columns\[2\]: 'p' has no known unit"),
        (LINES, BUSES, {"bus_columns": ["bus", "p_pu", "q_pu"]}, "in per unit, but of no base power"),
        (LINES, BUSES, {"bus_columns": ["", "p_kw", "q_kvar"]}, "no column gives bus"),
        (LINES, BUSES, {"bus_columns": None}, r"(?s)no header line.*\[network\]"),
        (LINES, "1 10", {"bus_columns": ["bus", "base_kv"]}, "it is 11, but the table of buses gives 10"),
        (LINES, BUSES, {"open": [7]}, r"open\[1\]: no branches are called 7"),
        (LINES, BUSES, {"slack": 7}, "no branch ends at bus 7"),
        (LINES, BUSES, {"base_kV": 11}, 'network.base_kV: the key is unknown. Did you mean "base_kv"'),
        (LINES, BUSES, {"branches": "none.txt"}, "network.branches: there is no file"),
    ],
)
def test_refused_by_place(lines, buses, keys, message):
    with pytest.raises(InputError, match=message):
        relaxopf.read_network(small(lines, buses, **keys))


SCRIPT = "lines = [1 1 2 0.45 0.32i\n2 2 3 1.10 0.75i];\nloads = [1 0 0; 2 400 200; 3 250 120];\n"


def in_one_file(name):
    return {"network": KEYS | {"branches": f"{name}#lines", "buses": f"{name}#loads"}}


def test_a_script_with_its_solver_and_the_mat_file_that_a_refusal_advises():
    solver = "figure\nwhile err > 1e-6\n dx = J \\ loads(:, 2);\nend\n"
    assert_is_the_small_feeder(in_one_file(write("flow.m", SCRIPT + solver)))
    with pytest.raises(InputError, match=r"line 4: .*save\('flow.mat', 'loads', '-v7'\).*flow.mat#loads"):
        relaxopf.read_network(in_one_file(write("flow.m", SCRIPT + "loads = scaled(loads);")))
    halved = relaxopf.read_network(in_one_file(write("flow.m", SCRIPT + "loads(:, 2) = loads(:, 2) / 2;")))
    assert halved.buses.load_p_mw.sum() == pytest.approx(0.325) and "changed from line 4" in halved.notes[0]
    lines = [[1, 1, 2, 0.45, 0.32j], [2, 2, 3, 1.1, 0.75j]]
    scipy.io.savemat("flow.mat", {"lines": lines, "loads": [[1, 0, 0], [2, 400, 200], [3, 250, 120]]})
    section, _ = filled(run("powerflow", "flow.mat"))
    assert_is_the_small_feeder({"network": section | KEYS})


@pytest.mark.parametrize(
    ("suffix", "lines", "buses"),
    [
        ("m", "b = [1, 2+0i, 0.45 + 0.32i; 2 3 1.1+.75j];", "s = [2 400+200i; 3 250+j*120];"),
        ("csv", "1,2,0.45 + j0.32\n2,3,(1.1+0.75j)", "1,0\n2,400+200i\n3,250+120i"),
        ("csv", "1;2;0,45+0,32i\n2;3;1,1+0,75i", "2;400+200i\n3;250+120i"),
    ],
)
def test_complex_impedances_and_loads(suffix, lines, buses):
    keys = {"branch_columns": ["from", "to", "z_ohm"], "bus_columns": ["bus", "s_kva"]}
    assert_is_the_small_feeder(small(lines, buses, suffix, **keys))


def test_a_magnitude_is_no_impedance_and_a_complex_number_no_reactance():
    with pytest.raises(InputError, match="'z_ohm' holds no complex impedance"):
        relaxopf.read_network(small("1 2 0.55\n2 3 1.33", branch_columns=["from", "to", "z_ohm"]))
    with pytest.raises(InputError, match=r"'1\+0.32i' is not a number"):
        relaxopf.read_network(small(LINES.replace("0.32", "1+0.32i")))


HEADED_LINES = "from,to,r_ohm,x_ohm,status\n{}1,2,0.45,0.32,1\n2,3,1.10,0.75,1\n{}"
HEADED_BUSES = "bus,p_kw,q_kvar,base_kv\n{}1,0,0,11\n2,400,200\n3,250,120\n{}"


def headed(lines=("", ""), buses=("", ""), **keys):
    tables = HEADED_LINES.format(*lines), HEADED_BUSES.format(*buses)
    return small(*tables, "csv", branch_columns=None, bus_columns=None, **keys)


def test_legends_and_totals_are_left_out_with_a_note():
    study = headed((",,,,1=closed\n", "Sum,,1.55,1.07"), (",0,lagging\n", "TOTAL:,650,320"))
    write("net/branches.csv", Path("linedata.csv").read_text())
    write("net/buses.csv", Path("busdata.csv").read_text())
    for source in (study, "net"):
        assert_is_the_small_feeder(source)
        notes = " ".join(relaxopf.read_network(source).notes)
        assert "a legend or a total: line 2, 5" in notes and "a legend or a total: line 2, 6" in notes


@pytest.mark.parametrize("label", ["Toplam", ""])
def test_a_last_row_of_sums_is_a_total_under_any_label(label):
    assert_is_the_small_feeder(headed(("", f"{label},,1.55,1.07"), ("", f"{label},650,320")))


def test_a_bus_may_be_called_total():
    assert_is_the_small_feeder(small(LINES.replace("3 1.1", "Total 1.1"), BUSES.replace("3 2", "Total 2")))


def test_any_other_row_is_skipped_by_its_line():
    odd = ("1-3,1-3,in 2024,,1=closed\n", ""), ("", ",325,160")
    with pytest.raises(InputError, match=r"busdata\.csv, line 5.*names no bus.*skip_rows"):
        relaxopf.read_network(headed(*odd, skip_rows={"branches": [2]}, slack=1))
    assert_is_the_small_feeder(headed(*odd, skip_rows={"branches": [2], "buses": [5]}))
    with pytest.raises(InputError, match=r"skip_rows\.buses: .* no row on line 9"):
        relaxopf.read_network(headed(skip_rows={"buses": [9]}))


def test_skip_rows_is_kept_by_init_and_absent_from_other_studies():
    for extra in ("", "skip_rows = { buses = [1] }"):
        keys = "".join(f"{key} = {value!r}\n" for key, value in small()["network"].items())
        write("tables.toml", f"[network]\n{keys}{extra}")
        assert run("init", f"study{len(extra)}.toml", "--network", "tables.toml").status == 0
        resolved = relaxopf.load_study(f"study{len(extra)}.toml").resolved
        assert ("skip_rows" in resolved["network"]) == bool(extra)


def test_a_bus_without_supply_names_the_study_or_the_folder():
    keys = "".join(f"{key} = {value!r}\n" for key, value in small(buses=BUSES + "9 1 1")["network"].items())
    run("powerflow", write("study.toml", f"[network]\n{keys}")).refused("study.toml, bus 9")
    write("net/branches.csv", HEADED_LINES.format("", ""))
    write("net/buses.csv", HEADED_BUSES.format("", "9,1,1"))
    run("powerflow", "net").refused("net, bus 9")


def test_an_uncomputed_formula_is_no_bus():
    workbook(Lines=[[1, 1, 2, 0.45, 0.32, 400, 200], [2, 2, "=B2+1", 1.1, 0.75, 250, 120]])
    keys = {"branches": "book.xlsx", "base_kv": 11, "branch_columns": [*BRANCH_COLUMNS, "p_kw", "q_kvar"]}
    with pytest.raises(InputError, match=r"line 2, column 'to': '=B2\+1' is a formula that was never"):
        relaxopf.read_network({"network": keys})


def test_fuzz_gives_only_results_or_clear_errors():
    chance, refused = random.Random(0), 0
    for _ in range(300):
        files, which = [LINES, BUSES], chance.randrange(2)
        at, odd = (
            chance.randrange(len(files[which])),
            chance.choice([*',;"\n\t#%[]=|-.0é', "", "1e999", "inf"]),
        )
        files[which] = files[which][:at] + odd + files[which][at + chance.choice([0, 1, 3, 99]) :]
        try:
            relaxopf.read_network(small(*files, suffix=chance.choice(["txt", "m"])))
        except InputError:
            refused += 1
    assert 100 < refused < 290


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("f/Master.dss", "Redirect lines.dss", ("OpenDSS", "from_opendss('f/Master.dss')")),
        ("f/feeder.txt", "Clear\nNew Circuit.a basekv=11\n", ("OpenDSS",)),
        ("f/case.raw", "0, 100.0\n", ("PSS/E", "psse2mpc")),
        ("f/case.dat", "0, 100.00, 33 / PSS(R)E-33.4\n", ("PSS/E",)),
        ("f/EQ.xml", '<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#">', ("CIM", "from_cim")),
        ("f/net.nc", "", ("PyPSA", "export_to_csv_folder")),
    ],
)
def test_other_formats_are_recognised(name, content, words):
    write(name, content)
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write(name)
    for given in (name, "f", *(["all.zip"] if "CIM" in words else [])):
        refusal = run("powerflow", given)
        assert refusal.status == 2
        assert all(word in refusal.err for word in words)
