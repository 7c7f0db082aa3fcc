"""A study's TOML as plain values, and the network that it names."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf import data
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network
from relaxopf.readers.pandapower.tables import is_net
from relaxopf.readers.tables.files import split_source
from relaxopf.readers.tables.loose import LooseTables
from relaxopf.readers.text import read_text
from relaxopf.study.messages import listed, validate_network
from relaxopf.study.network_keys import NetworkTables


def is_study(source: object) -> bool:
    """Whether something that is given as a network is a study, of which the network is meant."""
    if isinstance(source, Mapping):
        return "network" in source and "bus" not in source
    if not isinstance(source, str | os.PathLike) or os.path.isdir(source):
        return False
    return Path(source).suffix.lower() == ".toml" or (source in data.STUDIES and not os.path.exists(source))


def study_network(source: Any, caps: Caps) -> tuple[object, list[str]]:
    """What ``read_network`` takes for a study that may hold nothing but its network, and notes."""
    notes: list[str] = []
    if isinstance(source, Mapping):
        file, folder, document = "study", Path(), dict(source)
    else:
        path = study_path(source)
        file, folder, document = os.fspath(source), path.parent, read_toml(path, caps, notes)
    if unused := [
        key
        for key in (
            "load_scale",
            "voltage",
            "substation",
            "stations",
            "capacitors",
            "regulators",
            "open_branches",
        )
        if key in document
    ]:
        notes.append(f"the network is taken as its files give it, without the study's {listed(unused)}")
    if is_in_memory(document.get("network")):
        return document["network"], notes
    return network_source(validate_network(plain(document), file), folder, file), notes


def is_in_memory(network: object) -> bool:
    return isinstance(network, Network) or is_net(network)


def network_source(written: str | NetworkTables, folder: Path, file: str) -> str | Path | LooseTables:
    if isinstance(written, str):
        return written if written == data.FEEDER else _existing(written, folder, file, "network")
    paths: dict[str, Any] = {
        key: str(_existing(path, folder, file, f"network.{key}"))
        for key in ("branches", "buses")
        if (path := getattr(written, key))
    }
    return LooseTables(file, **(written.model_dump() | paths))


def _existing(written: str, folder: Path, file: str, place: str) -> Path:
    for spelling in (written, written.strip().replace("\\", "/")):
        path = folder / os.path.expanduser(spelling)
        if os.path.exists(path) or os.path.isfile(split_source(str(path))[0]):
            return path
    mend = "Give a path relative to the study file, with / between folders"
    mend += f', or "{data.FEEDER}"' if place == "network" else ""
    raise InputError(f"there is no file or folder {str(folder / written)!r}", file, place, mend)


def study_path(source: Any) -> Path:
    if not isinstance(source, str | os.PathLike):
        mend = "Give a path, a built-in name or a dict"
        raise InputError(f"a {type(source).__name__} is not a study", mend=mend)
    if os.fspath(source) in data.STUDIES and not os.path.isfile(source):
        return data.FOLDER / f"{os.fspath(source)}.toml"
    path = Path(os.path.expanduser(source))
    if not os.path.isfile(path):
        cause = "this is a folder, not a study file" if os.path.isdir(path) else "there is no such study file"
        raise InputError(cause, source, mend=f"Give a TOML file, or one of {listed(data.STUDIES)}")
    if path.suffix.lower() in (".m", ".mat", ".json", ".csv", ".xlsx"):
        mend = "Write one for a network with `relaxopf init --network FILE`"
        raise InputError("this is not a study file", source, mend=mend)
    return path


def read_toml(path: Path, caps: Caps, notes: list[str]) -> dict[str, Any]:
    caps.check_file(path)
    text = read_text(path, notes=notes)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause, _, position = str(error).partition(" (at ")
        number = re.match(r"line (\d+)", position)
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        cause = f"this is not TOML: {cause[:1].lower()}{cause[1:100]}" + (
            f", in `{line[:80]}`" if line else ""
        )
        raise InputError(cause, path, position.rstrip(")"), _toml_mend(line, cause)) from None


def _toml_mend(line: str, cause: str) -> str:
    if "overwrite" in cause or "twice" in cause:
        return "Give each key and section once; each station starts with [[stations]], in double brackets"
    if "\\" in line:
        return "Write paths with / in place of \\"
    if re.search("[“”„‘’]", line):
        return 'Use straight quotes (")'
    if re.search(r"=\s*-?(\d+,\d|\.\d)", line):
        return "Write decimals with a point and a digit before it, such as 0.95"
    if re.search("[\u00a0\u200b\u202f\ufeff]", line):
        return "Replace the line's no-break or invisible spaces with plain ones"
    return "Write key = value, with text in quotes and numbers without units"


def plain(value: Any) -> Any:
    """Paths, tuples and numpy's types as the types that TOML has."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
