"""The findings on a user's controls. "Proved" is kept for a bound that has a certificate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from relaxopf.findings.comparison import broken_limit
from relaxopf.findings.table import status_finding
from relaxopf.findings.words import Finding, Tone, counted, listed, rounded_up
from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.limits import NO_FLOW, NOT_RADIAL
from relaxopf.results.status import ControlVerdict, Proof, Status
from relaxopf.results.table import Table

Judged = Mapping[str, Any]  # the columns of judged.csv

VERDICTS: dict[str, str] = {
    ControlVerdict.OPTIMAL: "optimal",
    ControlVerdict.SUBOPTIMAL: "feasible but not optimal",
    ControlVerdict.FEASIBLE: "feasible with an open gap",
    ControlVerdict.WITHIN_ROUNDING: "over a limit by no more than rounding",
    ControlVerdict.INFEASIBLE: "infeasible",
    ControlVerdict.NONE_EXISTS: "rightly empty",
    ControlVerdict.NO_CONTROL: "missing",
    ControlVerdict.NOT_JUDGED: "not judged",
}
_WORST_FIRST = (
    ControlVerdict.INFEASIBLE,
    ControlVerdict.SUBOPTIMAL,
    ControlVerdict.FEASIBLE,
    ControlVerdict.NO_CONTROL,
    ControlVerdict.NOT_JUDGED,
    ControlVerdict.WITHIN_ROUNDING,
)
_FLAGS = {
    "bad_wind": "a wind is missing, or outside its station's range",
    "missing": "a part of the control is empty or not finite",
    "out_of_range": "a station is asked for what it cannot give",
    "no_tap": "the slack voltage or the position is not one of the study's taps",
    "no_setting": "a position or a ratio is not one that its device has",
    "tap_rounded": "the slack voltage was read as the tap that rounds to it",
    "beta_differs": "a factor and its injection disagree, and the injection was judged",
    "on_tolerance": "the control passes the bound by using the tolerance on a limit, and gets no gap",
    "contradiction": "a feasible control beats the bound; please report it",
}


def judge_findings(lines: Judged, best: Table) -> Iterator[Finding]:
    counts: Counter[str] = Counter(lines["verdict"])
    tone: Tone = "good" if set(counts) <= {ControlVerdict.OPTIMAL, ControlVerdict.NONE_EXISTS} else "warn"
    yield Finding("bad" if counts[ControlVerdict.INFEASIBLE] else tone, tally(counts))
    yield from _gaps(lines, best)
    yield from _broken(lines)
    if rounded := counts[ControlVerdict.WITHIN_ROUNDING]:
        text = (
            f"In {counted(rounded, 'line')} no limit is missed by more than the rounding "
            "of the file's numbers can move it. Such a line is not feasible, and gets no gap"
        )
        if np.isfinite(apart := rounded_distance(lines, best)):
            text += f"; its objective is within {share(apart)} of the best, either way"
        yield Finding("warn", f"{text}. Give the numbers in full to settle them.")
    if hopeless := (lines["best_status"] == Status.INFEASIBLE).sum():
        yield Finding("note", f"For the wind of {counted(hopeless, 'line')} no control is feasible.")
    flags = [cell.split() for cell in lines["flags"]]
    for flag, meaning in _FLAGS.items():
        if raised := [line + 1 for line, names in enumerate(flags) if flag in names]:
            where = f"{len(raised):,} lines, first " * (len(raised) > 1) + f"line {raised[0]}"
            yield Finding(
                "note" if flag == "tap_rounded" else "warn", f"Flagged {flag} ({where}): {meaning}."
            )
    ours = status_finding(best.rows, best.settings)
    text = f"The optimum was sought for {counted(len(best.rows.status), 'distinct wind')}, a row each."
    yield Finding("note" if ours.tone == "good" else "warn", f"{text} {ours.text}")


def tally(counts: Counter[str]) -> str:
    """Such as "All 4 controls are optimal." or "Of 4 controls, 3 are optimal and 1 is missing." """
    total, found = counts.total(), {words: counts[name] for name, words in VERDICTS.items() if counts[name]}
    if len(found) == 1:
        return f"{'The control is' if total == 1 else f'All {total:,} controls are'} {next(iter(found))}."
    parts = [f"{counted(count, 'is', 'are')} {words}" for words, count in found.items()]
    return f"Of {total:,} controls, {listed(parts)}."


def share(gap: float) -> str:
    return "under 0.0001%" if 0 < gap < 1e-6 else f"{100 * gap:.3g}%"


def rounded_distance(lines: Judged, best: Table) -> float:
    """The most by which the objective of a line within rounding differs from the best, scaled as a gap."""
    apart = np.abs(lines["best_objective"] - lines["objective"]) / best.problem.gap_scale(lines["objective"])
    return float(np.fmax.reduce(apart[lines["verdict"] == ControlVerdict.WITHIN_ROUNDING], initial=np.nan))


def _gaps(lines: Judged, best: Table) -> Iterator[Finding]:
    gap, target = lines["gap"], best.settings.gap
    if not (known := np.isfinite(gap)).any():
        return
    worst, on_trust = int(np.nanargmax(gap)), (known & (lines["proof"] != Proof.CHECKED)).sum()
    text = (
        f"Among the feasible controls the largest {'gap' if on_trust else 'proved gap'} is "
        f"{share(gap[worst])} (line {worst + 1}) and the mean {share(gap[known].mean())}; optimal means "
        f"{share(target)} or less."
    )
    if gap[worst] > target:
        lost = (lines["bound"] - lines["objective"])[worst]
        text += f" That line gives away at most {rounded_up(lost, 4):,.4g} an hour."
    yield Finding("good" if gap[worst] <= target and not on_trust else "note", text)
    if on_trust:
        text = f"In {counted(on_trust, 'line')} the bound is the solver's word, and has no certificate."
        yield Finding("warn", text)


def _broken(lines: Judged) -> Iterator[Finding]:
    kinds = worst_of_each_kind(lines, lines["verdict"] == ControlVerdict.INFEASIBLE)
    parts = [
        f"{kind} in {counted(count, 'line')} ({_worst_in_words(lines, line)}line {line + 1})"
        for kind, (count, line) in kinds.items()
    ]
    if parts:
        yield Finding("bad", f"The worst broken limit is {listed(parts)}.")


def _worst_in_words(lines: Judged, line: int) -> str:
    miss = broken_limit(lines, line)
    size = f"by up to {miss.excess:.4g} {miss.unit}, at {miss.place} in "
    return size if np.isfinite(miss.excess) else "as in "


def worst_of_each_kind(lines: Judged, among: Any) -> dict[str, tuple[int, int]]:
    """For each kind of limit, the commonest first: how many lines name it, and the line that misses most."""
    excess: Floats = np.nan_to_num(lines["broken_limit_excess"])
    return {
        kind: (count, int(np.where(among & (lines["broken_limit"] == kind), excess, -1).argmax()))
        for kind, count in Counter(lines["broken_limit"][among]).most_common()
        if kind
    }


def broken_in_words(lines: Judged, line: int) -> str:
    miss = broken_limit(lines, line)
    if miss.kind not in ("", NO_FLOW, NOT_RADIAL) and not np.isfinite(miss.excess):
        return "the position is not a tap, or not that of the voltage" if miss.kind == "tap" else miss.kind
    return miss.kind and str(miss)


def worst_first(lines: Judged) -> Ints:
    """The lines that are not as they should be: broken limits, then wide gaps, then the rest."""
    rank = np.array([_WORST_FIRST.index(name) if name in _WORST_FIRST else -1 for name in lines["verdict"]])
    size = np.nan_to_num(np.fmax(lines["gap"], lines["broken_limit_excess"]))
    ranked = np.lexsort((-size, rank))
    return ranked[rank[ranked] >= 0]
