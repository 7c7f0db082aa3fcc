"""A study with other open branches, and a copy of its network, for another folder."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from relaxopf import data
from relaxopf.model.arrays import Bools
from relaxopf.model.switching import Switching
from relaxopf.readers import network_files
from relaxopf.readers.pandapower.tables import is_net
from relaxopf.readers.tables.files import split_source
from relaxopf.readers.tables.loose import LooseTables
from relaxopf.results.reconfiguration import NETWORK, STUDY
from relaxopf.study.load import Study
from relaxopf.study.units import bus_value, toml_lines


def open_pairs(switching: Switching, is_open: Bools) -> list[list[int | str]]:
    """``[from, to]`` of each open switch."""
    pairs = zip(switching.switches, is_open, strict=True)
    return [[bus_value(bus) for bus in switch.ends] for switch, opened in pairs if opened]


def reconfigured_study(study: Study, is_open: Bools, folder: Path) -> dict[str, bytes | str]:
    """The files, by their names in ``folder``. There are none for a ``Network``, which has no file."""
    assert study.switching is not None
    keys, files = (
        study.spec.model_dump(mode="json", exclude_unset=True, exclude_none=True),
        dict[str, bytes | str](),
    )
    if is_net(source := study.network):
        import pandapower

        keys["network"] = f"{NETWORK}/net.json"
        files[keys["network"]] = pandapower.to_json(source)
    elif isinstance(source, LooseTables):
        tables = {key: path for key in ("branches", "buses") if (path := getattr(source, key))}
        keys["network"] |= {key: _copied(path, f"{NETWORK}/{key}", files) for key, path in tables.items()}
    elif not isinstance(source, str | os.PathLike):
        return {}
    elif source != data.FEEDER:
        keys["network"] = _copied(os.fspath(source), NETWORK, files)

    series = keys.get("series", {})
    for layout in (series, *series.get("columns", {}).values()):
        if isinstance(layout, dict) and "file" in layout:  # a series may be large, and stays where it is
            path = os.path.realpath(study.folder / os.path.expanduser(layout["file"]))
            layout["file"] = Path(os.path.relpath(path, os.path.realpath(folder))).as_posix()
    keys["open_branches"] = open_branches(study.switching, is_open)
    return files | {STUDY: _toml(keys)}


def open_branches(switching: Switching, is_open: Bools) -> list[Any]:
    """As a study's key. A switch is named by its label where another joins the same buses."""
    each = zip(
        open_pairs(switching, is_open), switching.names[is_open], switching.parallel[is_open], strict=True
    )
    return [name if parallel else pair for pair, name, parallel in each]


def _copied(source: str, into: str, files: dict[str, bytes | str]) -> str:
    """Add the source's files below ``into``, and return what names it there."""
    path, part = (Path(source), None) if os.path.exists(source) else split_source(source)
    if path.is_dir():
        files |= {
            f"{into}/{each.relative_to(path).as_posix()}": each.read_bytes() for each in network_files(path)
        }
        return into
    files[f"{into}/{path.name}"] = path.read_bytes()
    return f"{into}/{path.name}" + (f"#{part}" if part else "")


def _toml(keys: dict[str, Any]) -> str:
    top, sections = [], []
    for key, value in keys.items():
        if isinstance(value, dict):
            sections += ["", f"[{key}]", *toml_lines(value, exact=True)]
        elif value and isinstance(value, list) and isinstance(value[0], dict):
            sections += [line for each in value for line in ("", f"[[{key}]]", *toml_lines(each, exact=True))]
        else:
            top += toml_lines({key: value}, exact=True)
    return "\n".join([*top, *sections, ""])
