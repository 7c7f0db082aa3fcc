"""Readers of network and series files."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from relaxopf import data
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network
from relaxopf.readers.foreign import pypsa_workbook, refuse_foreign
from relaxopf.readers.matpower.case import NoCaseError, read_matpower
from relaxopf.readers.pandapower.net import read_net
from relaxopf.readers.pandapower.tables import excel_tables, is_export, is_net, json_tables, live_tables
from relaxopf.readers.pypsa.folder import pypsa_files
from relaxopf.readers.pypsa.net import read_pypsa
from relaxopf.readers.size import SizeError
from relaxopf.readers.tables.advice import TABLE_SUFFIXES, advised, tables_in
from relaxopf.readers.tables.files import split_source
from relaxopf.readers.tables.folder import folder_files, listing, read_folder
from relaxopf.readers.tables.loose import LooseTables, read_loose
from relaxopf.readers.tables.matrices import matrix_names
from relaxopf.readers.text import read_text
from relaxopf.readers.workbook import is_workbook, sheet_names

__all__ = ["network_files", "read_network"]

_BUILT_IN = "feeder41"
_FORMATS = (
    "Give a MATPOWER .m or .mat file, a pandapower .json or .xlsx file, a folder of CSV files, PyPSA's "
    f"included, or {_BUILT_IN}"
)
_SUFFIXES = (".m", ".mat", ".json", ".xlsx")
_PICKLES = (".p", ".pkl", ".pickle")
_CASE_WORDS = re.compile(r"\bmpc\b|\bgen\b|\.bus\b|\bloadcase\b", re.IGNORECASE)
_DEFAULT_CAPS = Caps()


def read_network(source: object, *, caps: Caps = _DEFAULT_CAPS) -> Network:
    """Read a file, a folder, a study's loose tables, the built-in ``"feeder41"`` or a live pandapower net.

    What the reader assumed or left out is in the network's ``notes``. Bad input raises ``InputError``.
    """
    if isinstance(source, Network):
        caps.check("buses", source.size, source.name)
        return source
    with np.errstate(all="ignore"):  # a value that overflows is refused by name when the network is built
        if isinstance(source, LooseTables):
            try:
                return read_loose(source, caps)
            except InputError:
                refuse_foreign(source.files)
                raise
        if is_net(source):
            return read_net(live_tables(source), caps)
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"a {type(source).__name__} is not a network", mend=f"{_FORMATS}, or a pandapower net"
            )
        files = network_files(source, caps)
        for file in files:
            caps.check_file(file)
        if source == _BUILT_IN:
            return replace(read_matpower(files[0], caps), name=_BUILT_IN)
        if os.path.isdir(source):
            return (read_pypsa if pypsa_files(Path(source)) else read_folder)(Path(source), caps)
        return _read_file(files[0], caps)


def network_files(source: object, caps: Caps = _DEFAULT_CAPS) -> list[Path]:
    """The files that ``read_network`` reads for this source."""
    if isinstance(source, LooseTables):
        return source.files
    if not isinstance(source, str | os.PathLike):
        return []
    if source == _BUILT_IN:
        return [Path(data.__file__).with_name(f"{_BUILT_IN}.m")]
    if not os.path.isdir(source):
        return [Path(source)]
    try:
        return pypsa_files(Path(source)) or folder_files(Path(source), caps)
    except InputError:
        refuse_foreign(listing(Path(source))[:200])
        raise


def _read_file(path: Path, caps: Caps) -> Network:
    suffix, (file, part) = path.suffix.lower(), split_source(str(path))
    if part and os.path.isfile(file):
        raise _loose_table(path, [str(path)], caps)
    if not os.path.exists(path):
        near = [path.name + ending for ending in _SUFFIXES if os.path.isfile(f"{path}{ending}")]
        raise InputError(
            "no such file or folder", path, mend=f"Did you mean {near[0]}?" if near else _FORMATS
        )
    if suffix in (".m", ".mat"):
        return _read_matlab(path, caps)
    if is_workbook(path):
        return _read_workbook(path, caps)
    if suffix == ".json":
        return read_net(json_tables(path, caps), caps)
    refuse_foreign([path])
    if suffix in TABLE_SUFFIXES:
        if path.resolve() in pypsa_files(path.resolve().parent):
            raise InputError(
                "this is one file of a PyPSA network", path, mend="Give the folder that holds it"
            )
        raise _loose_table(path, _candidates(path, []), caps)
    mend = "A pickle can run code; save the net with pandapower.to_json" if suffix in _PICKLES else _FORMATS
    raise InputError("this kind of file is not read as a network", path, mend=mend)


def _read_matlab(path: Path, caps: Caps) -> Network:
    """A MATPOWER case, unless the file holds nothing but tables."""
    try:
        return read_matpower(path, caps)
    except SizeError:
        raise
    except InputError as error:
        if path.suffix.lower() == ".mat":
            names = matrix_names(path) if isinstance(error, NoCaseError) else []
            if not names or _CASE_WORDS.search(" ".join(names)):
                raise
        else:
            code = re.sub(r"[%#].*", "", read_text(path, notes=[]))
            if _CASE_WORDS.search(code) or not re.search(r"\d[\s,]+-?[\d.]", code):
                raise
            names = matrix_names(path) if "=" in code else []
        raise _loose_table(path, _candidates(path, names), caps) from None


def _read_workbook(path: Path, caps: Caps) -> Network:
    sheets = sheet_names(path, caps=caps)
    if is_export(sheets):
        return read_net(excel_tables(path, caps), caps)
    if {"network", "buses", "snapshots"} <= set(sheets):
        raise pypsa_workbook(path)
    raise _loose_table(path, _candidates(path, sheets), caps)


def _candidates(path: Path, parts: list[str]) -> list[str]:
    """The file's several sheets or matrices; or else the file, and the others of its kind in its folder."""
    if len(parts) > 1:
        return [f"{path}#{part}" for part in parts]
    others = [other for other in listing(path.parent) if other.suffix == path.suffix and other != path]
    return [str(file) for file in (path, *others)]


def _loose_table(path: Path, sources: list[str], caps: Caps) -> InputError:
    """``sources`` are the tables that may belong together, the likeliest first."""
    branches, buses = tables_in(sources)
    if sources[0] not in (branches, buses) and (sources[0] == str(path) or branches is None):
        branches = sources[0]
    mend = "Give the folder that holds buses.csv and branches.csv" if path.suffix.lower() == ".csv" else ""
    error = InputError("a loose table needs its columns, units and voltage named", path, mend=mend)
    return advised(error, branches or sources[0], buses if branches else None, caps)
