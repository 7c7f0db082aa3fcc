import datetime
import random
import zipfile

import openpyxl
import pytest
from openpyxl.xml.constants import SHEET_MAIN_NS

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.workbook import is_workbook, sheet_names, sheet_text

SHEET = "xl/worksheets/sheet1.xml"


def save(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts[SHEET] = change(parts[SHEET])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def test_a_sheet_becomes_text_line_for_row(tmp_path):
    times = [datetime.datetime(2024, 5, 21), datetime.datetime(2024, 5, 21, 0, 5), datetime.time(7, 30)]
    rows = [["a, b", "two\nlines"], [], [1, None, 1.234, 2.5, 1e-9], [*times, datetime.timedelta(hours=24)]]
    path = save(tmp_path / "b.xlsx", Data=rows, Empty=[])
    assert sheet_text(path).splitlines() == [
        '"a, b",two lines',
        "",
        "1,,1.2340,2.5,1e-09",
        "2024-05-21,2024-05-21 00:05:00,07:30:00,24:00:00",
    ]
    assert '"2,5"' in sheet_text(path, decimal=",")


def test_a_sheet_is_named_where_there_are_several(tmp_path):
    path = save(tmp_path / "b#1.xlsx", Lines=[[1]], Buses=[[2]])
    assert is_workbook(f"{path}#Lines") and not is_workbook("b#1.csv")
    assert (sheet_names(path), sheet_text(f"{path}#buses")) == (["Lines", "Buses"], "2\n")
    with pytest.raises(InputError, match=r"2 sheets.*b#1.xlsx#Lines"):
        sheet_text(path)
    with pytest.raises(InputError, match=r"no sheet 'Loads'.*'Lines', 'Buses'"):
        sheet_text(f"{path}#Loads")


def test_a_formula_without_a_result_is_not_an_empty_cell(tmp_path):
    path = save(tmp_path / "b.xlsx", Data=[[2, "=A1*2"]])
    assert sheet_text(path) == "2,=A1*2\n"
    computed = rewrite(path, lambda xml: xml.replace(b"<v></v>", b"<v>4</v>").replace(b"<v />", b"<v>4</v>"))
    assert sheet_text(computed) == "2,4\n"


def test_wrongly_stated_dimensions_cut_nothing(tmp_path):
    path = rewrite(
        save(tmp_path / "b.xlsx", Data=[[1, 2], [3, 4]]), lambda xml: xml.replace(b"A1:B2", b"A1:A1")
    )
    assert sheet_text(path) == "1,2\n3,4\n"


def test_a_workbook_that_expands_past_the_limit_is_refused(tmp_path):
    padded = rewrite(save(tmp_path / "b.xlsx", Data=[[1]]), lambda xml: xml + b" " * 2_000_000)
    sparse = save(tmp_path / "c.xlsx", Data=[{"XFD": 1}] * 100)
    for path in (padded, sparse):
        assert path.stat().st_size < 20_000
        with pytest.raises(InputError, match=r"expands too far.*--max-file-mb"):
            sheet_text(path, caps=Caps(file_mb=1))


def test_damaged_workbooks_give_their_text_or_a_message(tmp_path):
    path, choose = save(tmp_path / "b.xlsx", Data=[[1, "a"]]), random.Random(0)
    raw = path.read_bytes()
    with pytest.raises(InputError, match="cannot be read as an"):
        sheet_text(rewrite(path, lambda xml: xml[:-30]))
    for at in choose.sample(range(len(raw)), 30):
        path.write_bytes(raw[:at] + b"\xff" + raw[at + 1 :])
        try:
            assert sheet_text(path) == "1,a\n"
        except InputError as error:
            assert error.file and error.mend


def edited(path, rows, merged=(), formats=None):
    book = openpyxl.load_workbook(save(path, Data=rows))
    for area in merged:
        book.active.merge_cells(area)
    for cell, number_format in (formats or {}).items():
        book.active[cell].number_format = number_format
    book.save(path)
    return path


def test_merged_values_fill_rows_of_data_but_not_titles_or_headings(tmp_path):
    rows = [["Title"], ["bus", "p", "q", "state"], [None, "kW", "kvar"], [1, 40, 20, "open"], [2, None, 5]]
    rows += [["c", 7], [4, 1, 1, "x"], []]
    merged = ["A1:D1", "A2:A3", "B4:B5", "D4:D6", "B6:C6", "A7:A8", "B7:B8", "C7:C8", "D7:D8"]
    notes = []
    text = sheet_text(edited(tmp_path / "b.xlsx", rows, merged), notes=notes)
    assert [line.rstrip(",") for line in text.splitlines()][:7] == [
        "Title",
        "bus,p,q,state",
        ",kW,kvar",
        "1,40,20,open",
        "2,40,5,open",
        "c,7,7,open",
        "4,1,1,x",
    ]
    assert text.count("4,1,1") == 1 and "B4:B5" in notes[0]


@pytest.mark.parametrize(
    ("cell", "recalculates", "shown"),
    [
        ('<c r="B1"><f>A1</f><v>0</v></c>', True, "=A1"),
        ('<c r="B1"><f>A1</f><v>0</v></c>', False, "0"),
        ('<c r="B1" t="str"><f>A1</f><v/></c>', True, "=A1"),
        ('<c r="B1" t="str"><f>A1</f><v/></c>', False, ""),
        ('<c r="B1" t="str"><f>A1</f></c>', False, "=A1"),
        ("<c>\n <f>A1</f>\n <v></v>\n</c>", False, "=A1"),
        (f'<x:c xmlns:x="{SHEET_MAIN_NS}" r="B1"><x:f>A1</x:f></x:c>', False, "=A1"),
        ('<c r="B1"><f t="shared" si="0"/></c>', False, "="),
        ('<c r="B1"><f t="array" ref="B1:C1">A1</f><v>0</v></c><c r="C1"><v>0</v></c>', True, "=A1,=A1"),
    ],
)
def test_every_spelling_of_a_formula(tmp_path, cell, recalculates, shown):
    book = openpyxl.Workbook()
    book.active.append([2])
    book.calculation.fullCalcOnLoad = recalculates
    book.save(tmp_path / "b.xlsx")
    path = rewrite(tmp_path / "b.xlsx", lambda xml: xml.replace(b"</row>", f"{cell}</row>".encode()))
    assert sheet_text(path) == f"2,{shown}\n"


def test_per_cent_is_read_in_the_unit_of_its_heading(tmp_path):
    rows = [["At 50% of the peak"], ["pf", "Load (%)", "Load", "Typed (%)"], [None, None, "%"]]
    formats = {"A4": "0%", "B4": "0.0%", "C4": "0.00%", "D4": '0"%"'}
    path = edited(tmp_path / "b.xlsx", [*rows, [0.9, 0.57, 1, 95]], formats=formats)
    assert sheet_text(path).splitlines()[-1] == "0.9,57,100,95"
