"""Every file here is also broken, so that only a count before parsing can name its size."""

import json

import openpyxl
import pytest

import relaxopf
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError

CAPS, COUNT = Caps(buses=10), 2000
ROWS = "".join(f"{n},x\n" for n in range(COUNT))
MATRIX = "[\n" + "1 2; % 3; 4\n" * COUNT + "];\n%{\nmpc.bus = [" + "1;" * 5000 + "]\n%}\n("
FRAME = {"_class": "DataFrame", "_object": "[" + ",".join(["[1]"] * COUNT)}
LOOSE = {"branches": "lines.csv", "base_kv": 11}
SHORT = {"lines.csv": "from,to,r_ohm,x_ohm\n1,2,1,1"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("source", "files"),
    [
        (".", {"buses.csv": f"name,v_nom\n{ROWS}", "lines.csv": "name,bus0,bus1\n"}),
        (".", {"buses.csv": f"bus,p_kw\n# 1\n{ROWS}", **SHORT}),
        ("case.m", {"case.m": f"mpc.bus = {MATRIX}"}),
        ("net.json", {"net.json": json.dumps({"bus": FRAME})}),
        ({"network": LOOSE | {"buses": "b.txt"}}, {"b.txt": ROWS, **SHORT}),
        ({"network": LOOSE | {"buses": "b.m#loads"}}, {"b.m": f"loads = {MATRIX}", **SHORT}),
        ({"network": LOOSE}, {"lines.csv": ROWS}),
    ],
)
def test_text_is_counted_first(tmp_path, source, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=r": 2,000 (buses|rows) .* limit of 10.*--max-buses"):
        relaxopf.read_network(source, caps=CAPS)


def test_a_sheet_is_counted_first():
    book = openpyxl.Workbook()
    book.active.title = "bus"
    book.create_sheet("parameters")
    for row in range(COUNT + 1):
        book.active.append([row, "x"])
    book.save("net.xlsx")
    for source in ("net.xlsx", {"network": LOOSE | {"branches": "net.xlsx#bus"}}):
        with pytest.raises(InputError, match=r": 2,000 (buses|rows) .*--max-buses"):
            relaxopf.read_network(source, caps=CAPS)
