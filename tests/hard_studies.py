"""The studies of tests/studies, where the relaxation misleads.

expected.csv holds optima on which SCIP and a multi-start local search over an admittance-matrix power
flow agreed, computed apart from this package.
"""

import csv
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from cases import MATPOWER

from relaxopf.study.load import load_study

FOLDER = Path(__file__).parent / "studies"
EXPECTED = {
    line["study"]: line for line in csv.DictReader((FOLDER / "expected.csv").read_text().splitlines())
}


@cache
def hard_study(name):
    """The 33-bus feeder comes from pandapower, and MATPOWER's other cases from the package matpower."""
    document = tomllib.loads((FOLDER / f"{name}.toml").read_text())
    if document["network"] == "case33bw.m":
        for station in document["stations"]:
            station["bus"] -= 1  # pandapower counts from zero
        return load_study(document, network=pytest.importorskip("pandapower.networks").case33bw())
    if document["network"] != "feeder41":
        document["network"] = str(MATPOWER / document["network"])
    return load_study(document)


def wind_of(name):
    return np.array([EXPECTED[name]["wind_mw"].split()], float)
