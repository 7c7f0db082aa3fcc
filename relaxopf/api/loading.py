"""Read a study or a network."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

from relaxopf.model.caps import Caps
from relaxopf.model.network import Network

if TYPE_CHECKING:
    from relaxopf.api.results import PowerFlowResult
    from relaxopf.study.load import Study

PathName: TypeAlias = str | PathLike[str]
StudySource: TypeAlias = "PathName | Mapping[str, Any] | Study"

CAPS = Caps()


def load_study(study: StudySource, *, network: object = None, caps: Caps = CAPS) -> Study:
    """Read a study file, a built-in name or a dict. ``network`` replaces its network, say by a live net."""
    from relaxopf.study.load import load_study as load

    loaded = load(study, network=network, caps=caps)
    if loaded is not study:
        log_notes(loaded.notes)
    return loaded


def read_network(network: object, *, caps: Caps = CAPS) -> Network:
    """Read a network's file or folder, ``"feeder41"``, a live pandapower net, or the network of a study."""
    from relaxopf.readers import read_network as read
    from relaxopf.study.document import is_study, study_network

    if is_study(network):
        network, notes = study_network(network, caps)
        log_notes(notes)
    loaded = read(network, caps=caps)
    if loaded is not network:
        log_notes(loaded.notes)
    return loaded


def power_flow(network: object, *, caps: Caps = CAPS) -> PowerFlowResult:
    """The AC power flow of a network, with the loads and set points that it comes with."""
    from relaxopf.api.results import power_flow_result

    return power_flow_result(read_network(network, caps=caps))


def any_rows(caps: Caps) -> Caps:
    """For loading a study whose own table will not be built, and so may be of any size."""
    return replace(caps, rows=10**1000)


def log_notes(notes: Sequence[str]) -> None:
    for note in notes:
        logging.getLogger("relaxopf").warning(note)
