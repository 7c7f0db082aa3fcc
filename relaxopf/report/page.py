"""From a result folder to report.html, and to the files of its figures and tables."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from multiprocessing import current_process
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.report.columns import REPEAT
from relaxopf.report.document import Chart, Listing, Report
from relaxopf.report.latex import document_source, table_source
from relaxopf.report.provenance import provenance, study_name
from relaxopf.report.style import house_style
from relaxopf.results.folder import write_files
from relaxopf.results.manifest import read_manifest
from relaxopf.results.store import read_feeder
from relaxopf.results.table import Table
from relaxopf.workers.local import run_on_processes
from relaxopf.workers.process import is_undisturbed
from relaxopf.workers.tasks import TaskFailed

_SHOWN_LINES = 400  # of a listing, on the page
# Imported as needed: a table's report must not wait for pandas or CVXPY.
_MODULES = {
    "solve": "table_report",
    "table": "table_report",
    "compare": "compare_report",
    "day": "day_report",
    "judge": "judge_report",
    "levels": "levels_report",
    "opf": "opf_report",
    "reconfigure": "reconfigure_report",
    "reproduce": "paper_report",
    "schedule": "schedule_report",
}
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}
_DPI = {"svg": 150, "pdf": 300, "png": 300}


def write_report(folder: Path, *, exports: bool = False) -> Path:
    """Write ``report.html`` from the folder's files. With ``exports``, also ``figures/`` and ``tables/``."""
    write_files(folder, _apart(partial(_drawn, exports), folder))
    return folder / "report.html"


def report_figures(source: Path | Table) -> dict[str, Figure]:
    """The figures of a folder's report, or of a table's, by the names of their files."""
    return _apart(_figures, source)


def _apart(draw: Callable[[Any], Any], source: Path | Table) -> Any:
    """matplotlib's settings belong to the process. Where other threads could see them, a worker draws."""
    if is_undisturbed() or current_process().daemon:  # which may have no workers
        return draw(source)
    if isinstance(source, Path):
        _identify(source)  # so that a refusal names the folder as it was given
        source = source.absolute()
    [(_, drawn)] = run_on_processes(draw, [source], 1)
    if isinstance(drawn, TaskFailed):
        folder = source if isinstance(source, Path) else None
        raise InputError(f"the report could not be drawn: {drawn.reason}", folder, mend="Try again")
    return drawn


def _drawn(exports: bool, folder: Path) -> dict[str, bytes | str]:
    with _described(folder) as (report, study):
        return _files(report, study, exports)


def _figures(source: Path | Table) -> dict[str, Figure]:
    with _described(source) as (report, _):
        blocks = [block for section in report.sections for block in section.blocks]
        figures = {block.name: block.figure for block in blocks if isinstance(block, Chart)}
        for figure in figures.values():
            figure.draw_without_rendering()  # ticks are made here, in the house style
        return figures


@contextmanager
def _described(source: Path | Table) -> Iterator[tuple[Report, str]]:
    """The report and its study's name, while the house style is in force."""
    if isinstance(source, Table):
        from relaxopf.report.table_report import describe_table

        with house_style(_users_text(source.problem.feeder)):
            yield describe_table(source), ""
        return
    kind, manifest = _identify(source)
    feeder = None if kind == "opf" else read_feeder(source)
    with house_style(_users_text(feeder)):
        try:
            report: Report = import_module(f"relaxopf.report.{_MODULES[kind]}").describe(source, manifest)
            if feeder is not None:
                report.sections.append(provenance(manifest, feeder))
        except KeyError as error:
            raise InputError(f"one of its files lacks {error}", source, mend=REPEAT) from error
        yield report, study_name(manifest)


def _users_text(feeder: Feeder | None) -> str:
    if feeder is None:
        return ""
    devices = (device.name for device in feeder.controls.devices)
    return "".join([*feeder.station_names, *feeder.groups, *devices, *feeder.network.buses.id])


def _identify(folder: Path) -> tuple[str, dict[str, Any]]:
    """A day's tables and a comparison's relaxed one have the manifest of the folder above."""
    if (folder / "problem.json").exists() and not (folder / "manifest.json").exists():
        for parent in folder.resolve().parents[:2]:
            if (parent / "manifest.json").exists():
                return "table", read_manifest(parent)
    manifest = read_manifest(folder)
    if manifest.get("kind") not in _MODULES:
        mend = f"Name a folder that one of these commands wrote: {', '.join(_MODULES)}"
        raise InputError(f"holds the results of `{manifest.get('kind')}`", folder, mend=mend)
    return manifest["kind"], manifest


def _files(report: Report, study: str, exports: bool) -> dict[str, bytes | str]:
    blocks = [block for section in report.sections for block in section.blocks]
    charts = [block for block in blocks if isinstance(block, Chart)]
    listings = [block for block in blocks if isinstance(block, Listing)]
    files: dict[str, bytes | str] = {}
    images = {}
    for chart in charts:
        if engine := chart.figure.get_layout_engine():  # once, not again for each file
            engine.execute(chart.figure)
            chart.figure.set_layout_engine(None)
        images[chart.name] = base64.b64encode(_saved(chart, "svg")).decode()
        if exports:
            files |= {f"figures/{chart.name}.{ending}": _saved(chart, ending) for ending in ("png", "pdf")}
    if exports:
        sources = {f"{listing.name}.tex": table_source(listing) for listing in listings}
        sources["all.tex"] = document_source(sources)
        files |= {f"tables/{name}": source for name, source in sources.items()}

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    files["report.html"] = environment.get_template("report.html").render(
        report=report, study=study, charts=charts, images=images, exports=exports, shown=_SHOWN_LINES, zip=zip
    )
    return files


def _saved(chart: Chart, ending: str) -> bytes:
    buffer = io.BytesIO()
    chart.figure.savefig(buffer, format=ending, dpi=_DPI[ending], metadata=_UNDATED[ending])
    return buffer.getvalue()
