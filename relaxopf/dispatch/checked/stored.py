"""The files of an optimal power flow's folder (docs/opf.md, "The folder")."""

from __future__ import annotations

import hashlib
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.dispatch.checked.point import Point, is_stiff
from relaxopf.dispatch.checked.program import RELAXATIONS
from relaxopf.dispatch.checked.verdict import Evidence, Options, Verdict
from relaxopf.model.arrays import Floats
from relaxopf.model.economics import Case, case_from_json, case_to_json
from relaxopf.results.files import json_text, read_json, reading
from relaxopf.results.manifest import FORMAT_VERSION, read_versioned

CASE, CERTIFICATE, RESULT = "case.json", "certificate.json", "result.json"
SHEETS = ("buses.csv", "generators.csv", "branches.csv")


def case_text(case: Case) -> str:
    return json_text(case_to_json(case), indent=None)


def case_digest(case: Case) -> str:
    return hashlib.sha256(case_text(case).encode()).hexdigest()


def read_stored_case(folder: Path) -> Case:
    document = read_json(folder / CASE)
    with reading(folder / CASE), np.errstate(all="ignore"):
        return case_from_json(document, str(folder / CASE))


def result_document(case: Case, options: Options, evidence: Evidence, verdict: Verdict) -> dict[str, Any]:
    """The keys of result.json that follow from the evidence; ``null`` where there is no figure."""
    document = asdict(verdict) | {
        "status": verdict.status.value,
        "proof": verdict.proof.value,
        "scip_bound": evidence.scip_bound,
        "relaxation": options.relaxation,
        "bound_from": evidence.relaxation,
        "method": options.method,
        "target_gap": options.gap,
        "time_limit_s": options.time_limit_s,
        "buses": case.network.size,
        "generators": len(case.generator),
        "branches": len(case.network.branches.name),
    }
    return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in document.items()}


def certificate_text(case: Case, evidence: Evidence) -> str:
    """JSON has no infinity, so the two bounds are text."""
    point = evidence.point
    document = {
        "format_version": FORMAT_VERSION,
        "case_sha256": case_digest(case),
        "relaxation": evidence.relaxation,
        "bound": repr(float(evidence.bound)),
        "scip_bound": repr(float(evidence.scip_bound)),
        "dispatch": point
        and {
            "v_pu": point.v_pu.tolist(),
            "angle_deg": point.angle_deg.tolist(),
            "output": point.output.tolist(),
            "stiff_current_pu": point.stiff_current_pu.astype(complex).view(float).tolist(),
        },
        "price": evidence.price.tolist() if np.isfinite(evidence.price).all() else None,
        "dual": evidence.dual.tolist(),
    }
    return json_text(document, indent=None)


def read_evidence(folder: Path, case: Case) -> Evidence:
    document, size = read_versioned(folder / CERTIFICATE), case.network.size
    with reading(folder / CERTIFICATE):
        if document["case_sha256"] != case_digest(case):
            raise ValueError(f"it is not about {CASE}")
        if document["relaxation"] not in RELAXATIONS:
            raise ValueError("its relaxation is unknown")
        point, given = None, document["dispatch"]
        if given is not None:
            point = Point(
                _numbers(given, "v_pu", size),
                _numbers(given, "angle_deg", size),
                _numbers(given, "output", 2 * len(case.generator)),
                _numbers(given, "stiff_current_pu", 2 * is_stiff(case.network).sum()).view(complex),
            )
        price = (
            np.full(2 * size, np.nan) if document["price"] is None else _numbers(document, "price", 2 * size)
        )
        dual = _numbers(document, "dual", len(document["dual"]))
        bound, claimed = float(document["bound"]), float(document["scip_bound"])
        return Evidence(document["relaxation"], dual, bound, point, price, claimed)


def _numbers(document: dict[str, Any], key: str, count: int) -> Floats:
    values = np.array(document[key], float)
    if values.shape != (count,):
        raise ValueError(f"{key} is not a list of {count} numbers")
    return values
