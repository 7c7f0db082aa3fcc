"""``relaxopf solve``."""

from __future__ import annotations

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.stations import show_devices, show_stations
from relaxopf.cli.terminal import fail, finish, print_json, progress_bar, say_findings
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.results.status import Status


def solve(
    study: opt.StudyName,
    *,
    wind: opt.Wind = None,
    out: opt.OptionalOut = None,
    method: opt.Method = "exact",
    model: opt.Model = None,
    solving: opt.Solving,
    as_json: opt.Json = False,
    caps: Caps,
) -> int:
    """Find and certify the optimum for one wind."""
    from relaxopf.findings.table import table_findings

    with progress_bar("Solving", gap=True):
        result = relaxopf.solve(
            study, read_wind(wind), out=out, method=method, model=model, caps=caps, **solving
        )
    (row,) = result.rows.to_dict("records")
    if as_json:
        print_json(row)
        return fail(result.problems)
    say_findings(table_findings(result.table))
    if row["status"] not in (Status.INFEASIBLE, Status.UNKNOWN):
        show_stations(result.table)
        show_devices(result.table)
        _show_state(row)
    return finish(result.folder, result.problems, None, report=False)


def read_wind(text: str | None) -> list[float] | dict[str, float] | str | None:
    if text is None or text.strip() == "forecast" or text.strip().endswith("%"):
        return text
    mend = "Give MW for each station with commas between, such as 3.5,4 or ws1=3.5,ws2=4"
    names, values = [], []
    for item in text.split(","):
        name, _, number = item.rpartition("=")
        try:
            values.append(float(number))
        except ValueError:
            raise InputError(f"{number!r} is not a number", place="--wind", mend=mend) from None
        names.append(name.strip())
    if not any(names):
        return values
    if not all(names) or len(set(names)) < len(names):
        raise InputError("it must name each station once, or none", place="--wind", mend=mend)
    return dict(zip(names, values, strict=True))


def _show_state(row: dict) -> None:
    if "tap_position" in row:
        print(f"tap position   {row['tap_position']:g}")
    print(f"slack voltage  {row['slack_voltage_pu']:g} pu")
    print(f"slack power    {row['slack_p_mw']:z.4f} MW, {row['slack_q_mvar']:z.4f} Mvar")
    print(f"loss           {row['loss_mw']:z.4f} MW")
    print(f"objective      {row['objective']:z.6f} an hour")
    if row["bound"] == row["bound"]:
        print(f"bound          {row['bound']:z.6f} an hour (gap {row['gap']:.2g})")
    print()
