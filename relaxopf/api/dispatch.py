"""The AC optimal power flow of a case with generator costs."""

from __future__ import annotations

from dataclasses import dataclass, field
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxopf.api.loading import CAPS, PathName, log_notes
from relaxopf.findings.opf import opf_findings, opf_problems
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.results.display import result_html

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.model.economics import Case


@dataclass(frozen=True, eq=False)
class OpfResult:
    """NaN stands for a figure that does not exist. Without a dispatch, the frames are empty."""

    status: str  # optimal, feasible, infeasible or unknown
    proof: str  # checked, solver or none
    cost: float
    bound: float
    gap: float
    buses: pd.DataFrame = field(repr=False)
    generators: pd.DataFrame = field(repr=False)
    branches: pd.DataFrame = field(repr=False)
    summary: dict[str, Any] = field(repr=False)  # as in result.json
    problems: tuple[str, ...] = field(repr=False)
    folder: Path | None = field(repr=False)

    @property
    def ok(self) -> bool:
        return not self.problems

    def _repr_html_(self) -> str:
        headline, *rest = (finding.text for finding in opf_findings(self.summary))
        return result_html(headline, rest, None if self.generators.empty else self.generators)


def opf(
    case: object,
    *,
    relaxation: str = "soc",
    method: str = "local",
    gap: float = 1e-4,
    time_limit_s: float = 300.0,
    out: PathName | None = None,
    caps: Caps = CAPS,
) -> OpfResult:
    """A confirmed dispatch of a MATPOWER case or pandapower net, and a checked bound on its cost."""
    import pandas as pd

    from relaxopf.dispatch.checked import stored, verdict as checked
    from relaxopf.readers.cases import read_case
    from relaxopf.results.files import csv_text, json_text
    from relaxopf.results.folder import discard_report, remove_files, write_files
    from relaxopf.results.manifest import FORMAT_VERSION

    options = checked.Options(relaxation, method, _number(gap, "gap"), _number(time_limit_s, "time limit"))
    loaded = read_case(case, caps)
    if find_spec("casadi") is None:
        raise InputError(
            "opf needs CasADi, for its Ipopt", mend="Install it with: pip install 'relaxopf[opf]'"
        )
    log_notes(loaded.network.notes)
    folder = None if out is None else _claim(Path(out), case, loaded)

    from relaxopf.dispatch.solve import solve_case

    solved = solve_case(loaded, options)
    evidence = solved.evidence
    verdict = checked.decide(loaded, evidence, options.gap)
    summary = stored.result_document(loaded, options, evidence, verdict)
    summary |= {"scip_nodes": solved.scip_nodes, "warm_start": solved.warm_start, "note": solved.note}
    sheets = {} if evidence.point is None else checked.tables(loaded, evidence.point, evidence.price)
    if folder is not None:
        files = {f"{name}.csv": csv_text(columns) for name, columns in sheets.items()}
        files[stored.CASE] = stored.case_text(loaded)
        files[stored.CERTIFICATE] = stored.certificate_text(loaded, evidence)
        files[stored.RESULT] = json_text({"format_version": FORMAT_VERSION} | summary)
        discard_report(folder)
        write_files(folder, files)
        remove_files(folder, set(stored.SHEETS) - set(files))
    buses, generators, branches = (pd.DataFrame(sheets.get(Path(name).stem)) for name in stored.SHEETS)
    figures = verdict.status.value, verdict.proof.value, verdict.cost, verdict.bound, verdict.gap
    return OpfResult(*figures, buses, generators, branches, summary, tuple(opf_problems(summary)), folder)


def _number(value: Any, place: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a number", place=place, mend="Give a number") from None


def _claim(folder: Path, source: object, case: Case) -> Path:
    from importlib.metadata import version

    from relaxopf.dispatch.checked import stored
    from relaxopf.results.manifest import open_output
    from relaxopf.study.load import file_sha256

    hashes = {Path(source).name: file_sha256(Path(source))} if isinstance(source, str | PathLike) else {}
    study = {"network": next(iter(hashes), case.network.name), "case_sha256": stored.case_digest(case)}
    extra = {"casadi": version("casadi"), "notes": list(case.network.notes)}
    writes = [stored.CASE, stored.CERTIFICATE, stored.RESULT, *stored.SHEETS]
    open_output(folder, "opf", None, study, hashes, extra=extra, writes=writes)
    return folder
