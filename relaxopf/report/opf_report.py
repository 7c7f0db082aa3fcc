"""The report of an optimal power flow: its cost and bound, prices, voltages and binding limits."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relaxopf.findings.opf import opf_findings
from relaxopf.findings.words import Finding, counted
from relaxopf.report.columns import Columns, read_columns
from relaxopf.report.document import MONEY_RATE, Chart, Column, Listing, Report, Section
from relaxopf.report.provenance import record_columns
from relaxopf.report.style import BLUE, LIMIT_LINE, key, legend, new_figure, span
from relaxopf.results.files import read_json, reading
from relaxopf.results.status import Proof

_BINDING = 1e-5  # as a share of a rating, or in per unit or degrees
_PRICE = "currency/MWh"
_BUSES = ("v_pu", "angle_deg", "v_min_pu", "v_max_pu", "price_per_mwh", "price_per_mvarh")
_GENERATORS = ("p_mw", "p_min_mw", "p_max_mw", "q_mvar", "cost")
_BRANCHES = (
    "p_from_mw",
    "q_from_mvar",
    "loss_mw",
    "loading_percent",
    "angle_deg",
    "angle_min_deg",
    "angle_max_deg",
)


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    result = read_json(folder / "result.json")
    with reading(folder / "result.json"):
        findings, sections = list(opf_findings(result)), [Section("Result", [_figures(result)])]
    if result["cost"] is not None:
        buses = read_columns(folder / "buses.csv", ["bus"], _BUSES)
        generators = read_columns(folder / "generators.csv", ["generator", "bus"], _GENERATORS)
        branches = read_columns(folder / "branches.csv", ["branch"], _BRANCHES)
        findings += _binding(buses, branches)
        caption = "Each bus's price and voltage, in rising order, and each rated branch's loading."
        chart = Chart("dispatch", caption, _figure(buses, branches))
        sections.append(Section("Dispatch", [chart, *_listings(buses, generators, branches)]))
    findings += [Finding("note", f"On reading: {note}.") for note in manifest["extra"].get("notes", [])]
    return Report("Optimal power flow", findings, [*sections, _inputs(manifest, result)])


def _figures(result: dict[str, Any]) -> Listing:
    def number(key: str) -> Any:
        return np.array([result[key]], float)

    columns = [
        Column("Relaxation", [result["bound_from"]]),
        Column("Cost", number("cost"), ",.8g", MONEY_RATE),
        Column("Bound", number("bound"), ",.8g", MONEY_RATE),
        Column("Gap", 100 * number("gap"), ".4f", "%"),
        *(
            [Column("Checked bound", number("checked_bound"), ",.8g", MONEY_RATE)]
            * (result["proof"] == Proof.SOLVER)
        ),
        Column("Residual", number("residual_pu"), ".1e", "pu"),
        Column("Status", [result["status"]]),
        Column("Proof", [result["proof"]]),
    ]
    return Listing("result", "The cost of the dispatch, and a bound below which no dispatch costs.", columns)


def _binding(buses: Columns, branches: Columns) -> list[Finding]:
    def at_limit(value: Any, lower: Any, upper: Any) -> int:
        return int(((value < lower + _BINDING) | (value > upper - _BINDING)).sum())

    rated = int((branches["loading_percent"] > 100 * (1 - _BINDING)).sum())
    angles = at_limit(branches["angle_deg"], branches["angle_min_deg"], branches["angle_max_deg"])
    voltages = at_limit(buses["v_pu"], buses["v_min_pu"], buses["v_max_pu"])
    limits = [counted(n, noun) for n, noun in ((rated, "rating"), (angles, "angle"), (voltages, "voltage"))]
    found = [
        Finding("note", f"At a limit: {', '.join(limits)}. Losses are {branches['loss_mw'].sum():,.4g} MW.")
    ]
    if np.isfinite(price := buses["price_per_mwh"]).all():
        text = f"Nodal prices run from {price.min():z,.5g} to {price.max():z,.5g} a MWh."
        found.append(
            Finding("note", f"{text} They are Ipopt's multipliers at this dispatch, and are not checked.")
        )
    return found


def _figure(buses: Columns, branches: Columns) -> Figure:
    figure = new_figure(2.5)
    loading = branches["loading_percent"][np.isfinite(branches["loading_percent"])]
    panels = {
        f"Price ({_PRICE})": ("Buses", buses["price_per_mwh"], []),
        "Voltage (pu)": ("Buses", buses["v_pu"], [buses["v_min_pu"], buses["v_max_pu"]]),
        "Loading (%)": ("Rated branches", loading, [np.full(len(loading), 100.0)]),
    }
    panels = {label: panel for label, panel in panels.items() if np.isfinite(panel[1]).any()}
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, (items, values, limits)) in zip(row, panels.items(), strict=True):
        order, rank = np.argsort(values), np.arange(1, len(values) + 1)
        axes.plot(rank, values[order], "o" if len(rank) <= 60 else "-", color=BLUE, ms=3)
        for limit in limits:
            axes.stairs(limit[order], np.arange(len(rank) + 1) + 0.5, baseline=None, **LIMIT_LINE)
        low, high = span(np.concatenate([values, *limits]), 0.01 * np.abs(values).max() + 1e-9)
        pad = 0.05 * (high - low)
        axes.set(xlabel=f"{items} (rank)", ylabel=label, ylim=(low - pad, high + pad))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.grid(axis="y")
    legend(figure, {"limit": key(**LIMIT_LINE)})
    return figure


def _listings(buses: Columns, generators: Columns, branches: Columns) -> list[Listing]:
    busiest = np.argsort(-np.nan_to_num(branches["loading_percent"]), kind="stable")
    sheets = {
        "generators": [
            Column("Generator", generators["generator"]),
            Column("Bus", generators["bus"]),
            Column("P", generators["p_mw"], ",.3f", "MW"),
            Column("Least P", generators["p_min_mw"], ",.3f", "MW"),
            Column("Most P", generators["p_max_mw"], ",.3f", "MW"),
            Column("Q", generators["q_mvar"], ",.3f", "Mvar"),
            Column("Cost", generators["cost"], ",.2f", MONEY_RATE),
        ],
        "buses": [
            Column("Bus", buses["bus"]),
            Column("Voltage", buses["v_pu"], ".4f", "pu"),
            Column("Angle", buses["angle_deg"], ".3f", "°"),
            Column("Price of P", buses["price_per_mwh"], ",.3f", _PRICE),
            Column("Price of Q", buses["price_per_mvarh"], ",.3f", "currency/Mvarh"),
        ],
        "branches": [
            Column("Branch", branches["branch"][busiest]),
            Column("Loading", branches["loading_percent"][busiest], ".1f", "%"),
            Column("P in", branches["p_from_mw"][busiest], ",.3f", "MW"),
            Column("Q in", branches["q_from_mvar"][busiest], ",.3f", "Mvar"),
            Column("Loss", branches["loss_mw"][busiest], ",.4f", "MW"),
            Column("Angle", branches["angle_deg"][busiest], ".3f", "°"),
        ],
    }
    captions = "The generators.", "The buses.", "The branches, the most loaded first."
    return [
        Listing(name, caption, columns, f"{name}.csv", folded=len(columns[0].values) > 12)
        for (name, columns), caption in zip(sheets.items(), captions, strict=True)
    ]


def _inputs(manifest: dict[str, Any], result: dict[str, Any]) -> Section:
    versions = manifest["versions"] | {"casadi": manifest["extra"].get("casadi")}
    facts = {
        "Case": ", ".join(f"{result[key]} {key}" for key in ("buses", "generators", "branches")),
        "Settings": ", ".join(
            f"{k} = {result[k]}" for k in ("relaxation", "method", "target_gap", "time_limit_s")
        ),
    }
    record = record_columns(facts, manifest["input_hashes"], versions)
    return Section("Case", [Listing("case", "The case, the settings and the software.", record)])
