"""The ``[network]`` section, which names the columns and units of loose tables."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from relaxopf.study.section import Section, Text, setting

Names = Annotated[list[str], Field(min_length=1, max_length=200)]
Base = Annotated[float, Field(ge=1e-6, le=1e6)]
Lines = list[Annotated[int, Field(ge=1)]]


class SkippedRows(Section):
    branches: Lines = setting("a list of line numbers, such as [2, 36]", [])
    buses: Lines = setting("a list of line numbers, such as [2, 36]", [])


class NetworkTables(Section):
    branches: Text = setting('the path of the table of branches, such as "linedata.txt"')
    buses: Text | None = setting('the path of the table of buses, such as "busdata.txt"', None)
    base_kv: Base | None = setting("the nominal line-to-line voltage in kV, such as 12.66", None)
    base_mva: Base | None = setting("the base power in MVA of the values in per unit, such as 100", None)
    branch_columns: Names | None = setting('a list such as ["from", "to", "r_ohm", "x_ohm"]', None)
    bus_columns: Names | None = setting('a list such as ["bus", "p_kw", "q_kvar"]', None)
    slack: int | Text | None = setting("the substation's bus as the tables number it, such as 1", None)
    open: list[int | Text] | None = setting("a list of the branches that are open, such as [33, 34]", None)
    skip_rows: SkippedRows | None = setting(
        "the lines that are no data, such as { branches = [2], buses = [2, 36] }", None
    )


NETWORK = 'a path in quotes, such as "case33bw.m", or "feeder41", or a [network] section'


class NetworkOnly(Section):
    """What a power flow needs of a study."""

    network: Text | NetworkTables = setting(NETWORK)
