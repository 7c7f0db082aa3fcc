"""A verification in words, for the terminal and for a notebook."""

from __future__ import annotations

from typing import TYPE_CHECKING

from relaxopf.results.status import Status

if TYPE_CHECKING:
    from relaxopf.validation.checker.verification import Verification

SAFE = (
    "A safe table's bounds hold among the factors that serve a whole cell. `infeasible` says that no factor "
    "does; a cap may, and so may a control for the row's wind alone."
)

_BOUNDS = {False: "for each row's own wind, not for the safe problem", True: "for the safe problem"}
_MOST_ITEMS = 60


def verdict(result: Verification) -> str:
    of_all = f"of {result.rows:,} {_unit(result)}{'s' * (result.rows != 1)}"
    if not result.ok:
        return f"FAILED: {result.failed:,} {of_all} did not pass."
    if not result.rows:
        return "Verified: the samples and totals are checked, without a solver. The day has no tables."
    if not result.unchecked:
        return f"Verified: {result.checked:,} {of_all} checked, without a solver."
    return (
        f"{'Partly verified' if result.checked else 'Not verified'}: {result.unchecked:,} {of_all} cannot be "
        "checked, for lack of a certificate (their proof is `solver` or `none`"
        f"{', or their cell is `unknown`' if result.safe else ''}). No claim was found false."
    )


def _unit(result: Verification) -> str:
    return "period" if result.kind == "schedule" else "row"


def facts(result: Verification) -> dict[str, str]:
    answers = Status.OPTIMAL, Status.FEASIBLE, Status.INFEASIBLE
    counts = {status.value: getattr(result, status) for status in answers}
    if others := result.checked + result.unchecked - sum(counts.values()):
        counts["unknown or relaxed"] = others
    worst, in_rows = result.worst_gap, result.kind not in ("opf", "schedule")
    where = "for the total" if result.kind == "schedule" else "in each row"
    found = {
        ("periods proved" if result.kind == "schedule" else "rows checked"): f"{result.checked:,}",
        "not checked": f"{result.unchecked:,}",
        "failed": f"{result.failed:,}",
        "by status": ", ".join(f"{count:,} {status}" for status, count in counts.items()),
        "bounds": in_rows and result.rows and _BOUNDS[result.safe],
        "cell verdicts": in_rows and f"{result.cells_checked:,} checked",
        "samples": result.samples_checked and f"{result.samples_checked:,} replayed, with their violations",
        "controls": result.controls_checked and f"{result.controls_checked:,} judged again, with their gaps",
        "gap": result.gap and f"{result.gap:g} at most, {where} called optimal",
        "worst gap": worst is not None and f"{worst:.3g}, among the bounds that are proved",
        f"{hashed(result)} hash": result.digest,
    }
    return {name: str(value) for name, value in found.items() if value}


def hashed(result: Verification) -> str:
    """What ``result.digest`` is the hash of."""
    return "feeder" if result.kind in ("day", "reproduce", "schedule") else "problem"


def not_checked(result: Verification) -> list[str]:
    lines = []
    for file, items, reason in sorted(result.not_checked, key=lambda entry: entry.file):
        shown = ", ".join(items[:_MOST_ITEMS]) + " and more" * (len(items) > _MOST_ITEMS)
        lines.append(f"{file}: {shown} ({reason})" if items else f"{file} ({reason})")
    return lines
