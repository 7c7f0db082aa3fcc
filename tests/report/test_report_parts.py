"""The feeder's layout, the maps, labels and LaTeX."""

import shutil
import subprocess
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from reports import study

from relaxopf.findings.words import percent, rounded_up
from relaxopf.model.arrays import take, texts
from relaxopf.model.scenarios import row_winds
from relaxopf.report.document import Column, Listing
from relaxopf.report.feeder_figures import Profile, feeder_figure, profile_figure
from relaxopf.report.latex import document_source, escape, table_source
from relaxopf.report.layout import lay_out
from relaxopf.report.maps import Quantity, map_chart
from relaxopf.report.style import house_style, station_labels
from relaxopf.results.table import Settings, Table, blank_rows


def feeder_of(from_bus, to_bus):
    """Branches of |z| = 0.05 pu between these positions; the slack is at 0."""
    feeder, size, count = study().problem.feeder, max(*from_bus, *to_bus) + 1, len(from_bus)
    network = feeder.network
    buses = replace(take(network.buses, np.ones(size, int)), id=texts([str(bus) for bus in range(size)]))
    ends = {"from_bus": np.array(from_bus), "to_bus": np.array(to_bus)}
    impedance = {"r_pu": np.full(count, 0.03), "x_pu": np.full(count, -0.04)}
    branches = replace(take(network.branches, np.zeros(count, int)), **ends, **impedance)
    return replace(feeder, network=replace(network, buses=buses, branches=branches), station_buses=(1, 1))


@pytest.mark.parametrize(("size", "reach"), [(2, 1), (4, 3), (60, 4), (300, 300), (1200, 1), (1200, 12)])
def test_no_branch_of_a_tree_crosses_another_or_a_bus(size, reach):
    random = np.random.default_rng(size)
    parents = [int(random.integers(max(0, bus - reach), bus)) for bus in range(1, size)]
    layout = lay_out(feeder_of(range(1, size), parents))
    assert list(layout.parent[1:]) == parents and not len(layout.loops)
    x, y = layout.column, layout.lane
    owner = {(x[bus], y[bus]): bus for bus in range(size)}
    assert len(owner) == size
    for bus, parent in enumerate(parents, 1):  # only branches from one bus may share a stretch
        way = {(x[parent], lane) for lane in range(y[parent], y[bus] + 1)} - {(x[bus], y[bus])}
        assert x[bus] - x[parent] in (0, 1) and y[bus] >= y[parent]
        assert all(owner.setdefault(point, parent) == parent for point in way)


def test_a_loop_is_drawn_and_a_parallel_branch_is_not_one():
    feeder = feeder_of([0, 1, 1, 2, 3, 0], [1, 0, 2, 3, 4, 4])
    layout = lay_out(feeder)
    assert layout.loops.tolist() == [[2, 3]]
    assert layout.distance_pu == pytest.approx([0, 0.05, 0.1, 0.1, 0.05])
    figure = feeder_figure(feeder, np.array([1.2, 1.0, 1.07, 0.93, 1.06]))
    assert "closes a loop" in [text.get_text() for text in figure.legends[0].get_texts()]
    (rings,) = (line for line in figure.axes[0].lines if line.get_marker() == "o")
    assert list(rings.get_xdata()) == list(layout.column[[2, 3]])  # the slack has no limits


def test_limits_that_differ_are_drawn_bus_by_bus():
    feeder = feeder_of([0, 1], [1, 2])
    buses = replace(feeder.network.buses, v_max_pu=np.array([1.0, 1.05, 1.03]))
    feeder = replace(feeder, network=replace(feeder.network, buses=buses))
    axes = profile_figure(feeder, [Profile("real", np.array([1.0, 1.02, 1.04]), "blue")]).axes[0]
    assert list(axes.lines[-1].get_ydata()[-2:]) == [1.05, 1.03]


@pytest.mark.parametrize("third", [None, [0, 10]])
def test_each_tile_lies_at_its_own_wind_even_where_levels_coincide_or_are_refined(third):
    levels = tuple(np.array(level, float) for level in ([0, 0, 10], [0, 1, 2, 3, 10], third) if level)
    problem = study("abc"[: len(levels)]).problem
    wind = row_winds(problem.feeder, levels)
    table = Table(problem, Settings(), blank_rows(problem.feeder.controls, wind), levels_mw=levels)
    fields = [Quantity("x", "MW", wind @ [1, 100, 10_000][: len(levels)])]
    axes = map_chart("map", "", table, fields).figure.axes[0]
    expected = [[a + 100 * b + 10_000 * c for c in third or [0] for a in levels[0]] for b in levels[1]]
    assert axes.collections[0].get_array().tolist() == expected
    assert all(low < high for low, high in pairwise(axes.get_yticks()))
    assert [label.get_text() for label in axes.get_yticklabels()][-1] == "10"


def test_labels_are_short_distinct_and_drawable():
    names = [
        "Ветер",
        "a very long name of a farm",
        "a very long name too",
        "just another long name",
        "\U000f0000",
    ]
    with house_style("".join(names)):
        assert station_labels(names) == ["Ветер", "station 2", "station 3", "just another lo…", "station 5"]
        assert station_labels(["\U000f0000", "station 1"]) == ["station 1", "station 2"]


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [percent(share) for share in (0, 1e-7, 0.0833, 0.99999, 1, 12.5)]
    assert shares == ["0%", "under 0.01%", "8.33%", "over 99.9%", "100%", "1,250%"]


def test_latex_text_and_numbers():
    assert escape(r"\input{a}#&~^") == r"\textbackslash{}input\{a\}\#\&\textasciitilde{}\textasciicircum{}"
    assert escape("[1]* a--b\n\nc") == "{[}1{]}{*} a-{}-b  c"
    columns = [Column("a", [-1e-9, np.nan, 1234.5], ",.1f"), Column("b", [2.5e-6, 1.0, np.inf], ".1e")]
    body = table_source(Listing("t", "", columns)).partition("\\midrule\n")[2].splitlines()
    assert body[:3] == [
        r"$0.0$ & $2.5\times10^{-6}$ \\",
        r"-- & $1.0\times10^{0}$ \\",
        r"$1{,}234.5$ & -- \\",
    ]


def test_a_long_latex_table_keeps_every_line():
    source = table_source(Listing("t", "", [Column("row", np.arange(120.0), ".0f")]))
    assert source.count(r"\begin{table}") == 3 and source.count(r"\label") == 1
    assert all(f"\n${row}$ \\\\" in source for row in range(120))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_any_name(tmp_path):
    names = ["".join(map(chr, range(32, 127))), "[x", "*", "=1+1", "風力 Ветер é"] * 12
    columns = [Column(names[0], names, prose=True), Column(names[4], np.ones(60), ".1e", "%", group="$")]
    sources = {"t.tex": table_source(Listing("t", names[0], columns))}
    for name, source in (sources | {"all.tex": document_source(sources)}).items():
        (tmp_path / name).write_text(source, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    if ".sty' not found" in run.stdout:
        pytest.skip("needs the LaTeX packages booktabs, geometry and iftex")
    assert run.returncode == 0, run.stdout


def test_an_upper_limit_is_never_rounded_down():
    assert [rounded_up(limit) for limit in (0.188384, 0.1, 0.0, 1234.0)] == [0.189, 0.1, 0, 1240]
