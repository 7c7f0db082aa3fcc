"""The findings of a study of levels: what a larger table earns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from relaxopf.findings.words import Finding, counted
from relaxopf.model.problem import Feeder


def level_findings(
    lines: Mapping[str, Any], feeder: Feeder, drawn: int, method: str, safe: bool
) -> Iterator[Finding]:
    """From the columns of levels.csv. The first is the headline."""
    levels, samples, infeasible, objective, shortfall = (
        np.asarray(lines[name], float)
        for name in ("levels", "samples", "infeasible_samples", "mean_objective", "shortfall")
    )
    finest, kept = levels == np.nanmax(levels), int(samples[0])
    perfect = objective[lines["policy"] == "perfect"][0]
    factor, cap = (shortfall[finest & (lines["policy"] == policy)][0] for policy in ("factor", "cap"))
    yield Finding(
        "warn" if infeasible.any() else "good",
        f"On {counted(kept, 'drawn wind')}, perfect foresight earns {perfect:.2f} an hour. With "
        f"{np.nanmax(levels):.0f} levels, factor falls short of that by {factor:z.2%} and cap by {cap:z.2%}.",
        "That includes infeasible samples." if infeasible[finest].any() else "",
    )
    yield Finding("note", detail="Every line uses the same winds, drawn from the forecast.")
    if kept < drawn:
        yield Finding("note", f"Left out, for lack of any feasible control: {counted(drawn - kept, 'wind')}.")
    if count := np.count_nonzero(infeasible):
        detail = f"That is so for {count} of {len(levels)}, at worst with {infeasible.max():,.0f} samples."
        yield Finding("bad", "A mean that includes infeasible samples could not be earned.", detail)
    else:
        yield Finding("good", detail="No sample is infeasible at any number of levels.")
    if method == "relaxed":
        yield Finding(
            "warn", detail="All controls, those of perfect foresight too, are the relaxation's own."
        )
    if safe:
        yield Finding("note", detail="The tables are safe ones; refined levels count among their rows.")
    if feeder.tap_cost or feeder.demand_error:
        text = "Demand is as forecast here, and the tap moves for free; `relaxopf day` varies both."
        yield Finding("note", text)
