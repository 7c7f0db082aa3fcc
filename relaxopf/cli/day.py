"""``relaxopf day``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.terminal import finish, fixed, progress_bar, say, say_findings, show_table, warn
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.results.status import AuditVerdict

if TYPE_CHECKING:
    from relaxopf.validation.day.result import DayResult

_AUDIT = "Solve N seeded rows again with SCIP alone."
_HOLD = "Keep capacitors and regulators at the positions of a schedule."
_POLICIES = "Only these of factor, cap, forecast and perfect. The last two need no table."


def day(
    study: opt.StudyName,
    *,
    out: opt.Out,
    horizons: opt.Horizons = None,
    seed: opt.Seed = 0,
    series: opt.Series = None,
    date: opt.Date = None,
    policies: Annotated[str | None, Option("--policies", metavar="NAME,NAME", help=_POLICIES)] = None,
    audit: Annotated[int, Option("--audit", metavar="N", help=_AUDIT)] = 0,
    hold_devices: Annotated[bool, Option("--hold-devices", help=_HOLD)] = False,
    safe: opt.Safe = False,
    method: opt.Method = "auto",
    model: opt.Model = None,
    solving: opt.ClusterSolving,
    as_json: opt.Json = False,
    no_report: opt.NoReport = False,
    caps: Caps,
) -> int:
    """Build a day's tables and replay it under four policies.

    Repeat the command to resume a day that was stopped.
    """
    from relaxopf.api.service import day_caps
    from relaxopf.findings.day import UNEARNED, device_findings, replay_findings, solve_findings
    from relaxopf.model.lines import topology
    from relaxopf.validation.day.own import sorted_policies

    file, names = only_series(series or []), sorted_policies(policies)[0]
    loaded = relaxopf.load_study(study, caps=day_caps(caps, names))
    try:
        with progress_bar("Horizons, then the audit" if audit else "Horizons") as progress:
            result = relaxopf.run_day(
                loaded,
                out=out,
                series=file,
                date=date,
                horizons=horizons,
                seed=seed,
                policies=names,
                audit=audit,
                hold_devices=hold_devices,
                safe=safe,
                method=method,
                model=model,
                caps=caps,
                progress=progress,
                **solving,
            )
    except KeyboardInterrupt:
        warn(f"note: finished horizons are kept in {out}; repeat the command to resume.")
        raise
    document = _counts(result) if as_json else None
    if not as_json:
        source = file or ("the study's series" if loaded.spec.series.names_files else None)
        inputs = f"from {source}" if source else f"synthetic, seed {seed}"
        if (shape := topology(loaded.problem.feeder)) != "radial":
            inputs = f"{shape}; {inputs}"
        say_findings(solve_findings(result), f"{loaded.name} ({inputs})")
        _show_policies(result)
        if result.summary["includes_infeasible"].any():
            say(UNEARNED)
        say_findings([*device_findings(result, loaded.problem.feeder), *replay_findings(result)])
    return finish(result.folder, result.problems, document, report=not no_report)


def only_series(files: list[Path]) -> Path | None:
    if len(set(files)) > 1:
        mend = (
            "Give one, and name the others with their columns in the study's [series.columns], "
            f'as in {{ file = "{files[-1].name}", column = 2 }}'
        )
        raise InputError(f"it is given {len(files)} times", place="--series", mend=mend)
    return files[0] if files else None


def _counts(result: DayResult) -> dict[str, Any]:
    horizons, audit = result.horizons, result.audit
    return {
        "horizons": len(horizons),
        "samples": result.summary["samples"][0],
        **{name.removeprefix("rows_"): horizons[name].sum() for name in horizons if name.startswith("rows")},
        **{name: horizons[name].sum() for name in horizons if name.startswith(("held_", "solves"))},
        "worst_gap": horizons["worst_gap"].max(),
        "longest_build_s": horizons["build_s"].max(),
        "deadline_s": horizons["deadline_s"][0],
        "late_tables": horizons["late"].sum(),
        "audit": None if audit is None else {word: (audit["verdict"] == word).sum() for word in AuditVerdict},
        "summary": result.summary,
    }


def _show_policies(result: DayResult) -> None:
    summary = result.summary
    marks = ["*" if marked else " " for marked in summary["includes_infeasible"]]
    columns = {
        "policy": summary["policy"],
        "infeasible\nsamples": summary["infeasible_samples"],
        "mean loss\nkW": fixed(summary["mean_loss_kw"], 2),
        "curtailed\nMWh": fixed(summary["curtailed_mwh"], 3),
        "tap\nchanges": summary["tap_changes"],
        **({"tap\ncost": fixed(summary["tap_cost"], 2)} if summary["tap_cost"].any() else {}),
        "wind\nrevenue": fixed(summary["wind_revenue"], 2),
        "total ": [total + mark for total, mark in zip(fixed(summary["total"], 2), marks, strict=True)],
    }
    show_table(columns, left=["policy"])
