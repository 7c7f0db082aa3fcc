"""Results show themselves in a notebook, and a report's figures can be had as matplotlib's."""

import re
import shutil
import threading
from pathlib import Path

import matplotlib
import pytest
from matplotlib.figure import Figure

import relaxopf

STORED = Path(__file__).parents[1] / "formats" / "v1"
HOSTILE = "<script>a</script>"


@pytest.fixture(scope="module")
def table():
    study = relaxopf.load_study(STORED / "study.toml").resolved | {"network": STORED / "feeder"}
    study["stations"][0]["name"] = HOSTILE
    return relaxopf.build_table(study, method="auto")


def test_a_table_shows_its_verdict_and_its_names_stay_text(table):
    html = table._repr_html_()
    assert "All 9 rows are globally optimal" in html and "&lt;script&gt;" in html and HOSTILE not in html


def test_the_other_results_show_their_headline():
    assert "<li>1 horizon, " in relaxopf.read_day(STORED / "day")._repr_html_()
    assert "The slack supplies" in relaxopf.power_flow("feeder41")._repr_html_()
    assert "of 9 rows" in relaxopf.compare(STORED / "study.toml", method="auto")._repr_html_()


def test_the_figures_are_those_of_the_report(tmp_path):
    folder = shutil.copytree(STORED / "safe", tmp_path / "safe")
    page = relaxopf.write_report(folder, exports=False).read_text(encoding="utf-8")
    assert list(relaxopf.figures(folder)) == re.findall(r'id="figure-([\w-]+)"', page)


def test_figures_need_no_folder_and_leave_a_notebooks_settings_alone(table):
    before, stop = dict(matplotlib.rcParams), threading.Event()
    threading.Thread(target=stop.wait).start()  # a notebook's kernel has threads
    try:
        figure = relaxopf.figures(table)["voltage-profile"]
    finally:
        stop.set()
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams) == before


def test_a_result_without_a_folder_is_refused():
    with pytest.raises(relaxopf.InputError, match="out="):
        relaxopf.figures(relaxopf.power_flow("feeder41"))
